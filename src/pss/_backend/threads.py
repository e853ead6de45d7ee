"""The cores of a CPU: BLAS's own threads, and ours for work that those do not share out."""

import functools
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import copy_context
from typing import Any, TypeVar

import numpy as np
import psutil
from threadpoolctl import ThreadpoolController

from pss._backend.arrays import Array, backend_name, namespace, on_cpu

T = TypeVar("T")

_MIN_COPIED_APART = 2**20  # bytes in a part

# One call at a time takes the cores. Two would each restore a limit that the other had set.
_cores_taken = threading.Lock()


@functools.cache
def numpy_blas() -> Any:
    """Return the controller of every BLAS but the one that SciPy's wheels ship, which we never call."""
    pools = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in pools.info()]
    return pools.select(filepath=[path for path in paths if "scipy.libs" not in path and "scipy/.dylibs" not in path])


def blas_threads() -> int:
    """Return how many threads NumPy's BLAS may use now, which reflects the user's own limits."""
    pools = numpy_blas().lib_controllers
    # Apple's Accelerate has no pool to ask.
    return max(int(pool.num_threads) for pool in pools) if pools else psutil.cpu_count(logical=False) or 1


def across_cores(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Map with one core for each item: small factorisations and sparse products gain little from BLAS's threads.

    The threads end with the call, and BLAS then has its own again.
    """
    if len(items) < 2 or (threads := min(len(items), blas_threads())) == 1 or not _cores_taken.acquire(blocking=False):
        return [function(item) for item in items]
    try:
        with numpy_blas().limit(limits=1):
            return _in_threads(function, items, threads)
    finally:
        _cores_taken.release()


def cores_for(like: Array) -> int:
    """Return how many tasks on the device of `like` can each have a core. JAX and GPUs schedule work themselves."""
    if _cores_taken.locked() or not on_cpu(like):
        return 1
    if backend_name(like) == "torch":
        return min(blas_threads(), sys.modules["torch"].get_num_threads())
    return blas_threads() if backend_name(like) == "numpy" else 1


def across_cores_of(like: Array, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Map with a core for each item, if there are enough to fill the cores. Fewer each get all of BLAS's threads."""
    cores = cores_for(like)
    return across_cores(function, items) if 1 < cores < 2 * len(items) else [function(item) for item in items]


def concat_across_cores(parts: Sequence[Array], axis: int) -> Array:
    """Concatenate. NumPy would fill a large result on one core, and touching fresh memory is slow."""
    first = parts[0]
    if not isinstance(first, np.ndarray) or first.nbytes < _MIN_COPIED_APART:
        return namespace(first).concat(parts, axis=axis)
    ends = np.cumsum([part.shape[axis] for part in parts])
    whole = np.empty((*first.shape[:axis], ends[-1], *first.shape[axis + 1 :]), first.dtype)
    across_cores(lambda pair: np.copyto(*pair), list(zip(np.split(whole, ends[:-1], axis), parts, strict=True)))
    return whole


def progress_bar(*arguments: Any, **settings: Any) -> Any:
    """Return a bar of tqdm's, without the thread that it would start to watch over the bar and leave running."""
    from tqdm.auto import tqdm

    return type("Unwatched", (tqdm,), {"monitor_interval": 0})(*arguments, **settings)


def _in_threads(function: Callable[[Any], T], items: Sequence[Any], threads: int) -> list[T]:
    waiting = iter(range(len(items)))
    results: dict[int, T] = {}
    errors: list[BaseException] = []

    starting = threading.Lock()

    def work() -> None:
        try:
            for number in waiting:
                if errors:
                    break
                results[number] = function(items[number])
        except BaseException as error:  # an interrupt too, so that the other threads stop
            errors.append(error)

    def work_in_helper() -> None:
        # MKL keeps a limit for each thread. OpenBLAS has one for all, which only the caller may put back: a helper
        # that outlived an interrupt would put back the limit of 1.
        with starting:
            if not errors:
                numpy_blas().limit(limits=1)
        work()

    helpers = []
    try:
        with suppress(RuntimeError):  # an interpreter that is shutting down starts no thread; the caller does it all
            for _ in range(threads - 1):
                helper = threading.Thread(target=copy_context().run, args=(work_in_helper,), name="pss")
                helper.start()
                helpers.append(helper)
        work()
        for helper in helpers:
            helper.join()
    except BaseException as interrupt:
        with starting:
            errors.append(interrupt)
    if errors:
        raise errors[0]
    return [results[number] for number in range(len(items))]
