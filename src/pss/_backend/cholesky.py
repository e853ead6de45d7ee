"""Solves and inverses of positive definite matrices. The standard has no triangular solver, and neither has NumPy."""

import importlib
import math
import sys

import numpy as np

from pss._backend.arrays import AnyArray, Array, backend_name, namespace
from pss._backend.cached import identity
from pss._backend.linalg import linalg, stack_across_cores

_LARGEST_UNSPLIT = 32  # up to this size, NumPy's general inverse is faster than a recursive one
_HAVE_TRIANGULAR_SOLVER = ("torch", "cupy")


def inverse_cholesky(matrix: AnyArray) -> AnyArray:
    """Return the lower triangular R with R'R the inverse of a positive definite matrix, (..., k, k)."""
    backend = backend_name(matrix)
    if backend == "numpy":
        return stack_across_cores(lambda stack: _invert_triangle_in_place(np.linalg.cholesky(stack)), matrix)
    if backend in _HAVE_TRIANGULAR_SOLVER:
        return _solve_triangular(cholesky_factor(matrix), identity(matrix.shape[-1], matrix))
    return linalg("inv", linalg("cholesky", matrix))


def cholesky_solve(matrix: AnyArray, columns: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return ``matrix^-1 @ columns``, (..., k, m), and the log-determinant of the positive definite matrix, (...)."""
    backend = backend_name(matrix)
    if backend == "numpy":
        lower = linalg("cholesky", matrix)
        return _forward_and_back_substitution(lower, columns), logdet_from_root(lower)
    if backend in _HAVE_TRIANGULAR_SOLVER:
        lower = cholesky_factor(matrix)
        return _solve_triangular(lower, _solve_triangular(lower, columns), transposed=True), logdet_from_root(lower)
    root = inverse_cholesky(matrix)
    return root.mT @ (root @ columns), -logdet_from_root(root)


def solve_with_logdet(matrix: Array, columns: Array) -> tuple[Array, Array]:
    """Return what `cholesky_solve` does, for a large stack of matrices that may be nearly singular.

    An LU factorisation cannot break down on those. CuPy's is very slow above a side of a few hundred (cupy#2735).
    """
    if backend_name(matrix) == "cupy":
        return cholesky_solve(matrix, columns)
    return linalg("solve", matrix, columns), linalg("slogdet", matrix)[1]


def cholesky_factor(matrix: AnyArray) -> AnyArray:
    """Return the lower factor, without waiting for a device to report success."""
    backend = backend_name(matrix)
    if backend == "torch":
        return sys.modules["torch"].linalg.cholesky_ex(matrix).L
    if backend != "cupy":
        return linalg("cholesky", matrix)
    if not matrix.size:
        return matrix
    return sys.modules["cupy"].linalg.cholesky(_without_batch_of_one(matrix)).reshape(matrix.shape)


def _solve_triangular(lower: AnyArray, columns: AnyArray, transposed: bool = False) -> AnyArray:
    """Solve with a lower triangle or its transpose on Torch or CuPy. Batch axes broadcast."""
    if backend_name(lower) == "torch":
        solve = sys.modules["torch"].linalg.solve_triangular
        return solve(lower.mT if transposed else lower, columns, upper=transposed)
    cupy, batch = sys.modules["cupy"], np.broadcast_shapes(lower.shape[:-2], columns.shape[:-2])
    lower, columns = (cupy.broadcast_to(x, (*batch, *x.shape[-2:])) for x in (lower, columns))
    if not columns.size:
        return columns.copy()
    solve = importlib.import_module("cupyx.scipy.linalg").solve_triangular
    solution = solve(_without_batch_of_one(lower), _without_batch_of_one(columns), trans=int(transposed), lower=True)
    return solution.reshape(columns.shape)


def _without_batch_of_one(matrices: AnyArray) -> AnyArray:
    """CuPy sends any stack to the batched routines, which are made for many small matrices and not one large one."""
    return matrices.reshape(matrices.shape[-2:]) if math.prod(matrices.shape[:-2]) == 1 else matrices


def logdet_from_root(triangle: Array) -> Array:
    """Return the log-determinant, (...), of T T' for a triangular T with a positive diagonal."""
    xp = namespace(triangle)
    return 2 * xp.sum(xp.log(xp.linalg.diagonal(triangle)), axis=-1)


def _invert_triangle_in_place(lower: np.ndarray) -> np.ndarray:
    """Invert a lower triangular matrix by 2 x 2 blocks, recursively: five times faster than a general inverse."""
    side = lower.shape[-1]
    if side <= _LARGEST_UNSPLIT:
        lower[...] = np.tril(np.linalg.inv(lower))
        return lower
    first, second = slice(side // 2), slice(side // 2, side)
    top, bottom = (
        _invert_triangle_in_place(lower[..., first, first]),
        _invert_triangle_in_place(lower[..., second, second]),
    )
    product = lower[..., second, first] @ top
    np.matmul(bottom, np.negative(product, out=product), out=lower[..., second, first])
    return lower


def _forward_and_back_substitution(lower: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve with a lower triangle and then with its transpose, a block of rows at a time."""
    blocks = [slice(start, start + _LARGEST_UNSPLIT) for start in range(0, lower.shape[-1], _LARGEST_UNSPLIT)]
    inverses = [np.linalg.inv(lower[..., block, block]) for block in blocks]
    x = np.array(columns, order="C")
    for block, inverse in zip(blocks, inverses, strict=True):
        x[..., block, :] = inverse @ (x[..., block, :] - lower[..., block, : block.start] @ x[..., : block.start, :])
    for block, inverse in zip(blocks[::-1], inverses[::-1], strict=True):
        later = lower[..., block.stop :, block].mT @ x[..., block.stop :, :]
        x[..., block, :] = inverse.mT @ (x[..., block, :] - later)
    return x
