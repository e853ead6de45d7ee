"""In host memory: a single LAPACK reduction serves all the eigenvalues of a matrix and, later, a few eigenvectors.

The routines are called in the OpenBLAS that NumPy's wheel ships. SciPy's public wrappers take twice as long beside
NumPy: they wake a second pool of threads, which competes with the first, and they hold the interpreter's lock. The
name of each symbol there states the width of its integers, and the first use checks a known answer. With any other
BLAS, or a wrong answer, `is_available` is false and `eigh` is used.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from pss._backend.arrays import Array, device_of, namespace, numpy_view
from pss._backend.threads import across_cores, numpy_blas
from pss._eigen.request import Eigenpairs, Request, answer

_ROUTINES = ("sytrd", "sterf", "stein", "stedc", "ormtr")
_PANEL = 16  # LAPACK's own 32 is a tenth slower at a side of 1000
_MANY_VECTORS = 32  # fewer are faster by inverse iteration, and without blocking


def solve(matrices: Array, request: Request) -> Eigenpairs:
    """Answer a request on the matrices' own memory, which is overwritten."""
    xp, view, (*batch, side, _) = namespace(matrices), numpy_view(matrices), matrices.shape
    assert view is not None

    def gathered(parts: list[np.ndarray]) -> Array:
        result = xp.empty((*batch, *parts[0].shape), dtype=matrices.dtype, device=device_of(matrices))
        np.copyto(cast(np.ndarray, numpy_view(result)), np.array(parts).reshape(result.shape))
        return result

    # LAPACK has no batched routines, so NumPy's own `eigh` loops over a stack too.
    reduced = across_cores(_Reduction, list(view.reshape(-1, side, side)))
    values = gathered([one.eigenvalues[::-1] for one in reduced])
    return answer(request, values, lambda k: gathered(across_cores(lambda one: one.leading(k), reduced)))


class _Reduction:
    """A symmetric matrix as Q T Q', with T tridiagonal and Q a product of reflections."""

    def __init__(self, matrix: np.ndarray) -> None:
        side = self.side = len(matrix)
        self.reflections = np.require(matrix, requirements=["C", "A", "W"])  # symmetric, so in Fortran's order too
        self.diagonal, self.below, self.scales = np.empty((3, side), matrix.dtype)
        work = self._workspace(_PANEL * side)
        self._call("sytrd", b"L", side, self.reflections, side, self.diagonal, self.below, self.scales, *work)
        self.eigenvalues = self.diagonal.copy()
        if not self._call("sterf", side, self.eigenvalues, self.below.copy()):
            raise np.linalg.LinAlgError("The eigenvalues did not converge.")

    def leading(self, k: int) -> np.ndarray:
        """Return the first `k` eigenvectors as columns."""
        side = self.side
        rows = self._by_inverse_iteration(k) if 6 * k <= side or k < _MANY_VECTORS else None
        if rows is None:
            rows = self._by_divide_and_conquer()[side - k :]
        work = self._workspace(k if k < _MANY_VECTORS else 64 * (k + 65))
        self._call("ormtr", b"L", b"L", b"N", side, k, self.reflections, side, self.scales, rows, side, *work)
        return rows[::-1].T

    def _by_inverse_iteration(self, k: int) -> np.ndarray | None:
        """Return the last `k` eigenvectors of T as rows, or None if one did not converge."""
        side, rows = self.side, np.empty((k, self.side), self.diagonal.dtype)
        one_block = np.full(side, 1, np.int64), np.full(side, side, np.int64)
        work = self._workspace(5 * side)[0], np.empty(side, np.int64), np.empty(k, np.int64)
        wanted = self.eigenvalues[side - k :]
        converged = self._call("stein", side, self.diagonal, self.below, k, wanted, *one_block, rows, side, *work)
        return rows if converged else None

    def _by_divide_and_conquer(self) -> np.ndarray:
        """Return all eigenvectors of T as rows."""
        side, rows = self.side, np.empty((self.side, self.side), self.diagonal.dtype)
        work = *self._workspace(1 + 4 * side + side**2), np.empty(3 + 5 * side, np.int64), 3 + 5 * side
        if not self._call("stedc", b"I", side, self.diagonal.copy(), self.below.copy(), rows, side, *work):
            raise np.linalg.LinAlgError("The eigenvectors did not converge.")
        return rows

    def _workspace(self, length: int) -> tuple[np.ndarray, int]:
        return np.empty(length, self.diagonal.dtype), length

    def _call(self, name: str, *arguments: Any) -> bool:
        """Call a routine with LAPACK's own arguments, all by reference, and tell whether it succeeded."""
        routine = _symbol(("d" if self.diagonal.dtype == np.float64 else "s") + name)
        assert routine is not None
        info, passed, letters = ctypes.c_int64(0), list[Any](), []
        for x in arguments:
            if isinstance(x, np.ndarray):
                passed.append(ctypes.c_void_p(x.__array_interface__["data"][0]))
            elif isinstance(x, bytes):
                passed.append(ctypes.c_char_p(x))
                letters.append(ctypes.c_size_t(1))  # Fortran takes the length of each word last
            else:
                passed.append(ctypes.byref(ctypes.c_int64(x)))
        routine(*passed, ctypes.byref(info), *letters)
        return info.value == 0


@functools.cache
def _symbol(name: str) -> Callable[..., None] | None:
    libraries = (getattr(pool, "dynlib", None) for pool in numpy_blas().lib_controllers)
    return next(filter(None, (getattr(library, f"scipy_{name}_64_", None) for library in libraries)), None)


@functools.cache
def is_available() -> bool:
    """Tell whether NumPy's BLAS has the routines, and they decompose a small matrix rightly."""
    if any(_symbol(precision + name) is None for precision in "sd" for name in _ROUTINES):
        return False
    matrix = np.add.outer(np.arange(5.0), np.arange(5.0)) ** 2
    reduced = _Reduction(matrix.copy())
    vector = reduced.leading(1)
    right_values = np.allclose(reduced.eigenvalues, np.linalg.eigvalsh(matrix))
    return right_values and np.allclose(matrix @ vector, reduced.eigenvalues[-1] * vector)
