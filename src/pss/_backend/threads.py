"""The thread pools of the BLAS libraries behind NumPy and SciPy."""

import functools
import importlib
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import Any, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from pss._backend.settings import SharedSetting

T = TypeVar("T")

_busy = threading.Lock()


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
    pools = _pools(scipy=False).lib_controllers
    # Apple's Accelerate has no pool to ask.
    return max(int(pool.num_threads) for pool in pools) if pools else psutil.cpu_count(logical=False) or 1


def across_cores(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Map with one core for each item: LAPACK and sparse products gain little or nothing from BLAS's threads."""
    if len(items) < 2 or (threads := blas_threads()) == 1 or not _busy.acquire(blocking=False):
        return [function(item) for item in items]
    try:
        with SERIAL_BLAS:
            pool = _workers(os.getpid(), threads - 1)
            shares = [items[start::threads] for start in range(threads)]
            others = [pool.submit(copy_context().run, list, map(function, share)) for share in shares[1:]]
            try:
                done: list[list[Any]] = [list(map(function, shares[0]))]
            finally:
                wait(others)
            done += [other.result() for other in others]
        return [done[i % threads][i // threads] for i in range(len(items))]
    finally:
        _busy.release()


@functools.cache
def _workers(process: int, count: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(count, "pss")


@functools.cache
def numpy_routine(name: str) -> Any:
    """Return a LAPACK routine, with 64-bit integers, from the OpenBLAS in NumPy's wheel; None for other builds."""
    routines = (getattr(pool.dynlib, f"scipy_{name}_64_", None) for pool in _pools(scipy=False).lib_controllers)
    return next((routine for routine in routines if routine is not None), None)


SERIAL_BLAS = SharedSetting(lambda: _pools(scipy=False).limit(limits=1))

# The NumPy and SciPy wheels each ship an OpenBLAS whose idle threads spin. Alternating between the two
# pools costs more than threads save, so SciPy's is used on one thread.
SERIAL_SCIPY = SharedSetting(lambda: _pools(scipy=True).limit(limits=1))
