"""`pss.save` and `pss.load`."""

import dataclasses
import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pss
from pss._backend.arrays import to_numpy
from pss._saving.archive import write_archive
from tests.backends import close
from tests.data import pair

x, y = pair(1)
FILES = Path(__file__).parents[1] / "files"


def assert_whole(loaded, original):
    if dataclasses.is_dataclass(original):
        for field in dataclasses.fields(original):
            assert_whole(getattr(loaded, field.name), getattr(original, field.name))
    elif isinstance(original, tuple):
        for pair_ in zip(loaded, original, strict=True):
            assert_whole(*pair_)
    elif hasattr(original, "dtype"):
        np.testing.assert_array_equal(to_numpy(loaded), to_numpy(original), strict=True)
    else:
        assert loaded == original
        assert type(loaded) is type(original)


def named(columns):
    return pss.fit(pd.DataFrame(x, columns=columns), pd.DataFrame(y, columns=columns))


FITS = {
    "paper": lambda: pss.fit(x, y),
    "float32 batch": lambda: pss.fit(np.float32([x, 2 * x]), np.float32(y)),
    "two backgrounds": lambda: pss.fit(x, [y, y[:50]], method="adaptive"),
    "alone, with weights": lambda: pss.fit(x, method="adaptive", weights=np.tri(2, 40, 30), missing="estimate"),
    "no spikes": lambda: pss.fit(x, y, ranks=(0, 0)),
    "text names": lambda: named([f"é{i}" for i in range(60)]),
    "tuple names": lambda: named(pd.MultiIndex.from_product([["a", "b"], range(30)])),
    "date names": lambda: named(pd.date_range("2020-01-01", periods=60)),
}


@pytest.mark.parametrize("name", FITS)
def test_round_trip(tmp_path, name):
    fit = FITS[name]()
    pss.save(fit, tmp_path / "fit.npz")
    assert_whole(pss.load(str(tmp_path / "fit.npz")), fit)
    with np.load(tmp_path / "fit.npz", allow_pickle=False) as archive:
        assert all(archive[key].dtype != object for key in archive.files)


def test_across_backends(tmp_path, named_backend):
    pss.save(pss.fit(named_backend.array(x), named_backend.array(y)), tmp_path / "fit.npz")
    close(pss.load(tmp_path / "fit.npz").covariance.dense(), pss.fit(x, y).covariance.dense(), named_backend.tolerance)
    pss.save(pss.fit(x, y), tmp_path / "fit.npz")
    device = named_backend.array(x).device
    moved = pss.load(tmp_path / "fit.npz", backend=named_backend.library, device=device, dtype=named_backend.dtype)
    named_backend.check(moved.transform(named_backend.array(x)), pss.fit(x, y).transform(x))


def test_version_1_still_opens():
    fit = pss.load(FILES / "fit-v1.npz")
    with np.load(FILES / "fit-v1-expected.npz") as expected:
        close(fit.covariance.dense(), expected["covariance"])
        close(fit.background_covariance[1].dense(), expected["second_background"])
        close(fit.loadings("contrast", 1).to_numpy(), expected["contrast"])
    assert (fit.method, fit.n_background, fit.feature_names[-1]) == ("adaptive", (30, 25), "f15")


def test_version_1_says_what_it_lacks_and_saves_again(tmp_path):
    fit = pss.load(FILES / "fit-v1.npz")
    with pytest.raises(ValueError, match=r"version 1.*Fit again"):
        fit.p_value(np.zeros(16))
    pss.save(fit, tmp_path / "fit.npz")
    assert_whole(pss.load(tmp_path / "fit.npz"), fit)


