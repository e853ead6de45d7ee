"""Call BLAS and LAPACK in place and without the interpreter's lock, which NumPy's and SciPy's wrappers cannot."""

import ctypes
import functools
import importlib
from typing import Any

import numpy as np

from pss._backend.threads import numpy_routine


def call(name: str, dtype: Any, *arguments: Any) -> None:
    """Call the routine for a floating type. Integers, floats and letters are passed by reference, as arrays are."""
    routine, integer = _routine(("d" if dtype == np.float64 else "s") + name)
    real = ctypes.c_double if dtype == np.float64 else ctypes.c_float
    passed: list[Any] = []
    lengths = []
    for x in arguments:
        if isinstance(x, np.ndarray):
            passed.append(ctypes.c_void_p(x.__array_interface__["data"][0]))
        elif isinstance(x, bytes):
            passed.append(ctypes.c_char_p(x))
            lengths.append(ctypes.c_size_t(1))
        else:
            passed.append(ctypes.byref(integer(x) if isinstance(x, int) else real(x)))
    routine(*passed, *lengths)


def integers(size: int, value: int = 0) -> np.ndarray:
    """Return an array of the integers that `call` uses."""
    return np.full(size, value, np.int64 if _routine("dsytrd")[1] is ctypes.c_int64 else np.int32)


@functools.cache
def _routine(name: str) -> tuple[Any, Any]:
    """Prefer the OpenBLAS in NumPy's wheel: its threads are awake, and a second pool would compete with them."""
    if (routine := numpy_routine(name)) is not None:
        return routine, ctypes.c_int64
    tables = (importlib.import_module(f"scipy.linalg.cython_{part}").__pyx_capi__ for part in ("lapack", "blas"))
    capsule = next(table[name] for table in tables if name in table)
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    open_it = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = open_it(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name_of(capsule))
    return ctypes.CFUNCTYPE(None)(address), ctypes.c_int32
