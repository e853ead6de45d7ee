"""One table of inputs, run through every entry point. A new adapter joins `ENTRY_POINTS`, and then cannot differ."""

import warnings
from unittest import mock

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from scipy import sparse

import pss
import pss.scanpy
import pss.skfolio
import pss.sklearn
import pss.torch
from tests.backends import close
from tests.data import pair, peak_bytes

X, Y = pair(2, p=24, n_x=30, n_y=50)
NAMES = [f"f{i}" for i in range(24)]
DAYS = pd.bdate_range("2021-01-04", periods=80)


def frame(rows, columns=NAMES):
    return pd.DataFrame(rows, [f"row{i}" for i in range(len(rows))], columns)


def masked(rows):
    return np.ma.masked_equal(np.nan_to_num(rows, nan=-9.0), -9.0)


CONTAINERS = {
    "array": np.array,
    "masked": masked,
    "sparse": sparse.csr_array,
    "pandas": frame,
    "Polars": lambda rows, columns=NAMES: pl.DataFrame(rows, schema=columns, orient="row"),
    "xarray": lambda rows, columns=NAMES: xr.DataArray(frame(rows, columns), dims=("sample", "feature")),
    "AnnData": lambda rows, columns=NAMES: anndata.AnnData(frame(rows, columns)),
}
NAMED = ["pandas", "Polars", "xarray", "AnnData"]


def through_scanpy(make, x, y, **options):
    cells = anndata.AnnData(frame(np.vstack([y, x])))
    cells.obs["kind"], cells.X = ["y"] * len(y) + ["x"] * len(x), make(np.vstack([y, x]))
    with mock.patch("pss.scanpy.fit", wraps=pss.fit) as spy:
        pss.scanpy.contrast(cells, "kind", "x", n_comps=1, **options)
    return pss.fit(*spy.call_args.args, **spy.call_args.kwargs)


# Each takes a container, the target's and the background's values, and options, and returns the fit that it made.
ENTRY_POINTS = {
    "fit": lambda make, x, y, **o: pss.fit(make(x), make(y), **o),
    "prepare": lambda make, x, y, **o: pss.fit(make(x), pss.prepare(make(y), **o), **o),
    "Moments": lambda make, x, y, **o: pss.fit(*(pss.Moments.from_batches([make(z)]) for z in (x, y)), **o),
    "sklearn covariance": lambda make, x, y, **o: pss.sklearn.PSSCovariance(make(y), **o).fit(make(x)).fit_,
    "sklearn transformer": lambda make, x, y, **o: pss.sklearn.PSSTransformer(make(y), **o).fit(make(x)).fit_,
    "skfolio": lambda make, x, y, **o: (
        pss.skfolio.PSSCovariance(len(x), time_series=False, **o).fit(make(np.vstack([y, x]))).fit_
    ),
    "scanpy": through_scanpy,
}
STACKING = ("skfolio", "scanpy")  # these cut one table in two


def cases(containers):
    """An AnnData holds a matrix, and not another table."""
    return [
        (entry, name)
        for entry in ENTRY_POINTS
        for name in containers
        if entry != "scanpy" or name in ("array", "masked", "sparse")
    ]


@pytest.mark.parametrize(("entry", "container"), cases(CONTAINERS))
def test_values_and_names_survive(entry, container, method, tmp_path):
    fit = ENTRY_POINTS[entry](CONTAINERS[container], X, Y, method=method)
    expected = pss.fit(X, Y, method=method).covariance
    close(fit.covariance.dense(), expected.dense(), 1e-6)
    if container in NAMED or entry == "scanpy":
        pss.save(fit, tmp_path / "fit.npz")
        distances = pss.load(tmp_path / "fit.npz").covariance.mahalanobis(frame(X)[NAMES[::-1]])
        close(np.asarray(distances), expected.mahalanobis(X), 1e-6)


@pytest.mark.parametrize(("entry", "container"), cases(["array", "sparse", *NAMED]))
def test_an_error_names_the_place_in_the_users_own_table(entry, container):
    x = X.copy()
    x[7, 5] = np.inf
    row = 57 if entry in STACKING else 7
    with pytest.raises(ValueError, match=rf"row {row}\b.*column 5\b"):
        ENTRY_POINTS[entry](CONTAINERS[container], x, Y, method="paper")


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_a_mask_is_never_read_through(entry):
    x = X.copy()
    x[7, 5] = np.nan
    with pytest.raises((ValueError, TypeError), match=r"mask|NaN"):
        ENTRY_POINTS[entry](masked, x, Y, method="paper")


