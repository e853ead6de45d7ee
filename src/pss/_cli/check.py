"""`pss check`: does a backend and device give the right answers, and how fast is it beside NumPy?"""

import math
import platform
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import AnyArray, Array, backend_name, device_of, on_device_of, to_device, to_numpy
from pss._backend.devices import describe, prototype
from pss._backend.linalg import linalg
from pss._cli.comparison import Comparison
from pss._cli.fit_checks import engine_checks, fit_checks
from pss._cli.routine_checks import routine_checks
from pss._cli.tf32_check import tf32_checks

_LONGEST_ERROR = 400  # characters


class CheckResult(NamedTuple):
    """The outcome of one comparison. A NaN difference is a disagreement."""

    name: str
    limit: float
    difference: float = math.nan
    seconds: float = math.nan
    numpy_seconds: float = math.nan
    error: str | None = None

    @property
    def agrees(self) -> bool:
        return self.difference <= self.limit


def print_check(like: Array) -> bool:
    """Run every comparison, print each result as it comes, and return whether all agree."""
    require_eigh(like)
    print(f"{versions(like)}\ndevice: {describe(like)}; {like.dtype}")
    print(f"{'':24} {'difference':>10} {'limit':>8} {'ms':>9} {'NumPy ms':>9}", flush=True)
    results = []
    for comparison in comparisons(like):
        results.append(run_comparison(comparison, like))
        print(_line(results[-1]), flush=True)
    failed = [result.name for result in results if not result.agrees]
    print(f"{len(failed)} of {len(results)} failed: {'; '.join(failed)}" if failed else f"all {len(results)} agree")
    return not failed


def comparisons(like: Array) -> list[Comparison]:
    """Return all that applies to a backend. The routines come first, since their failures explain the others."""
    return [*routine_checks(like), *fit_checks(like), *tf32_checks(like), *engine_checks()]


def require_eigh(like: Array) -> None:
    """Refuse a device on which no fit could start."""
    try:
        with on_device_of(like):
            linalg("eigh", to_device(np.array([[2.0, 1.0], [1.0, 3.0]]), like))
    except Exception as error:  # a device that has never been tried may fail in any way
        raise ValueError(f"{backend_name(like)} cannot run eigh on this device. {_describe_error(error)}") from error


def versions(like: Array) -> str:
    """Name the versions of the libraries in use."""
    libraries = dict.fromkeys(["pss", backend_name(like), "numpy", "array_api_compat"])
    named = ", ".join(f"{name} {sys.modules[name].__version__}" for name in libraries)
    return f"{named}, Python {platform.python_version()} on {platform.system()}"


def run_comparison(comparison: Comparison, like: Array) -> CheckResult:
    """Run one comparison. An exception becomes its result, so that the others still run."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"), on_device_of(like):
            warnings.simplefilter("ignore")  # the comparison decides, whatever a fit or a library has to say
            actual, seconds = _time_second_call(comparison.compute, like)
            if comparison.expected is None:
                expected, numpy_seconds = _time_second_call(comparison.compute, prototype("numpy"))
            else:
                expected, numpy_seconds = _on_host(comparison.expected(like), like), math.nan
            difference = comparison.difference(actual, expected)
    except Exception as error:
        return CheckResult(comparison.name, comparison.limit, error=_describe_error(error))
    return CheckResult(comparison.name, comparison.limit, difference, seconds, numpy_seconds)


def _time_second_call(compute: Callable[[Array], Sequence[AnyArray]], like: Array) -> tuple[list[np.ndarray], float]:
    """The first call compiles and allocates. The time includes the copies to and from the device."""
    for _ in range(2):
        start = time.perf_counter()
        results = _on_host(compute(like), like)
    return results, time.perf_counter() - start


def _on_host(results: Sequence[AnyArray], like: Array) -> list[np.ndarray]:
    for result in results:
        if backend_name(result) != "numpy" and device_of(like) not in (None, device_of(result)):
            raise RuntimeError(f"a result is on {device_of(result)}, but its data were on {device_of(like)}")
    return [to_numpy(result) for result in results]


def _describe_error(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:_LONGEST_ERROR]}"


def _line(result: CheckResult) -> str:
    if result.error is not None:
        return f"{result.name:24} ERROR {result.error}"
    times = ("" if math.isnan(x) else f"{1e3 * x:.1f}" for x in (result.seconds, result.numpy_seconds))
    numbers = f"{result.difference:10.2g} {result.limit:8.2g} {' '.join(f'{text:>9}' for text in times)}"
    return f"{result.name:24} {numbers}  {'ok' if result.agrees else 'DISAGREES'}"
