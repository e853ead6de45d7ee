"""Select rows and columns of any kind of table, and keep their names and their original positions."""

from dataclasses import replace

import numpy as np

from pss._backend.arrays import Array, namespace, on_device_of, to_device
from pss._input.block_matrices import SelectableMatrix
from pss._input.containers import LabelledTable


def select_part(
    table: LabelledTable, rows: np.ndarray | None = None, columns: np.ndarray | None = None
) -> LabelledTable:
    """Return the rows and columns with these increasing numbers; None chooses all. Data in a file stay there."""
    values, labels, index, original = table.values, table.labels, table.index, table.original_positions
    if rows is not None:
        values = values.with_rows(rows) if isinstance(values, SelectableMatrix) else _take(values, rows, axis=0)
        index, original = None if index is None else index[rows], original.of_rows(rows.tolist())
    if columns is not None:
        values = (
            values.with_columns(columns) if isinstance(values, SelectableMatrix) else _take(values, columns, axis=1)
        )
        labels = labels and replace(labels, names=tuple(labels.names[i] for i in columns))
        original = original.of_columns(columns.tolist())
    return LabelledTable(values, labels, index, original)


def _take(values: Array, numbers: np.ndarray, axis: int) -> Array:
    with on_device_of(values):
        return namespace(values).take(values, to_device(numbers, values), axis=axis)
