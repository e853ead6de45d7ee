"""The whole adaptive method against its literal, dense transcription."""

import functools
import warnings

import numpy as np
import pytest

import pss
from pss.simulate import draw, paper_design
from tests.backends import close
from tests.data import decaying_pair, pair
from tests.methods.adaptive import oracle as adaptive_oracle


def designed(name, p, seed, **changes):
    target, background, _ = draw(paper_design(name, p, **changes), seed=seed)
    return target, [background]


def decaying(seed, **sizes):
    target, background, _ = decaying_pair(seed, **sizes)
    return target, [background]


def awkward(seed):
    """A steady small column, a rare one, near copies, and a dominant factor."""
    rng = np.random.default_rng(seed)
    x, (y,) = decaying(seed, n_x=44)
    for rows in (x, y):
        rows += 3 * rng.standard_normal((len(rows), 1))
        rows[:, 1] = rng.exponential(1, len(rows)) * (np.arange(len(rows)) % 9 == 0)
        rows[:, 2:5] = rows[:, 5:6] + 0.01 * rng.standard_normal((len(rows), 3))
    x[:, 0] = 1e-3 * rng.standard_normal(len(x))
    return x, [y]


def with_distinct_spikes(seed, **sizes):
    rng, (x, ys) = np.random.default_rng(seed), decaying(seed, **sizes)
    return x + rng.standard_normal((len(x), 2)) * [1, 4] @ rng.standard_normal((2, x.shape[1])) * x.std(axis=0), ys


def uneven_noise(seed):
    rng = np.random.default_rng(seed)
    x, y = pair(seed, p=70, n_x=75, n_y=120, distinct=(3, 3))
    scales = np.exp(0.3 * rng.standard_normal(70))
    return x * scales**0.7 * np.exp(0.2 * rng.standard_normal(70)), [y * scales]


def in_other_units(seed, spread):
    x, (y,) = decaying(seed)
    return x, [y * np.exp(spread * np.random.default_rng(seed).standard_normal(x.shape[1]))]


