"""The thread pools of the BLAS libraries behind NumPy and SciPy."""

import functools
import importlib
from typing import Any

from threadpoolctl import ThreadpoolController

from pss._backend.precision import SharedSetting


@functools.cache
def _pools(scipy: bool) -> Any:
    """Return SciPy's private BLAS, which its wheels ship, or every other one."""
    if scipy:
        importlib.import_module("scipy.linalg")
    pools = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in pools.info()]
    return pools.select(filepath=[path for path in paths if ("scipy.libs" in path or "scipy/.dylibs" in path) == scipy])


def blas_threads() -> int:
    """Return how many threads NumPy's BLAS may use now, which reflects the user's own limits."""
    return max((int(pool["num_threads"]) for pool in _pools(scipy=False).info()), default=1)


@functools.cache
def numpy_routine(name: str) -> Any:
    """Return a LAPACK routine, with 64-bit integers, from the OpenBLAS in NumPy's wheel; None for other builds."""
    routines = (getattr(pool.dynlib, f"scipy_{name}_64_", None) for pool in _pools(scipy=False).lib_controllers)
    return next((routine for routine in routines if routine is not None), None)


SERIAL_BLAS = SharedSetting(lambda: _pools(scipy=False).limit(limits=1))

# The NumPy and SciPy wheels each ship an OpenBLAS whose idle threads spin. Alternating between the two
# pools costs more than threads save, so SciPy's is used on one thread.
SERIAL_SCIPY = SharedSetting(lambda: _pools(scipy=True).limit(limits=1))
