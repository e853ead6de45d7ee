"""The user's own columns of a simulation."""

import functools
import hashlib
import re
import types
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from pss._backend.arrays import is_array, to_numpy
from pss._result.fit import Fit
from pss.simulate._draw import Sample

Measure = Callable[[Fit, Sample], Mapping[str, Any]]

_ALSO_OURS = re.compile(r"design|p|n_target|n_background|truncation|cosine_\d+")  # in a sweep, or of other designs


def require_measure(measure: Any, engine: str) -> Measure | None:
    """Refuse a measure that cannot be called, or that the engine cannot serve."""
    if measure is not None and not callable(measure):
        raise TypeError(f"measure is a {type(measure).__name__}. Pass a function of a batch of fits and their data.")
    if measure is not None and engine == "spectral" and getattr(measure, "needs_rows", True):
        raise ValueError(
            "measure is given each chunk's data, but engine='spectral' draws no data to give. Use engine='direct'. "
            "Or, if it reads only the fits and data.truth, set measure.needs_rows = False."
        )
    return measure


def measured_columns(measure: Measure, fit: Fit, data: Sample, ours: Collection[str]) -> dict[str, np.ndarray]:
    """Call a measure on one chunk, check its columns, and copy them to the host."""
    columns, shape = measure(fit, data), tuple(fit.status.shape)
    if not isinstance(columns, Mapping):
        raise TypeError(f"measure returned a {type(columns).__name__}. Return a dict from column names to arrays.")
    checked = {}
    for name, values in columns.items():
        if not isinstance(name, str):
            raise TypeError(f"measure returned a column named {name!r}. Name each column with text.")
        if name in ours or _ALSO_OURS.fullmatch(name):
            raise ValueError(f"measure returned the column {name!r}, a name that pss uses itself. Rename it.")
        column = checked[name] = np.array(to_numpy(values) if is_array(values) else values)
        if column.shape != shape:
            raise ValueError(
                f"measure returned {name!r} with shape {column.shape}, but this chunk needs {shape}: one number for "
                "each replication. Reduce over the last axes alone, and give each further number its own column."
            )
        if column.dtype.kind not in "biuf":
            raise TypeError(f"measure returned {name!r} with the type {column.dtype}. Return real numbers or booleans.")
    return checked


def fingerprint(measure: Any) -> str | None:
    """Return a digest that changes with a plain function's code, its helpers', and the values that they refer to.

    None for any other callable, of which nothing can be told without running it.
    """
    function = measure.func if isinstance(measure, functools.partial) else measure
    if not isinstance(function, types.FunctionType):
        return None
    return hashlib.sha256(repr(_described(measure, function.__globals__, set())).encode()).hexdigest()[:16]


def _described(value: Any, module: dict[str, Any], seen: set[int]) -> Any:
    """Return what a value holds that could change a result. Functions are followed within the measure's `module`."""
    if isinstance(value, str | bytes | int | float | np.generic):
        return value
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, tuple):
        parts = list(value)
    elif isinstance(value, functools.partial):
        parts = [value.func, *_arguments(value.args, value.keywords)]
    elif isinstance(value, types.CodeType):
        parts = [value.co_code, value.co_names, value.co_consts, *map(module.get, value.co_names)]
    elif isinstance(value, types.FunctionType) and value.__globals__ is module and id(value) not in seen:
        seen.add(id(value))
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [value.__code__, *_arguments(value.__defaults__, value.__kwdefaults__ or {}), *enclosed]
    else:
        return getattr(value, "__name__", None)
    return [_described(part, module, seen) for part in parts]


def _arguments(by_place: tuple[Any, ...] | None, by_name: dict[str, Any]) -> list[Any]:
    """Return fixed arguments, and their text, which also shows a change in a list, a dict or a tensor."""
    return [by_place, *by_name.items(), repr((by_place, by_name))]
