"""`Covariance` and `Fit` against dense algebra."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy import linalg, stats

import pss
from pss._backend.arrays import to_numpy
from tests.backends import close
from tests.data import decaying_pair, orthonormal, pair

x, y = pair(1)


def test_covariance_methods(backend, method):
    a, b, _ = decaying_pair()
    covariance = pss.fit(backend.array(a), backend.array(b), method=method).covariance
    dense, mean = to_numpy(covariance.dense()).astype(float), a.mean(axis=0)
    close(dense, pss.fit(a, b, method=method).covariance.dense(), 5 * backend.tolerance)
    inverse, rows, vector = np.linalg.inv(dense), backend.array(b[:5]), backend.array(b[0])
    distances = np.sum((b[:5] - mean) @ inverse * (b[:5] - mean), axis=1)
    for actual, expected in [
        (covariance @ vector, dense @ b[0]),
        (covariance @ rows.mT, dense @ b[:5].T),
        (covariance.solve(vector), inverse @ b[0]),
        (covariance.solve(rows.mT), inverse @ b[:5].T),
        (covariance.precision(), inverse),
        (covariance.logdet(), np.linalg.slogdet(dense)[1]),
        (covariance.diagonal(), np.diag(dense)),
        (covariance.mahalanobis(rows), distances),
        (covariance.mahalanobis(vector), distances[0]),
        (covariance.log_prob(rows), stats.multivariate_normal(mean, dense).logpdf(b[:5])),
        (covariance.min_variance_weights(), inverse.sum(axis=0) / inverse.sum()),
    ]:
        backend.check(actual, expected, slack=5)
    white = to_numpy(covariance.whiten(backend.array(mean + np.linalg.cholesky(dense).T)))
    close(white.T @ white, np.eye(60), 30 * backend.tolerance)


@pytest.mark.thorough_on_jax
def test_inverse_when_every_direction_far_exceeds_the_noise(backend):
    a, b = x[:, :5], y[:, :5]
    noise = float(np.finfo(backend.dtype).eps) / 10
    covariance = pss.fit(backend.array(a), backend.array(b), noise=(noise, noise)).covariance
    assert covariance.basis.shape == (5, 5)
    inverse = np.linalg.inv(to_numpy(covariance.dense()).astype(float))
    backend.check(covariance.precision(), inverse, slack=5)
    backend.check(covariance.solve(backend.array(b[0])), inverse @ b[0], slack=5)
    backend.check(covariance.min_variance_weights(), inverse.sum(axis=0) / inverse.sum(), slack=5)


def test_samples_have_the_covariance(backend):
    covariance = pss.fit(backend.array(x), backend.array(y)).covariance
    rows = covariance.sample(20_000, seed=3)
    backend.check(rows, to_numpy(covariance.sample(20_000, seed=3)))
    assert not np.array_equal(to_numpy(rows), to_numpy(covariance.sample(20_000, seed=4)))
    white = to_numpy(covariance.whiten(rows))
    close(white.T @ white / 20_000, np.eye(60), 0.05)


def test_batched_covariance_methods():
    targets = np.stack([x, 3 * x[::-1]])
    batch = pss.fit(targets, y).covariance
    for i, target in enumerate(targets):
        one = pss.fit(target, y).covariance
        close(batch.solve(y[0])[i], one.solve(y[0]))
        close((y[:3] @ batch)[i], y[:3] @ one.dense())
        close(batch.log_prob(y[0])[i], one.log_prob(y[0]))
        close(batch.log_prob(targets)[i], one.log_prob(target))
    assert batch.sample(3).shape == (2, 3, 60)


def test_transform(backend):
    fit, expected = pss.fit(backend.array(x), backend.array(y)), pss.fit(x, y)
    centred = y - x.mean(axis=0)
    backend.check(fit.transform(backend.array(y)), centred @ expected.distinct_basis, slack=5)
    backend.check(fit.transform(backend.array(y[0]), "shared", 1), centred[0] @ expected.shared_basis[:, :1], slack=5)
    backend.check(fit.transform(backend.array(y), "contrast"), centred @ expected.loadings("contrast"), slack=30)


def test_contrast_is_the_generalised_eigenvectors_in_the_joint_span():
    fit = pss.fit(x, y)
    span = linalg.orth(np.hstack([fit.shared_basis, fit.distinct_basis, fit.background_distinct_basis]))
    vectors = span @ linalg.eigh(span.T @ fit.covariance.dense() @ span, span.T @ (fit.background_covariance @ span))[1]
    cosines = np.sum(fit.loadings("contrast") * vectors[:, ::-1], axis=0) / np.linalg.norm(vectors[:, ::-1], axis=0)
    close(np.abs(cosines), np.ones(span.shape[1]))


def test_the_adaptive_contrast_is_ridged_and_starts_in_the_targets_span():
    rng = np.random.default_rng(0)
    basis, noise = orthonormal(rng, 40, 3), np.geomspace(0.3, 3, 40)
    target = rng.standard_normal((400, 40)) * noise**0.5 + rng.standard_normal((400, 3)) * [8, 6, 3] @ basis.T
    background = rng.standard_normal((400, 40)) * noise[::-1] ** 0.5 + rng.standard_normal((400, 2)) * 7 @ basis.T[:2]
    fit = pss.fit(target, background, method="adaptive")
    span = linalg.orth(np.hstack([fit.shared_basis, fit.distinct_basis]))
    dense = fit.covariance.dense(), fit.background_covariance.dense()
    expected = span @ linalg.eigh(*(span.T @ (40 * C / np.trace(C) + np.eye(40)) @ span for C in dense))[1][:, -1]
    leading = fit.loadings("contrast", 1)[:, 0]
    close(abs(leading @ expected), np.linalg.norm(expected))
    assert abs(leading @ basis[:, 2]) > 0.9
    close(pss.fit(target, 1e3 * background, method="adaptive").loadings("contrast", 1)[:, 0], leading)


def test_top_features():
    fit = pss.fit(x, y)
    column = fit.shared_basis[:, 1]
    assert fit.top_features("shared", 1, n=3) == [(i, column[i]) for i in np.argsort(-np.abs(column))[:3]]


def test_misuse_is_explained():
    fit = pss.fit(x, y)
    for call, message in [
        (lambda: fit.transform(x, components=9), "components=9.*has 2"),
        (lambda: fit.transform(x, onto="noise"), "onto='noise' is unknown"),
        (lambda: fit.transform(x[:, :5]), "x has 5 features"),
        (lambda: fit.covariance.log_prob(x * np.nan), "x holds NaN"),
        (lambda: fit.covariance.solve(x), r"b has shape \(40, 60\)"),
        (lambda: np.asarray(fit.covariance), r"\.dense\(\)"),
        (lambda: pss.fit(np.stack([x, x]), y).top_features(), "needs a single fit"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_a_fit_is_immutable_and_pickles(method):
    fit = pss.fit(x, y, method=method)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.alpha = 1
    close(pickle.loads(pickle.dumps(fit)).covariance.dense(), fit.covariance.dense(), 0)


def test_summary():
    lines = [line.split() for line in repr(pss.fit(x, y)).splitlines()]
    assert ["rank", "4", "4"] in lines
    assert ["shared", "rank", "2", "2"] in lines
