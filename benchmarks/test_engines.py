"""The engines beside a plain loop of fits, and streaming beside its matrix products."""

import itertools
from functools import partial

import numpy as np
import pytest

import pss
from benchmarks.script import loop
from pss.simulate import paper_design, run
from tests.data import peak_bytes


@pytest.mark.parametrize(
    ("engine", "p", "reps", "loop_p", "loop_reps", "rounds"),
    [
        ("direct", 200, 300, 200, 300, 6),
        ("spectral", 1000, 200, 1000, 5, 3),
        ("spectral", 4000, 100, 4000, 1, 2),
        ("spectral", 1_000_000, 10, 2000, 1, 3),
    ],
)
def test_engine(timed, measured, engine, p, reps, loop_p, loop_reps, rounds):
    beside = {"loop": partial(loop, paper_design("top", loop_p), loop_reps)}
    table = timed(f"p={p}", engine, partial(run, paper_design("top", p), reps, engine=engine), rounds, False, beside)
    measured[f"p={p}: {engine}"] /= reps
    measured[f"p={p}: loop"] /= loop_reps
    assert 16 < table["covariance_error"].mean() < 25
    assert 16 < timed.results["loop"].mean() < 25


def test_the_loop_does_the_same_work():
    design = paper_design("top", 200)
    assert loop(design, 100).mean() == pytest.approx(run(design, 100)["covariance_error"].mean(), rel=0.07)


def test_engine_memory(measured):
    for reps in (1000, 10_000):
        measured[f"p=200: bytes of {reps}"] = peak_bytes(lambda reps=reps: run(paper_design("top", 200), reps))
    measured["p=1000000: bytes"] = peak_bytes(lambda: run(paper_design("top", 1_000_000), 10, engine="spectral"))
    measured["p=1000000: a gigabyte"] = 1e9
    assert measured["p=1000000: bytes"] > 0


def batches(rows):
    """Cycle through 200 MB of float32 batches with large means, so that they come from memory and not cache."""
    pool = np.random.default_rng(0).standard_normal((25, 4000, 512), np.float32) + 100
    return lambda: itertools.islice(itertools.cycle(pool), rows // 4000)


def test_streaming(timed, measured):
    streams = {rows: batches(rows) for rows in (100_000, 1_000_000)}
    million = streams[1_000_000]
    beside = {"products": lambda: sum(batch.T @ batch for batch in million())}
    assert timed("stream", "moments", lambda: pss.Moments.from_batches(million()), 5, False, beside).n == 10**6
    assert timed.results["products"].any()
    for rows, stream in streams.items():
        measured[f"stream: bytes of {rows}"] = peak_bytes(lambda stream=stream: pss.Moments.from_batches(stream()))
