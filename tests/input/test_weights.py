"""Row weights."""

import numpy as np
import pytest

import pss
from pss._theory.bulk import TRACY_WIDOM_95, detection_threshold
from pss._theory.weighted import threshold_inflation
from tests.backends import close, jax
from tests.data import decaying_pair, pair

x, y = pair(1)
DECAY = 0.5 ** (np.arange(40)[::-1] / 15)


def dense(*data, **options):
    return pss.fit(*data, **options).covariance.dense()


def test_equal_weights_are_none_and_their_scale_means_nothing(method):
    close(dense(x, y, method=method, weights=np.full((1, 40), 7))[0], dense(x, y, method=method))
    close(dense(x, y, method=method, weights=1e-200 * DECAY), dense(x, y, method=method, weights=list(DECAY)))
    close(dense(x, y, method=method, weights=1 + 1e-5 * DECAY), dense(x, y, method=method), 1e-4)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize(
    "data", [(x, y), decaying_pair()[:2], decaying_pair(p=30)[:2]], ids=["spiked", "decaying", "long"]
)
def test_a_row_of_weight_0_is_absent_whatever_it_holds(method, data, center):
    a, b = (np.insert(rows, [0, 0, 9, 30], np.array([np.nan, np.inf, 1e9, 0])[:, None], axis=0) for rows in data)
    present = tuple(np.isin(rows[:, 0], kept[:, 0]) for rows, kept in zip((a, b), data, strict=True))
    fit, expected = (
        pss.fit(a, b, method=method, center=center, weights=present),
        pss.fit(*data, method=method, center=center),
    )
    assert (fit.n_target, fit.n_background) == (40, 90)
    for name in ("target_eigenvalues", "target_noise", "cosines", "background_spikes"):
        close(getattr(fit, name), getattr(expected, name), 1e-6)
    close(fit.covariance.dense(), expected.covariance.dense(), 1e-6)
    if method == "adaptive":
        close(fit.p_value(data[1]), expected.p_value(data[1]))


def test_the_spectrum_is_that_of_the_weighted_covariance():
    fit = pss.fit(x, y, weights=DECAY)
    close(fit.target_eigenvalues, np.linalg.eigvalsh(np.cov(x.T, aweights=DECAY))[::-1][:39])
    close(fit.covariance.mean, np.average(x, axis=0, weights=DECAY))


@pytest.mark.thorough_on_jax
def test_one_fit_for_each_class(backend, method):
    rows, classes = pair(1, n_x=100)[0], np.arange(100) % 5 // 3
    fit = pss.fit(backend.array(rows), backend.array(y), method=method, weights=backend.array(classes == np.c_[:2]))
    for i in range(2):
        backend.check(fit[i].covariance.dense(), dense(rows[classes == i], y, method=method), slack=100)
        assert fit[i].n_target == np.sum(classes == i)


def test_a_class_that_is_too_small_fails_alone(method):
    with pytest.warns(pss.FitWarning, match="1 of 2 members: 0"):
        fit = pss.fit(x, y, method=method, weights=np.stack([np.arange(40) == 3, np.ones(40)]))
    close(fit[1].covariance.dense(), dense(x, y, method=method))


def test_under_jit():
    close(jax.jit(lambda w: dense(jax.numpy.asarray(x), weights=w, max_rank=6))(DECAY), dense(x, weights=DECAY))


@pytest.mark.parametrize(("n", "p"), [(60, 500), (100, 100), (300, 40), (40, 3000)])
def test_forgetting_finds_no_spikes_in_noise(method, n, p):
    noise = np.random.default_rng(0).standard_normal((40, n, p))
    fit = pss.fit(noise, method=method, weights=0.5 ** (4 * np.arange(n) / n))
    assert fit.target_rank.mean() < 0.3
    assert fit.target_noise.mean() == pytest.approx(1, abs=0.02)


def test_the_widened_edge_is_where_the_largest_eigenvalue_stops():
    shares = 0.5 ** (np.arange(100) / 20) / np.sum(0.5 ** (np.arange(100) / 20))
    rows = np.random.default_rng(0).standard_normal((300, 100, 400)) * shares[:, None] ** 0.5
    threshold = threshold_inflation(shares, np.array(400.0)) * detection_threshold(
        1 / np.sum(shares**2), 400, TRACY_WIDOM_95
    )
    assert 0.01 < np.mean(np.linalg.eigvalsh(rows @ rows.mT)[:, -1] > threshold) < 0.08
    close(threshold_inflation(np.full(50, 0.02), np.array(400.0)), 1.0)


def test_forgetting_follows_a_change(method):
    old, new = pair(1, n_x=150)[0], pair(2, n_x=600)[0]
    rows = np.vstack([old, new[:100]])
    recent, plain = (pss.fit(rows, method=method, weights=w) for w in (0.5 ** (np.arange(250)[::-1] / 25), None))
    assert recent.covariance.log_prob(new[100:]).mean() > plain.covariance.log_prob(new[100:]).mean()


def test_a_prepared_background_keeps_its_weights(method):
    weights = 0.99 ** np.arange(90)
    prepared = pss.prepare(y, method=method, weights=weights)
    close(dense(x, prepared, method=method), dense(x, y, method=method, weights=(None, weights)))
    with pytest.raises(ValueError, match="weights are fixed"):
        pss.fit(x, prepared, method=method, weights=(None, weights))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (DECAY[:-1], r"have shape \(39,\)"),
        (DECAY[:, None], r"have shape \(40, 1\)"),
        (-DECAY, "at row 0. Give finite weights"),
        (DECAY * np.nan, "hold nan"),
        (0 * DECAY, "equivalent of 0 rows"),
        (DECAY**200, "equivalent of 1 rows"),
        (["a"] * 40, "must be numbers"),
        ((DECAY, None, None), "3 entries"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises((ValueError, TypeError), match=f"weights.*{message}"):
        pss.fit(x, y, weights=weights)
