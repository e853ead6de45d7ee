"""Known results on the real data sets, and their raw files as a new user would read them."""

import anndata
import numpy as np
import pandas as pd
import pytest

import pss
from benchmarks import protocols
from pss._backend.arrays import to_numpy
from tests.backends import close


def adaptive(x, y):
    return pss.fit(x, y, method="adaptive").covariance.dense()


def test_the_covid_portfolio(named_backend, real_data):
    x, y, test = protocols.arrays(real_data, "sp500_covid", "target", "background", "test")
    fit = pss.fit(named_backend.array(x), named_backend.array(y))
    assert (int(fit.target_rank), int(fit.background_rank), int(fit.shared_rank)) == (12, 45, 12)
    daily = test @ to_numpy(fit.covariance.min_variance_weights())
    assert 100 * 252**0.5 * daily.std(ddof=1) == pytest.approx(55.9, abs=0.1)
    assert "by chance" in fit.summary()


def test_adaptive_portfolios(real_data):
    x, y, test = protocols.arrays(real_data, "sp500_covid", "target", "background", "test")
    assert protocols.risk(adaptive(x, y), x, test) < 55.9
    risks = [protocols.risk(adaptive(x, y), x, test) for x, y, test in protocols.stock_windows(real_data)]
    assert len(risks) == 45
    assert np.mean(risks) <= 8.95


def test_glioma_likelihood(real_data):
    x, y, test = protocols.held_out(real_data, "lgg_gtex")
    paper = protocols.negative_log_likelihood(pss.fit(x, y).covariance.dense(), x, test)
    assert paper == pytest.approx(1.607, abs=0.002)
    assert protocols.negative_log_likelihood(adaptive(x, y), x, test) <= 1.52


def test_mice_separation(method, real_data):
    x, y, labels = protocols.arrays(real_data, "mice_protein", "target", "background", "labels")
    x, y = protocols.standardised(x), protocols.standardised(y)
    assert protocols.separation(pss.fit(x, y, method=method).transform(x, "contrast", 2), labels) >= 0.9


def test_raw_prices(real_data):
    prices = pd.read_csv(real_data / "sp500_prices_wide_uncleaned.csv")
    with pytest.raises(TypeError, match=r"'Date'.*index_col"):
        pss.fit(prices[-61:], prices[:-61])
    prices = prices.set_index("Date")
    with pytest.raises(ValueError, match=r"2018-05-31.*'CARR'.*dropna"):
        pss.fit(prices[-61:], prices[:-61])


def test_raw_genes_in_rows(real_data):
    files = [real_data / f"{name}_genes_by_samples.tsv" for name in ("lgg", "gtex_brain")]
    with pytest.raises(TypeError, match="wrong separator"):
        pss.fit(*map(pd.read_csv, files))
    x, y = (pd.read_csv(file, sep="\t", index_col=0) for file in files)
    with pytest.raises(ValueError, match="transpose"):
        pss.fit(x, y)
    close(pss.fit(x.T, y.T).cosines, pss.fit(x.to_numpy().T, y.loc[x.index].to_numpy().T).cosines)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::PendingDeprecationWarning")
def test_raw_anndata(method, real_data):
    cells = anndata.read_h5ad(real_data / "10x_pbmc68k_reduced.h5ad")
    chosen = (cells.obs["bulk_labels"] == "Dendritic").to_numpy()
    with pytest.raises(TypeError, match="to_adata"):
        pss.fit(cells.raw, cells.raw)
    for data in (cells, cells.raw.to_adata()):
        fit = pss.fit(data[chosen], data[~chosen], method=method)
        assert fit.top_features(n=1)[0][0] in data.var_names
        assert fit.transform(data, components=2).index.equals(data.obs_names)
