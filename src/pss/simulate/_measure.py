"""The user's own columns of a simulation."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from pss._backend.arrays import is_array, to_numpy
from pss.simulate._draw import Sample
from pss.simulate._table import is_built_in_column

Measure = Callable[[Any, Sample], Mapping[str, Any]]

_OF_SWEEPS = ("design", "p", "n_target", "n_background")


def require_measure(measure: Any, engine: str) -> Measure | None:
    """Refuse a measure that cannot be called, or that the engine cannot serve."""
    if measure is not None and not callable(measure):
        raise TypeError(f"measure is a {type(measure).__name__}. Pass a function of a batch of fits and their data.")
    if measure is not None and engine != "direct" and getattr(measure, "needs_rows", True):
        raise ValueError(
            f"measure is given each chunk's data, but engine={engine!r} draws no data to give. Use engine='direct'. "
            "Or, if it reads only the fits and data.truth, set measure.needs_rows = False."
        )
    return measure


def measured_columns(
    measure: Measure, made: Any, data: Sample, rows: int, taken: Collection[str]
) -> dict[str, np.ndarray]:
    """Call a measure on what an estimator made of a chunk, check its columns, and copy them to the host."""
    columns, shape = measure(made, data), (rows,)
    if not isinstance(columns, Mapping):
        raise TypeError(f"measure returned a {type(columns).__name__}. Return a dict from column names to arrays.")
    checked = {}
    for name, values in columns.items():
        if not isinstance(name, str):
            raise TypeError(f"measure returned a column named {name!r}. Name each column with text.")
        # A measure may be older than the column of cautions, which it then replaces.
        if name != "cautions" and (name in taken or name in _OF_SWEEPS or is_built_in_column(name)):
            raise ValueError(f"measure returned the column {name!r}, a name that pss uses itself. Rename it.")
        if np.ma.is_masked(values):  # a value that does not apply
            values = np.ma.filled(values.astype(float), np.nan)
        column = checked[name] = np.array(to_numpy(values) if is_array(values) else values)
        if column.shape != shape:
            raise ValueError(
                f"measure returned {name!r} with shape {column.shape}, but this chunk needs {shape}: one number for "
                "each replication. Reduce over the last axes alone, and give each further number its own column."
            )
        if column.dtype.kind not in "biuf":
            raise TypeError(f"measure returned {name!r} with the type {column.dtype}. Return real numbers or booleans.")
    return checked
