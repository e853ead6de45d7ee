"""Collect every timing of a run, then print the ratios and fail on a regression."""

import os
import time

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_ENABLE_X64", "true")

import pytest

from benchmarks.ratios import RATIOS
from tests.backends import Backend

MEASURED = {}
PAIRED = {}  # the ratios whose two sides took turns


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run the large cases behind the manual's figures")
    parser.addoption("--backend", default="numpy", help="for the steps, batches and engines of test_device.py")
    parser.addoption("--device", default="", help="such as cuda or cuda:1")
    parser.addoption("--slow-down", type=int, default=1, help="repeat our own work, to see that every guard fails")


def pytest_runtest_setup(item):
    if item.get_closest_marker("full") and not item.config.getoption("full"):
        pytest.skip("part of make bench-full")


@pytest.fixture(params=["float64", "float32"])
def place(request):
    library, device = request.config.getoption("backend"), request.config.getoption("device") or None
    return Backend(f"{library} {device or ''} {request.param}", library, device, request.param)


@pytest.fixture
def measured():
    return MEASURED


@pytest.fixture
def timed(benchmark, request):
    """Time a function that waits for its own result, and record its best round.

    Its baselines, given in `beside`, take turns with it round by round, so that a machine whose speed drifts slows
    all alike. What they return is left in `timed.results`. With `items`, a count by name, the times are for one item.
    """
    times_over = request.config.getoption("slow_down")

    def run(case, name, ours, rounds=7, warm=True, beside=None, items=None):
        def function():
            return [ours() for _ in range(times_over)][-1]

        seconds = {other: [] for other in beside or {}}

        def take_turns():
            for other, times in seconds.items():
                start = time.perf_counter()
                run.results[other] = beside[other]()
                times.append(time.perf_counter() - start)

        benchmark.group = case
        result = benchmark.pedantic(function, setup=take_turns, rounds=rounds, warmup_rounds=int(warm))
        best = {other: min(times[int(warm) :]) for other, times in seconds.items()} | {name: benchmark.stats["min"]}
        best = {timed_name: seconds / (items or {}).get(timed_name, 1) for timed_name, seconds in best.items()}
        benchmark.extra_info.update(best)
        for ratio in RATIOS:
            names = [side.removeprefix(f"{case}: ") for side in (ratio.top, ratio.bottom)]
            if name in names and set(names) <= best.keys():
                PAIRED[ratio] = best[names[0]], best[names[1]]
        MEASURED.update({f"{case}: {timed_name}": value for timed_name, value in best.items()})
        return result

    run.results = {}
    return run


def _available():
    found = [ratio for ratio in RATIOS if {ratio.top, ratio.bottom} <= MEASURED.keys()]
    return [(ratio, *PAIRED.get(ratio, (MEASURED[ratio.top], MEASURED[ratio.bottom]))) for ratio in found]


def pytest_sessionfinish(session):
    if any(ratio.regressed(top / bottom) for ratio, top, bottom in _available()):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios, measured side by side (seconds, or bytes)")
    for ratio, top, bottom in _available():
        sizes, value = f"{top:.3g} / {bottom:.3g}", top / bottom
        terminalreporter.line(
            f"{ratio.top + ' / ' + ratio.bottom:78} {sizes:>21} = {value:8.3g}  {ratio.verdict(value)}"
        )
