"""The entry point for eigenpairs, and the table that chooses an algorithm. `benchmarks/test_routes.py` times each."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pss._backend.arrays import Array, backend_name, namespace, numpy_view, on_cpu
from pss._backend.linalg import LARGEST_JACOBI
from pss._backend.tracing import branch, can_branch, first_columns
from pss._eigen import banded, lanczos, matrix_free, subspace, tridiagonal
from pss._eigen.banded import BlockTridiagonal
from pss._eigen.request import Eigenpairs, Operator, Request, answer, library_eigh

LARGEST_EXACT = 2000
"""`solver="auto"` is exact up to this side."""

_SMALLEST_ITERATED = 400  # below it a Krylov space would fill the matrix
_SMALLEST_APPROXIMATED = 600
_SMALLEST_TRIDIAGONAL = 48
_SMALLEST_TRIDIAGONAL_ON_TORCH = (
    700  # below it, waking the threads of NumPy's LAPACK slows Torch's by more than it saves
)
_LARGEST_DENSE_BAND = 300

Matrix = Any  # an array, (..., m, m), an `Operator` or a `BlockTridiagonal`


class Route(NamedTuple):
    """An algorithm for eigenpairs, and the problems that it applies to."""

    name: str
    serves: Callable[[Matrix, Request], bool]
    solve: Callable[[Matrix, Request], Eigenpairs]


def eigenpairs(matrix: Matrix, request: Request) -> Eigenpairs:
    """Decompose a symmetric matrix by the first route that serves. It may be overwritten."""
    for route in ROUTES:
        if route.serves(matrix, request):
            return route.solve(matrix, request)
    return _by_library(matrix, request)


def eigh(matrix: Array, has_zero_rows: bool = True) -> tuple[Array, Array]:
    """Return every eigenvalue and eigenvector, largest first."""
    return library_eigh(matrix, has_zero_rows)  # no route in the table does that faster


def takes_products(side: int, request: Request, cheap_products: bool) -> bool:
    """Tell whether a matrix of this side should be passed as an `Operator`, and not be formed."""
    if request.approximate:
        return side > _SMALLEST_APPROXIMATED and request.solver != "exact"
    return cheap_products and _iterates(side, request)


def largest_dense_band(on_a_cpu: bool) -> int:
    """Return the side up to which a band matrix is decomposed whole. A GPU must be able to take a stack at once."""
    return _LARGEST_DENSE_BAND if on_a_cpu else LARGEST_JACOBI


def _iterates(side: int, request: Request) -> bool:
    wanted = request.solver == "iterative" or (request.solver == "auto" and side > LARGEST_EXACT)
    return wanted and side >= _SMALLEST_ITERATED and request.leading is None and request.extra < side - 1


def _few_vectors_in_host_memory(matrix: Array, request: Request) -> bool:
    side = matrix.shape[-1]
    few = request.extra < side - 1 if request.rule is not None else (request.leading or side) < side
    smallest = _SMALLEST_TRIDIAGONAL if backend_name(matrix) == "numpy" else _SMALLEST_TRIDIAGONAL_ON_TORCH
    return few and side >= smallest and numpy_view(matrix) is not None and tridiagonal.is_available()


def _by_library(matrix: Array, request: Request) -> Eigenpairs:
    values, vectors = library_eigh(matrix)
    return answer(request, values, lambda k: first_columns(vectors, k))


def _by_lanczos(matrix: Array, request: Request) -> Eigenpairs:
    """Iterate, and decompose exactly after all if the iteration fails its own checks."""

    def exactly() -> Eigenpairs:
        pairs = eigenpairs(matrix, request._replace(solver="exact"))
        return pairs._replace(unconverged=namespace(matrix).isfinite(pairs.values[..., 0]))

    pairs, accepted = lanczos.iterate(matrix, request)
    return exactly() if pairs is None else branch(accepted, lambda: pairs, exactly)


def _by_projection(matrix: BlockTridiagonal, request: Request) -> Eigenpairs:
    if matrix.side <= largest_dense_band(on_cpu(matrix.diagonal)):
        return eigenpairs(banded.block_tridiagonal(matrix.diagonal, matrix.below[:, :-1, ...]), request)
    projected, lift = banded.project_on_krylov_space(matrix)
    pairs = eigenpairs(projected, request)
    return pairs._replace(vectors=lift(pairs.vectors))


ROUTES = (
    # The spectral engine's band matrix grows with p. Projected on a small space, it costs a time linear in its side.
    Route(
        "rational Krylov",
        lambda matrix, request: isinstance(matrix, BlockTridiagonal),
        _by_projection,
    ),
    # A few passes over the data give an approximate leading subspace, with no Gram matrix and no synchronisation.
    Route(
        "subspace iteration",
        lambda matrix, request: isinstance(matrix, Operator) and request.approximate,
        subspace.iterate,
    ),
    # The Gram matrix of a large sparse table need not fit in memory, and its products are cheap.
    Route(
        "matrix-free Lanczos",
        lambda matrix, request: isinstance(matrix, Operator),
        matrix_free.iterate,
    ),
    # The spikes by iteration and the bulk by quadrature cost the square of the side, where the others cost its cube.
    Route(
        "block Lanczos",
        lambda matrix, request: _iterates(matrix.shape[-1], request) and can_branch(matrix),
        _by_lanczos,
    ),
    # One reduction by LAPACK gives every eigenvalue, and then only the vectors that those call for.
    Route(
        "tridiagonal",
        _few_vectors_in_host_memory,
        tridiagonal.solve,
    ),
)
"""What none of these serves goes to the array library's `eigh`, the only exact route on a GPU or under tracing."""
