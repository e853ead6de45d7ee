"""Some rows and columns of a matrix, whatever holds it."""

from typing import Any

import numpy as np

from pss._backend.arrays import is_array, namespace, on_device_of, place
from pss._input.containers import unwrap
from pss._input.held import Chunked, Stored


def selected(matrix: Any, rows: np.ndarray | None, columns: np.ndarray | None) -> Any:
    """Return the part that two masks choose; None chooses all. Data in a file stay there."""
    table = unwrap(matrix, "adata").values
    chosen = [None if mask is None else np.flatnonzero(mask) for mask in (rows, columns)]
    if isinstance(table, Stored) and not isinstance(table, Chunked):
        return Stored(table.source, chosen[1], chosen[0])
    for axis, index in enumerate(chosen):
        if index is not None and is_array(table):
            with on_device_of(table):
                matrix = table = namespace(table).take(table, place(index, table), axis=axis)
        elif index is not None:
            matrix = matrix.tocsr() if getattr(matrix, "format", None) == "coo" else matrix
            matrix = matrix[:, index] if axis else matrix[index]
    return matrix
