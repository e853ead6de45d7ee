"""Results in the units and the containers that their names promise."""

import numpy as np
import pytest

import pss
from tests.backends import Extra, close
from tests.data import decaying_pair, pair

pd = Extra("pandas")
X, Y = pair(4)
NAMES = [f"f{i}" for i in range(60)]


@pytest.mark.parametrize("onto", ["shared", "distinct", "contrast"])
def test_variances_are_those_of_the_two_estimates(backend, method, onto):
    plain = pss.fit(X, Y, method=method)
    loadings = plain.loadings(onto, 1)
    found = pss.fit(backend.array(X), backend.array(Y), method=method).variances(onto, 1)
    for variances, covariance in zip(found, (plain.covariance, plain.background_covariance), strict=True):
        backend.check(variances, np.diag(loadings.T @ covariance.dense() @ loadings), 30)


def test_remove_shared(backend):
    basis = pss.fit(X, Y).shared_basis
    fit = pss.fit(backend.array(X), backend.array(Y))
    backend.check(fit.remove_shared(backend.array(Y)), Y - (Y - X.mean(axis=0)) @ basis @ basis.T)


def test_remove_shared_gives_back_the_table_that_came_in():
    x = pd.DataFrame(X, [f"r{i}" for i in range(40)], NAMES)
    fit, turned = pss.fit(x, Y), x[NAMES[::-1]]
    expected = pd.DataFrame(pss.fit(X, Y).remove_shared(X), x.index, NAMES)[NAMES[::-1]]
    pd.testing.assert_frame_equal(fit.remove_shared(turned), expected)
    pd.testing.assert_series_equal(fit.remove_shared(turned.iloc[3]), expected.iloc[3])
    polars = fit.remove_shared(Extra("polars").DataFrame(turned.to_dict("list")))
    close(polars[NAMES].to_numpy(), expected[NAMES].to_numpy())
    labelled = fit.remove_shared(Extra("xarray").DataArray(turned, dims=("sample", "gene")))
    pd.testing.assert_frame_equal(
        labelled.to_pandas(), expected, check_names=False, check_index_type=False, check_column_type=False
    )
    cells = Extra("anndata").AnnData(turned, obs=pd.DataFrame({"kind": np.arange(40)}, x.index))
    corrected = fit.remove_shared(cells)
    close(corrected.X, expected.to_numpy())
    close(cells.X, turned.to_numpy(), 0)
    assert corrected.obs.equals(cells.obs)


@pytest.mark.parametrize("sets", [(X, Y), decaying_pair()[:2]], ids=["spiked", "decaying"])
def test_a_covariance_times_a_number(backend, sets):
    covariance = pss.fit(*map(backend.array, sets), method="adaptive").covariance
    expected = pss.fit(*sets, method="adaptive").covariance
    for scaled in (covariance * 252, 252 * covariance, np.float64(252) * covariance):
        backend.check(scaled.dense(), 252 * expected.dense(), 30)
        backend.check(scaled.mean, expected.mean)


@pytest.mark.parametrize("factor", [0, -1, np.nan, np.inf, True, "2", 1j, np.ones(60), None])
def test_a_factor_that_is_no_positive_number_is_refused(factor):
    with pytest.raises((ValueError, TypeError), match="positive"):
        pss.fit(X, Y).covariance * factor


def test_to_frame():
    covariance = pss.fit(pd.DataFrame(X, columns=NAMES), Y).covariance
    pd.testing.assert_frame_equal((covariance * 2).to_frame(), pd.DataFrame(2 * covariance.dense(), NAMES, NAMES))
    with pytest.raises(ValueError, match="batch"):
        pss.fit(np.stack([X, X]), Y).covariance.to_frame()


@pytest.mark.parametrize("sets", [(X, Y), decaying_pair()[:2]], ids=["spiked", "decaying"])
def test_the_odd_one_among_the_fitted_rows(sets):
    x, y = sets[0].copy(), sets[1]
    x[7] = x.mean(axis=0) + 3 * (x[7] - x.mean(axis=0))
    fit = pss.fit(x, y, method="adaptive")
    assert np.argmax(fit.anomaly_score()) == 7
    assert fit.p_value()[7] == pytest.approx(1 / 40)
    with pytest.warns(UserWarning, match="no argument"):
        fit.p_value(x[5:9])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_huge_value_gets_the_lowest_p_value(dtype):
    fit, rows = pss.fit(dtype(X), dtype(Y), method="adaptive"), dtype(X[:2] + 0.1)
    rows[0, 3] = np.finfo(dtype).max / 4
    assert fit.p_value(rows)[0] == pytest.approx(1 / 41)


def test_adaptive_spikes_are_in_the_datas_units():
    rng, scale = np.random.default_rng(0), np.where(np.arange(80) < 50, 0.02, 1.0)
    x, y = ((rng.standard_normal((n, 80)) + 3 * rng.standard_normal((n, 1)) * (scale < 1)) * scale for n in (200, 200))
    assert pss.fit(x, y, method="adaptive").target_spikes == pytest.approx([9 * 50 * 0.02**2], rel=0.3)


def test_scores_on_an_empty_subspace_name_the_contrast():
    with pytest.warns(UserWarning, match="contrast"):
        assert pss.fit(X, Y, ranks=(2, 4), shared_rank=2).transform(X).shape == (40, 0)


def test_the_papers_method_says_when_its_model_fails():
    assert "not_spiked" not in pss.fit(X, Y).cautions
    x, y, _ = decaying_pair()
    assert "Use method='adaptive'" in " ".join(pss.fit(x, y).summary().split())
