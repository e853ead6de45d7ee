"""The engines beside a plain loop of fits, and streaming beside its matrix products."""

import itertools

import numpy as np
import pytest

import pss
from benchmarks.script import loop
from pss.simulate import paper_design, run
from tests.data import peak_bytes


@pytest.mark.parametrize(("p", "reps", "rounds"), [(200, 200, 3), (1000, 5, 3), (2000, 1, 3), (4000, 1, 2)])
def test_loop(timed, p, reps, rounds):
    errors = timed(f"p={p}", "loop", lambda: loop(paper_design("top", p), reps), rounds, warm=False, per=reps)
    assert 16 < errors.mean() < 25


@pytest.mark.parametrize(
    ("engine", "p", "reps"),
    [("direct", 200, 600), ("spectral", 1000, 200), ("spectral", 4000, 100), ("spectral", 1_000_000, 10)],
)
def test_engine(timed, engine, p, reps):
    table = timed(f"p={p}", engine, lambda: run(paper_design("top", p), reps, engine=engine), 3, warm=False, per=reps)
    assert 16 < table["covariance_error"].mean() < 25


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


def test_bare_products(timed):
    stream = batches(1_000_000)
    assert timed("stream", "products", lambda: sum(batch.T @ batch for batch in stream()), 3, warm=False).any()


def test_streaming(timed, measured):
    streams = {rows: batches(rows) for rows in (100_000, 1_000_000)}
    assert timed("stream", "moments", lambda: pss.Moments.from_batches(streams[1_000_000]()), 3, warm=False).n == 10**6
    for rows, stream in streams.items():
        measured[f"stream: bytes of {rows}"] = peak_bytes(lambda stream=stream: pss.Moments.from_batches(stream()))
