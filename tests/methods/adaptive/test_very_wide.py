"""The shortcuts for very wide data, against the plain route that `test_oracle` checks."""

import warnings

import numpy as np
import pytest

import pss
from pss._methods.adaptive import constants
from pss._methods.adaptive.feature_sample import sample_features
from tests.backends import close
from tests.data import peak_bytes

P = constants.VERY_WIDE + 104


def wide_sets(seed=0, sizes=(30, 60, 40), leading=1.0):
    """A target, a background and new rows, with slowly decaying eigenvalues and uneven scales."""
    rng = np.random.default_rng(seed)
    loadings = rng.standard_normal((80, P)) * np.arange(1.0, 81)[:, None] ** -0.6
    loadings[0] *= leading
    rows = rng.standard_normal((sum(sizes), 80)) @ loadings + rng.standard_normal((sum(sizes), P))
    return np.split(rows * np.exp(0.5 * rng.standard_normal(P)) + 1, np.cumsum(sizes)[:-1])


def with_rare_features(x, y, new):
    rng = np.random.default_rng(1)
    for rows in (x, y, new):
        rows[:, 7::100] *= np.where(rng.random(rows[:, 7::100].shape) < 0.05, 10, 0.3)
    return x, y, new


CASES = {
    "related": wide_sets,
    "rare features": lambda: with_rare_features(*wide_sets()),
    "unrelated": lambda: (wide_sets()[0], wide_sets(1)[1], wide_sets()[2]),
    "dominant factor": lambda: wide_sets(leading=1e4),
    "duplicates": lambda: [np.vstack([rows, rows[:9]]) for rows in wide_sets()],
    "two backgrounds": lambda: (wide_sets()[0], [wide_sets(1)[1], wide_sets()[1]], wide_sets()[2]),
}


def estimate(x, y, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pss.FitWarning)
        return pss.estimate_covariance(x, y, method="adaptive", **options)


@pytest.mark.parametrize("case", CASES)
def test_the_shortcuts_hardly_change_the_likelihood(case, monkeypatch):
    x, y, new = CASES[case]()
    quick = estimate(x, y)
    monkeypatch.setattr(constants, "VERY_WIDE", P)
    plain = estimate(x, y)
    assert abs(quick.log_prob(new).mean() - plain.log_prob(new).mean()) / P < 0.003
    assert quick.diagonal().sum() == pytest.approx(plain.diagonal().sum(), rel=0.02)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("center", [True, False])
def test_with_every_feature_in_the_sample_the_shortcuts_are_exact(case, center, monkeypatch):
    x, y, new = CASES[case]()
    monkeypatch.setattr(constants, "STRATUM_SIZE", P // 2)
    monkeypatch.setattr(constants, "SAME_DIAGONAL", 1e-12)
    quick = estimate(x, y, center=center)
    monkeypatch.setattr(constants, "VERY_WIDE", P)
    plain = estimate(x, y, center=center)
    close(quick.mahalanobis(new), plain.mahalanobis(new), 1e-5)
    close(quick.diagonal(), plain.diagonal(), 1e-5)
    close(quick.logdet(), plain.logdet(), 1e-6)


@pytest.mark.parametrize("tolerance", [1e-12, 100.0], ids=["own diagonal", "reused products"])
def test_the_determinant_and_the_distances_are_those_of_the_eigenpairs(tolerance, monkeypatch):
    monkeypatch.setattr(constants, "SAME_DIAGONAL", tolerance)
    x, y, new = wide_sets()
    covariance = estimate(x, y)
    assert covariance._parts.background.unscaled.coefficients is not None
    plain = pss.Covariance(covariance.noise, covariance.basis, covariance.excess, covariance.mean)
    close(covariance.logdet(), plain.logdet(), 1e-11)
    close(covariance.mahalanobis(new), plain.mahalanobis(new))
    close(covariance.diagonal(), plain.diagonal())


def test_eigenvectors_are_formed_if_the_eigenvalues_span_many_digits():
    x, y, _ = wide_sets(leading=1e4)
    assert estimate(x, y)._parts.background.unscaled.coefficients is None


def test_a_stratified_sum_has_the_large_terms_exactly():
    terms = np.random.default_rng(0).pareto(0.8, (3, 50_000))
    sample = sample_features(50_000, lambda: terms)
    np.testing.assert_allclose(sample.weighted(sample.take(terms, 1), 1).sum(axis=1), terms.sum(axis=1), rtol=1e-3)


@pytest.mark.thorough_on_jax
def test_each_backend_and_a_batch_give_the_same_estimate(backend):
    if backend.name == "strict-float32":
        pytest.skip("without float64, rounding changes which features are sampled")
    x, y, new = (rows.astype(backend.dtype).astype(float) for rows in wide_sets())
    expected = [estimate(rows, y).mahalanobis(new) for rows in (x, new[:30])]
    rows = backend.array(new)
    backend.check(estimate(backend.array(x), backend.array(y)).mahalanobis(rows), expected[0], slack=10)
    batch = estimate(backend.array(np.stack([x, new[:30]])), backend.array(y))
    backend.check(batch.mahalanobis(rows), np.stack(expected), slack=10)


def test_a_fit_has_the_same_covariance_and_ranks(monkeypatch):
    x, y, new = wide_sets()
    quick = pss.fit(x, pss.prepare(y, method="adaptive"), method="adaptive")
    close(quick.covariance.mahalanobis(new), estimate(x, y).mahalanobis(new))
    monkeypatch.setattr(constants, "VERY_WIDE", P)
    plain = pss.fit(x, y, method="adaptive")
    assert (quick.background_rank, quick.shared_rank) == (plain.background_rank, plain.shared_rank)
    close(quick.shared_basis, plain.shared_basis, 1e-6)


def test_overwriting_the_data_does_not_change_the_estimate():
    x, y, new = wide_sets()
    covariance = estimate(x, y, center=False)
    before = covariance.mahalanobis(new)
    x[:], y[:] = 0, 0
    np.testing.assert_array_equal(covariance.mahalanobis(new), before)


def test_a_batch_takes_less_memory_than_a_copy_of_the_background_for_each_member():
    x, y, _ = wide_sets(sizes=(48 * 10, 200, 1))
    prepared = pss.prepare(y, method="adaptive")
    assert peak_bytes(lambda: estimate(x.reshape(48, 10, P), prepared)) < 0.6 * 48 * y.nbytes
