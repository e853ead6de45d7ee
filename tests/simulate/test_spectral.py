"""The spectral engine has the direct engine's distribution."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

from pss._backend.random import Streams
from pss._eigen.banded import block_tridiagonal, first_columns_of_inverse
from pss.simulate import Design, _corner, paper_design, run
from tests.backends import close
from tests.data import peak_bytes

DESIGNS = {
    "wide, a spike under the threshold": Design(120, 30, 60, (25, 10, 2.5), (20, 9, 6), (0, 1), (0, 2), (0.4,)),
    "tall": Design(50, 200, 120, (8, 4, 1.9), (9, 5, 3, 1.2), (0, 2), (0, 1), tilt=0.2),
    "truncated corner": Design(240, 200, 240, (6, 2.4), (5, 2.6), (0, 1), (0, 1), rotation=False),
    "whole matrix": Design(12, 9, 15, (30, 12), (25, 9), (0,), (1,)),
    "no room outside the spikes": Design(5, 8, 3, (40, 20, 10), (30, 15, 8), (0,), (0,)),
    "no spikes in the background": Design(30, 20, 20, (9,), ()),
}
COLUMNS = ["target_rank", "background_rank", "shared_rank", "alpha", "cutoff", "covariance_error", "likelihood_loss"]


def assert_same_distribution(a, b):
    # This file makes about 100 such comparisons; 1e-4 each is 1% for all of them.
    for name in [*COLUMNS, *(name for name in a if name.startswith("cosine"))]:
        assert stats.ks_2samp(a[name].round(6), b[name].round(6), method="asymp").pvalue > 1e-4, name


@pytest.mark.parametrize("name", DESIGNS)
def test_against_the_direct_engine(name):
    reps = 400 if DESIGNS[name].p > 200 else 1500
    assert_same_distribution(
        run(DESIGNS[name], reps, engine="spectral"), run(DESIGNS[name], reps, seed=1, noise=(1, 1))
    )


def test_the_comparison_would_notice_one_lost_row():
    design = DESIGNS["whole matrix"]
    centred = run(design, 3000, engine="spectral", center=True)
    assert_same_distribution(centred, run(design, 3000, seed=1, noise=(1, 1), center=True))
    with pytest.raises(AssertionError):
        assert_same_distribution(centred, run(design, 3000, seed=1, noise=(1, 1)))


@pytest.mark.thorough_on_jax
def test_other_backends(named_backend):
    design = DESIGNS["whole matrix"]
    place = {"backend": named_backend.library, "device": named_backend.device, "dtype": named_backend.dtype}
    assert_same_distribution(run(design, 1000, engine="spectral", **place), run(design, 1000, seed=1, noise=(1, 1)))


@pytest.mark.parametrize("blocks", [1, 2, 5, 12])
def test_cyclic_reduction(blocks):
    rng = np.random.default_rng(0)
    diagonal, below = rng.standard_normal((2, blocks, 3, 3))
    diagonal = diagonal + diagonal.mT + 9 * np.eye(3)
    expected = np.linalg.inv(block_tridiagonal(diagonal, below[:-1]))[:, :3]
    close(first_columns_of_inverse(diagonal, below).reshape(-1, 3), expected)


@pytest.mark.parametrize(("n", "p"), [(40_000, 40_000), (30_000, 900_000), (900_000, 30_000)])
def test_the_projected_solver_matches_a_dense_one_within_its_bound(monkeypatch, n, p):
    threshold = (p / n) ** 0.5
    spikes = (1e5, 1 + 9 * threshold, 1 + 1.3 * threshold, 1 + 1.03 * threshold, 1 + threshold / 2)
    corner = _corner.corner_for(5, n, p)
    fast = _corner.draw_leading(spikes, corner, 5, Streams(0, range(3), np.empty(0)))
    monkeypatch.setattr("pss._eigen.routes._LARGEST_DENSE_BAND", np.inf)
    dense = _corner.draw_leading(spikes, corner, 5, Streams(0, range(3), np.empty(0)))
    assert np.all(np.abs(fast.values - dense.values) <= fast.residuals + 1e-9)
    np.testing.assert_allclose(fast.values, dense.values, rtol=2e-6)
    close(np.abs(fast.vectors[:, :5]), np.abs(dense.vectors[:, :5]), 2e-3)


@pytest.mark.thorough_on_jax
def test_a_million_features(named_backend):
    place = {"backend": named_backend.library, "device": named_backend.device, "dtype": named_backend.dtype}
    table = run(paper_design("top", 1_000_000), 2, engine="spectral", **place)
    assert table["shared_rank"].tolist() == [5, 5]
    # About 7% of replications count one spike too many, on any backend, which adds to the error.
    error_by_rank = {8: 18.7, 9: 20.3}
    assert table["covariance_error"] == pytest.approx([error_by_rank[rank] for rank in table["target_rank"]], abs=1)
    assert table["truncation"].max() < 1e-3


def test_a_million_features_take_little_memory():
    assert peak_bytes(lambda: run(paper_design("top", 1_000_000), 2, engine="spectral")) < 2**28


def test_refusals():
    design = DESIGNS["tall"]
    for options, message in [
        ({"design": dataclasses.replace(design, student_t=5)}, "student_t"),
        ({"method": "adaptive"}, "reads the rows"),
        ({"solver": "iterative"}, "solver"),
        ({"ranks": (20, None)}, "does not draw the bulk"),
        ({"noise": (0.5, None)}, "noise level"),
    ]:
        with pytest.raises(ValueError, match=f"engine='spectral' cannot take.*{message}.*engine='direct'"):
            run(**({"design": design} | options), engine="spectral")
