"""The format "pss fit", which holds a fit or a covariance."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from pss._backend.arrays import Array, as_scalar, item_bytes, to_device, to_numpy
from pss._backend.precision import full_precision, outside_inference_mode
from pss._backend.tracing import from_fields, map_arrays
from pss._input.labels_json import batch_axes_from_json, batch_axes_to_json, labels_from_json, labels_to_json
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import (
    Covariance,
    allows_missing,
    labels_of,
    with_common_batch,
    with_fields,
    with_input_format,
)
from pss._result.factor_covariance import FactorCovariance
from pss._result.fit import Fit
from pss._result.fit_fields import as_tuple, fit_with_input_format

FIT_FORMAT, FIT_VERSION = "pss fit", 5

_RECORDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "factor": (FactorCovariance, ("noise", "mean", "_factor", "_core_root")),
    "covariance": (Covariance, ("noise", "basis", "excess", "mean")),
    "anomaly": (AnomalyModel, ("covariances", "scores", "weights", "own_scores", "fingerprints")),
}


def result_contents(fit: Fit | Covariance) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays of the file."""
    fit = fit if isinstance(fit, Fit) else with_common_batch(fit)
    covariance = fit.covariance if isinstance(fit, Fit) else fit
    arrays: dict[str, np.ndarray] = {}

    def store(value: Any, key: str) -> Any:
        if value is None or isinstance(value, str | bool | int):
            return {"value": value}
        if isinstance(value, tuple):
            return {"tuple": [store(part, f"{key}.{i}") for i, part in enumerate(value)]}
        for kind, (cls, parts) in _RECORDS.items():
            if isinstance(value, cls):
                return {kind: [store(getattr(value, part), f"{key}.{part}") for part in parts]}
        arrays[key] = to_numpy(value)
        return {"array": key}

    given = (
        {field.name: getattr(fit, field.name) for field in fields(fit)} if isinstance(fit, Fit) else {"covariance": fit}
    )
    with full_precision(covariance.mean):
        members = {name: store(value, name) for name, value in given.items()}
    labels = labels_of(covariance)
    names = labels and labels_to_json(labels)
    header = {"members": members, "labels": names, "gaps": allows_missing(covariance)}
    return header | {"batch_labels": batch_axes_to_json(covariance._batch_labels), "stream": covariance._stream}, arrays


def result_from(header: dict[str, Any], arrays: dict[str, np.ndarray], like: Array, path: Path) -> Any:
    """Return a file's fit or covariance on the device of `like`. A part that is malformed raises a TypeError."""

    def restore(entry: dict[str, Any]) -> Any:
        ((kind, content),) = entry.items()
        if kind == "tuple":
            return tuple(map(restore, content))
        if kind in _RECORDS:
            cls, parts = _RECORDS[kind]
            if len(content) != len(parts):
                raise TypeError(f"a {kind} has {len(content)} parts")
            return from_fields(cls, dict(zip(parts, map(restore, content), strict=True)))
        return arrays[content] if kind == "array" else content

    for version in range(header["version"], FIT_VERSION):
        header = _MIGRATIONS[version](header)
    labels = header["labels"] and labels_from_json(header["labels"])
    input_format = labels, header["gaps"], batch_axes_from_json(header["batch_labels"])
    members = {name: restore(entry) for name, entry in header["members"].items()}
    if list(members) == ["covariance"]:
        fit: Any = with_fields(with_input_format(members["covariance"], *input_format), _stream=header["stream"])
        fault = _covariance_inconsistency(fit)
    else:
        fit = fit_with_input_format(Fit(**members), *input_format)
        fault = _inconsistency(fit)
    if fault:
        raise TypeError(fault)
    _require_range(fit, like, path)
    with outside_inference_mode(), full_precision(like):
        return map_arrays(lambda array: as_scalar(to_device(array, like)), fit)


def _require_range(result: Fit | Covariance, like: Array, path: Path) -> None:
    """Refuse a type in which the variances would become 0 or infinity."""
    covariance = result.covariance if isinstance(result, Fit) else result
    limits = np.finfo(f"float{8 * item_bytes(like)}")
    if np.any(covariance.noise < float(limits.tiny)) or np.any(covariance.noise > float(limits.max)):
        raise ValueError(f"{path} holds variances outside the range of {limits.dtype}. Load it with dtype='float64'.")


