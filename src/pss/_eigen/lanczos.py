"""Block Lanczos: leading eigenpairs from matrix products, checked before they are trusted."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, has_values, namespace, smallest
from pss._backend.constants import positions
from pss._backend.linalg import linalg
from pss._backend.random import fixed_normals
from pss._backend.tracing import fused
from pss._eigen.banded import block_tridiagonal
from pss._eigen.problem import Eigenpairs, Request, Selection, library_eigh, selected
from pss._eigen.quadrature import NOISE_TOLERANCE, bulk_eigenvalues, probe_count
from pss._linalg.columns import column_squares, diagonal_matrix
from pss._linalg.masks import added, count, filled, first, keep_columns, pick

BLOCK = 16
_BLOCKS_A_PANEL = 8
_CHECKPOINTS = (24, 32, 40, 48, 64, 80)  # the numbers of blocks at which convergence is tested
_TRACED_STEPS = 48  # where no test can end the loop
_FULL_BLOCK = 1e-4  # eigenvalues this close, relatively, count as copies
_UNLOCKED = 4  # so many Ritz values past the converged ones still tell the bulk's edge better than the quadrature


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
        ends = itertools.accumulate(panel.shape[-2] for panel in self._panels)
        return added(
            coordinates[..., end - panel.shape[-2] : end, :].mT @ panel
            for panel, end in zip(self._panels, ends, strict=True)
        )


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
    values, coordinates = library_eigh(projected)
    return Ritz(values, coordinates, xp.sqrt(column_squares(couplings[-1] @ coordinates[..., -BLOCK:, :])))


def residual_tolerance(like: Array) -> float:
    """Return the bound on |G v - l v| / l that an iterated eigenpair must meet."""
    return max(1e-8, 100 * epsilon(like))


def iterate(matrix: Array, request: Request) -> tuple[Eigenpairs | None, Array]:
    """Return the pairs that the request's rule selects, or None, and whether they passed every check."""
    xp, rule, seed = namespace(matrix), request.rule, request.seed
    assert rule is not None
    side, eager = matrix.shape[-1], has_values(matrix)
    most = min(side // BLOCK - 1, _CHECKPOINTS[-1] if eager else _TRACED_STEPS)
    lanczos = Lanczos(lambda rows: rows @ matrix, matrix.shape, matrix, seed)
    bulk = filled(0.0, matrix.shape[:-1], matrix)
    trusted = filled(not rule.reads_bulk, matrix.shape[:-2], bulk[..., 0] > 0)

    for steps in [*(steps for steps in _CHECKPOINTS if eager and steps < most), most]:
        ritz = lanczos.extend(steps)
        locked = _locked(ritz)
        if rule.reads_bulk and not (eager and bool(xp.all(trusted))):
            width = max(1, int(xp.max(locked))) if eager else steps * BLOCK // 4
            locked = xp.minimum(locked, width)
            vectors = lanczos.vectors(keep_columns(ritz.coordinates[..., :width], first(locked, width)))
            probes = fixed_normals((probe_count(side), side), seed + 1, matrix)
            bulk, trusted = bulk_eigenvalues(matrix, ritz.values[..., :width], vectors, locked, probes)
        values = _merge(ritz.values, bulk, locked)
        selection = rule.select(values)
        accepted = xp.all(trusted & _settled(ritz, selection, locked, rule.counts_spikes))
        if eager and bool(accepted):
            break

    width = rule.width(selection.rank)
    if width + request.spare > steps * BLOCK or (eager and not bool(accepted)):
        return None, accepted
    pairs = selected(request, values, selection, lambda k: lanczos.vectors(ritz.coordinates[..., :k]).mT, width)
    accepted = accepted & _verified(matrix, ritz.values[..., :width], pairs.vectors, selection.rank)
    return pairs._replace(doubtful=~xp.isfinite(values[..., 0])), accepted


def _allowance(values: Array) -> Array:
    """Return the residual allowed to each pair; no solver gets under the rounding of the largest."""
    return residual_tolerance(values) * values + 20 * epsilon(values) * values[..., :1]


@fused
def _locked(ritz: Ritz) -> Array:
    """Count the leading pairs that are accurate on the scale of the bulk."""
    xp = namespace(ritz.values)
    dimension = ritz.values.shape[-1]
    loose = ritz.residuals > 1e-3 * ritz.values[..., dimension // 2, None] + _allowance(ritz.values)
    return xp.min(xp.where(loose, positions(dimension, loose), dimension - _UNLOCKED), axis=-1)


@fused
def _merge(leading: Array, bulk: Array, locked: Array) -> Array:
    """Take the first eigenvalues from the Krylov space and the rest from the quadrature."""
    xp = namespace(bulk)
    padded = xp.concat([leading, bulk[..., leading.shape[-1] :]], axis=-1)
    rest = xp.minimum(bulk, pick(leading, locked + _UNLOCKED - 1)[..., None])
    return xp.where(first(locked + _UNLOCKED, bulk.shape[-1]), padded, rest)


@fused
def _settled(ritz: Ritz, selection: Selection, locked: Array, counts_spikes: bool) -> Array:
    """Tell whether the selected pairs have converged and none can be missing."""
    values, rank = ritz.values, selection.rank
    wanted = first(rank, values.shape[-1])
    settled = (rank <= locked) & (count(wanted & (ritz.residuals > _allowance(values) / 2)) == 0)
    # A block finds at most BLOCK copies of an eigenvalue, so that many may hide more.
    crowded = values[..., : 1 - BLOCK] - values[..., BLOCK - 1 :] < _FULL_BLOCK * values[..., : 1 - BLOCK]
    settled = settled & (count(crowded & wanted[..., : 1 - BLOCK]) == 0)
    if counts_spikes:
        # Ritz values rise as they converge: the first one left out must have no room to cross.
        reach = pick(values + ritz.residuals, rank)
        settled = settled & (reach < selection.threshold * (1 + NOISE_TOLERANCE / 2))
    return settled


@fused
def _verified(matrix: Array, values: Array, vectors: Array, rank: Array) -> Array:
    """Check the pairs against the matrix itself, trusting nothing in the recurrence."""
    xp = namespace(matrix)
    wanted = first(rank, values.shape[-1])
    vectors = keep_columns(vectors, wanted)
    residuals = xp.sqrt(column_squares((vectors.mT @ matrix).mT - vectors * values[..., None, :]))
    skew = vectors.mT @ vectors - diagonal_matrix(xp.astype(wanted, matrix.dtype))
    return xp.all(~wanted | (residuals <= _allowance(values))) & xp.all(xp.abs(skew) <= residual_tolerance(matrix))
