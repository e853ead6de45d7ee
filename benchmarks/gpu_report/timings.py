"""Synchronised times after a warm-up, and the peak memory of the warm-up."""

import gc
import sys
import threading
import time
import tracemalloc
import warnings
from contextlib import contextmanager

import numpy as np
import psutil

from benchmarks.cases import finished
from benchmarks.gpu_report.log import write_plan, write_result
from benchmarks.gpu_report.workloads import TooLargeError, workloads
from pss._backend.arrays import backend_name, on_cpu
from pss._backend.devices import prototype, synchronize

_MAX_ROUNDS, _ENOUGH_SECONDS = 5, 0.5


def run_benchmarks(library, device):
    """Log each workload in float64, and then each in float32."""
    likes = {dtype: prototype(library, device, dtype) for dtype in ("float64", "float32")}
    planned = {f"{w.case}; {w.estimator}; {dtype}": (w, dtype) for dtype in likes for w in workloads(likes["float64"])}
    write_plan(planned)
    for name, (workload, dtype) in planned.items():
        row = {"case": workload.case, "estimator": workload.estimator, "dtype": dtype}
        try:
            with warnings.catch_warnings(action="ignore"):  # real data get cautions, which are not the subject here
                write_result(name, "passed", **row, **_measure(workload, likes[dtype], device))
        except TooLargeError as error:
            write_result(name, "skipped", **row, reason=str(error))
        except Exception as error:
            write_result(name, "failed", **row, error=f"{type(error).__name__}: {error}")
        _release_memory(library)


def _measure(workload, like, device):
    function = workload.build(like, device)
    call = finished(function)
    synchronize(like)
    with _peak_memory(like) as peak:
        result = call()
    summary = np.asarray(workload.summarise(result), float)
    if not np.isfinite(summary).all():
        raise FloatingPointError("the result is not finite")
    del result
    times = []
    while len(times) < _MAX_ROUNDS and sum(times) < _ENOUGH_SECONDS:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    measured = {"seconds": min(times) / getattr(function, "reps", 1), "rounds": len(times), "peak_bytes": peak[0]}
    return measured | ({"summary": summary.tolist()} if workload.same_data else {})


def _release_memory(library):
    gc.collect()
    if library == "cupy":
        sys.modules["cupy"].get_default_memory_pool().free_all_blocks()


def _peak_memory(like):
    """Return a context that yields a list, whose one item is at its end the most bytes held beyond those before."""
    name = backend_name(like)
    if name == "numpy":
        return _traced_peak()
    if on_cpu(like):
        return _resident_peak()
    return {"torch": _torch_peak, "cupy": _cupy_peak, "jax": _jax_peak}[name](like)


@contextmanager
def _traced_peak():
    peak = [0]
    tracemalloc.start()
    try:
        yield peak
        peak[0] = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@contextmanager
def _resident_peak():
    """Torch and JAX keep no account on a CPU, so the memory of the process is sampled."""
    process, peak, stop = psutil.Process(), [0], threading.Event()
    before = process.memory_info().rss

    def sample():
        while not stop.wait(0.002):
            peak[0] = max(peak[0], process.memory_info().rss - before)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield peak
    finally:
        stop.set()
        sampler.join()


@contextmanager
def _torch_peak(like):
    cuda, peak = sys.modules["torch"].cuda, [0]
    cuda.reset_peak_memory_stats(like.device)
    before = cuda.memory_allocated(like.device)
    yield peak
    peak[0] = cuda.max_memory_allocated(like.device) - before


@contextmanager
def _cupy_peak(_):
    peak = [0]

    class Account(sys.modules["cupy"].cuda.MemoryHook):
        name, held = "peak memory", 0

        def malloc_postprocess(self, mem_size, **_):
            self.held += mem_size
            peak[0] = max(peak[0], self.held)

        def free_postprocess(self, mem_size, **_):
            self.held -= mem_size

    with Account():
        yield peak


@contextmanager
def _jax_peak(like):
    """JAX cannot reset its peak, so it is known only for a workload that exceeds all earlier ones."""
    (device,), peak = like.devices(), [None]
    before = device.memory_stats() or {}
    yield peak
    highest = (device.memory_stats() or {}).get("peak_bytes_in_use", 0)
    if highest > before.get("peak_bytes_in_use", 0):
        peak[0] = highest - before.get("bytes_in_use", 0)
