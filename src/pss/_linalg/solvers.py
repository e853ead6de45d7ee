"""Leading eigenpairs of a Gram matrix, exactly or by iteration, where the eigenvalues say how many."""

from collections.abc import Callable
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, has_values, namespace
from pss._backend.constants import positions
from pss._backend.kernels import Eigensystem
from pss._backend.random import fixed_normals
from pss._backend.tracing import branch, can_branch, fused
from pss._linalg.filtering import exact_eigensystem
from pss._linalg.lanczos import BLOCK, Lanczos, Ritz
from pss._linalg.masks import count, filled, first, keep_columns, pick
from pss._linalg.quadrature import NOISE_TOLERANCE, bulk_eigenvalues, probe_count
from pss._linalg.small import column_squares, diagonal_matrix

LARGEST_EXACT = 2000
"""`solver="auto"` is exact up to this side."""

_SMALLEST_ITERATIVE = 400  # below it the Krylov space would fill the matrix
_CHECKPOINTS = (24, 32, 40, 48, 64, 80)
_TRACED_STEPS = 48
_FULL_BLOCK = 1e-4
_UNLOCKED = 4


class Selection(NamedTuple):
    """Which eigenvalues are spikes."""

    rank: Array
    noise: Array
    threshold: Array


class Problem(NamedTuple):
    """A matrix with a mean eigenvalue near 1, and the rule that says what is wanted of it."""

    matrix: Array
    select: Callable[[Array], Selection]
    width: Callable[[Array], int]  # how many vectors to return, given the ranks
    counts_spikes: bool  # the rule compares eigenvalues with its threshold
    reads_bulk: bool


class Eigenpairs(NamedTuple):
    """The answer to a `Problem`."""

    values: Array  # (..., m), falling; zeros stand for a bulk that nobody asked for
    vectors: Array  # (..., m, width)
    selection: Selection
    fell_back: Array  # the iteration missed its tolerance


def residual_tolerance(like: Array) -> float:
    """Return the bound on |G v - l v| / l that an iterated eigenpair must meet."""
    return max(1e-8, 100 * epsilon(like))


def solve(problem: Problem, iterative: bool, seed: int) -> Eigenpairs:
    """Solve by iteration if asked and useful, and exactly otherwise or when the iteration fails its checks."""
    matrix = problem.matrix
    if not iterative or matrix.shape[-1] < _SMALLEST_ITERATIVE or not can_branch(matrix):
        return _exact(problem, fell_back=False)
    pairs, accepted = _iterate(problem, seed)
    if pairs is None:
        return _exact(problem, fell_back=True)
    return branch(accepted, lambda: pairs, lambda: _exact(problem, fell_back=True))


def _exact(problem: Problem, fell_back: bool) -> Eigenpairs:
    return select_from(exact_eigensystem(problem.matrix), problem, fell_back)


def select_from(eigensystem: Eigensystem, problem: Problem, fell_back: bool = False) -> Eigenpairs:
    """Answer a problem whose matrix has been decomposed."""
    values, leading = eigensystem
    selection = problem.select(values)
    flag = filled(fell_back, values.shape[:-1], values[..., 0] > 0)
    return Eigenpairs(values, leading(problem.width(selection.rank)), selection, flag)


def _iterate(problem: Problem, seed: int) -> tuple[Eigenpairs | None, Array]:
    matrix, xp = problem.matrix, namespace(problem.matrix)
    side, eager = matrix.shape[-1], has_values(matrix)
    most = min(side // BLOCK - 1, _CHECKPOINTS[-1] if eager else _TRACED_STEPS)
    lanczos = Lanczos(lambda rows: rows @ matrix, matrix.shape, matrix, seed)
    bulk = filled(0.0, matrix.shape[:-1], matrix)
    trusted = filled(not problem.reads_bulk, matrix.shape[:-2], bulk[..., 0] > 0)

    for steps in [*(steps for steps in _CHECKPOINTS if eager and steps < most), most]:
        ritz = lanczos.extend(steps)
        locked = _locked(ritz)
        if problem.reads_bulk and not (eager and bool(xp.all(trusted))):
            width = max(1, int(xp.max(locked))) if eager else steps * BLOCK // 4
            locked = xp.minimum(locked, width)
            vectors = lanczos.vectors(keep_columns(ritz.coordinates[..., :width], first(locked, width)))
            probes = fixed_normals((probe_count(side), side), seed + 1, matrix)
            bulk, trusted = bulk_eigenvalues(matrix, ritz.values[..., :width], vectors, locked, probes)
        values = _merge(ritz.values, bulk, locked)
        selection = problem.select(values)
        accepted = xp.all(trusted & _settled(ritz, selection, locked, problem.counts_spikes))
        if eager and bool(accepted):
            break

    width = problem.width(selection.rank)
    if width > steps * BLOCK or (eager and not bool(accepted)):
        return None, accepted
    vectors = lanczos.vectors(ritz.coordinates[..., :width]).mT
    accepted = accepted & _verified(matrix, ritz.values[..., :width], vectors, selection.rank)
    return Eigenpairs(values, vectors, selection, xp.zeros_like(trusted)), accepted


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
