"""Saving a `Moments` and a `Prepared`."""

import io
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import sparse

import pss
from pss._saving.archive import read_archive, write_archive
from tests.backends import close, jax, jax_default_mode
from tests.data import decaying_pair, pair

x, y, _ = decaying_pair(0, p=20, n_x=30, n_y=1300)
NAMES = [f"f{i}" for i in range(20)]
ADAPTIVE = {"method": "adaptive"}
FILES = Path(__file__).parents[1] / "files"


def through_torch(moments, **options):
    torch.save({"step": 3, "moments": moments.state_dict()}, file := io.BytesIO())
    file.seek(0)
    return pss.Moments().load_state_dict(torch.load(file, weights_only=True)["moments"], **options)


def streamed(moments, rows):
    for start in range(0, rows.shape[0], 7):
        moments.update(rows[start : min(start + 7, rows.shape[0]), :])
    return moments


@pytest.mark.parametrize("stop", [0, 14, 28, 1211], ids=["empty", "rows", "sums and rows", "a full sample"])
@pytest.mark.parametrize("convert", [np.asarray, torch.tensor, np.float32])
def test_a_resumed_stream_equals_an_uninterrupted_one(tmp_path, stop, convert):
    rows = convert(y + 50)
    expected = pss.fit(streamed(pss.Moments(), rows), **ADAPTIVE)
    first = streamed(pss.Moments(), rows[:stop])
    pss.save(first, tmp_path / "moments.npz")
    loaded = pss.load(tmp_path / "moments.npz", backend="torch" if convert is torch.tensor else "numpy")
    for resumed in (through_torch(first), loaded):
        fit = pss.fit(streamed(resumed, rows[stop:]), **ADAPTIVE)
        assert fit.covariance.mean.dtype == rows.dtype
        close(fit.covariance.dense(), expected.covariance.dense(), 0)
        close(fit.p_value(convert(x + 50)), expected.p_value(convert(x + 50)), 0)


def test_a_stream_moves_between_backends(tmp_path, named_backend):
    pss.save(pss.Moments().update(y[:50]).update(y[50:55]), tmp_path / "moments.npz")
    rest = named_backend.array(y[55:90])
    where = {"backend": named_backend.library, "device": rest.device, "dtype": named_backend.dtype}
    moved = through_torch(pss.load(tmp_path / "moments.npz", **where), device=rest.device).update(rest)
    named_backend.check(pss.estimate_covariance(moved).mean, y[:90].mean(axis=0))
    pss.save(moved, tmp_path / "moments.npz")
    back = pss.estimate_covariance(pss.load(tmp_path / "moments.npz"))
    close(back.dense(), pss.estimate_covariance(y[:90]).dense(), named_backend.tolerance)


def test_jax_keeps_its_sums_in_float64():
    with jax_default_mode():
        moments = pss.Moments().update(jax.numpy.asarray(y[:60] + 1e3))
        assert through_torch(moments).state_dict() == moments.state_dict()


def test_names_and_an_unknown_mean_are_kept():
    named = through_torch(pss.Moments().update(pd.DataFrame(y[:30], columns=NAMES)))
    named.update(pd.DataFrame(y[30:60], columns=NAMES)[NAMES[::-1]])
    close(pss.estimate_covariance(named).mean, y[:60].mean(axis=0))
    with pytest.raises(ValueError, match="without a mean"):
        through_torch(pss.Moments.from_covariance(np.cov(y.T), len(y))).update(x)


def test_a_state_shares_no_memory():
    moments = pss.Moments().update(torch.tensor(y[:40])).update(torch.tensor(y[40:45]))
    state = moments.state_dict()
    loaded = pss.Moments().update(torch.tensor(x)).load_state_dict(state)
    for tensor in state.values():
        tensor.zero_()
    for one in (moments, loaded):
        close(pss.estimate_covariance(one, **ADAPTIVE).dense(), pss.estimate_covariance(y[:45], **ADAPTIVE).dense())


def test_a_bad_state_is_refused_and_changes_nothing():
    moments = pss.Moments().update(torch.tensor(y[:40])).update(torch.tensor(y[40:45]))
    state = moments.state_dict()
    bad = [{}, None, {"weight": torch.ones(3)}, state | {"products": state["products"][1:]}]
    bad += [{name: value for name, value in state.items() if name != lost} for lost in state]
    for one in [*bad, state | {"header": state["header"] / 2}]:
        with pytest.raises(ValueError, match="not the state of a Moments"):
            moments.load_state_dict(one)
    assert moments.n == 45
    newer = pss.Moments().state_dict()["header"].replace(b'"version": 1', b'"version": 2')
    with pytest.raises(ValueError, match="Upgrade pss"):
        moments.load_state_dict({"header": newer})


