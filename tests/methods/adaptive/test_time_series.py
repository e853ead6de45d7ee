"""`time_series`: the blend against the oracle, and blocks of rows in every part of the library."""

import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import pss
from pss._steps.serial_correlation import block_numbers
from tests.backends import Extra, close, jax
from tests.data import pair
from tests.methods.adaptive import oracle as adaptive_oracle

SERIES = {"method": "adaptive", "time_series": True}


def series(n, correlation, seed=0, p=40):
    """A stationary autoregression of three factors and noise."""
    rng, loadings = np.random.default_rng(seed), np.random.default_rng(p).standard_normal((3, p))
    shocks = rng.standard_normal((n + 200, 3)) @ loadings + rng.standard_normal((n + 200, p))
    return lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], shocks, axis=0)[200:]


PAST, RECENT, FUTURE = np.split(series(560, 0.5), [300, 360])
CASES = {
    "tall": (RECENT, [PAST]),
    "wide": (series(23, 0.7, 1, p=150), [series(41, 0.7, 2, p=150)]),
    "spiked": (pair(1)[0], [pair(1)[1]]),
    "two backgrounds": (RECENT, [PAST[:100], PAST[100:]]),
    "no background": (RECENT, []),
}


@pytest.mark.parametrize("case", CASES)
def test_the_covariance_is_the_oracles(case):
    x, ys = CASES[case]
    fit = pss.fit(x, ys or None, **SERIES)
    close(fit.covariance.dense(), adaptive_oracle.series_covariance(x, ys), 1e-6)
    assert fit.blend.sum() == pytest.approx(1)


@pytest.mark.thorough_on_jax
def test_a_batch_of_windows_on_a_prepared_background(backend):
    windows = np.stack([RECENT, FUTURE[:60], np.random.default_rng(0).permutation(RECENT)])
    batch = pss.estimate_covariance(backend.array(windows), pss.prepare(backend.array(PAST), **SERIES), **SERIES)
    backend.check(batch.dense(), [adaptive_oracle.series_covariance(x, [PAST]) for x in windows], 100)


def test_windows_that_are_given_by_weights():
    masks = np.array([np.arange(200) < 60, np.arange(200) >= 137])
    batch = pss.fit(FUTURE, PAST, weights=masks, **SERIES)
    for member, mask in zip(batch, masks, strict=True):
        alone = pss.fit(FUTURE[mask], PAST, **SERIES)
        close(member.covariance.dense(), alone.covariance.dense(), 1e-6)
        close(member.p_value(RECENT), alone.p_value(RECENT))


def test_it_can_be_traced():
    shapes = jax.eval_shape(lambda x, y: pss.fit(x, y, max_rank=8, **SERIES).p_value(y), RECENT, PAST)
    assert shapes.shape == (300,)


def test_a_feature_that_is_quiet_for_a_while_may_move_again():
    quiet = RECENT * np.where(np.arange(40) < 4, 0.2, 1)
    with_option, without = (
        pss.estimate_covariance(quiet, PAST, method="adaptive", time_series=on) for on in (True, False)
    )
    assert with_option.mahalanobis(FUTURE).mean() / 40 < 1.5 < 2 < without.mahalanobis(FUTURE).mean() / 40


@pytest.mark.filterwarnings("ignore:Many of the target's rows")
def test_a_long_series_is_held_out_in_blocks():
    x, new = np.split(series(2000, 0.99, p=30), [1300])
    distances = [
        pss.estimate_covariance(x, method="adaptive", time_series=on).mahalanobis(new).mean() / 30
        for on in (True, False)
    ]
    assert distances[0] < 0.7 * distances[1]


def test_p_values_keep_their_level():
    rates = []
    for seed in range(8):
        y, x, new = np.split(series(600, 0.5, seed), [300, 360])
        rates.append(
            [np.mean(pss.fit(x, y, method="adaptive", time_series=on).p_value(new) <= 0.05) for on in (True, False)]
        )
    with_option, without = np.mean(rates, axis=0)
    assert 0.01 < with_option < 0.09 < 0.2 < without


def test_groups_take_precedence():
    groups = np.arange(60) % 6
    with_groups = pss.estimate_covariance(RECENT, groups=groups, **SERIES)
    close(with_groups.dense(), pss.estimate_covariance(RECENT, groups=groups, method="adaptive").dense())
    tests = [
        pss.permutation_test(RECENT, PAST, reps=19, groups=(groups, np.arange(300) % 30), time_series=on)
        for on in (True, False)
    ]
    close(*(test.null for test in tests))


