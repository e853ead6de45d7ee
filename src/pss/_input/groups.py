"""Read the `groups` of a fit."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pss._backend.arrays import has_values, is_array, to_numpy
from pss._input.containers import is_instance
from pss._input.dataset import DataSet
from pss._input.labels import align_to_index


def fold_groups(groups: Any, target: DataSet) -> np.ndarray | None:
    """Number the groups that a fit must keep whole in its folds."""
    if groups is None:
        return None
    codes = group_codes(groups, target)
    if not codes.any():
        raise ValueError("groups has a single label, so no row could be held out. Give at least two, or leave it out.")
    return codes


def group_codes(groups: Any, data: DataSet) -> np.ndarray:
    """Number the labels of a data set's rows from 0, in the order in which they first appear."""
    n = data.n
    if is_array(groups) and not has_values(groups):
        raise TypeError("groups is being traced, but the folds must be known in advance. Pass a NumPy array or a list.")
    groups = align_to_index(groups, data.index, "groups", data.name)
    if np.ma.is_masked(groups):
        groups = groups.tolist()  # with None for each masked label
    as_list = getattr(groups, "tolist", None) or getattr(groups, "to_list", None)
    labels = to_numpy(groups) if is_array(groups) else as_list() if as_list else groups
    if isinstance(labels, str) or (not isinstance(labels, Sequence) and np.ndim(labels) != 1) or len(labels) != n:
        given_as = f"shape {tuple(labels.shape)}" if hasattr(labels, "shape") else f"the type {type(labels).__name__}"
        given_as = f"{len(labels)} labels" if isinstance(labels, list | tuple) else given_as
        raise ValueError(
            f"groups has {given_as}, but {data.name} has {n} rows. Give one label for each; a batch shares them."
        )
    numbers: dict[Any, int] = {}
    codes = []
    for row, given in enumerate(labels):
        if (label := _by_value(given, row)) is None:
            raise ValueError(f"groups has no label for row {row}. Give every row one; it may be its own.")
        codes.append(numbers.setdefault(label, len(numbers)))
    return np.array(codes)


def _by_value(label: Any, row: int) -> Any:
    """Return a label that is hashed by its value, which a tensor is not. A missing label becomes None."""
    if isinstance(label, tuple):
        return tuple(_by_value(part, row) for part in label)
    if isinstance(label, list) or math.prod(getattr(label, "shape", ())) != 1:
        raise ValueError(f"groups holds a sequence at row {row}. Give one label for each row, such as a tuple.")
    if np.ma.is_masked(label) or is_instance(label, "pandas.api.typing", "NAType"):
        return None
    if hasattr(label, "shape"):
        label = (to_numpy(label) if is_array(label) else np.asarray(label)).item()
    return None if label != label else label