def with_missing_values(rows):
    return np.where(np.random.default_rng(0).random(rows.shape) < 0.05, np.nan, rows)


SHORT = y[:80]
BACKGROUNDS = {
    "float32": (np.float32(SHORT), {}, {}),
    "whole numbers": ((100 * SHORT).astype(int), {}, {}),
    "frame": (pd.DataFrame(SHORT, columns=NAMES)[NAMES[::-1]], {}, {}),
    "sparse": (sparse.csr_array(SHORT * (np.abs(SHORT) > 0.05)), {}, {}),
    "stream": (pss.Moments().update(y), {}, {}),
    "covariance matrix": (pss.Moments.from_covariance(np.cov(y.T), 500), {}, {"center": False}),
    "batch": (np.stack([SHORT, y[80:160]]), {"rank": np.array([1, 3]), "noise": 0.05}, {}),
    "weights": (SHORT, {"weights": np.arange(80.0), "max_rank": 9}, {"heavy_tails": True}),
    "missing values": (with_missing_values(SHORT), {"missing": "estimate", "seed": 4}, {}),
}


@pytest.mark.filterwarnings("ignore::pss.FitWarning")
@pytest.mark.parametrize("name", BACKGROUNDS)
def test_a_loaded_background_gives_the_same_fit(tmp_path, method, name):
    data, own, shared = BACKGROUNDS[name]
    prepared = pss.prepare(data, method=method, **own, **shared)
    pss.save(prepared, tmp_path / "background.npz")
    target = pd.DataFrame(x.astype(np.float32 if name == "float32" else float), columns=NAMES)
    loaded, original = (
        pss.fit(target, one, method=method, **shared) for one in (pss.load(tmp_path / "background.npz"), prepared)
    )
    close(loaded.covariance.dense(), original.covariance.dense())
    close(loaded.background_covariance.dense(), original.background_covariance.dense())
    assert loaded.covariance.mean.dtype == original.covariance.mean.dtype


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
def test_a_background_moves_between_backends(tmp_path, named_backend, convert):
    target, background = pair(1)
    pss.save(pss.prepare(convert(background)), tmp_path / "background.npz")
    rows = named_backend.array(target)
    where = {"backend": named_backend.library, "device": rows.device, "dtype": named_backend.dtype}
    loaded, expected = pss.load(tmp_path / "background.npz", **where), pss.fit(target, background).covariance.dense()
    named_backend.check(pss.estimate_covariance(rows, loaded).dense(), expected)
    pss.save(loaded, tmp_path / "background.npz")
    again = pss.load(tmp_path / "background.npz", dtype="float64")
    close(pss.estimate_covariance(target, again).dense(), expected, named_backend.tolerance)


def test_the_file_holds_the_data_and_needs_no_other(tmp_path):
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        pss.save(pss.prepare(file.create_dataset("y", data=SHORT), time_series=True, **ADAPTIVE), tmp_path / "b.npz")
    header, arrays = read_archive(tmp_path / "b.npz", "pss prepared", 1)
    assert list(arrays) == ["rows"]
    close(arrays["rows"], SHORT, 0)
    with pytest.raises(ValueError, match="prepared with time_series=True"):
        pss.fit(x, pss.load(tmp_path / "b.npz"), **ADAPTIVE)
    write_archive(tmp_path / "b.npz", "pss prepared", 1, {"shape": header["shape"]}, arrays)
    with pytest.raises(ValueError, match="damaged"):
        pss.load(tmp_path / "b.npz")


def test_a_loaded_batch_keeps_its_labels(tmp_path):
    def sites(rows, names):
        return xr.DataArray(np.stack([rows, 2 * rows]), dims=("site", "row", "feature"), coords={"site": names})

    pss.save(pss.prepare(sites(SHORT, ["a", "b"])), tmp_path / "background.npz")
    with pytest.raises(ValueError, match="another order"):
        pss.fit(sites(x, ["b", "a"]), pss.load(tmp_path / "background.npz"))


def test_the_first_versions_still_open():
    with np.load(FILES / "streams-v1-expected.npz") as expected:
        moments, rows = pss.load(FILES / "moments-v1.npz"), expected["rows"]
        close(pss.estimate_covariance(moments.update(rows)).dense(), expected["resumed"])
        close(pss.estimate_covariance(rows, pss.load(FILES / "prepared-v1.npz")).dense(), expected["with_background"])
        state = torch.load(FILES / "moments-state-v1.pt", weights_only=True)
        resumed = pss.Moments().load_state_dict(state).update(torch.tensor(rows))
        close(pss.estimate_covariance(resumed).dense(), expected["resumed"])
