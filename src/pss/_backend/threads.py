"""The cores of a CPU: BLAS's own threads, and ours for work that those do not share out."""

import functools
import operator
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from typing import Any, Generic, Self, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from pss._backend.settings import SharedSetting

T = TypeVar("T")

_busy = threading.Lock()
_waiting: "ContextVar[Meanwhile[Any] | None]" = ContextVar("waiting", default=None)


@functools.cache
def _pools() -> Any:
    """Return every BLAS but the private one that SciPy's wheels ship."""
    pools = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in pools.info()]
    return pools.select(filepath=[path for path in paths if "scipy.libs" not in path and "scipy/.dylibs" not in path])


def blas_threads() -> int:
    """Return how many threads NumPy's BLAS may use now, which reflects the user's own limits."""
    pools = _pools().lib_controllers
    # Apple's Accelerate has no pool to ask.
    return max(int(pool.num_threads) for pool in pools) if pools else psutil.cpu_count(logical=False) or 1


def across_cores(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Map with one core for each item: LAPACK and sparse products gain little or nothing from BLAS's threads."""
    if len(items) < 2 or (threads := blas_threads()) == 1 or not _busy.acquire(blocking=False):
        return [function(item) for item in items]
    try:
        with SERIAL_BLAS:
            pool = _workers(os.getpid(), threads - 1)

            def share(start: int) -> list[T]:
                return [function(item) for item in items[start::threads]]

            others: list[Any] = [pool.submit(copy_context().run, share, start) for start in range(1, threads)]
            try:
                done = [share(0)]
            finally:
                wait(others)
            done += [other.result() for other in others]
        return [done[i % threads][i // threads] for i in range(len(items))]
    finally:
        _busy.release()


class Meanwhile(Generic[T]):
    """Independent work. Within a `with`, it is done when a step leaves cores idle for long, or else when asked for."""

    def __init__(self, work: Callable[[], T], multiplications: float) -> None:
        self.result, self.multiplications = functools.cache(work), multiplications

    def __enter__(self) -> Self:
        self._token = _waiting.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _waiting.reset(self._token)


def on_one_core(step: Callable[[], Any], multiplications: float) -> None:
    """Run a step that can use only one core, beside any waiting work that would gain less from all the cores."""
    if (work := _waiting.get()) is None or work.multiplications > 3 * multiplications:
        step()
        return
    _waiting.set(None)
    across_cores(operator.call, [work.result, step])


@functools.cache
def _workers(process: int, count: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(count, "pss")


@functools.cache
def numpy_routine(name: str) -> Any:
    """Return a LAPACK routine, with 64-bit integers, from the OpenBLAS in NumPy's wheel; None for other builds."""
    routines = (getattr(pool.dynlib, f"scipy_{name}_64_", None) for pool in _pools().lib_controllers)
    return next((routine for routine in routines if routine is not None), None)


SERIAL_BLAS = SharedSetting(lambda: _pools().limit(limits=1))
