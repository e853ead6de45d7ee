"""Pickles that each release made still open, and give the results that they gave then."""

import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import pss
import pss.torch
from tests.backends import close

FILES = sorted((Path(__file__).parents[1] / "files" / "pickles").glob("*.npz"))
ADAPTIVE = {"method": "adaptive"}


@pytest.fixture(params=FILES, ids=lambda path: path.stem)
def release(request):
    """The objects that a release pickled, and its arrays: the data, and the results that it computed."""
    with np.load(request.param) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of other libraries' versions, and of sparse tensors
        arrays = dict(file)
        names = [key.removeprefix("pickle of ") for key in arrays if key.startswith("pickle of ")]
        return {name: pickle.loads(arrays[f"pickle of {name}"].tobytes()) for name in names}, arrays


def test_results_and_estimators(release, tmp_path):
    objects, arrays = release
    new = arrays["new"]
    for name in ("fit", "adaptive fit"):
        close(objects[name].covariance.mahalanobis(new), arrays[f"result of {name}"])
        assert "Partially shared" in objects[name].summary()
        pss.save(objects[name], tmp_path / "fit.npz")
        close(pss.load(tmp_path / "fit.npz").covariance.mahalanobis(new), arrays[f"result of {name}"])
    for name in ("covariance", "estimator", "estimator with prepared"):
        close(objects[name].mahalanobis(new), arrays[f"result of {name}"])
    close(objects["transformer"].transform(new), arrays["result of transformer"])
    fresh = pss.fit(arrays["x"], arrays["y"], **ADAPTIVE).covariance.dense()
    close(objects["estimator with prepared"].fit(arrays["x"]).covariance_, fresh)


def test_modules_and_their_states(release):
    objects, arrays = release
    new = torch.tensor(arrays["new"])
    for name in {"Mahalanobis", "Whitening", "Projection", "AnomalyScore"} & set(objects):
        close(objects[name](new), arrays[f"result of {name}"])
        empty = getattr(pss.torch, name)()
        empty.load_state_dict(objects[name].state_dict())
        close(empty(new), arrays[f"result of {name}"])
    empty = pss.torch.Mahalanobis()
    empty.load_state_dict(objects["state_dict"])
    close(empty(new), arrays["result of Mahalanobis"])


def test_streams_go_on(release, tmp_path):
    objects, arrays = release
    x, y = arrays["x"], arrays["y"]
    expected = pss.estimate_covariance(np.r_[y, x]).dense()
    for name, rest in [("moments of rows", np.r_[y[6:], x]), ("moments of sums", x)]:
        pss.save(objects[name], tmp_path / "moments.npz")
        for moments in (objects[name], pss.load(tmp_path / "moments.npz")):
            rest = pd.DataFrame(rest, columns=[f"f{i}" for i in range(12)])
            close(pss.estimate_covariance(moments.update(rest)).dense(), expected)


def test_prepared_backgrounds_are_decomposed_again(release):
    objects, arrays = release
    x, y = arrays["x"], arrays["y"]
    for name, options in [("prepared", {}), ("prepared sparse", {}), ("adaptive prepared", ADAPTIVE)]:
        close(pss.fit(x, objects[name], **options).covariance.dense(), pss.fit(x, y, **options).covariance.dense())


def test_an_old_module_name_is_found_before_pss_is_imported():
    code = (
        "import pickle, sys, numpy; "
        "print(pickle.loads(numpy.load(sys.argv[1])['pickle of adaptive prepared'].tobytes()))"
    )
    printed = subprocess.run([sys.executable, "-c", code, FILES[0]], capture_output=True, text=True, check=True).stdout
    assert printed.startswith("Prepared(n=20, p=12")


def test_a_pickle_of_this_release_is_not_decomposed_again(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(20, 12))
    pickled = pickle.dumps(pss.prepare(rows, **ADAPTIVE))
    monkeypatch.setattr("pss._core.prepared.decompose_background", None)
    assert repr(pickle.loads(pickled)) == "Prepared(n=20, p=12, method='adaptive')"
    with pytest.raises(TypeError):
        pss.prepare(rows, **ADAPTIVE)