@pytest.mark.parametrize("stream", ["sample of rows", "no rows"])
def test_a_background_that_is_a_stream(stream):
    moments = (
        pss.Moments().update(PAST) if stream == "sample of rows" else pss.Moments.from_covariance(np.cov(PAST.T), 300)
    )
    assert 0.7 < pss.estimate_covariance(RECENT, moments, **SERIES).mahalanobis(FUTURE).mean() / 40 < 1.4


@pytest.mark.parametrize("correlation", [0.5, -0.5, 0.0])
def test_serial_correlation_is_pointed_out(correlation):
    y, x = np.split(series(360, correlation), [240])
    assert ("serial_correlation" in pss.fit(x, y, method="adaptive").cautions) == bool(correlation)
    assert not pss.fit(x, y, **SERIES).cautions
    with warnings.catch_warnings(record=True, action="always") as caught:
        pss.permutation_test(x, y, reps=19)
    assert ["time_series=True" in str(warning.message) for warning in caught] == [True] * bool(correlation)


@pytest.mark.parametrize("units", [100, 0.01, np.where(np.arange(40) % 3, 1, 100)])
def test_a_background_in_other_units_gets_a_warning(units):
    with pytest.warns(pss.FitWarning, match="different units"):
        pss.estimate_covariance(RECENT, PAST * units, **SERIES)


def test_a_random_walk_is_not_in_other_units_than_its_own_past():
    past, recent = np.split(np.cumsum(series(1010, 0), axis=0), [1000])
    assert "other_units" not in pss.fit(recent, past, **SERIES).cautions


def test_what_is_refused():
    frame = Extra("pandas").DataFrame(RECENT, index=Extra("pandas").date_range("2020-01-01", periods=60))[::-1]
    for call, message in [
        (lambda: pss.fit(RECENT, PAST, time_series=True), "time_series is not used by method='paper'"),
        (lambda: pss.fit(RECENT, pss.prepare(PAST, method="adaptive"), **SERIES), "prepared with time_series=False"),
        (lambda: pss.fit(pss.Moments().update(PAST), **SERIES), "time_series needs all of the target's rows"),
        (lambda: pss.fit(frame, PAST, **SERIES), "target is not in order of time"),
        (lambda: pss.permutation_test(PAST, frame, time_series=True), "background is not in order of time"),
        (lambda: pss.stability(frame, PAST, time_series=True), "target is not in order of time"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_permutation_test_keeps_its_level_and_its_power():
    def p_value(seed, extra=0.0):
        y, x = np.split(series(360, 0.5, seed), [240])
        x = x + extra * series(120, 0.5, seed + 1, p=1) * np.random.default_rng(seed).standard_normal(40)
        return pss.permutation_test(x, y, components=1, reps=59, time_series=True).p_values[0]

    assert np.mean([p_value(seed) <= 0.05 for seed in range(50)]) <= 0.12
    assert np.mean([p_value(seed, extra=1.0) <= 0.05 for seed in range(10)]) >= 0.8


def test_a_series_too_short_for_its_blocks_gets_a_warning():
    with pytest.warns(UserWarning, match="longer series"):
        pss.permutation_test(*np.split(series(200, 0.95), [60]), reps=19, time_series=True)


def test_stability_does_not_mistake_neighbours_for_agreement(method):
    y, x = np.split(series(400, 0.9, p=100), [280])
    settings = {"components": 1, "reps": 4, "method": method}
    with warnings.catch_warnings(action="ignore"):
        blocks, rows = (pss.stability(x, y, time_series=on, **settings).agreement[0] for on in (True, False))
    assert blocks < 0.5 < rows


def test_the_anomaly_model_gets_the_variances_of_the_earlier_rows_too():
    """Four features vary little for a while. That they vary again is less of an anomaly if they did so before."""
    damped = np.r_[np.full(4, 0.25), np.ones(36)]

    def relative_variance(past):
        noise = pss.fit(RECENT * damped, past, **SERIES)._anomaly.covariances[0].noise
        return noise[:4].mean() / noise[4:].mean()

    assert relative_variance(PAST) > 1.2 * relative_variance(PAST * damped)


def test_a_short_block_is_the_oldest_one():
    assert block_numbers(7, 3).tolist() == [0, 1, 1, 1, 2, 2, 2]
    assert block_numbers(6, 3).tolist() == [0, 0, 0, 1, 1, 1]
