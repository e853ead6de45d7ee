"""The same rows give the same answer, however they are held, ordered or labelled, in memory that suits their size."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pss
from tests.backends import Extra, close, torch
from tests.data import decaying_pair, pair, peak_bytes

pytestmark = pytest.mark.filterwarnings("ignore::pss.FitWarning")
pd, xr = Extra("pandas"), Extra("xarray")
kinds = pytest.mark.parametrize("kind", ["paper", "adaptive", "adaptive with groups"])


@st.composite
def problems(draw):
    """A target, a background, new rows and groups. Some have copies of rows, or a constant column."""
    seed, n_x = draw(st.integers(0, 10_000)), draw(st.integers(24, 60))
    make = draw(st.sampled_from([pair, decaying_pair]))
    x, y = make(seed, p=draw(st.sampled_from([12, 45, 80])), n_x=n_x + 8, n_y=draw(st.sampled_from([30, 100])))[:2]
    if draw(st.booleans()):
        x[:3] = x[3:6]
    if draw(st.booleans()):
        x[:n_x, 1] = 2
    rng = np.random.default_rng(seed)
    return x[:n_x], y, x[n_x:], rng.integers(0, draw(st.sampled_from([7, 20])), n_x), rng


def fit(kind, x, y, groups, **options):
    return pss.fit(x, y, method=kind.split()[0], groups=groups if "groups" in kind else None, **options)


def assert_same(found, expected, new, columns=slice(None)):
    np.testing.assert_allclose(found.covariance.log_prob(new[:, columns]), expected.covariance.log_prob(new), rtol=1e-6)
    assert (found.target_rank, found.shared_rank) == (expected.target_rank, expected.shared_rank)
    assert set(found.cautions) == set(expected.cautions)
    if found.method == "adaptive":
        np.testing.assert_allclose(found.anomaly_score(new[:, columns]), expected.anomaly_score(new), rtol=1e-6)
        close(found.p_value(new[:, columns]), expected.p_value(new))


@kinds
@given(problems())
def test_a_row_of_weight_0_is_absent_alone_and_in_a_batch(kind, problem):
    x, y, new, groups, rng = problem
    own, theirs = rng.random(len(x)) < 0.8, rng.random(len(y)) < 0.8
    sliced = fit(kind, x[own], y[theirs], groups[own])
    assert_same(fit(kind, np.where(own[:, None], x, np.nan), y, groups, weights=(own, theirs)), sliced, new)
    assert_same(fit(kind, x, y, groups, weights=(np.stack([own | True, own]), theirs))[1], sliced, new)


@kinds
@given(problems())
def test_the_order_of_rows_columns_and_groups_does_not_matter(kind, problem):
    x, y, new, groups, rng = problem
    rows, columns = rng.permutation(len(x)), rng.permutation(x.shape[1])
    shuffled = fit(kind, x[rows][:, columns], rng.permutation(y)[:, columns], (50 - groups)[rows])
    assert_same(shuffled, fit(kind, x, y, groups), new, columns)


@pytest.mark.parametrize("seed", range(8))
def test_rounding_under_a_steep_background_does_not_pass_for_a_direction_of_the_target(seed):
    """More strong factors than the target has rows, over hardly any noise. Reordering changes only the rounding."""
    rng = np.random.default_rng(seed)
    loadings = rng.standard_normal((40, 80)) * np.geomspace(1, 0.1, 40)[:, None]
    x, y, new = (rng.standard_normal((n, 40)) @ loadings + 1e-4 * rng.standard_normal((n, 80)) for n in (30, 200, 20))
    columns = rng.permutation(80)
    expected = pss.estimate_covariance(x, y, method="adaptive")
    found = pss.estimate_covariance(x[:, columns], y[:, columns], method="adaptive")
    np.testing.assert_allclose(found.mahalanobis(new[:, columns]), expected.mahalanobis(new), rtol=1e-4)


@pytest.mark.parametrize("kind", ["paper", "adaptive"])
@given(problems())
def test_streams_and_prepared_backgrounds_give_the_fit_of_their_rows(kind, problem):
    x, y, new, _, _ = problem
    own, theirs = (pss.Moments.from_batches(np.array_split(rows, 3)) for rows in (x, y))
    assert_same(fit(kind, own, pss.prepare(theirs, method=kind), None), fit(kind, x, y, None), new)


@given(problems())
def test_the_other_entry_points_ignore_the_order_too(problem):
    x, y, new, _, rng = problem
    rows, others = rng.permutation(len(x)), rng.permutation(y)
    assert pss.estimate_rank(x[rows]).rank == pss.estimate_rank(x).rank
    found, expected = (pss.estimate_covariance(*sets, method="adaptive") for sets in ((x[rows], others), (x, y)))
    np.testing.assert_allclose(found.log_prob(new), expected.log_prob(new), rtol=1e-6)
    close(pss.permutation_test(x[rows], others, 2, 19).ratios, pss.permutation_test(x, y, 2, 19).ratios, 1e-6)


@pytest.mark.parametrize("copies", [9, 11, 40])
def test_duplicates_count_once_in_a_table_of_any_length(copies):
    rows = decaying_pair(0, p=70, n_x=400)[0]
    x, new = rows[:100], rows[100:]
    found = pss.fit(np.tile(x, (copies, 1)), method="adaptive")
    close(found.covariance.mahalanobis(new), pss.fit(x, method="adaptive").covariance.mahalanobis(new), 0.1)
    assert np.mean(found.p_value(new) <= 0.05) < 0.12


def test_a_long_stream_with_duplicates_says_so():
    stream = pss.Moments.from_batches([decaying_pair(0, p=70, n_x=100)[0]] * 30)
    assert "repeated_rows" in pss.fit(stream, method="adaptive").cautions


X, Y = pair(1)


def test_a_masked_weight_is_0():
    weights = np.ma.masked_array(np.ones(40), np.arange(40) >= 30)
    close(pss.fit(X, Y, weights=weights).covariance.dense(), pss.fit(X[:30], Y).covariance.dense())


def test_members_are_matched_by_their_labels():
    def labelled(values, names, dims=("row", "feature")):
        return xr.DataArray(np.stack(values), {"site": list(names)}, ("site", *dims))

    other = pair(2)[1]
    targets, weights = labelled([X, X], "ab"), labelled([np.arange(40) < 30, np.ones(40)], "ba", ["row"])
    found = pss.fit(targets, labelled([other, Y], "ba"), weights=weights).covariance
    close(found[0].dense(), pss.fit(X, Y).covariance.dense())
    close(found[1].dense(), pss.fit(X[:30], other).covariance.dense())


def test_a_column_that_a_torch_csr_matrix_stores_twice_is_summed():
    halves = torch.tensor(np.hstack([X, X]) / 2).ravel()
    starts, columns = torch.arange(41) * 120, torch.arange(60).repeat(80)
    with Extra("warnings").catch_warnings(action="ignore"):  # sparse tensors are in beta
        twice = torch.sparse_csr_tensor(starts, columns, halves, (40, 60), check_invariants=False)
        found = pss.fit(twice, method="adaptive")
    close(found.covariance.dense(), pss.fit(X, method="adaptive").covariance.dense(), 1e-6)


def test_scoring_takes_the_memory_of_the_rows():
    rng = np.random.default_rng(0)
    fitted, rows = pss.fit(rng.standard_normal((1000, 10)), method="adaptive"), rng.standard_normal((30_000, 10))
    assert peak_bytes(lambda: fitted.p_value(rows)) < 12 * rows.nbytes


def test_a_long_target_in_a_few_groups_takes_the_memory_of_its_rows():
    rows = decaying_pair(0, p=30, n_x=20_000)[0]
    assert peak_bytes(lambda: pss.fit(rows, method="adaptive", groups=np.arange(20_000) % 3)) < 40 * rows.nbytes


def test_memory_grows_with_the_number_of_backgrounds_and_not_with_its_square():
    x, y, _ = decaying_pair(0, p=200, n_y=1600)
    few, many = (peak_bytes(lambda k=k: pss.fit(x, np.split(y, 20)[:k], method="adaptive")) for k in (2, 20))
    assert many < 12 * few


def test_what_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match="Fit fewer members"):
        pss.fit(np.broadcast_to(X, (10**10, *X.shape)), Y)
    with pytest.raises(MemoryError, match="reps=1,000,000,000,000"):
        pss.stability(X, Y, reps=10**12)
