"""Feature names as JSON, for a saved fit and for a module's `state_dict`."""

import datetime
import importlib
from typing import Any

import numpy as np

from pss._input.containers import is_instance
from pss._input.labels import Labels


def labels_to_json(labels: Labels) -> dict[str, Any]:
    """Return names in a form that JSON holds."""
    return {"library": labels.library, "names": _name_to_json(labels.names), "levels": _name_to_json(labels.levels)}


def labels_from_json(saved: dict[str, Any]) -> Labels:
    """Undo `labels_to_json`."""
    return Labels(_name_from_json(saved["names"]), saved["library"], _name_from_json(saved["levels"]))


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
