"""For one NumPy matrix: a single LAPACK reduction serves all the eigenvalues and, later, a few eigenvectors."""

import ctypes
from collections.abc import Callable

import numpy as np

from pss._backend.threads import SERIAL_SCIPY, numpy_routine

_PANEL = 16  # LAPACK's own 32 is a tenth slower at a side of 1000
_FEWEST_BLOCKED = 32


def tridiagonal_eigensystem(matrix: np.ndarray) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
    """Return the eigenvalues, falling, and a function that returns the leading `k` eigenvectors."""
    import scipy.linalg  # a third of a second to import, and only NumPy users need it

    side = len(matrix)
    packed, diagonal, off_diagonal, scales = _reduce(matrix)
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, off_diagonal, lapack_driver="sterf", check_finite=False)
    iterate, reflect = scipy.linalg.get_lapack_funcs(("stein", "ormqr"), (matrix,))

    def leading(k: int) -> np.ndarray:
        with SERIAL_SCIPY:
            one_block = np.ones(side, np.int32), np.full(side, side, np.int32)
            vectors, failures = iterate(diagonal, off_diagonal, values[side - k :], *one_block)
            if failures:
                vectors = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal)[1][:, side - k :]
            # The reflectors are those of a QR factorisation one row down. Viewing the buffer from its
            # second entry hands LAPACK that submatrix without a copy.
            reflectors = packed.ravel("F")[1 : 1 + side * (side - 1)].reshape((side, side - 1), order="F")
            work = k if k < _FEWEST_BLOCKED else 64 * (k + 65)  # few vectors are faster unblocked
            vectors[1:] = reflect("L", "N", reflectors, scales, vectors[1:], lwork=work)[0]
        return np.ascontiguousarray(vectors[:, ::-1])

    return values[::-1].copy(), leading


def _reduce(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    """Call `sytrd`, if possible in the OpenBLAS whose threads have just formed the matrix."""
    side = len(matrix)
    routine = numpy_routine("dsytrd" if matrix.dtype == np.float64 else "ssytrd")
    if routine is None:
        import scipy.linalg

        return tuple(scipy.linalg.get_lapack_funcs("sytrd", (matrix,))(matrix.T, lower=1, lwork=_PANEL * side)[:4])
    packed = np.array(matrix.T, order="F")
    diagonal, off_diagonal, scales, work = (
        np.empty(k, matrix.dtype) for k in (side, side - 1, side - 1, _PANEL * side)
    )
    size, length, info = (np.array([k], np.int64) for k in (side, len(work), 0))
    arguments = size, packed, size, diagonal, off_diagonal, scales, work, length, info
    routine(b"L", *(ctypes.c_void_p(argument.ctypes.data) for argument in arguments), ctypes.c_size_t(1))
    return packed, diagonal, off_diagonal, scales
