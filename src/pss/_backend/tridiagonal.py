"""For NumPy: a single LAPACK reduction serves all the eigenvalues of a matrix and, later, a few eigenvectors."""

from collections.abc import Callable

import numpy as np

from pss._backend.fortran import call, integers
from pss._backend.threads import on_one_core

_PANEL = 16  # LAPACK's own 32 is a tenth slower at a side of 1000
_FEWEST_BLOCKED = 32
_EIGENVALUE_COST = 450  # times the side squared: the multiplications of a matrix product that takes as long


def tridiagonal_eigensystem(matrix: np.ndarray) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
    """Return the eigenvalues, falling, and a function that returns the leading `k` eigenvectors.

    The matrix may be overwritten.
    """
    side, dtype, info = len(matrix), matrix.dtype, integers(1)
    packed = np.require(matrix, requirements=["C", "A", "W"])  # symmetric, so its order is Fortran's too
    diagonal, below, scales = np.empty((3, side), dtype)
    work = np.empty(_PANEL * side, dtype)
    call("sytrd", dtype, b"L", side, packed, side, diagonal, below, scales, work, len(work), info)
    values, spare = diagonal.copy(), below.copy()
    on_one_core(lambda: call("sterf", dtype, side, values, spare, info), _EIGENVALUE_COST * side**2)
    if info[0]:
        raise np.linalg.LinAlgError("The eigenvalues did not converge.")

    def leading(k: int) -> np.ndarray:
        rows, one_block = np.empty((k, side), dtype), (integers(side, 1), integers(side, side))
        iterated = 6 * k <= side or k < _FEWEST_BLOCKED
        if iterated:
            wanted = values[side - k :]
            call(
                "stein",
                dtype,
                side,
                diagonal,
                below,
                k,
                wanted,
                *one_block,
                rows,
                side,
                work,
                integers(side),
                integers(k),
                info,
            )
        if info[0] or not iterated:
            rows = _all_vectors(diagonal, below)[side - k :]
        space = np.empty(k if k < _FEWEST_BLOCKED else 64 * (k + 65), dtype)  # few vectors are faster unblocked
        call("ormtr", dtype, b"L", b"L", b"N", side, k, packed, side, scales, rows, side, space, len(space), info)
        return np.ascontiguousarray(rows[::-1].T)

    return values[::-1].copy(), leading


def _all_vectors(diagonal: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Return the eigenvectors of the tridiagonal matrix as rows, by divide and conquer."""
    side, dtype, info = len(diagonal), diagonal.dtype, integers(1)
    rows, work, counts = np.empty((side, side), dtype), np.empty(1 + 4 * side + side**2, dtype), integers(3 + 5 * side)
    call(
        "stedc",
        dtype,
        b"I",
        side,
        diagonal.copy(),
        below.copy(),
        rows,
        side,
        work,
        len(work),
        counts,
        len(counts),
        info,
    )
    if info[0]:
        raise np.linalg.LinAlgError("The eigenvectors did not converge.")
    return rows