@pytest.mark.parametrize(("entry", "container"), [case for case in cases(["array", *NAMED]) if case[0] != "Moments"])
def test_missing_values_are_estimated_and_a_blank_row_is_absent(entry, container):
    x = X.copy()
    x[3, 4] = x[9] = np.nan
    options = {"method": "paper", "missing": "estimate"}
    expected = pss.fit(np.delete(x, 9, axis=0), Y, **options).covariance.dense()
    close(ENTRY_POINTS[entry](CONTAINERS[container], x, Y, **options).covariance.dense(), expected, 1e-3)


@pytest.mark.parametrize("container", NAMED)
def test_every_scorer_aligns_columns_by_name(container):
    reversed_ = CONTAINERS[container](X[:, ::-1].copy(), NAMES[::-1])
    fit, expected = pss.fit(frame(X), frame(Y)), pss.fit(X, Y).covariance.mahalanobis(X)
    scorers = [
        fit.covariance.mahalanobis,
        pss.sklearn.PSSCovariance(frame(Y)).fit(frame(X)).mahalanobis,
        pss.skfolio.PSSCovariance(30, method="paper").fit(frame(np.vstack([Y, X]))).mahalanobis,
        pss.torch.Mahalanobis(fit),
    ]
    for score in scorers:
        close(np.asarray(score(reversed_)), expected)


@pytest.mark.parametrize("estimator", [pss.sklearn.PSSCovariance, pss.sklearn.PSSTransformer])
def test_weights_and_groups_follow_their_row_labels(estimator):
    weights, groups = np.linspace(0.5, 2, 30), np.arange(30) // 3
    expected = pss.fit(X, Y, method="adaptive", weights=weights, groups=groups).covariance.dense()
    weights, groups = (pd.Series(x, frame(X).index).sample(frac=1, random_state=0) for x in (weights, groups))
    model = estimator(frame(Y), method="adaptive").fit(frame(X), weights=(weights, None), groups=groups)
    close(model.fit_.covariance.dense(), expected)


def test_a_tiny_table_takes_the_same_path_for_missing_values_and_zero_weights():
    x = X[:, :3].copy()
    expected = pss.sklearn.PSSCovariance().fit(x[1:]).covariance_
    x[0] = 999
    close(pss.sklearn.PSSCovariance().fit(x, weights=np.arange(30) > 0).covariance_, expected, 0.05)
    x[0] = np.nan
    close(pss.sklearn.PSSCovariance(missing="estimate").fit(x).covariance_, expected, 0.05)


@pytest.mark.parametrize("background", [Y, frame(Y), [Y, Y], pss.prepare(Y)])
def test_a_background_in_the_place_of_y_shows_the_right_call(background):
    with pytest.warns(UserWarning, match=r"PSSCovariance\(background\)\.fit\(X\)"):
        pss.sklearn.PSSCovariance().fit(X, background)


@pytest.mark.parametrize(
    "index", [DAYS.strftime("%Y-%m-%d"), DAYS.strftime("%d/%m/%Y"), DAYS.strftime("%Y%m%d").astype(int)]
)
def test_dates_that_run_backward_are_noticed(index):
    table, model = pd.DataFrame(np.vstack([Y, X]), index), pss.skfolio.PSSCovariance(30)
    model.fit(table)
    with pytest.warns(UserWarning, match="oldest first"):
        model.fit(table[::-1])


def test_looking_at_an_estimator_forms_no_square_matrix():
    model = pss.sklearn.PSSCovariance().fit(np.random.default_rng(0).standard_normal((8, 1500)))
    model._repr_html_()
    assert peak_bytes(lambda: (model._repr_html_(), dir(model))) < 1500**2 * 8 / 2


def test_a_strict_load_notices_any_missing_array():
    whole = pss.torch.AnomalyScore(pss.fit(X, [Y[:25], Y[25:]], method="adaptive", missing="estimate")).state_dict()
    for lost in whole:
        with pytest.raises(RuntimeError, match=lost):
            pss.torch.AnomalyScore().load_state_dict({key: x for key, x in whole.items() if key != lost})


def test_a_traced_module_fills_more_missing_values_than_its_example_had():
    module, rows = pss.torch.Mahalanobis(pss.fit(X, Y, missing="estimate")), torch.tensor(X[:4])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        traced = torch.jit.trace(module, rows, check_trace=False)
    rows[2, :9] = torch.nan
    close(traced(rows), module(rows), 1e-4)


def test_a_fit_made_in_inference_mode_passes_gradients(method):
    with torch.inference_mode():
        covariance = pss.fit(torch.tensor(X), torch.tensor(Y), method=method).covariance
    row = torch.tensor(Y[0], requires_grad=True)
    covariance.mahalanobis(row).backward()
    close(row.grad, 2 * np.linalg.solve(covariance.dense().numpy(), Y[0] - X.mean(axis=0)))
