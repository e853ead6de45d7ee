"""The names of features and of batch members as JSON, for saved files and for a `state_dict`."""

import datetime
import importlib
import json
from typing import Any

import numpy as np

from pss._backend.arrays import AnyArray
from pss._input.containers import is_instance
from pss._input.labels import BatchAxis, Labels


def labels_to_json(labels: Labels) -> dict[str, Any]:
    """Return names in a form that JSON holds."""
    return {"library": labels.library, "names": _name_to_json(labels.names), "levels": _name_to_json(labels.levels)}


def labels_from_json(saved: dict[str, Any]) -> Labels:
    """Undo `labels_to_json`."""
    return Labels(_name_from_json(saved["names"]), saved["library"], _name_from_json(saved["levels"]))


def batch_axes_to_json(batch_axes: tuple[BatchAxis, ...]) -> list[Any]:
    """Return the labels of the batch axes in a form that JSON holds. Labels that it cannot hold are left out."""

    def axis_to_json(axis: BatchAxis) -> Any:
        try:
            return _name_to_json(tuple(axis))
        except TypeError:
            return [None, None]

    return [axis_to_json(axis) for axis in batch_axes]


def batch_axes_from_json(saved: list[Any]) -> tuple[BatchAxis, ...]:
    """Undo `batch_axes_to_json`."""
    return tuple(BatchAxis(*_name_from_json(axis)) for axis in saved)


def json_to_tensor(content: Any) -> AnyArray:
    """Return JSON as a Torch tensor of byte values, since the tools that store a state take nothing but tensors.

    The type is wide enough for checkpoints to be summed and averaged without overflow.
    """
    torch = importlib.import_module("torch")
    return torch.tensor(list(json.dumps(content).encode()), dtype=torch.int32)


def json_from_tensor(tensor: AnyArray) -> Any:
    """Undo `json_to_tensor`, also after averaging has made floats of it. Raise a ValueError if it has been changed."""
    values = np.array(tensor.tolist(), float)
    if values.ndim != 1 or not np.all(np.abs(values - np.round(values)) < 0.01):
        raise ValueError("it does not hold whole numbers")
    return json.loads(bytes(np.round(values).astype(int).tolist()))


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
