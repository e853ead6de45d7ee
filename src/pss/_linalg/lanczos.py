"""Block Lanczos: leading eigenpairs from matrix products."""

from collections.abc import Callable
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace, smallest
from pss._backend.kernels import falling_eigh
from pss._backend.lapack import linalg
from pss._backend.random import fixed_normals
from pss._backend.tracing import fused
from pss._linalg.banded import block_tridiagonal
from pss._linalg.masks import filled
from pss._linalg.small import column_squares

BLOCK = 16
_BLOCKS_A_PANEL = 8


class Ritz(NamedTuple):
    """Eigenpairs within a Krylov space of dimension d, largest first."""

    values: Array  # (..., d)
    coordinates: Array  # (..., d, d)
    residuals: Array  # (..., d)


class Lanczos:
    """A growing Krylov space of a symmetric matrix. Vectors are rows, which BLAS multiplies faster."""

    def __init__(self, times: Callable[[Array], Array], shape: tuple[int, ...], like: Array, seed: int) -> None:
        """`times` multiplies rows by the matrix, whose `shape` is (..., m, m)."""
        start = _orthonormal(fixed_normals((BLOCK, shape[-1]), seed, like))
        self._times = times
        self._block = namespace(like).broadcast_to(start, (*shape[:-2], *start.shape))
        self._previous = 0 * self._block
        self._panels: list[Array] = []
        self._diagonal: list[Array] = []
        self._couplings = [filled(0.0, (*shape[:-2], BLOCK, BLOCK), like)]

    def extend(self, steps: int) -> Ritz:
        """Grow the space to `steps` blocks and solve within it."""
        xp = namespace(self._block)
        while len(self._diagonal) < steps:
            # Panels keep the products wide without copying the whole basis at each step.
            if len(self._diagonal) % _BLOCKS_A_PANEL:
                self._panels[-1] = xp.concat([self._panels[-1], self._block], axis=-2)
            else:
                self._panels.append(self._block)
            diagonal, remainder, following = _recur(
                self._times(self._block), self._block, self._previous, self._couplings[-1]
            )
            for panel in self._panels:
                following = _project_out(following, panel)
            self._previous, self._block = self._block, _orthonormal(following)
            self._diagonal.append(diagonal)
            self._couplings.append(self._block @ remainder.mT)
        return _solve(self._diagonal, self._couplings[1:])

    def vectors(self, coordinates: Array) -> Array:
        """Return the vectors, as rows (..., k, m), that have the given coordinates (..., d, k)."""
        total, start = 0.0, 0
        for panel in self._panels:
            total = total + coordinates[..., start : start + panel.shape[-2], :].mT @ panel
            start += panel.shape[-2]
        return total


@fused
def _recur(image: Array, block: Array, previous: Array, coupling: Array) -> tuple[Array, Array, Array]:
    image = image - coupling @ previous
    diagonal = image @ block.mT
    remainder = image - diagonal @ block
    return (diagonal + diagonal.mT) / 2, remainder, _orthonormal(remainder)


@fused
def _project_out(rows: Array, panel: Array) -> Array:
    return rows - (rows @ panel.mT) @ panel


@fused
def _orthonormal(rows: Array) -> Array:
    """Orthonormalise through the Gram matrix, twice, since one pass squares the condition number."""
    xp = namespace(rows)
    for _ in range(2):
        values, vectors = linalg("eigh", rows @ rows.mT)
        floor = epsilon(rows) * values[..., -1:] + smallest(rows) ** 0.5
        rows = (vectors.mT / xp.sqrt(xp.maximum(values, floor))[..., None]) @ rows
    return rows


@fused
def _solve(diagonal: list[Array], couplings: list[Array]) -> Ritz:
    xp = namespace(diagonal[0])
    projected = block_tridiagonal(xp.stack(diagonal, axis=-3), xp.stack(couplings[:-1], axis=-3))
    values, coordinates = falling_eigh(projected)
    return Ritz(values, coordinates, xp.sqrt(column_squares(couplings[-1] @ coordinates[..., -BLOCK:, :])))
