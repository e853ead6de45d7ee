"""Known results on the real data sets, and their raw files as a new user would read them."""

import numpy as np
import pandas as pd
import pytest

import pss
from benchmarks import problems, protocols
from pss._backend.arrays import to_numpy
from tests.backends import Extra, close


def adaptive(x, y):
    return pss.fit(x, y, method="adaptive").covariance.dense()


@pytest.mark.thorough_on_jax
def test_the_covid_portfolio(named_backend, real_data):
    x, y, test = protocols.arrays(real_data, "sp500_covid", "target", "background", "test")
    fit = pss.fit(named_backend.array(x), named_backend.array(y))
    assert (int(fit.target_rank), int(fit.background_rank), int(fit.shared_rank)) == (12, 45, 12)
    daily = test @ to_numpy(fit.covariance.min_variance_weights())
    assert 100 * 252**0.5 * daily.std(ddof=1) == pytest.approx(55.9, abs=0.1)


def test_adaptive_portfolios(real_data):
    risks = [protocols.risk(adaptive(x, y), x, test) for x, y, test in protocols.stock_windows(real_data)]
    assert len(risks) == 45
    assert np.mean(risks) <= 1.01 * 8.83  # that of cross-validated shrinkage, from which the standard error is 1.4%


def test_glioma_likelihood(real_data):
    x, y, test = protocols.held_out(real_data, "lgg_gtex")
    paper = protocols.negative_log_likelihood(pss.fit(x, y).covariance.dense(), x, test)
    assert paper == pytest.approx(1.607, abs=0.002)
    assert protocols.negative_log_likelihood(adaptive(x, y), x, test) <= 1.52


@pytest.mark.filterwarnings("ignore:.*Pass groups=")  # each mouse has 15 rows
def test_mice_separation(method, real_data):
    x, y, labels = protocols.arrays(real_data, "mice_protein", "target", "background", "labels")
    x, y = protocols.standardised(x), protocols.standardised(y)
    assert protocols.separation(pss.fit(x, y, method=method).transform(x, "contrast", 2), labels) >= 0.9


def test_raw_prices(real_data):
    prices = pd.read_csv(real_data / "sp500_prices_wide_uncleaned.csv")
    with pytest.raises(TypeError, match=r"'Date'.*index_col"):
        pss.fit(prices[-61:], prices[:-61])
    prices = prices.set_index("Date")
    with pytest.raises(ValueError, match=r"2020-01-03.*'CARR'.*missing='estimate'"):
        pss.fit(prices[-61:], prices[:-61])
    returns = np.log(prices).diff()[1:]
    fit = pss.fit(returns[-61:], returns[:-61], method="adaptive", missing="estimate")
    weights = fit.covariance.min_variance_weights()
    assert weights.index.equals(prices.columns)
    assert weights.abs().max() < 0.15


def test_raw_mice(real_data):
    mice = pd.read_csv(real_data / "Data_Cortex_Nuclear.csv", index_col=0)
    target, background = (mice[mice["class"].isin(names)] for names in (["c-SC-s", "t-SC-s"], ["c-CS-s"]))
    x, y = target.select_dtypes("number"), background.select_dtypes("number")
    fit = pss.fit(x, y, method="adaptive", missing="estimate", groups=[name.split("_")[0] for name in x.index])
    assert protocols.separation(fit.transform(x, "contrast", 2).to_numpy(), target["Genotype"]) >= 0.8


@pytest.mark.filterwarnings("ignore::pss.FitWarning")
def test_the_real_problems_seldom_raise_a_warning_and_distances_are_near_p(real_data):
    distances, warned = [], set()
    for name, problem in problems.problems(real_data).items():
        x, y, held, groups = problems.splits(problem, 100, repeats=1, windows=2)[-1]
        fit = pss.fit(x, y, method="adaptive", groups=groups)
        distances.append(np.mean(fit.covariance.mahalanobis(held)) / x.shape[1])
        warned |= {name for notice in fit.cautions if notice.grave}
    assert warned <= {"gas"}  # which has outlying values
    assert len(distances) == 15
    assert sum(0.7 < distance < 1.4 for distance in distances) >= 12


def test_the_joint_span_is_not_chosen_for_heavy_tailed_rows_with_missing_values(real_data):
    x, y, held, _ = problems.splits(problems.problems(real_data)["gas"], 100)[1]
    rng = np.random.default_rng(0)
    gapped = (np.where(rng.random(rows.shape) < 0.1, np.nan, rows) for rows in (x, y))
    with pytest.warns(pss.FitWarning, match="an outlier at|more similar"):
        fit = pss.fit(*gapped, method="adaptive", missing="estimate")
    assert fit.blend[0] == 0
    assert np.mean(fit.covariance.mahalanobis(held)) < 5 * x.shape[1]


def test_raw_genes_in_rows(real_data):
    files = [real_data / f"{name}_genes_by_samples.tsv" for name in ("lgg", "gtex_brain")]
    with pytest.raises(TypeError, match="wrong separator"):
        pss.fit(*map(pd.read_csv, files))
    x, y = (pd.read_csv(file, sep="\t", index_col=0) for file in files)
    with pytest.raises(ValueError, match="transpose"):
        pss.fit(x, y)
    close(pss.fit(x.T, y.T).cosines, pss.fit(x.to_numpy().T, y.loc[x.index].to_numpy().T).cosines)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::PendingDeprecationWarning", "ignore:.*columns? ")
def test_raw_anndata(method, real_data):
    cells = Extra("anndata").read_h5ad(real_data / "10x_pbmc68k_reduced.h5ad")
    chosen = (cells.obs["bulk_labels"] == "Dendritic").to_numpy()
    with pytest.raises(TypeError, match="to_adata"):
        pss.fit(cells.raw, cells.raw)
    for data in (cells, cells.raw.to_adata()):
        fit = pss.fit(data[chosen], data[~chosen], method=method)
        assert fit.top_features(n=1)[0][0] in data.var_names
        assert fit.transform(data, components=2).index.equals(data.obs_names)
