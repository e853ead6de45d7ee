"""`pss.stability`, and the results that must not claim more than the data show."""

import dataclasses

import numpy as np
import pytest

import pss
from tests.backends import Extra, close
from tests.data import decaying_pair, pair

X, Y = pair(3, p=50, n_x=44, n_y=60, strength=3)


def planted(seed, strength):
    """One decaying distribution, and in the target a direction on the first 20 features."""
    x, y, truth = decaying_pair(seed, p=200, n_x=100, n_y=200)
    x, y = (rows / np.sqrt(np.diag(truth)) for rows in (x, y))
    x[:, :20] += np.sqrt(strength / 20) * np.random.default_rng(seed).standard_normal((100, 1))
    return x, y


def test_a_planted_direction_recurs_and_chance_does_not(method):
    real, chance = (pss.stability(*planted(0, strength), components=1, reps=8, method=method) for strength in (20, 0))
    assert real.agreement[0] > 0.5 > 0.25 > chance.agreement[0]
    assert np.sum(real.frequencies[:20] >= 0.8) >= 17
    assert chance.frequencies.max() < 0.8
    assert "find much the same direction" in repr(real)
    assert "find different directions" in repr(chance)
    assert "so report none" in repr(chance)


def test_against_a_loop_of_fits_to_the_same_halves():
    reps, top, rng = 4, 5, np.random.default_rng(7)
    report = pss.stability(X, Y, "distinct", 1, top, reps, seed=7)

    def places(rows):
        return rng.permuted(np.tile(np.arange(len(rows)), (reps, 1)), axis=1)

    cosines, counts = [], np.zeros(50)
    for own, theirs in zip(places(X) < 22, places(Y) < 30, strict=True):
        halves = [pss.fit(X[own ^ flip], Y[theirs ^ flip]).distinct_basis[:, 0] for flip in (False, True)]
        cosines.append(abs(halves[0] @ halves[1]))
        for direction in halves:
            counts[np.argsort(-np.abs(direction))[:top]] += 1
    close(report.agreement, [np.median(cosines)])
    close(report.frequencies[:, 0], counts / (2 * reps))
    ranks = [pss.fit(X[own], Y[theirs]).shared_rank for own, theirs in zip(places(X) >= 4, places(Y) >= 6, strict=True)]
    assert report.shared_ranks.tolist() == ranks


@pytest.mark.thorough_on_jax
def test_every_backend_gets_the_same_halves(backend):
    expected, found = pss.stability(X, Y, reps=2), pss.stability(backend.array(X), backend.array(Y), reps=2)
    backend.check(found.agreement, expected.agreement, 10)
    backend.check(found.frequencies, expected.frequencies)


def test_components_that_change_places_are_matched():
    halves = np.stack([np.eye(30)[:, [1, 0]], -np.eye(30)[:, :2]])
    close(pss._inference.stability._compare_halves(halves, np.eye(30)[:, :2], 2, 1)[0], np.ones((1, 2)))


def test_a_component_that_no_half_has_selects_nothing():
    with pytest.warns(UserWarning, match="the distinct subspace has 1"):
        report = pss.stability(X, onto="distinct", top=5, reps=2, ranks=(1, None))
    assert (report.agreement[1], report.frequencies.sum(axis=0).tolist()) == (0, [5, 0])


