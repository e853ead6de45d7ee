"""Frames, sparse matrices, AnnData and memory maps."""

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import pss
from tests.backends import close
from tests.data import pair, peak_bytes

x, y = pair(1)
NAMES = [f"gene{i}" for i in range(60)]
SHUFFLED = [NAMES[i] for i in np.random.default_rng(0).permutation(60)]
X, Y = pd.DataFrame(x, columns=NAMES, index=[f"s{i}" for i in range(40)]), pd.DataFrame(y, columns=NAMES)[SHUFFLED]


def as_polars(frame):
    return pl.DataFrame({name: frame[name].to_numpy() for name in frame})


ROUTES = {
    "pandas": (X, Y),
    "nullable": (X.astype("Float64"), Y),
    "polars": (as_polars(X), as_polars(Y)),
    "mixed frames": (X, as_polars(Y)),
    "frame and array": (X, y),
    "csr": (sparse.csr_array(x), sparse.csr_matrix(y)),
    "csc and coo": (sparse.csc_matrix(x), sparse.coo_array(y)),
    "anndata": (anndata.AnnData(X), anndata.AnnData(sparse.csr_matrix(Y.to_numpy()), var=pd.DataFrame(index=SHUFFLED))),
    "moments of frames": (X, pss.Moments().update(Y[:70]).update(Y[70:][NAMES])),
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_gives_the_in_memory_fit(method, route):
    fit, expected = pss.fit(*ROUTES[route], method=method), pss.fit(x, y, method=method)
    close(fit.covariance.dense(), expected.covariance.dense())
    close(fit.background_covariance.dense(), expected.background_covariance.dense())
    close(np.asarray(fit.transform(ROUTES[route][0])), expected.transform(x))


def test_a_prepared_frame_is_aligned(method):
    fit, expected = pss.fit(X, pss.prepare(Y, method=method), method=method), pss.fit(x, y, method=method)
    close(fit.covariance.dense(), expected.covariance.dense())
    close(fit.background_covariance.dense(), expected.background_covariance.dense())


def test_names_reach_the_results():
    fit, plain = pss.fit(X, Y), pss.fit(x, y)
    weights = fit.covariance.min_variance_weights()
    assert list(weights.index) == list(fit.loadings("contrast").index) == list(fit.feature_names) == NAMES
    scores = fit.transform(X[SHUFFLED])
    assert (list(scores.index), list(scores.columns)) == (list(X.index), ["distinct0", "distinct1"])
    close(scores.to_numpy(), plain.transform(x))
    close((fit.covariance @ weights[SHUFFLED])[NAMES].to_numpy(), plain.covariance @ weights.to_numpy())
    assert fit.top_features(n=1)[0][0] == NAMES[np.abs(plain.distinct_basis[:, 0]).argmax()]
    assert pss.fit(*ROUTES["polars"]).loadings()["feature"].to_list() == NAMES


@pytest.mark.parametrize(
    ("background", "message"),
    [
        (Y.drop(columns="gene7"), "background lacks the columns 'gene7'"),
        (Y.assign(extra=1.0), "background has the columns 'extra'"),
        (Y.rename(columns={"gene1": "gene2"}), "duplicated column names: 'gene2'"),
        (Y.assign(date=pd.Timestamp("2020-01-01")), "non-numeric columns: 'date'"),
        (as_polars(Y).with_columns(kind=pl.lit("a")), "non-numeric columns: 'kind'"),
        (Y.assign(gene7=Y["gene7"].where(Y.index != 3)), "NaN at row 3, column 47 .'gene7'."),  # in its own order
        (Y.T, "transpose"),
    ],
)
def test_errors_name_the_columns(background, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pss.fit(X, background)


def test_the_notebook_table_escapes_names():
    hostile = {name: f"<b>{name}&" for name in NAMES}
    html = pss.fit(X.rename(columns=hostile), Y.rename(columns=hostile))._repr_html_()
    assert html.startswith("<table>")
    assert "&lt;b&gt;gene" in html
    assert "<b>" not in html


@pytest.mark.parametrize("shape", [(200, 100_000), (100_000, 200)])
@pytest.mark.filterwarnings("ignore:Many of the .* columns are constant")
def test_sparse_data_are_never_dense_at_once(shape):
    a, b = (sparse.random_array(shape, density=0.01, rng=seed, format="csr") for seed in (0, 1))
    assert peak_bytes(lambda: pss.fit(a, b, ranks=(3, 3)).transform(a)) < 0.4 * 8 * shape[0] * shape[1]


@pytest.mark.parametrize("sizes", [{"p": 100_000, "n_x": 150, "strength": 500}, {"p": 150, "n_x": 100_000}], ids=str)
def test_memory_maps_are_read_in_blocks(tmp_path, sizes):
    a, b = pair(1, **sizes)
    np.save(tmp_path / "target.npy", a + 50)
    mapped = np.load(tmp_path / "target.npy", mmap_mode="r")
    assert peak_bytes(lambda: pss.fit(mapped, b)) < 0.4 * a.nbytes
    close(pss.fit(mapped, b).covariance.diagonal(), pss.fit(a, b).covariance.diagonal())


def test_named_weights_multiply_from_either_side_in_any_order():
    covariance = pss.fit(X, Y).covariance
    weights = pd.Series(x[0], index=NAMES)[SHUFFLED]
    expected = x[0] @ covariance.dense() @ x[0]
    assert [weights @ covariance @ weights, weights @ (covariance @ weights)] == pytest.approx([expected] * 2)
    with pytest.raises(ValueError, match="gene0"):
        weights.drop("gene0") @ covariance


def test_two_levels_of_names_survive_a_fit_and_a_file(tmp_path):
    columns = pd.MultiIndex.from_product([["a", "b"], range(30)], names=["arm", "gene"])
    pss.save(pss.fit(pd.DataFrame(x, columns=columns), y), tmp_path / "fit.npz")
    fit = pss.load(tmp_path / "fit.npz")
    for axis in (fit.loadings().index, fit.covariance.whiten(pd.DataFrame(x, columns=columns)).columns):
        pd.testing.assert_index_equal(axis, columns)


def test_series_of_weights_and_groups_follow_their_index():
    values = pd.Series(np.arange(40) // 4 + 1, index=X.index)
    forms = values.to_numpy(), values[::-1], pd.Index(values), pl.Series(values.to_numpy())
    expected, *others = (pss.fit(X, Y, method="adaptive", weights=given, groups=given) for given in forms)
    for fit in others:
        close(fit.covariance.dense(), expected.covariance.dense())
    with pytest.raises(ValueError, match="index does not match"):
        pss.fit(X, Y, weights=values.rename(lambda name: name + "x"))


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(x).reset_index(),
        pd.DataFrame(x).sample(frac=1, random_state=0).reset_index(),
        X.assign(day=20200101.0 + 3 * np.arange(40)),
        X.assign(patient_id=np.random.default_rng(0).permutation(999)[:40]),
        as_polars(X).with_row_index(),
        np.column_stack([np.arange(40), x]),
    ],
)
def test_row_numbers_among_the_features_are_announced(table):
    with pytest.warns(UserWarning, match="looks like row numbers") as caught:
        pss.Moments().update(table)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="target has the column"):
        pss.fit(table, method="adaptive")
