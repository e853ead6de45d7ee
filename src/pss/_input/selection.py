"""Some rows and columns of a table, whatever holds it. The part keeps its names, and its places in the whole."""

from dataclasses import replace

import numpy as np

from pss._backend.arrays import Array, namespace, on_device_of, place
from pss._input.containers import Labelled
from pss._input.held import Divisible


def selected(table: Labelled, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> Labelled:
    """Return the rows and columns with these rising numbers; None chooses all. Data in a file stay there."""
    values, labels, index, places = table.values, table.labels, table.index, table.places
    if rows is not None:
        values = values.with_rows(rows) if isinstance(values, Divisible) else _taken(values, rows, axis=0)
        index, places = None if index is None else index[rows], places.of_rows(rows.tolist())
    if columns is not None:
        values = values.with_columns(columns) if isinstance(values, Divisible) else _taken(values, columns, axis=1)
        labels = labels and replace(labels, names=tuple(labels.names[i] for i in columns))
        places = places.of_columns(columns.tolist())
    return Labelled(values, labels, index, places)


def _taken(values: Array, numbers: np.ndarray, axis: int) -> Array:
    with on_device_of(values):
        return namespace(values).take(values, place(numbers, values), axis=axis)