@pytest.mark.parametrize("labelled", [True, False], ids=["groups", "copies"])
def test_replicates_stay_in_one_half(labelled):
    rng = np.random.default_rng(0)
    subjects = rng.standard_normal((20, 300))
    subjects[0] *= 2  # halves that both held this subject would agree on its direction
    x, y = subjects.repeat(6, axis=0), rng.standard_normal((100, 300))
    x += labelled * 0.01 * rng.standard_normal(x.shape)
    settings = {"onto": "distinct", "components": 1, "reps": 5, "ranks": (1, 0), "noise": (1, 1)}
    assert pss.stability(x, y, groups=np.arange(120) // 6 if labelled else None, **settings).agreement[0] < 0.2


def test_names_reach_the_table_the_summary_and_the_plot():
    frames = [Extra("pandas").DataFrame(rows).add_prefix("gene") for rows in planted(0, 40)]
    report = pss.stability(*frames, components=1, reps=4)
    assert report.frequencies.loc["gene3", "contrast0"] == 1
    assert "gene0" in repr(report)
    axes = Extra("pss.plot").stability(report)
    assert "gene3" in [label.get_text() for label in axes.get_yticklabels()]
    Extra("matplotlib.pyplot").close("all")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"background": pss.prepare(Y)}, "no rows to halve"),
        ({"target": np.stack([X, X])}, "batch"),
        ({"groups": np.zeros(44)}, "too few to halve"),
        ({"top": 51}, "50 features"),
        ({"metod": "paper"}, "metod"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pss.stability(**{"target": X, "background": Y} | change)


def test_a_loss_beyond_chance_is_not_called_a_gain_within_it():
    fit = pss.fit(X, Y, method="adaptive")
    for gain, words in [(-9, "did harm beyond chance"), (-1, "none shown"), (9, "+9")]:
        assert words in str(dataclasses.replace(fit, _gain=np.array([gain, 3.0])))


def test_a_rank_at_its_limit_gets_a_caution():
    rng = np.random.default_rng(0)
    steep = rng.standard_normal((21, 200)) * np.arange(1, 201) ** -1.5 @ np.linalg.qr(rng.normal(size=(200, 200)))[0]
    fit = pss.fit(steep, method="adaptive")
    assert (fit.target_rank, "target_rank_at_limit" in fit.cautions) == (10, True)
    assert "target_rank_at_limit" not in pss.fit(steep, method="adaptive", ranks=(10, None)).cautions
    assert "target_rank_at_limit" not in pss.fit(X, Y, method="adaptive").cautions


@pytest.mark.parametrize("observed", [0.1, 0.5])
def test_p_values_of_rows_with_missing_values_hold_their_level(observed):
    x, y = pair(0, p=100, n_x=2300)
    fit, new = pss.fit(x[:300], y, method="adaptive", missing="estimate"), x[300:]
    new[np.random.default_rng(0).random(new.shape) > observed] = np.nan
    new[0] = np.nan
    p_values = fit.p_value(new)
    assert np.isnan(p_values[0])
    assert 0.015 < np.mean(p_values[1:] <= 0.05) < 0.08
    assert np.mean(fit.p_value(4 * new[1:] - 3 * x[:300].mean(axis=0)) <= 0.05) > 0.8


@pytest.mark.parametrize("make", [pair, decaying_pair])
def test_a_feature_with_a_handful_of_values_leans_on_the_prior(make):
    x, y = make(0, n_x=63, n_y=300)[:2]
    x, y = (rows / x.std(axis=0) * np.geomspace(1, 8, 60) for rows in (x, y))
    true_variance = x[:, 30].var()
    x[:, 30] = np.r_[0.01, -0.01, 0.02, np.full(60, np.nan)]
    for background in (y, None):
        covariance = pss.estimate_covariance(x, background, method="adaptive", missing="estimate")
        assert covariance.diagonal()[30] > 0.1 * true_variance


@pytest.mark.parametrize("spread", [1, 1.5, 2, 3])
def test_a_background_in_other_units_does_no_harm(spread):
    rows, y, _ = decaying_pair(0, p=150, n_x=340, n_y=200)
    y = y * np.exp(spread * np.random.default_rng(0).standard_normal(150))
    alone, helped = (pss.estimate_covariance(rows[:40], other, method="adaptive") for other in (None, y))
    cost = np.mean(alone.log_prob(rows[40:]) - helped.log_prob(rows[40:])) / 150
    assert cost < 0.01


@pytest.mark.parametrize("missing_in", ["another row", "a duplicate"])
def test_a_missing_value_does_not_hide_duplicates(missing_in):
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((24, 40)), rng.standard_normal((60, 40))
    x[0, :8] += 8
    x = np.vstack([x, *[x[:1]] * 4])
    x[[5] if missing_in == "another row" else [24, 25, 26], [7, 9, 11]] = np.nan
    assert pss.stability(x, y, components=1, top=8, reps=6, method="adaptive", missing="estimate").agreement[0] < 0.3


def test_an_absent_row_may_hold_anything():
    padded, weights = np.vstack([X, np.full(50, 1e36)]), np.arange(45) < 44
    reports = pss.stability(padded, Y, reps=2, weights=weights), pss.stability(X, Y, reps=2)
    close(*(report.agreement for report in reports), 1e-6)


def test_halves_that_fail_count_for_nothing():
    with pytest.warns(UserWarning, match="4 of the 4 halves could not be fitted|at or under the bulk edge"):
        report = pss.stability(X, Y, reps=2, method="adaptive", ranks=(30, 3))
    assert not report.agreement.any()
    assert not report.frequencies.any()


def test_the_halves_keep_the_weights_of_their_rows():
    weights, rng = np.random.default_rng(0).uniform(0.3, 1, 44), np.random.default_rng(7)
    report = pss.stability(X, Y, "distinct", 1, reps=1, seed=7, weights=weights)
    own, theirs = (rng.permuted(np.arange(len(rows))[None], axis=1)[0] < len(rows) // 2 for rows in (X, Y))
    first, second = (
        pss.fit(X, Y, weights=(weights * (own ^ flip), theirs ^ flip)).distinct_basis[:, 0] for flip in (False, True)
    )
    close(report.agreement, [abs(first @ second)], 1e-6)


def test_no_component_of_a_half_is_matched_twice():
    """Both directions of all rows are nearest to the half's first. The second must take what is left."""
    half = np.array([[0.8, 0.6, 0.0], [0.0, 0.0, 1.0]]).T
    close(pss._inference.stability._match_components(half[None], np.eye(3)[:, :2])[0], half)
