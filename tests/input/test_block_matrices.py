"""Data in files and on a cluster give the in-memory fit, and are never loaded whole."""

import pickle

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from distributed import Client, LocalCluster
from scipy import sparse

import pss
from pss._input.block_matrices import dense
from tests.backends import close
from tests.data import pair, peak_bytes

x, y = pair(1)
NAMES = np.array([f"gene{i}" for i in range(60)])
pytestmark = pytest.mark.filterwarnings(
    "ignore:Sending large graph", "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


def in_hdf5(rows, path):
    with h5py.File(path, "w") as file:
        file["rows"] = rows
    return h5py.File(path)["rows"]


def in_zarr(rows, path):
    array = zarr.open(path, mode="w", shape=rows.shape, chunks=(1000, 1000), dtype=rows.dtype)
    array[:] = rows
    return array


def in_netcdf(rows, path):
    xarray.DataArray(rows, dims=("sample", "gene"), name="rows").to_netcdf(path, engine="scipy")
    return xarray.open_dataarray(path, engine="scipy")


def backed(rows, path):
    anndata.AnnData(rows).write_h5ad(path)
    return anndata.read_h5ad(path, backed="r")


STORES = {
    "h5py": in_hdf5,
    "zarr": in_zarr,
    "xarray": in_netcdf,
    "backed": backed,
    "backed sparse": lambda rows, path: backed(sparse.csr_matrix(rows), path),
    "dask": lambda rows, path: da.from_array(rows, chunks=(17, 25)),
    "xarray on dask": lambda rows, path: xarray.DataArray(da.from_array(rows, chunks=30)),
}


@pytest.mark.parametrize("store", STORES)
def test_wide_and_long_data(store, method, tmp_path):
    wide, long = STORES[store](x, tmp_path / "x"), STORES[store](y, tmp_path / "y")
    for stored, plain, options in [
        ((wide, long), (x, y), {}),
        ((long, wide), (y, x), {"center": False}),
        ((long, wide), (y, x), {"weights": 0.99 ** np.arange(90)}),
    ]:
        fit, expected = (pss.fit(*data, method=method, **options) for data in (stored, plain))
        close(fit.covariance.dense(), expected.covariance.dense(), 1e-7)
        close(np.asarray(fit.transform(stored[0])), expected.transform(plain[0]), 1e-7)


def test_stored_columns_are_aligned_by_name(tmp_path):
    order = np.random.default_rng(0).permutation(60)
    for a, b in [(x, y), (y, x)]:
        cells = backed(pd.DataFrame(b[:, order], columns=NAMES[order]).rename(index=str), tmp_path / str(len(b)))
        fit = pss.fit(xarray.DataArray(a, dims=("sample", "gene"), coords={"gene": NAMES}), cells)
        close(fit.covariance.dense(), pss.fit(a, b).covariance.dense())
        assert fit.feature_names == tuple(NAMES)


@pytest.mark.parametrize(
    ("name", "sizes"), [("paper", {"p": 100_000, "n_x": 100, "strength": 500}), ("adaptive", {"n_x": 200_000})]
)
def test_a_file_is_read_in_blocks(name, sizes, tmp_path):
    rows = pair(1, n_y=1, **sizes)[0]
    stored = in_hdf5(rows, tmp_path / "rows")
    assert peak_bytes(lambda: pss.fit(stored, method=name)) < 0.5 * rows.nbytes


def test_a_cluster_sends_back_only_moments(monkeypatch, method):
    rows, received = pair(1, n_y=40_000)[1], []
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        spread, gather = da.from_array(rows, chunks=(5000, 60)).persist(), client.gather

        def counting(*args, **kwargs):
            results = gather(*args, **kwargs)
            received.append(len(pickle.dumps(results)))
            return results

        monkeypatch.setattr(client, "gather", counting)
        fit = pss.fit(x, spread, method=method)
    close(fit.covariance.dense(), pss.fit(x, rows, method=method).covariance.dense())
    assert 8 * 60**2 < sum(received) < 3 * 8 * 60**2


def test_faults_are_named(tmp_path):
    with pytest.raises(ValueError, match="target holds NaN at row 43, column 0"):
        pss.fit(da.from_array(np.where(np.arange(90)[:, None] == 43, np.nan, y), chunks=20))
    with pytest.raises(ValueError, match="read in blocks must be"):
        pss.fit(in_hdf5(np.ones((2, 3, 4)), tmp_path / "cube"))
    with pytest.raises(TypeError, match="one of its members: 'rows'"):
        pss.fit(h5py.File(tmp_path / "cube"))
    assert np.isnan(dense(np.ma.masked_equal([1, 2], 2))).tolist() == [False, True]
