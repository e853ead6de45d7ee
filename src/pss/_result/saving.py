"""`pss.save` and `pss.load`."""

import datetime
import importlib
from dataclasses import fields
from typing import Any

import numpy as np

from pss._backend.arrays import has_values, place, to_numpy, unboxed
from pss._backend.devices import prototype
from pss._backend.precision import full_precision, outside_inference_mode
from pss._backend.tracing import map_arrays, register_pytrees
from pss._files import as_path, damaged, read_archive, write_archive
from pss._input.containers import is_instance
from pss._input.labels import Labels
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import Covariance, labels_of, scores_gaps
from pss._result.factor_covariance import FactorCovariance
from pss._result.fit import Fit
from pss._result.layout import misfit
from pss._result.record import reading_as

_KIND, _VERSION = "pss fit", 3
_RECORDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "factor": (FactorCovariance, ("noise", "mean", "_factor", "_core_root")),
    "covariance": (Covariance, ("noise", "basis", "excess", "mean")),
    "anomaly": (AnomalyModel, ("covariances", "scores", "weights", "own_scores", "fingerprints")),
}


def save(fit: Fit, path: Any) -> None:
    """Write a fit to one `.npz` file, with a format version and no pickle.

    The file appears whole or not at all, and every later release of pss opens it.

    Parameters
    ----------
    fit : Fit
        Single or batched, on any backend and device.
    path : str or Path
        Used as it is; no suffix is added.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit is a {type(fit).__name__}, not a Fit. Call pss.save(fit, path).")
    if not has_values(fit.status):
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

    with full_precision(fit.covariance.mean):
        members = {field.name: stored(getattr(fit, field.name), field.name) for field in fields(fit)}
    labels = labels_of(fit.covariance)
    names = labels and {
        "library": labels.library,
        "names": [_name_to_json(name) for name in labels.names],
        "levels": [_name_to_json(name) for name in labels.levels],
    }
    header = {"members": members, "labels": names, "gaps": scores_gaps(fit.covariance)}
    write_archive(as_path(path), _KIND, _VERSION, header, arrays)


def load(path: Any, *, backend: str = "numpy", device: Any = None, dtype: Any = None) -> Fit:
    """Read a fit that `save` wrote, onto any backend and device.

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
    Fit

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
            return cls(**dict(zip(parts, map(restored, content), strict=True)))
        return arrays[content] if kind == "array" else content

    try:
        for version in range(header["version"], _VERSION):
            header = _MIGRATIONS[version](header)
        labels = (named := header["labels"]) and Labels(
            _name_from_json(named["names"]), named["library"], _name_from_json(named["levels"])
        )
        fit = reading_as(
            Fit(**{name: restored(entry) for name, entry in header["members"].items()}), labels, header["gaps"]
        )
        fault = misfit(fit)
    except (KeyError, TypeError, AttributeError, ValueError, IndexError) as error:
        fault = f"a part is missing or malformed: {error}"
    if fault:
        raise damaged(path, fault)
    with outside_inference_mode(), full_precision(like):
        return map_arrays(lambda array: unboxed(place(array, like)), fit)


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


_MIGRATIONS = {1: _from_version_1, 2: _from_version_2}
"""Each turns the header of its version into that of the next."""


def _name_to_json(name: Any) -> Any:
    if isinstance(name, tuple):
        return [_name_to_json(part) for part in name]
    if is_instance(name, "pandas", "Timestamp"):
        return {"timestamp": name.isoformat()}
    if isinstance(name, datetime.date):
        return {type(name).__name__: name.isoformat()}
    name = name.item() if isinstance(name, np.generic) else name
    if name is None or isinstance(name, str | int | float):
        return name
    raise TypeError(f"The feature name {name!r} cannot be saved without pickle. Fit with text as column names.")


def _name_from_json(name: Any) -> Any:
    if isinstance(name, dict):
        ((kind, text),) = name.items()
        if kind == "timestamp":
            return importlib.import_module("pandas").Timestamp(text)
        return (datetime.date if kind == "date" else datetime.datetime).fromisoformat(text)
    return tuple(map(_name_from_json, name)) if isinstance(name, list) else name
