"""Block Lanczos: leading eigenpairs from matrix products, checked before they are trusted."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, has_values, namespace, smallest_normal
from pss._backend.cached import positions
from pss._backend.linalg import linalg
from pss._backend.random import fixed_normals
from pss._backend.tracing import jit_on_jax
from pss._eigen.banded import block_tridiagonal
from pss._eigen.quadrature import NOISE_TOLERANCE, bulk_eigenvalues, probe_count
from pss._eigen.request import Eigenpairs, Request, Selection, answer_with_selection, library_eigh
from pss._linalg.columns import column_squares, diagonal_matrix
from pss._linalg.masks import count, full, keep_columns, pick, prefix_mask, sum_of

BLOCK = 16
_BLOCKS_A_PANEL = 8
_CHECKPOINTS = (24, 32, 40, 48, 64, 80)  # the numbers of blocks at which convergence is tested
_TRACED_STEPS = 48  # where no test can end the loop
_FULL_BLOCK = 1e-4  # eigenvalues this close, relatively, count as one multiple eigenvalue
_UNLOCKED = 4  # so many unconverged Ritz values still locate the bulk's edge better than the quadrature


class Ritz(NamedTuple):
    """Eigenpairs within a Krylov space of dimension d, largest first."""

    values: Array  # (..., d)
    coordinates: Array  # (..., d, d)
    residuals: Array  # (..., d)


class Lanczos:
    """A growing Krylov space of a symmetric matrix. Vectors are rows, which BLAS multiplies faster."""

    def __init__(self, times: Callable[[Array], Array], shape: tuple[int, ...], like: Array, seed: int) -> None:
        """`times` multiplies rows by the matrix, whose `shape` is (..., m, m)."""
        start = _orthonormalise(fixed_normals((BLOCK, shape[-1]), seed, like))
        self._times = times
        self._block = namespace(like).broadcast_to(start, (*shape[:-2], *start.shape))
        self._previous = 0 * self._block
        self._panels: list[Array] = []
        self._diagonal: list[Array] = []
        self._couplings = [full(0.0, (*shape[:-2], BLOCK, BLOCK), like)]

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
            self._previous, self._block = self._block, _orthonormalise(following)
            self._diagonal.append(diagonal)
            self._couplings.append(self._block @ remainder.mT)
        return _solve(self._diagonal, self._couplings[1:])

    def vectors(self, coordinates: Array) -> Array:
        """Return the vectors, as rows (..., k, m), that have the given coordinates (..., d, k)."""
        ends = itertools.accumulate(panel.shape[-2] for panel in self._panels)
        return sum_of(
            coordinates[..., end - panel.shape[-2] : end, :].mT @ panel
            for panel, end in zip(self._panels, ends, strict=True)
        )


@jit_on_jax
def _recur(image: Array, block: Array, previous: Array, coupling: Array) -> tuple[Array, Array, Array]:
    image = image - coupling @ previous
    diagonal = image @ block.mT
    remainder = image - diagonal @ block
    return (diagonal + diagonal.mT) / 2, remainder, _orthonormalise(remainder)


@jit_on_jax
def _project_out(rows: Array, panel: Array) -> Array:
    return rows - (rows @ panel.mT) @ panel


@jit_on_jax
def _orthonormalise(rows: Array) -> Array:
    """Orthonormalise through the Gram matrix, twice, since one pass squares the condition number."""
    xp = namespace(rows)
    for _ in range(2):
        values, vectors = linalg("eigh", rows @ rows.mT)
        floor = epsilon(rows) * values[..., -1:] + smallest_normal(rows) ** 0.5
        rows = (vectors.mT / xp.sqrt(xp.maximum(values, floor))[..., None]) @ rows
    return rows


@jit_on_jax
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
    max_steps = min(side // BLOCK - 1, _CHECKPOINTS[-1] if eager else _TRACED_STEPS)
    lanczos = Lanczos(lambda rows: rows @ matrix, matrix.shape, matrix, seed)
    bulk = full(0.0, matrix.shape[:-1], matrix)
    trusted = full(not rule.reads_bulk, matrix.shape[:-2], bulk[..., 0] > 0)

    for steps in [*(steps for steps in _CHECKPOINTS if eager and steps < max_steps), max_steps]:
        ritz = lanczos.extend(steps)
        locked = _count_converged(ritz)
        if rule.reads_bulk and not (eager and bool(xp.all(trusted))):
            width = max(1, int(xp.max(locked))) if eager else steps * BLOCK // 4
            locked = xp.minimum(locked, width)
            vectors = lanczos.vectors(keep_columns(ritz.coordinates[..., :width], prefix_mask(locked, width)))
            probes = fixed_normals((probe_count(side), side), seed + 1, matrix)
            bulk, trusted = bulk_eigenvalues(matrix, ritz.values[..., :width], vectors, locked, probes)
        values = _merge(ritz.values, bulk, locked)
        selection = rule.select(values)
        accepted = xp.all(trusted & _selection_has_converged(ritz, selection, locked, rule.counts_spikes))
        if eager and bool(accepted):
            break

    width = rule.width(selection.rank)
    if width + request.extra > steps * BLOCK or (eager and not bool(accepted)):
        return None, accepted
    pairs = answer_with_selection(
        request, values, selection, lambda k: lanczos.vectors(ritz.coordinates[..., :k]).mT, width
    )
    accepted = accepted & _passes_residual_check(matrix, ritz.values[..., :width], pairs.vectors, selection.rank)
    return pairs._replace(unconverged=~xp.isfinite(values[..., 0])), accepted


def _allowed_residuals(values: Array) -> Array:
    """Return the residual allowed to each pair; no solver gets under the rounding of the largest."""
    return residual_tolerance(values) * values + 20 * epsilon(values) * values[..., :1]


@jit_on_jax
def _count_converged(ritz: Ritz) -> Array:
    """Count the leading pairs that are accurate on the scale of the bulk."""
    xp = namespace(ritz.values)
    dimension = ritz.values.shape[-1]
    unconverged = ritz.residuals > 1e-3 * ritz.values[..., dimension // 2, None] + _allowed_residuals(ritz.values)
    return xp.min(xp.where(unconverged, positions(dimension, unconverged), dimension - _UNLOCKED), axis=-1)


@jit_on_jax
def _merge(leading: Array, bulk: Array, locked: Array) -> Array:
    """Take the first eigenvalues from the Krylov space and the rest from the quadrature."""
    xp = namespace(bulk)
    padded = xp.concat([leading, bulk[..., leading.shape[-1] :]], axis=-1)
    rest = xp.minimum(bulk, pick(leading, locked + _UNLOCKED - 1)[..., None])
    return xp.where(prefix_mask(locked + _UNLOCKED, bulk.shape[-1]), padded, rest)


@jit_on_jax
def _selection_has_converged(ritz: Ritz, selection: Selection, locked: Array, counts_spikes: bool) -> Array:
    """Tell whether the selected pairs have converged and none can be missing."""
    values, rank = ritz.values, selection.rank
    wanted = prefix_mask(rank, values.shape[-1])
    converged = (rank <= locked) & (count(wanted & (ritz.residuals > _allowed_residuals(values) / 2)) == 0)
    # Block Lanczos finds a multiple eigenvalue at most BLOCK times, so a cluster of that size may be incomplete.
    clustered = values[..., : 1 - BLOCK] - values[..., BLOCK - 1 :] < _FULL_BLOCK * values[..., : 1 - BLOCK]
    converged = converged & (count(clustered & wanted[..., : 1 - BLOCK]) == 0)
    if counts_spikes:
        # Ritz values increase as they converge, so the first one that is left out must be unable to cross the
        # threshold.
        upper_bound = pick(values + ritz.residuals, rank)
        converged = converged & (upper_bound < selection.threshold * (1 + NOISE_TOLERANCE / 2))
    return converged


@jit_on_jax
def _passes_residual_check(matrix: Array, values: Array, vectors: Array, rank: Array) -> Array:
    """Check the residuals and the orthogonality directly, without relying on the recurrence."""
    xp = namespace(matrix)
    wanted = prefix_mask(rank, values.shape[-1])
    vectors = keep_columns(vectors, wanted)
    residuals = xp.sqrt(column_squares((vectors.mT @ matrix).mT - vectors * values[..., None, :]))
    skew = vectors.mT @ vectors - diagonal_matrix(xp.astype(wanted, matrix.dtype))
    return xp.all(~wanted | (residuals <= _allowed_residuals(values))) & xp.all(
        xp.abs(skew) <= residual_tolerance(matrix)
    )
