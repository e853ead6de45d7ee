"""What the report times: one fit, a batch of windows, and each simulation engine."""

import functools
import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import pss
from benchmarks import script
from benchmarks.cases import decaying_data, windows
from pss._backend.arrays import backend_name, item_bytes, on_cpu, to_device, to_numpy
from pss._backend.memory import free_memory
from pss.simulate import draw, paper_design, run

_SAMPLED_FEATURES = 50
_WIDE_WITH_TAILS = {"n_target": 100, "n_background": 300, "student_t": 5}
_COPIES_OF_THE_DATA = 6  # that a wide adaptive fit may hold, in float64


class Workload(NamedTuple):
    """`build(like, device)` puts the data on the device, and returns a call without arguments."""

    case: str
    estimator: str  # "paper", "adaptive", or "script" for the plain Torch script
    build: Callable
    summarise: Callable  # the call's result as a few numbers, which must be finite
    same_data: bool = True  # on every backend, so that the summaries can be compared


class TooLargeError(Exception):
    """The device has no room for a workload."""


def workloads(like):
    """Return the workloads with the most informative first. A simulation is longer on a GPU, to fill it."""
    methods, reps = ("paper", "adaptive"), 64 if on_cpu(like) else 1024

    def fits(case, data, same_data=True):
        ours = [Workload(case, name, partial(_fit, data, name), _summary_of_fit, same_data) for name in methods]
        return [*ours, Workload(case, "script", partial(_script, data), lambda result: to_numpy(result[2]), False)]

    def simulation(case, estimator, build):
        return Workload(case, estimator, build, lambda errors: [np.mean(errors)], False)

    batch = f"128 windows of 63 days, {'S&P 500' if 'PSS_DATA' in os.environ else 'simulated'}"
    direct, spectral = "direct engine, p = 200, per replication", "spectral engine, p = 1,000, per replication"
    gram = "Gram engine, (1000000, 100, 300) with t5 rows, per replication"
    planned = [
        *fits("one fit, (500, 63, 378)", partial(_decaying_rows, 500, 63, 378)),
        *(Workload(batch, name, partial(_batch, name), _summary_of_fit) for name in methods),
        Workload(batch, "script", _ridge_script, lambda factors: to_numpy(factors[0, 0, :1]), False),
        *fits("one fit, (20000, 150, 400)", partial(_decaying_rows, 20_000, 150, 400)),
        *(simulation(direct, name, partial(_simulation, "direct", 200, reps, name)) for name in methods),
        simulation(direct, "script", partial(_script_loop, 200)),
        simulation(spectral, "paper", partial(_simulation, "spectral", 1000, reps, "paper")),
        simulation(spectral, "script", partial(_script_loop, 1000)),
        simulation(gram, "paper", partial(_simulation, "gram", 10**6, reps // 4, "paper", **_WIDE_WITH_TAILS)),
        *fits("one fit, (1000000, 100, 300)", _million_features, same_data=False),
    ]
    return [workload for workload in planned if workload.estimator != "script" or backend_name(like) == "torch"]


def _dtype_name(like):
    return f"float{8 * item_bytes(like)}"


_host_rows = functools.lru_cache(maxsize=1)(decaying_data)


def _decaying_rows(p, n_target, n_background, like, _):
    return [to_device(rows, like) for rows in _host_rows(p, n_target, n_background)]


def _million_features(like, device):
    """Drawn on the device, since the host would take longer to draw them than a GPU takes to fit them."""
    design = paper_design("top")
    spikes = {name: 1000 * np.array(getattr(design, name)) for name in ("target_spikes", "background_spikes")}
    design = paper_design("top", 10**6, n_target=100, n_background=300, **spikes)
    needed, free = _COPIES_OF_THE_DATA * 8 * design.p * (design.n_target + design.n_background), free_memory(like)
    if needed > free:
        raise TooLargeError(f"it may need {needed / 1e9:.0f} GB, and {free / 1e9:.0f} GB are free")
    return draw(design, backend=backend_name(like), device=device, dtype=_dtype_name(like))[:2]


def _fit(data, method, like, device):
    return partial(pss.fit, *data(like, device), method=method)


def _script(data, like, device):
    return partial(script.script, *data(like, device))


def _batch(method, like, _):
    targets, background = (to_device(rows, like) for rows in windows())
    return partial(pss.fit, targets, pss.prepare(background, method=method), method=method)


def _ridge_script(like, _):
    return partial(script.ridge_script, to_device(windows()[0], like))


def _simulation(engine, p, reps, method, like, device, **changes):
    settings = {"engine": engine, "backend": backend_name(like), "device": device, "dtype": _dtype_name(like)}
    return PerReplication(
        lambda: run(paper_design("top", p, **changes), reps, method=method, **settings)["covariance_error"], reps
    )


def _script_loop(p, like, _, reps=8):
    return PerReplication(partial(script.torch_loop, paper_design("top", p), reps, like), reps)


class PerReplication(NamedTuple):
    """A call whose time is divided by its number of replications."""

    function: Callable
    reps: int

    def __call__(self):
        return self.function()


def _summary_of_fit(fit):
    """Return the log variances of some features and the mean log eigenvalue: a difference in them is relative."""
    variances = to_numpy(fit.covariance.diagonal())
    p = variances.shape[-1]
    sampled = np.log(variances[..., :: p // _SAMPLED_FEATURES])
    return np.concatenate([sampled.ravel(), np.ravel(to_numpy(fit.covariance.logdet())) / p])
