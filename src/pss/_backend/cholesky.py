"""Solves and inverses of positive definite matrices. The standard has no triangular solver, and neither has NumPy."""

import sys

import numpy as np

from pss._backend.arrays import AnyArray, Array, backend_name, namespace
from pss._backend.linalg import linalg, stack_across_cores

_LARGEST_UNSPLIT = 32  # the side up to which NumPy's general inverse beats that of a triangle's halves


def inverse_cholesky(matrix: AnyArray) -> AnyArray:
    """Return the lower triangular R with R'R the inverse of a positive definite matrix, (..., k, k)."""
    backend = backend_name(matrix)
    if backend == "numpy":
        return stack_across_cores(lambda stack: _inverted_in_place(np.linalg.cholesky(stack)), matrix)
    if backend == "torch":
        torch = sys.modules["torch"]
        eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix).L, eye, upper=False)
    # As a stack, one matrix takes the same routines as a batch does on CuPy.
    return linalg("inv", linalg("cholesky", matrix[None, ...]))[0, ...]


def cholesky_solve(matrix: AnyArray, columns: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return ``matrix^-1 @ columns``, (..., k, m), and the log-determinant of the positive definite matrix, (...)."""
    backend = backend_name(matrix)
    if backend == "numpy":
        lower = linalg("cholesky", matrix)
        return _substituted(lower, columns), logdet_from_root(lower)
    if backend == "torch":
        torch = sys.modules["torch"]
        lower = torch.linalg.cholesky_ex(matrix).L
        half = torch.linalg.solve_triangular(lower, columns, upper=False)
        return torch.linalg.solve_triangular(lower.mT, half, upper=True), logdet_from_root(lower)
    root = inverse_cholesky(matrix)
    return root.mT @ (root @ columns), -logdet_from_root(root)


def logdet_from_root(triangle: Array) -> Array:
    """Return the log-determinant, (...), of T T' for a triangular T with a positive diagonal."""
    xp = namespace(triangle)
    return 2 * xp.sum(xp.log(xp.linalg.diagonal(triangle)), axis=-1)


def _inverted_in_place(lower: np.ndarray) -> np.ndarray:
    """Invert a lower triangle by its halves, which is five times faster than a general inverse."""
    side = lower.shape[-1]
    if side <= _LARGEST_UNSPLIT:
        lower[...] = np.tril(np.linalg.inv(lower))
        return lower
    first, second = slice(side // 2), slice(side // 2, side)
    top, bottom = _inverted_in_place(lower[..., first, first]), _inverted_in_place(lower[..., second, second])
    product = lower[..., second, first] @ top
    np.matmul(bottom, np.negative(product, out=product), out=lower[..., second, first])
    return lower


def _substituted(lower: np.ndarray, columns: np.ndarray) -> np.ndarray:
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
