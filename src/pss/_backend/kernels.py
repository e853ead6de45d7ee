"""The two costly kernels, the symmetric product and the exact eigensolver, in each backend's fastest form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pss._backend.arrays import Array, backend_name, has_values, namespace, on_cpu
from pss._backend.fortran import call
from pss._backend.lapack import linalg
from pss._backend.threads import across_cores
from pss._backend.tracing import first_columns, fused
from pss._backend.tridiagonal import tridiagonal_eigensystem

Eigensystem = tuple[Array, Callable[[int], Array]]
"""Every eigenvalue, falling, and a function that returns the leading `k` eigenvectors as columns."""

_SMALLEST_TRIDIAGONAL = 48
_SMALLEST_SPLIT, _STRIPS = 600, 5
_SMALLEST_FILTERED = 800
_STRIP_ENTRIES = 2**18


@fused
def outer_gram(a: Array) -> Array:
    """Return ``a @ a.mT`` for `a` of shape (..., m, k)."""
    side = a.shape[-2]
    # NumPy sees the symmetry and halves the work itself. The others do not, so mirror the lower strips for them.
    if side < _SMALLEST_SPLIT or backend_name(a) == "numpy" or not on_cpu(a):
        return a @ a.mT
    xp, step = namespace(a), -(-side // _STRIPS)
    cuts = [slice(start, min(start + step, side)) for start in range(0, side, step)]
    strips = [a[..., cut, :] @ a[..., : cut.stop, :].mT for cut in cuts]
    rows = [[strip, *(later[..., cuts[i]].mT for later in strips[i + 1 :])] for i, strip in enumerate(strips)]
    return xp.concat([xp.concat(row, axis=-1) for row in rows], axis=-2)


def minus_product(matrix: Array, left: Array, right: Array, dtype: Any = None) -> Array:
    """Return ``matrix - left @ right`` for a thin product. Without a new `dtype`, `matrix` may be overwritten."""
    if (
        isinstance(matrix, np.ndarray)
        and dtype is None
        and right.shape == (1, matrix.shape[-1])
        and matrix.flags.c_contiguous
        and matrix.ndim == 2
    ):
        column, row = (np.ascontiguousarray(x, matrix.dtype) for x in (left, right))
        call("ger", matrix.dtype, row.size, column.size, -1.0, row, 1, column, 1, matrix, row.size)
        return matrix
    if not isinstance(matrix, np.ndarray) or matrix.shape[-1] ** 2 <= _STRIP_ENTRIES:
        difference = matrix - left @ right
        return difference if dtype is None else namespace(matrix).astype(difference, dtype, copy=False)
    # Touching fresh memory for a second large matrix costs more than the arithmetic.
    result, step = matrix if dtype is None else np.empty(matrix.shape, dtype), _STRIP_ENTRIES // matrix.shape[-1] + 1
    for start in range(0, matrix.shape[-2], step):
        strip = np.s_[..., start : start + step, :]
        product = left[strip] * right if right.shape[-2] == 1 else left[strip] @ right
        np.subtract(matrix[strip], product, out=result[strip])
    return result


@fused
def falling_eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a symmetric matrix, largest first."""
    xp = namespace(matrix)
    values, vectors = linalg("eigh", matrix)
    return xp.flip(values, axis=-1), xp.flip(vectors, axis=-1)


def eigenvalues_are_cheap(matrix: Array) -> bool:
    """Tell whether skipping the eigenvectors of this matrix pays. JAX computes them regardless, and NumPy need not."""
    single = matrix.ndim == 2 and matrix.shape[-1] >= _SMALLEST_FILTERED
    return single and backend_name(matrix) == "torch" and on_cpu(matrix) and has_values(matrix)


def eigensystem(matrix: Array) -> Eigensystem:
    """Decompose a symmetric matrix exactly, with as few eigenvectors as the backend allows. It may be overwritten."""
    *batch, side, _ = matrix.shape
    if isinstance(matrix, np.ndarray) and side >= _SMALLEST_TRIDIAGONAL:
        # LAPACK has no batched routines, so NumPy's own `eigh` walks a stack too.
        systems = across_cores(tridiagonal_eigensystem, list(matrix.reshape(-1, side, side)))

        def leading(k: int) -> Array:
            return np.array(across_cores(lambda system: system[1](k), systems)).reshape(*batch, side, k)

        return np.array([system[0] for system in systems]).reshape(*batch, side), leading
    values, vectors = falling_eigh(matrix)
    return values, lambda k: first_columns(vectors, k)