CASES = {
    "spiked": lambda seed: (pair(seed)[0], [pair(seed)[1]]),
    "weak spikes": lambda seed: designed("mixed", 120, seed),
    "equal spikes": lambda seed: designed("model_4", 100, seed),
    "heavy tails": lambda seed: designed("top", 80, seed, n_target=60, student_t=6),
    "heavy tails, tall": lambda seed: designed("top", 40, seed, n_target=90, student_t=4),
    "heavy tails in groups": lambda seed: (
        *designed("top", 80, seed, n_target=50, student_t=6),
        [row // 2 for row in range(50)],
    ),
    "uneven noise": uneven_noise,
    "decaying": decaying,
    "decaying and wide": lambda seed: decaying(seed, p=110, n_x=23, n_y=50),
    "decaying and tall": lambda seed: decaying(seed, p=75, n_x=130, n_y=110),
    "distinct spikes": with_distinct_spikes,
    "distinct spikes, tall": lambda seed: with_distinct_spikes(seed, p=75, n_x=130, n_y=110),
    "distinct spikes in groups": lambda seed: (*with_distinct_spikes(seed), [row % 5 for row in range(40)]),
    "fewer groups than folds": lambda seed: (*with_distinct_spikes(seed), [row % 4 for row in range(40)]),
    "few rows": lambda seed: decaying(seed, p=30, n_x=8 + seed),
    "awkward": awkward,
    "many spikes": lambda seed: designed(
        "top", 90, seed, n_target=80, target_spikes=np.geomspace(90, 20, 20), student_t=5
    ),
    "no background": lambda seed: (decaying(seed)[0], []),
    "two backgrounds": lambda seed: (decaying(seed)[0], [decaying(seed)[1][0][:40], decaying(seed + 9)[1][0][:30]]),
    "a useless background": lambda seed: (
        decaying(seed)[0],
        [decaying(seed)[1][0][:, ::-1].copy(), *decaying(seed)[1]],
    ),
    "a background in other units": lambda seed: in_other_units(seed, spread=0.8 + 0.25 * seed),
    "groups": lambda seed: (*decaying(seed), [int(row**0.6) for row in range(40)]),
}
SEEDS = range(4)


@functools.cache
def expected(case, seed):
    return adaptive_oracle.fit(*CASES[case](seed))


def assert_agrees(case, seed, convert=np.asarray, tolerance=1e-6):
    (x, ys, *groups), oracle = CASES[case](seed), expected(case, seed)
    fit = pss.fit(convert(x), [*map(convert, ys)] or None, method="adaptive", groups=next(iter(groups), None))
    close(fit.blend, np.array(oracle.blend, float), 10 * tolerance)
    close(fit.covariance.dense(), oracle.covariance, tolerance)
    close(fit.covariance.logdet() / x.shape[1], np.linalg.slogdet(oracle.covariance)[1] / x.shape[1], 10 * tolerance)
    close(fit.target_noise, oracle.target.noise, tolerance)
    assert ("heavy tails" in fit.summary()) == any(data.is_rescaled for data in (oracle.target, *oracle.backgrounds))
    assert int(fit.target_rank) == oracle.target_rank
    rows = (x[:20] + x[::-1][:20] - 2 * x.mean(axis=0)) * np.linspace(0.6, 2.5, len(x[:20]))[:, None] + x.mean(axis=0)
    rows += 0.3 * np.random.default_rng(0).standard_normal(rows.shape) * np.sqrt(oracle.target.residuals)
    close(fit.anomaly_score(convert(rows)), oracle.anomaly_score(rows), tolerance)
    close(fit.p_value(convert(rows)), oracle.p_value(rows), tolerance)
    close(fit.anomaly_score(), oracle.own_scores, tolerance)
    for i, (rank, cosines, bars) in enumerate(oracle.shared):
        assert (int(fit.background_rank[i]), int(fit.shared_ranks[i])) == (oracle.backgrounds[i].rank, rank)
        close(fit.cosines[i][: len(cosines)], cosines, tolerance)
        assert np.sum(cosines >= float(fit.cutoff[i])) == rank
        if np.sum(cosines >= bars[max(rank - 1, 0)]) == rank:
            close(fit.cutoff[i], bars[max(rank - 1, 0)], 10 * tolerance)
        close(fit.background_covariance[i].dense(), oracle.background_covariances[i], tolerance)
        close(fit._gain, np.array(oracle.gain), 10 * tolerance)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("case", CASES)
def test_every_result(case, seed):
    assert_agrees(case, seed)


@pytest.mark.parametrize("case", [pytest.param("heavy tails", marks=pytest.mark.thorough_on_jax), "decaying"])
def test_every_backend(backend, case):
    assert_agrees(case, 0, backend.array, max(1e-6, 10 * backend.tolerance))


@pytest.mark.parametrize("with_background", [True, False])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["absent", "uneven", "copies", "constant", "absent uneven copies constant"])
def test_weights_duplicates_and_constant_columns(kind, seed, with_background):
    rng, (x, ys) = np.random.default_rng(seed), decaying(seed, p=90, n_x=80)
    if "copies" in kind:
        x = np.vstack([x, x[:9], x[:3]])
    if "constant" in kind:
        x[:, [2, 11, 12]] = [0, 3, -1]
    weights = rng.uniform(0.2, 1, len(x)) if "uneven" in kind else np.ones(len(x))
    if "absent" in kind:
        weights[rng.choice(len(x), 11, replace=False)] = 0
    ys = ys * with_background
    oracle = adaptive_oracle.decaying_covariance(x, ys, weights)
    with warnings.catch_warnings(action="ignore"):  # of the constant columns
        fit = pss.fit(x, ys or None, method="adaptive", weights=weights)
    close(fit.blend, np.array(oracle.weights, float), 1e-5)
    close(fit.covariance.dense(), oracle.covariance, 1e-6)


def test_the_cases_reach_every_branch():
    results = [expected(case, seed) for case in CASES for seed in SEEDS]
    assert {result.is_spiked for result in results} == {True, False}
    assert any(0 < result.blend[2] < 0.25 for result in results if result.is_spiked)
    assert any(0.1 < result.blend[1] < 0.9 for result in results if not result.is_spiked)
    assert any(result.target_rank > result.target.rank for result in results)
    assert {(result.target.is_rescaled, result.is_spiked) for result in results} >= {(True, True), (True, False)}
