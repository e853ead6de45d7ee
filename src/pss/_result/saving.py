"""`pss.save` and `pss.load`."""

import datetime
import importlib
from dataclasses import fields
from typing import Any

import numpy as np

from pss._backend.arrays import has_values, place, to_numpy, unboxed
from pss._backend.devices import prototype
from pss._backend.tracing import register_pytrees
from pss._files import as_path, read_archive, write_archive
from pss._input.containers import is_instance
from pss._input.labels import Labels
from pss._result.covariance import Covariance
from pss._result.fit import Fit

_KIND, _VERSION = "pss fit", 1
_COVARIANCE_PARTS = ("noise", "basis", "excess", "mean")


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
        if isinstance(value, Covariance):
            return {"covariance": [stored(getattr(value, part), f"{key}.{part}") for part in _COVARIANCE_PARTS]}
        arrays[key] = to_numpy(value)
        return {"array": key}

    members = {field.name: stored(getattr(fit, field.name), field.name) for field in fields(fit)}
    labels = fit.covariance._labels
    names = labels and {"library": labels.library, "names": [_name_to_json(name) for name in labels.names]}
    write_archive(as_path(path), _KIND, _VERSION, {"members": members, "labels": names}, arrays)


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
        For a truncated, foreign or newer file.
    """
    header, arrays = read_archive(as_path(path), _KIND, _VERSION)
    single = any(array.dtype == np.float32 for array in arrays.values())
    like = prototype(backend, device, "float32" if dtype is None and single else dtype)
    register_pytrees()

    def restored(entry: dict[str, Any]) -> Any:
        ((kind, content),) = entry.items()
        if kind == "tuple":
            return tuple(map(restored, content))
        if kind == "covariance":
            noise, basis, excess, mean = map(restored, content)
            return Covariance(noise, basis, excess, mean, labels)
        if kind == "array":
            return unboxed(place(arrays[content], like))
        return content

    try:
        named = header["labels"]
        labels = named and Labels(tuple(map(_name_from_json, named["names"])), named["library"])
        return Fit(**{name: restored(entry) for name, entry in header["members"].items()})
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: a part is missing ({error}). Restore it, or save it again.") from None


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
