"""`pss.save` and `pss.load`."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from pss._backend.arrays import Array, has_values, item_bytes, place, to_numpy, unboxed
from pss._backend.devices import BackendName, prototype
from pss._backend.precision import full_precision, outside_inference_mode
from pss._backend.tracing import assembled, map_arrays, register_pytrees
from pss._files import as_path, damaged, read_archive, write_archive
from pss._input.names_in_files import labels_from_json, labels_to_json
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import Covariance, labels_of, reading, scores_gaps
from pss._result.factor_covariance import FactorCovariance
from pss._result.fit import Fit
from pss._result.layout import covariance_misfit, misfit
from pss._result.record import reading_as

_KIND, _VERSION = "pss fit", 4
_RECORDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "factor": (FactorCovariance, ("noise", "mean", "_factor", "_core_root")),
    "covariance": (Covariance, ("noise", "basis", "excess", "mean")),
    "anomaly": (AnomalyModel, ("covariances", "scores", "weights", "own_scores", "fingerprints")),
}


def save(fit: Fit | Covariance, path: str | os.PathLike[str]) -> None:
    """Write a fit, or a covariance, to one `.npz` file, with a format version and no pickle.

    The file appears whole or not at all, and every later release of pss opens it.

    Parameters
    ----------
    fit : Fit or Covariance
        Single or batched, on any backend and device.
    path : str or Path
        Used as it is; no suffix is added.
    """
    if not isinstance(fit, Fit | Covariance):
        raise TypeError(f"fit is a {type(fit).__name__}, not a Fit or a Covariance. Call pss.save(fit, path).")
    covariance = fit.covariance if isinstance(fit, Fit) else fit
    if not has_values(covariance.mean):
        raise ValueError("fit is being traced, and has no values to save. Return it from jit first.")
    arrays: dict[str, np.ndarray] = {}

    def stored(value: Any, key: str) -> Any:
        if value is None or isinstance(value, str | bool | int):
            return {"value": value}
        if isinstance(value, tuple):
            return {"tuple": [stored(part, f"{key}.{i}") for i, part in enumerate(value)]}
        for kind, (cls, parts) in _RECORDS.items():
            if isinstance(value, cls):
                return {kind: [stored(getattr(value, part), f"{key}.{part}") for part in parts]}
        arrays[key] = to_numpy(value)
        return {"array": key}

    given = (
        {field.name: getattr(fit, field.name) for field in fields(fit)} if isinstance(fit, Fit) else {"covariance": fit}
    )
    with full_precision(covariance.mean):
        members = {name: stored(value, name) for name, value in given.items()}
    labels = labels_of(covariance)
    names = labels and labels_to_json(labels)
    header = {"members": members, "labels": names, "gaps": scores_gaps(covariance)}
    write_archive(as_path(path), _KIND, _VERSION, header, arrays)


def load(path: Any, *, backend: BackendName = "numpy", device: Any = None, dtype: Any = None) -> Any:
    """Read a fit or a covariance that `save` wrote, onto any backend and device.

    Parameters
    ----------
    path : str or Path
    backend : {"numpy", "torch", "jax", "cupy"}
    device : optional
        Such as ``"cuda"``.
    dtype : {"float32", "float64"}, optional
        By default the saved type, or float32 where the device has no float64.

    Returns
    -------
    Fit or Covariance
        Whichever was saved.

    Raises
    ------
    ValueError
        For a damaged, foreign or newer file.
    """
    header, arrays = read_archive(path := as_path(path), _KIND, _VERSION)
    single = any(array.dtype == np.float32 for array in arrays.values())
    like = prototype(backend, device, "float32" if dtype is None and single else dtype)
    register_pytrees()

    def restored(entry: dict[str, Any]) -> Any:
        ((kind, content),) = entry.items()
        if kind == "tuple":
            return tuple(map(restored, content))
        if kind in _RECORDS:
            cls, parts = _RECORDS[kind]
            return assembled(cls, dict(zip(parts, map(restored, content), strict=True)))
        return arrays[content] if kind == "array" else content

    try:
        for version in range(header["version"], _VERSION):
            header = _MIGRATIONS[version](header)
        labels = header["labels"] and labels_from_json(header["labels"])
        members = {name: restored(entry) for name, entry in header["members"].items()}
        if list(members) == ["covariance"]:
            fit: Any = reading(members["covariance"], labels, header["gaps"])
            fault = covariance_misfit(fit)
        else:
            fit = reading_as(Fit(**members), labels, header["gaps"])
            fault = misfit(fit)
    except (KeyError, TypeError, AttributeError, ValueError, IndexError) as error:
        fault = f"a part is missing or malformed: {error}"
    if fault:
        raise damaged(path, fault)
    _require_range(fit, like, path)
    with outside_inference_mode(), full_precision(like):
        return map_arrays(lambda array: unboxed(place(array, like)), fit)


def _require_range(result: Fit | Covariance, like: Array, path: Path) -> None:
    """Refuse a type in which the variances would become 0 or infinity."""
    covariance = result.covariance if isinstance(result, Fit) else result
    limits = np.finfo(f"float{8 * item_bytes(like)}")
    if np.any(covariance.noise < float(limits.tiny)) or np.any(covariance.noise > float(limits.max)):
        raise ValueError(f"{path} holds variances outside the range of {limits.dtype}. Load it with dtype='float64'.")


def _from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept no held-out scores, weights, gaps or names of levels."""
    absent = {name: {"value": None} for name in ("_anomaly", "_gain", "_wild_rows", "_sizes")}
    labels = header["labels"] and header["labels"] | {"levels": [None]}
    return header | {"members": header["members"] | absent, "labels": labels, "gaps": False}


def _from_version_2(header: dict[str, Any]) -> dict[str, Any]:
    """Version 2 could not score or recognise the target's own rows, and no caution named a column."""
    absent, anomaly = {"value": None}, header["members"]["_anomaly"]
    if "anomaly" in anomaly:
        anomaly = {"anomaly": [*anomaly["anomaly"], absent, absent]}
    return header | {"members": header["members"] | {"_anomaly": anomaly, "_places": absent}}


def _from_version_3(header: dict[str, Any]) -> dict[str, Any]:
    """Version 3 had no stacks, whose members differ in their rows."""
    return header | {"members": header["members"] | {"_lengths": {"value": None}}}


_MIGRATIONS = {1: _from_version_1, 2: _from_version_2, 3: _from_version_3}
"""Each turns the header of its version into that of the next."""
