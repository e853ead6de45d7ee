"""The engines beside a plain loop of fits, and streaming beside its matrix products."""

import itertools
from functools import partial

import numpy as np
import pytest

import pss
from benchmarks.ratios import ENGINE_CASES
from benchmarks.script import loop
from pss.simulate import Design, draw, paper_design, run
from tests.data import peak_bytes


@pytest.mark.parametrize(
    ("engine", "p", "reps", "loop_p", "loop_reps", "rounds"),
    [
        ("direct", 200, 200, 200, 200, 4),
        ("spectral", 1000, 200, 1000, 5, 3),
        pytest.param("spectral", 4000, 100, 4000, 1, 1, marks=pytest.mark.full),
        ("spectral", 1_000_000, 10, 2000, 1, 2),
    ],
)
def test_engine(timed, engine, p, reps, loop_p, loop_reps, rounds):
    beside = {"loop": partial(loop, paper_design("top", loop_p), loop_reps)}
    ours = partial(run, paper_design("top", p), reps, engine=engine)
    table = timed(f"p={p}", engine, ours, rounds, False, beside, items={engine: reps, "loop": loop_reps})
    assert 16 < table["covariance_error"].mean() < 25
    assert 16 < timed.results["loop"].mean() < 25


@pytest.mark.filterwarnings("ignore::pss.FitWarning")
@pytest.mark.parametrize(
    "case", [case if case.startswith("p=200") else pytest.param(case, marks=pytest.mark.full) for case in ENGINE_CASES]
)
def test_the_direct_engine_beside_a_loop_of_our_own_fits(timed, case):
    p, student_t, method = ENGINE_CASES[case]
    sizes = {"n_target": 100, "n_background": 400} if p > 1000 else {}
    design, reps = paper_design("top", p, student_t=student_t, **sizes), 40 if p == 200 else 8

    def plain_loop():
        return [pss.fit(*draw(design, seed=i)[:2], method=method, center=False).target_noise for i in range(reps)]

    table = timed(case, "run", partial(run, design, reps, method=method), 2, False, {"loop": plain_loop})
    assert table["target_noise"].mean() == pytest.approx(np.mean(timed.results["loop"]), rel=0.1)


@pytest.mark.parametrize("heavy_tails", [False, True])
def test_the_gram_engine(timed, heavy_tails):
    def runner(p, engine, reps):
        spikes = np.sqrt(p) * np.array([4.0, 3.0, 2.0, 1.0])
        design = Design(p, 100, 300, spikes, spikes, target_shared=(0, 2), background_shared=(1, 2), student_t=5)
        return partial(run, design, reps, engine=engine, heavy_tails=heavy_tails)

    beside = {"direct": runner(10**5, "direct", 1), "gram at p=10000000": runner(10**7, "gram", 40)}
    items = {"gram": 40, "gram at p=10000000": 40}
    table = timed(f"t5, {heavy_tails=}", "gram", runner(10**5, "gram", 40), 3, False, beside, items)
    assert (
        table["covariance_error"].min()
        < timed.results["direct"]["covariance_error"][0]
        < table["covariance_error"].max()
    )


def test_the_loop_does_the_same_work():
    design = paper_design("top", 200)
    assert loop(design, 100).mean() == pytest.approx(run(design, 100)["covariance_error"].mean(), rel=0.07)


@pytest.mark.full
def test_engine_memory(measured):
    for reps in (1000, 10_000):
        measured[f"p=200: bytes of {reps}"] = peak_bytes(lambda reps=reps: run(paper_design("top", 200), reps))
    measured["p=1000000: bytes"] = peak_bytes(lambda: run(paper_design("top", 1_000_000), 10, engine="spectral"))
    measured["p=1000000: a gigabyte"] = 1e9
    assert measured["p=200: bytes of 1000"] > 8 * 200 * 250  # the data of one replication, so the tracer saw them


def batches(rows):
    """Cycle through 200 MB of float32 batches with large means, so that they come from memory and not cache."""
    pool = np.random.default_rng(0).standard_normal((25, 4000, 512), np.float32) + 100
    return lambda: itertools.islice(itertools.cycle(pool), rows // 4000)


def test_streaming(timed):
    stream = batches(200_000)
    beside = {"products": lambda: sum(batch.T @ batch for batch in map(np.float64, stream()))}
    assert timed("stream", "moments", lambda: pss.Moments.from_batches(stream()), 4, False, beside).n == 200_000
    assert timed.results["products"][0, 0] == pytest.approx(200_000 * 100**2, rel=0.01)


@pytest.mark.full
def test_streaming_memory(measured):
    for rows in (100_000, 1_000_000):
        stream, seen = batches(rows), []
        measured[f"stream: bytes of {rows}"] = peak_bytes(
            lambda s=stream, n=seen: n.append(pss.Moments.from_batches(s()).n)
        )
        assert seen == [rows]