def _from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept no held-out scores, weights, missing values or names of levels."""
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


def _from_version_4(header: dict[str, Any]) -> dict[str, Any]:
    """Version 4 kept no labels of batch members, and every covariance sampled from one stream."""
    return header | {"batch_labels": [], "stream": 0}


_MIGRATIONS = {1: _from_version_1, 2: _from_version_2, 3: _from_version_3, 4: _from_version_4}
"""Each turns the header of its version into that of the next."""


# A file without checksums can be validated only by its shapes and types. This table has the kind of each field, and its
# axes after the batch's. Axes with the same letter have the same length; capital letters are separate for each
# background.
_LAYOUT = {
    "i": "target_rank background_rank shared_rank shared_ranks iterations status _lengths",
    "b": "converged",
    "f": "target_noise background_noise target_threshold background_threshold cutoff alpha",
    "fr": "target_spikes",
    "br": "target_shared",
    "fR": "background_spikes",
    "bR": "background_shared",
    "fe": "target_eigenvalues",
    "fE": "background_eigenvalues",
    "fC": "cosines",
    "f3": "blend",
    "fps": "shared_basis",
    "fpd": "distinct_basis",
    "fpD": "background_distinct_basis",
}


class _Axes:
    """The lengths that the axes of one result have shown so far, by their letters."""

    def __init__(self, mean: np.ndarray) -> None:
        self._batch, self._floats = mean.shape[:-1], mean.dtype
        self.lengths: dict[Any, int] = {"p": mean.shape[-1], "1": 1, "3": 3}

    def suit(self, array: np.ndarray, kind: str, axes: list[Any]) -> bool:
        """Tell whether an array is of this kind, and has the batch's axes and then these."""
        batch = self._batch
        if array.dtype.kind != kind or (kind == "f" and array.dtype != self._floats):
            return False
        if array.ndim != len(batch) + len(axes) or array.shape[: len(batch)] != batch:
            return False
        core = zip(axes, array.shape[len(batch) :], strict=True)
        return all(self.lengths.setdefault(axis, size) == size for axis, size in core)


def _inconsistency(fit: Fit) -> str | None:
    """Name the first field of a fit in NumPy that does not go with the others."""
    axes = _Axes(fit.covariance.mean)
    for code, names in _LAYOUT.items():
        for name in names.split():
            for i, array in enumerate(as_tuple(getattr(fit, name))):
                if not axes.suit(array, code[0], [(axis, i) if axis.isupper() else axis for axis in code[1:]]):
                    return f"{name} has the shape {array.shape} and the type {array.dtype}"
    if np.any(fit.shared_rank > axes.lengths["s"]) or np.any(fit.target_rank - fit.shared_rank > axes.lengths["d"]):
        return "a basis has fewer columns than its rank"
    faults = (
        _covariance_inconsistency(one, fit.covariance.mean)
        for one in (fit.covariance, *as_tuple(fit.background_covariance))
    )
    return next(filter(None, faults), None)


def _covariance_inconsistency(covariance: Covariance, mean: np.ndarray | None = None) -> str | None:
    """Name the first array of a covariance in NumPy that does not go with a `mean`, by default its own."""
    axes = _Axes(covariance.mean if mean is None else mean)
    parts = {"mean": "p", "noise": "1" if covariance.noise.shape[-1:] == (1,) else "p"}
    is_factor = isinstance(covariance, FactorCovariance)
    parts |= {"_factor": "pk", "_core_root": "kk"} if is_factor else {"basis": "pk", "excess": "k"}
    for name, core in parts.items():
        if not axes.suit(array := getattr(covariance, name), "f", list(core)):
            return f"a covariance's {name} has the shape {array.shape} and the type {array.dtype}"
    labels, p = labels_of(covariance), axes.lengths["p"]
    return f"it has {len(labels.names)} names for {p} features" if labels and len(labels.names) != p else None
