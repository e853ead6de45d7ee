"""`pss check`: does a backend and device agree with NumPy in float64, and how fast is it?"""

import platform
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pss._backend.arrays import AnyArray, backend_name, item_bytes, place, to_numpy
from pss._backend.devices import describe, prototype, synchronize
from pss._backend.tracing import map_arrays
from pss._fit import fit
from pss._result.fit import Fit
from pss.simulate import draw, paper_design, run

_STANDARD_ERRORS = 4.5
_ENGINE_REPS = 200


class Finding(NamedTuple):
    """One comparison. A NaN difference is a disagreement."""

    name: str
    difference: float
    limit: float
    seconds: float
    numpy_seconds: float

    @property
    def agrees(self) -> bool:
        return self.difference <= self.limit


def findings(backend: str, device: str | None, dtype: str | None) -> Iterator[Finding]:
    """Compare fits on the same data, and the engines in distribution, since generators differ."""
    like = prototype(backend, device, dtype)
    limit = 1e-6 if item_bytes(like) == 8 else 5e-3
    # Clear gaps keep rounding from moving a rank.
    design = paper_design("model_3", 200, target_spikes=(90, 70, 50, 35, 25), background_spikes=(80, 60, 45, 30, 20))
    large = paper_design("model_3", 800, target_spikes=design.target_spikes, background_spikes=design.background_spikes)
    single, batch, long = draw(design)[:2], draw(design, reps=8)[:2], draw(large)[:2]
    cases: list[tuple[str, Any, dict[str, Any]]] = [
        ("paper fit", single, {}),
        ("adaptive fit", single, {"method": "adaptive"}),
        ("batch of 8", batch, {}),
        ("iterative solver", long, {"solver": "iterative", "ranks": (5, 5), "noise": (1, 1)}),
    ]
    for name, data, options in cases:
        moved = [place(x, like) for x in data]
        expected, numpy_seconds = _timed(fit, *data, **options)
        actual, seconds = _timed(fit, *moved, **options)
        yield Finding(name, _fit_difference(actual, expected), limit, seconds, numpy_seconds)

    for engine in ("direct", "spectral"):
        settings: dict[str, Any] = {"design": paper_design("top", 200), "reps": _ENGINE_REPS, "engine": engine}
        expected, numpy_seconds = _timed(run, **settings, seed=1)
        actual, seconds = _timed(run, **settings, backend=backend, device=device, dtype=dtype)
        yield Finding(
            f"{engine} engine (z)", _table_difference(actual, expected), _STANDARD_ERRORS, seconds, numpy_seconds
        )


def report(like: AnyArray, found: list[Finding]) -> str:
    """Return what to paste into an issue."""
    libraries = dict.fromkeys(["pss", backend_name(like), "numpy", "array_api_compat"])
    versions = ", ".join(f"{name} {sys.modules[name].__version__}" for name in libraries)
    wrong = [finding.name for finding in found if not finding.agrees]
    lines = [
        f"{versions}, Python {platform.python_version()} on {platform.system()}",
        f"device: {describe(like)}; {like.dtype}",
        f"against NumPy in float64: {', '.join(wrong) + ' disagree' if wrong else f'all {len(found)} agree'}",
        f"{'':20} {'difference':>10} {'limit':>8} {'ms':>9} {'NumPy ms':>9}",
    ]
    for name, difference, limit, seconds, numpy_seconds in found:
        times = f"{1e3 * seconds:9.1f} {1e3 * numpy_seconds:9.1f}"
        lines.append(f"{name:20} {difference:10.2g} {limit:8.2g} {times}  {'DISAGREES' if name in wrong else 'ok'}")
    return "\n".join(lines)


def _timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """Time the second call, until its result is ready: the first compiles and allocates."""
    for _ in range(2):
        start, result = time.perf_counter(), function(*args, **kwargs)
        if isinstance(result, Fit):
            map_arrays(synchronize, result)
    return result, time.perf_counter() - start


def _fit_difference(actual: Fit, expected: Fit) -> float:
    """Return the largest relative difference, counting a lost orthonormality and a changed rank."""

    def relative(a: AnyArray, b: np.ndarray) -> float:
        return float(np.abs(to_numpy(a) - b).max() / np.abs(b).max())

    basis = to_numpy(actual.shared_basis)
    differences = [
        relative(actual.shared_rank, expected.shared_rank),
        relative(actual.covariance.dense(), expected.covariance.dense()),
        relative(actual.background_covariance.dense(), expected.background_covariance.dense()),
        relative(basis @ basis.mT, expected.shared_basis @ expected.shared_basis.mT),
    ]
    return float(np.max(differences))


def _table_difference(actual: dict[str, np.ndarray], expected: dict[str, np.ndarray]) -> float:
    """Return the largest difference between column means, in standard errors."""
    columns = ("target_rank", "background_rank", "shared_rank", "alpha", "cosine_0", "covariance_error")
    pairs = [(actual[name].astype(float), expected[name].astype(float)) for name in columns]
    return float(np.max([abs(a.mean() - b.mean()) / np.sqrt((a.var() + b.var()) / len(a)) for a, b in pairs]))
