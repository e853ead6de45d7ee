"""Each of the paper's comparison methods, on a case where it must succeed."""

import numpy as np
import pytest

from pss._backend.arrays import to_numpy
from pss.simulate import Design, draw, paper_design
from pss.simulate._losses import frobenius_error
from pss.studies import peers
from tests.backends import close
from tests.methods.paper import oracle

# Plenty of rows, and a shared part that is not the strongest.
EASY = Design(30, 2000, 2000, (40, 25, 15, 8), (50, 30, 20, 10), (1, 2), (1, 3))
SAMPLE = draw(EASY, reps=3)
x, y = SAMPLE[:2]


def leading(rows, k=4):
    return peers.principal_components(rows, k)[1]


def assert_beats_the_sample_covariance(covariance):
    truth = SAMPLE.truth.covariance
    assert np.all(frobenius_error(covariance, truth, 30) < peers.sample_error(x, truth))


@pytest.mark.parametrize("n", [10, 2000])
def test_sample_error(n):
    rows, truth = x[:, :n], SAMPLE.truth.covariance
    close(peers.sample_error(rows, truth), np.linalg.norm(rows.mT @ rows / n - truth.dense(), axis=(1, 2)))


def test_cde():
    assert peers.cde_rank(leading(x), leading(y)).tolist() == [2, 2, 2]


def test_mgcov_finds_the_union_of_the_spiked_subspaces():
    rank, covariance = peers.mgcov(x, y, width=10)
    assert rank.tolist() == [6, 6, 6]
    assert_beats_the_sample_covariance(covariance)


def test_mgcov_climbs_to_a_stationary_point_of_its_marginal_posterior():
    a, b, _ = draw(Design(80, 30, 80, (30, 15, 8), (40, 20, 10), (0, 1), (0, 2)))
    rank, covariance = peers.mgcov(a, b, width=10)

    def objective(basis):
        total = 0
        for rows in (a, b):
            inside, n = basis.T @ rows.T @ rows @ basis, len(rows)
            outside = np.sum(rows**2) - np.trace(inside)
            total -= (n + rank + 1) * np.linalg.slogdet(inside)[1] + (n * (80 - rank) + 2) * np.log(outside)
        return total

    basis, rng = covariance.basis[:, :rank], np.random.default_rng(0)
    assert objective(basis) > objective(oracle.leading(a.T @ a + b.T @ b, rank)[1])
    nearby = [np.linalg.qr(basis + 1e-4 * rng.standard_normal(basis.shape))[0] for _ in range(20)]
    assert objective(basis) > max(map(objective, nearby))


def test_perpca_finds_the_shared_subspace():
    a, b, truth = draw(Design(200, 150, 150, (40, 25, 15, 8), (50, 30, 20, 10), (1, 2), (1, 3)), reps=5)
    rank, covariance = peers.perpca(a, b, (4, 4), 2, max_rank=2)
    assert rank.tolist() == [2] * 5
    captured = [np.sum((basis.mT @ truth.shared_basis) ** 2) for basis in (covariance.basis, leading(a))]
    assert captured[0] > captured[1]


def test_perpca_runs_to_the_end_of_the_papers_grid_when_nothing_is_shared():
    a, b, _ = draw(paper_design("nothing_shared", 200), reps=2)
    assert peers.perpca(a, b, (4, 7), 0).rank.tolist() == [15, 15]


@pytest.mark.thorough_on_jax
def test_other_backends(backend):
    a, b = backend.array(x[:, :200]), backend.array(y[:, :200])
    for method in (lambda a, b: peers.mgcov(a, b, 10), lambda a, b: peers.perpca(a, b, (4, 4), 2, max_rank=2)):
        actual, expected = method(a, b), method(x[:, :200], y[:, :200])
        assert to_numpy(actual.rank).tolist() == expected.rank.tolist()
        backend.check(actual.covariance.dense(), expected.covariance.dense(), slack=100)
