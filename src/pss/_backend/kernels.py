"""The two costly kernels, the symmetric product and the exact eigensolver, in each backend's fastest form."""

import math
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from pss._backend.arrays import Array, backend_name, namespace, on_cpu
from pss._backend.lapack import linalg
from pss._backend.threads import SERIAL_SCIPY
from pss._backend.tracing import fused

Eigensystem = tuple[Array, Callable[[int], Array]]
"""Every eigenvalue, falling, and a function that returns the leading `k` eigenvectors as columns."""

_SMALLEST_TRIDIAGONAL = 96
_LARGEST_SERIAL = 1200
_SMALLEST_SPLIT = 400
_PANEL = 16


@fused
def outer_gram(a: Array) -> Array:
    """Return ``a @ a.mT`` for `a` of shape (..., m, k)."""
    side = a.shape[-2]
    # NumPy sees the symmetry and halves the work itself. The others do not, so skip a block for them.
    if side < _SMALLEST_SPLIT or backend_name(a) == "numpy" or not on_cpu(a):
        return a @ a.mT
    xp = namespace(a)
    top, bottom = a[..., : side // 2, :], a[..., side // 2 :, :]
    cross = bottom @ top.mT
    upper = xp.concat([outer_gram(top), cross.mT], axis=-1)
    return xp.concat([upper, xp.concat([cross, outer_gram(bottom)], axis=-1)], axis=-2)


def falling_eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a symmetric matrix, largest first."""
    xp = namespace(matrix)
    values, vectors = linalg("eigh", matrix)
    return xp.flip(values, axis=-1), xp.flip(vectors, axis=-1)


def eigensystem(matrix: Array) -> Eigensystem:
    """Decompose a symmetric matrix exactly, computing as few eigenvectors as the backend allows."""
    *batch, side, _ = matrix.shape
    if isinstance(matrix, np.ndarray) and math.prod(batch) == 1 and side >= _SMALLEST_TRIDIAGONAL:
        values, leading = _tridiagonal_eigensystem(matrix.reshape(side, side))
        return values.reshape(*batch, side), lambda k: leading(k).reshape(*batch, side, k)
    xp = namespace(matrix)
    values, vectors = linalg("eigh", matrix)
    return xp.flip(values, axis=-1), lambda k: xp.flip(vectors[..., vectors.shape[-1] - k :], axis=-1)


def _tridiagonal_eigensystem(matrix: np.ndarray) -> Eigensystem:
    """Let one LAPACK reduction serve all the eigenvalues and, later, a few eigenvectors."""
    import scipy.linalg  # a third of a second to import, and only NumPy users need it

    side = len(matrix)
    reduce, reflect = scipy.linalg.get_lapack_funcs(("sytrd", "ormqr"), (matrix,))
    threads = SERIAL_SCIPY if side <= _LARGEST_SERIAL else nullcontext()
    with threads:
        packed, diagonal, off_diagonal, scales, _ = reduce(matrix.T, lower=1, lwork=_PANEL * side)
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, off_diagonal, lapack_driver="sterf", check_finite=False)

    def leading(k: int) -> np.ndarray:
        with threads:
            _, vectors = scipy.linalg.eigh_tridiagonal(
                diagonal, off_diagonal, select="i", select_range=(side - k, side - 1), check_finite=False
            )
            # The reflectors are those of a QR factorisation one row down. Viewing the buffer from its
            # second entry hands LAPACK that submatrix without a copy.
            reflectors = packed.ravel("F")[1 : 1 + side * (side - 1)].reshape((side, side - 1), order="F")
            vectors[1:] = reflect("L", "N", reflectors, scales, vectors[1:], lwork=max(k, 1))[0]
        return np.ascontiguousarray(vectors[:, ::-1])

    return values[::-1].copy(), leading
