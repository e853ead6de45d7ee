"""What can be asked of the eigensolver and what it answers, with the plain answer that every route must match."""

from collections.abc import Callable
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.linalg import linalg
from pss._backend.tracing import first_columns, fused
from pss._linalg.columns import diagonal_matrix, inverse_root
from pss._linalg.masks import as_type, gather

_SUNK = 1.37  # times the largest entry; no round number, which a true eigenvalue could equal


class Operator(NamedTuple):
    """A symmetric matrix that is known only by its products."""

    times: Callable[[Array], Array]  # of rows, (..., k, side)
    side: int
    like: Array


class Selection(NamedTuple):
    """Which eigenvalues are spikes."""

    rank: Array
    noise: Array
    threshold: Array


class SpikeRule(NamedTuple):
    """How the eigenvalues of a matrix, whose mean is near 1, decide how many eigenvectors are wanted."""

    select: Callable[[Array], Selection]
    width: Callable[[Array], int]  # the number of vectors, given the ranks
    counts_spikes: bool  # it compares eigenvalues with its threshold
    reads_bulk: bool  # it measures the noise
    wants_all: Callable[[Array, Array], bool] | None = None  # the vectors, given the eigenvalues and the ranks


class Request(NamedTuple):
    """What is wanted of a matrix; by default, every eigenpair exactly."""

    leading: int | None = None  # so many eigenvectors
    rule: SpikeRule | None = None  # or as many as this selects
    spare: int = 0  # and so many more, which need not have converged
    solver: str = "exact"  # the option of `pss.fit`
    rough: bool = False  # the leading span matters, and not each pair in it
    seed: int = 0
    name: str = "the matrix"  # for a progress bar


class Eigenpairs(NamedTuple):
    """The answer to a `Request`."""

    values: Array  # (..., m), falling; zeros stand for a bulk that nobody asked for
    vectors: Array  # (..., m, width)
    selection: Selection | None = None  # of the rule
    doubtful: Array | None = None  # after an iteration: it missed its tolerance
    all_vectors: Array | None = None  # with the spare ones, if any were asked for


def answer(request: Request, values: Array, leading: Callable[[int], Array]) -> Eigenpairs:
    """Answer from all eigenvalues, and a function that returns the first `k` eigenvectors."""
    if request.rule is None:
        return Eigenpairs(values, leading(request.leading or values.shape[-1]))
    selection = request.rule.select(values)
    return selected(request, values, selection, leading, request.rule.width(selection.rank))


def selected(
    request: Request, values: Array, selection: Selection, leading: Callable[[int], Array], width: int
) -> Eigenpairs:
    """Answer a request that has a rule, once that has chosen the `width`."""
    side, wants_all = values.shape[-1], request.rule and request.rule.wants_all
    vectors = leading(side if wants_all and wants_all(values, selection.rank) else min(width + request.spare, side))
    return Eigenpairs(values, first_columns(vectors, width), selection, all_vectors=vectors if request.spare else None)


@fused
def library_eigh(matrix: Array, has_zero_rows: bool = True) -> tuple[Array, Array]:
    """Return all eigenvalues and eigenvectors, largest first, by the array library's own routine."""
    xp = namespace(matrix)
    if has_zero_rows and matrix.dtype == xp.float32 and matrix.shape[-1]:
        return _around_zero_rows(matrix)
    values, vectors = linalg("eigh", matrix)
    return xp.flip(values, axis=-1), xp.flip(vectors, axis=-1)


def _around_zero_rows(matrix: Array) -> tuple[Array, Array]:
    """In float32, a solver may raise or go wrong on many rows of zeros. Give those an eigenvalue for the while."""
    xp = namespace(matrix)
    sizes = xp.max(xp.abs(matrix), axis=-1)
    largest = xp.max(sizes, axis=-1, keepdims=True)
    empty = as_type(sizes <= epsilon(matrix) ** 2 * largest, matrix)
    depth = xp.where(largest > 0, _SUNK * largest, 1.0)
    values, vectors = linalg("eigh", matrix - diagonal_matrix(depth * empty))
    sunk = (empty[..., None, :] @ (vectors * vectors))[..., 0, :] > 0.5
    values = xp.flip(xp.where(sunk, 0.0, values), axis=-1)
    order = xp.argsort(-values, axis=-1, stable=True)
    return gather(values, order), gather(xp.flip(vectors, axis=-1), order[..., None, :])


def orthonormaliser(gram: Array, floor: float | None = None) -> Array:
    """Return T such that B T is an orthonormal basis of the span of B, given B'B.

    Directions whose squared length is under `floor` times the largest become zero columns, placed last.
    """
    values, vectors = library_eigh(gram)
    floor = 30 * epsilon(gram) if floor is None else floor
    return vectors * inverse_root(values, values > floor * values[..., :1])[..., None, :]