@pytest.mark.parametrize("version", [2, 3])
def test_later_versions_still_open(version):
    fit = pss.load(FILES / f"fit-v{version}.npz")
    with np.load(FILES / f"fit-v{version}-expected.npz") as expected:
        close(fit.covariance.log_prob(expected["rows"]), expected["log_prob"])
        close(fit.anomaly_score(expected["rows"]), expected["anomaly_score"])
        whole = ~np.isnan(expected["rows"]).any(axis=1)
        close(fit.p_value(expected["rows"])[whole], expected["p_value"][whole])
        # The saved p-values of versions 2 and 3 made no allowance for a row's missing values.
        close(fit.p_value(expected["rows"]), expected["p_value"], 0.05)
        if version > 2:
            close(fit.p_value(), expected["own_p_values"])


def test_version_4_holds_a_stack_or_a_covariance_alone():
    fits, covariance = pss.load(FILES / "fit-v4.npz"), pss.load(FILES / "covariance-v4.npz")
    with np.load(FILES / "fit-v4-expected.npz") as expected:
        close(covariance.log_prob(expected["rows"]), expected["log_prob"])
        close(fits.covariance.log_prob(expected["rows"]), expected["log_prob"])
        close(fits.anomaly_score(expected["rows"]), expected["anomaly_score"])
        close(fits.p_value(expected["rows"]), expected["p_value"])
        close(fits[0].p_value(), expected["own_p_values"])
    assert (fits[0].n_target, fits[1].n_target) == (20, 14)


@pytest.mark.parametrize("name", ["fit-v1.npz", "fit-v2.npz"])
@pytest.mark.parametrize("change", [lambda a: a[:-1], lambda a: a.astype(np.float32), lambda a: a.astype(int), None])
@pytest.mark.parametrize("part", ["covariance.mean", "covariance.excess", "target_spikes"])
def test_a_changed_or_lost_part_is_refused(tmp_path, name, part, change):
    with np.load(FILES / name) as file:
        parts = dict(file)
    original = parts.pop(part)
    np.savez(tmp_path / name, **parts, **({part: change(original)} if change else {}))
    with pytest.raises(ValueError, match="damaged"):
        pss.load(tmp_path / name)


def test_changed_values_and_absurd_sizes_are_refused(tmp_path):
    with np.load(FILES / "fit-v2.npz") as file:
        np.savez(tmp_path / "fit.npz", **dict(file) | {"alpha.0": file["alpha.0"] / 2})
    with pytest.raises(ValueError, match="checksum"):
        pss.load(tmp_path / "fit.npz")
    np.lib.format.write_array_header_1_0(
        claim := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(tmp_path / "fit.npz", "a") as archive:
        archive.writestr("huge.npy", claim.getvalue())
    with pytest.raises(ValueError, match="claims the shape"):
        pss.load(tmp_path / "fit.npz")


def test_bad_files(tmp_path):
    path = tmp_path / "fit.npz"
    pss.save(pss.fit(x, y), path)
    whole = path.read_bytes()
    for content in (
        whole[:0],
        whole[:10],
        whole[: len(whole) // 2],
        whole[:-5],
        whole[:999] + bytes(999) + whole[1998:],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            pss.load(path)
    for write in (lambda: path.write_text("a,b"), lambda: np.savez(path, header=[{}]), lambda: np.savez(path, x=x)):
        write()
        with pytest.raises(ValueError, match="not a pss fit file"):
            pss.load(path)
    write_archive(path, "pss fit", 6, {}, {})
    with pytest.raises(ValueError, match=r"version 6, newer.*Upgrade"):
        pss.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    pss.save(pss.fit(x, y), tmp_path / "fit.npz")

    def fail(file, **arrays):
        file.write(b"PK")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        pss.save(pss.fit(y, x), tmp_path / "fit.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.npz"]
    assert pss.load(tmp_path / "fit.npz").n_target == 40


def test_version_5_keeps_the_labels_of_its_members():
    fits = pss.load(FILES / "fit-v5.npz")
    with np.load(FILES / "fit-v5-expected.npz") as expected:
        rows = xr.DataArray(expected["rows"], dims=("site", "row", "feature"), coords={"site": ["a", "b"]})
        close(fits.p_value(rows.sel(site=["b", "a"])), expected["p_value"][::-1])
        close(fits.covariance.log_prob(rows), expected["log_prob"])
