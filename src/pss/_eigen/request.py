"""The eigensolver's requests and results, and the reference solution that every route must match."""

from collections.abc import Callable
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.linalg import linalg
from pss._backend.tracing import first_columns, jit_on_jax
from pss._linalg.columns import diagonal_matrix, inverse_root
from pss._linalg.masks import as_type, gather

_NEGATIVE_SHIFT = 1.37  # times the largest entry; irregular, so that a true eigenvalue is unlikely to equal it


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
    extra: int = 0  # and so many more, which need not have converged
    solver: str = "exact"  # the option of `pss.fit`
    approximate: bool = False  # only the leading subspace must be accurate, not each pair in it
    seed: int = 0
    name: str = "the matrix"  # for a progress bar


class Eigenpairs(NamedTuple):
    """The answer to a `Request`."""

    values: Array  # (..., m), decreasing; a bulk that was not requested is zero
    vectors: Array  # (..., m, width)
    selection: Selection | None = None  # of the rule
    unconverged: Array | None = None  # after an iteration: it missed its tolerance
    all_vectors: Array | None = None  # with the extra ones, if any were asked for


def answer(request: Request, values: Array, leading: Callable[[int], Array]) -> Eigenpairs:
    """Answer from all eigenvalues, and a function that returns the first `k` eigenvectors."""
    if request.rule is None:
        return Eigenpairs(values, leading(request.leading or values.shape[-1]))
    selection = request.rule.select(values)
    return answer_with_selection(request, values, selection, leading, request.rule.width(selection.rank))


def answer_with_selection(
    request: Request, values: Array, selection: Selection, leading: Callable[[int], Array], width: int
) -> Eigenpairs:
    """Answer a request that has a rule, once that has chosen the `width`."""
    side, wants_all = values.shape[-1], request.rule and request.rule.wants_all
    vectors = leading(side if wants_all and wants_all(values, selection.rank) else min(width + request.extra, side))
    return Eigenpairs(values, first_columns(vectors, width), selection, all_vectors=vectors if request.extra else None)


@jit_on_jax
def library_eigh(matrix: Array, has_zero_rows: bool = True) -> tuple[Array, Array]:
    """Return all eigenvalues and eigenvectors, largest first, by the array library's own routine."""
    xp = namespace(matrix)
    if has_zero_rows and matrix.dtype == xp.float32 and matrix.shape[-1]:
        return _around_zero_rows(matrix)
    values, vectors = linalg("eigh", matrix)
    return xp.flip(values, axis=-1), xp.flip(vectors, axis=-1)


def _around_zero_rows(matrix: Array) -> tuple[Array, Array]:
    """Shift rows of zeros to a negative eigenvalue while solving, since float32 solvers may fail on many of them."""
    xp = namespace(matrix)
    sizes = xp.max(xp.abs(matrix), axis=-1)
    largest = xp.max(sizes, axis=-1, keepdims=True)
    empty = as_type(sizes <= epsilon(matrix) ** 2 * largest, matrix)
    shift = xp.where(largest > 0, _NEGATIVE_SHIFT * largest, 1.0)
    values, vectors = linalg("eigh", matrix - diagonal_matrix(shift * empty))
    is_shifted = (empty[..., None, :] @ (vectors * vectors))[..., 0, :] > 0.5
    values = xp.flip(xp.where(is_shifted, 0.0, values), axis=-1)
    order = xp.argsort(-values, axis=-1, stable=True)
    return gather(values, order), gather(xp.flip(vectors, axis=-1), order[..., None, :])


def orthonormaliser(gram: Array, floor: float | None = None) -> Array:
    """Return T such that B T is an orthonormal basis of the span of B, given B'B.

    Directions whose squared length is under `floor` times the largest become zero columns, placed last.
    """
    values, vectors = library_eigh(gram)
    floor = 30 * epsilon(gram) if floor is None else floor
    return vectors * inverse_root(values, values > floor * values[..., :1])[..., None, :]
