"""The table of a simulation: a dict of columns, with a row for each replication and estimator."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

Columns = dict[str, np.ndarray]

COPIED = (
    "target_rank",
    "background_rank",
    "shared_rank",
    "target_noise",
    "background_noise",
    "alpha",
    "cutoff",
    "iterations",
    "converged",
    "status",
)
"""The attributes of a fit that are columns too."""

_LOSSES = ("covariance_error", "background_error", "spiked_error", "shrinkage_error", "likelihood_loss")
_OF_SUBSPACES = ("subspace_error", "target_shared_found", "background_shared_found")
_COSINE = re.compile(r"cosine_\d+")


def is_built_in_column(name: str) -> bool:
    """Tell whether a run may have a column of this name without any measure."""
    return name in ("replication", "truncation", "cautions", *COPIED, *_LOSSES, *_OF_SUBSPACES) or bool(
        _COSINE.fullmatch(name)
    )


def measured_names(table: Columns) -> list[str]:
    """Return the columns that a measure has made. Only the names of the estimators are text."""
    return sorted(name for name, column in table.items() if not is_built_in_column(name) and column.dtype.kind != "U")


def stack_tables(tables: Sequence[Columns]) -> Columns:
    """Put tables under one another. A column that one lacks is NaN there, but a cosine past a design's last is 0."""

    def column(table: Columns, name: str, dtype: np.dtype) -> np.ndarray:
        if name in table:
            return table[name]
        rows = len(table["replication"])
        if _COSINE.fullmatch(name) and "subspace_error" in table:
            return np.where(np.isnan(table["subspace_error"]), np.nan, 0).astype(dtype)
        return np.full(rows, np.nan, np.promote_types(dtype, np.float32))

    widest_first = sorted(
        tables, key=len, reverse=True
    )  # so that a user's estimator's few columns do not set the order
    types = {name: values.dtype for table in widest_first for name, values in table.items()}
    return {name: np.concatenate([column(table, name, dtype) for table in tables]) for name, dtype in types.items()}


def rows_of(table: Columns, chosen: np.ndarray) -> Columns:
    """Return some rows, by their numbers or by a mask."""
    return {name: column[chosen] for name, column in table.items()}


def in_order(table: Columns, wanted: Iterable[int], estimators: Sequence[str | None]) -> Columns:
    """Return each wanted replication once, by increasing number, with its estimators in the given order."""
    keys = table["replication"] * len(estimators)
    if None not in estimators:
        keys = keys + np.argmax(table["estimator"][:, None] == np.array(estimators), axis=1)
    _, rows = np.unique(keys, return_index=True)
    return rows_of(table, rows[np.isin(table["replication"][rows], np.fromiter(wanted, np.int64))])
