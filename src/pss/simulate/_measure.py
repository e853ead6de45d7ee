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
    """Return a digest that changes with a plain function's code, or with the numbers and words that it refers to.

    None for any other callable, of which nothing can be told without running it.
    """
    if isinstance(measure, functools.partial):
        inner = fingerprint(measure.func)
        return inner and _digest(inner, measure.args, measure.keywords)
    if not isinstance(measure, types.FunctionType):
        return None
    code = measure.__code__
    enclosed = [cell.cell_contents for cell in measure.__closure__ or ()]
    referred = [*enclosed, *(measure.__globals__.get(name) for name in code.co_names), *code.co_consts]
    plain = [value for value in referred if isinstance(value, str | int | float | tuple)]
    return _digest(code.co_code, code.co_names, plain, measure.__defaults__, measure.__kwdefaults__)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
