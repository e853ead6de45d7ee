"""`pss.permutation_test`, against a dense transcription and against its own null hypothesis."""

import numpy as np
import pytest
from scipy import linalg, sparse

import pss
from tests.backends import Extra, close
from tests.data import orthonormal, pair, peak_bytes, spiked

X, Y = pair(3, p=50, n_x=24, n_y=45)


def dense_test(x, y, reps, seed, groups=None):
    both, k = np.vstack([x, y]), min(30, min(len(x), len(y)) // 3)
    scores = np.linalg.svd((both - both.mean(axis=0)) / both.std(axis=0), full_matrices=False)[0][:, :k]
    groups = np.arange(len(both)) if groups is None else groups

    def ratios(chosen):
        return linalg.eigvalsh(np.cov(scores[chosen].T), np.cov(scores[~chosen].T))[::-1]

    shuffles = np.random.default_rng(seed).permuted(np.tile(np.arange(groups[-1] + 1), (reps, 1)), axis=1)
    null = np.array([ratios(order[groups] <= groups[len(x) - 1])[0] for order in shuffles])
    observed = ratios(np.arange(len(both)) < len(x))[:5]
    return observed, (1 + np.sum(null >= observed[:, None], axis=1)) / (1 + reps), null


def test_every_backend_against_the_dense_test(backend):
    test = pss.permutation_test(backend.array(X), backend.array(Y), reps=49, seed=4)
    for found, expected in zip((test.ratios, test.p_values, test.null), dense_test(X, Y, 49, 4), strict=True):
        backend.check(found, expected, 30)


@pytest.mark.parametrize("sets", [(X, Y), (Y, X)])
def test_whole_groups_are_shuffled(sets):
    own, theirs = (np.arange(len(rows)) // 3 for rows in sets)
    test = pss.permutation_test(*sets, reps=49, groups=(own, [f"g{label:02}" for label in theirs]))
    close(test.null, dense_test(*sets, 49, 0, np.r_[own, theirs + own[-1] + 1])[2], 1e-6)


def replicated(rng, sizes, shift=0.0):
    """Groups of near copies, and their labels."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    subjects = rng.standard_normal((len(sizes), 12)) * np.r_[1 + shift, np.ones(11)]
    return subjects[labels] + 0.3 * rng.standard_normal((len(labels), 12)), labels


@pytest.mark.parametrize(
    ("own", "theirs"), [([5] * 12, [1] * 40), ([3] * 14, [2] * 20), ([1, 2, 6] * 5, [1, 1, 4, 9] * 5)], ids=str
)
def test_the_size_holds_for_groups_of_unequal_size(own, theirs):
    rejected = []
    for seed in range(250):
        rng = np.random.default_rng(seed)
        (x, own_labels), (y, their_labels) = replicated(rng, own), replicated(rng, theirs)
        rejected.append(pss.permutation_test(x, y, 1, 39, (own_labels, their_labels), seed).p_values[0] <= 0.05)
    assert 0.02 <= np.mean(rejected) <= 0.08


def test_groups_of_unequal_size_keep_their_power_and_their_rows():
    rng = np.random.default_rng(0)
    (x, own), (y, theirs) = replicated(rng, [1, 6] * 12), replicated(rng, [1, 6] * 15)
    x += 3 * rng.standard_normal((len(x), 1))
    # Cutting every group to one row would leave 24 of the target's, which allow 8 components.
    test = pss.permutation_test(x, y, components=12, reps=99, groups=(own, theirs))
    assert test.p_values[0] == 0.01
    assert test.ratios[-1] > 0


def test_duplicates_count_once():
    twice = pss.permutation_test(np.vstack([X, X]), np.vstack([Y, Y[:9]]), reps=49)
    close(twice.ratios, pss.permutation_test(X, Y, reps=49).ratios)


def test_containers_and_chunks_change_nothing(monkeypatch):
    expected = pss.permutation_test(X, Y, reps=49).null
    frame = Extra("pandas").DataFrame
    close(pss.permutation_test(sparse.csr_array(X), sparse.csc_array(Y), reps=49).null, expected)
    close(pss.permutation_test(frame(X), frame(Y).iloc[:, ::-1], reps=49).null, expected)
    close(pss.permutation_test(*map(Extra("anndata").AnnData, (X, Y)), reps=49).null, expected)
    monkeypatch.setattr("pss._inference.permutation.block_entries", lambda like: 3000)
    close(pss.permutation_test(X, Y, reps=49).null, expected)


@pytest.mark.filterwarnings("ignore:Row .* is an outlier")
def test_the_size_holds_for_heavy_tails_and_for_replicates():
    rejected = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        rows = rng.standard_normal((36, 15)) / np.sqrt(rng.chisquare(3, (36, 1)))
        twice, labels = rows.repeat(2, axis=0) + 0.1 * rng.standard_normal((72, 15)), np.arange(72) // 2
        calls = [(rows[:12], rows[12:], None), (twice[:24], twice[24:], (labels[:24], labels[24:]))]
        rejected.append([pss.permutation_test(x, y, 1, 39, groups, seed).p_values[0] <= 0.05 for x, y, groups in calls])
    assert np.mean(rejected, axis=0) == pytest.approx([0.05, 0.05], abs=0.03)


@pytest.mark.parametrize("planted", [1, 2, 3])
def test_planted_spikes_are_counted(planted):
    rng = np.random.default_rng(planted)
    basis, spikes = orthonormal(rng, 200, 2 + planted), np.r_[40, 25, np.full(planted, 20)]
    test = pss.permutation_test(spiked(rng, 50, basis, spikes), spiked(rng, 200, basis[:, :2], spikes[:2]), reps=99)
    assert np.sum(test.p_values <= 0.05) == planted
    assert f"{planted} direction" in repr(test)


def test_wide_data_make_no_square_matrix():
    x, y = np.random.default_rng(0).standard_normal((2, 20, 4000))
    assert peak_bytes(lambda: pss.permutation_test(x, y, reps=99)) < 4000**2


def test_too_few_groups_or_shuffles_are_named():
    with pytest.warns(UserWarning, match="too few groups"):
        pss.permutation_test(X, Y, reps=99, groups=(np.arange(24) % 2, np.arange(45) % 3), components=2)
    with pytest.warns(UserWarning, match="reps=9 is too few"):
        pss.permutation_test(X, Y, reps=9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"background": pss.prepare(Y)}, "no rows"),
        ({"background": pss.Moments.from_batches([Y])}, "no rows"),
        ({"background": None}, "no rows"),
        ({"target": np.stack([X, X])}, "batch"),
        ({"target": np.where(np.eye(24, 50, 3), np.nan, X)}, "target.*row 0.*column 3"),
        ({"target": 0 * X, "background": 0 * Y}, "constant"),
        ({"background": Y[:, :9]}, "columns|features"),
        ({"components": 9}, "allow 8"),
        ({"reps": 0}, "reps"),
        ({"groups": np.arange(24)}, "must be a pair"),
        ({"groups": (np.arange(23), None)}, "groups"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pss.permutation_test(**{"target": X, "background": Y} | change)


@pytest.mark.filterwarnings("ignore:groups has too few groups")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_shuffle_that_repeats_the_observed_sets_counts_as_a_tie(dtype):
    """Two groups in each set can be divided in six ways, so a sixth of the shuffles are the observed sets."""
    x, y = (np.asarray(rows, dtype) for rows in (X * np.r_[np.full(10, 9), np.ones(40)], Y[:24]))
    test = pss.permutation_test(x, y, 1, 599, groups=(np.arange(24) // 12,) * 2)
    ties = np.isclose(test.null, test.ratios[0], rtol=1e-4)
    assert ties.mean() == pytest.approx(1 / 6, abs=0.05)
    assert test.p_values[0] == pytest.approx((1 + np.sum(ties | (test.null > test.ratios[0]))) / 600)
