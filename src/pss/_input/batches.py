"""Find the data in what a loader yields."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def data_in(batch: Any, key: Any, whole_dicts: bool) -> Any:
    """Return the item at `key`, the x of (x, y), a dict's only matrix, or else the batch itself."""
    if key is not None:
        try:
            return batch[key]
        except (KeyError, IndexError, TypeError):
            found = f"the keys {list(batch)}" if isinstance(batch, Mapping) else f"a {type(batch).__name__}"
            raise ValueError(f"key={key!r} is not in the batch, which holds {found}. Name the data's key.") from None
    if isinstance(batch, Mapping) and not whole_dicts:
        matrices = [value for value in batch.values() if len(getattr(value, "shape", ())) == 2]
        if len(matrices) != 1:
            raise ValueError(f"batches yields dicts with the keys {list(batch)}. Name the data with key=.")
        return matrices[0]
    if isinstance(batch, tuple | list) and batch and _is_table(batch[0]):
        return batch[0]
    return batch


def _is_table(item: Any) -> bool:
    """Tell the x of (x, y) from the first row of a nested list."""
    if hasattr(item, "shape"):
        return len(item.shape) >= 2 or not isinstance(item, np.ndarray)
    return not isinstance(item, tuple | list) or not item or not isinstance(item[0], int | float)
