"""Collect every timing of a run, then print the ratios and fail on a regression."""

import os
import time

os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

from benchmarks.ratios import RATIOS

jax.config.update("jax_enable_x64", True)

MEASURED = {}


@pytest.fixture
def measured():
    return MEASURED


@pytest.fixture
def timed(benchmark):
    """Time a function that waits for its own result, and record its best round.

    The functions `beside` it take turns with it, round by round, so that a machine whose speed drifts slows all alike.
    What they return is left in `timed.results`.
    """

    def run(case, name, function, rounds=7, warm=True, beside=None):
        seconds = {other: [] for other in beside or {}}

        def take_turns():
            for other, times in seconds.items():
                start = time.perf_counter()
                run.results[other] = beside[other]()
                times.append(time.perf_counter() - start)

        benchmark.group = case
        result = benchmark.pedantic(function, setup=take_turns, rounds=rounds, warmup_rounds=int(warm))
        best = {other: min(times[int(warm) :]) for other, times in seconds.items()} | {name: benchmark.stats["min"]}
        benchmark.extra_info.update(best)
        MEASURED.update({f"{case}: {timed_name}": value for timed_name, value in best.items()})
        return result

    run.results = {}
    return run


def _available():
    return [(r, MEASURED[r.top] / MEASURED[r.bottom]) for r in RATIOS if {r.top, r.bottom} <= MEASURED.keys()]


def pytest_sessionfinish(session):
    if any(ratio.regressed(value) for ratio, value in _available()):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios, measured side by side (seconds, or bytes)")
    for ratio, value in _available():
        sizes = f"{MEASURED[ratio.top]:.3g} / {MEASURED[ratio.bottom]:.3g}"
        terminalreporter.line(
            f"{ratio.top + ' / ' + ratio.bottom:78} {sizes:>21} = {value:8.3g}  {ratio.verdict(value)}"
        )
