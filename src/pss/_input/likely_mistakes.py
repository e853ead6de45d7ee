"""Warn of input that can be fitted, but is probably not what its user meant."""

import re

import numpy as np

from pss._backend.arrays import has_values, namespace
from pss._backend.precision import full_precision
from pss._backend.random import fixed_normals
from pss._input.labels import abbreviate
from pss._input.rows import Rows
from pss._input.user_warnings import warn

_MIN_ROWS, _MAX_COUNTERS = 10, 4
_SMALLEST_SYMMETRIC, _SYMMETRY_PROBES, _ASYMMETRY = 3, 4, 1e-3
_COUNTER_NAME = re.compile(r"index|level_\d|row.?(n[a-z]*)?|(.*[_ .])?id|unnamed: \d+", re.IGNORECASE)


def warn_of_unlikely_rows(rows: Rows) -> None:
    """Run the checks that need no fit. Every entry point that reads rows calls this."""
    _warn_of_row_numbers(rows)
    if rows.n == rows.p >= _SMALLEST_SYMMETRIC and has_values(rows.like) and _is_symmetric(rows):
        warn(
            f"{rows.name} is square and symmetric, so it looks like a covariance, correlation or distance matrix, but "
            "it is being read as samples in rows. Pass the samples, or pss.Moments.from_covariance(matrix, n)."
        )


def _is_symmetric(rows: Rows) -> bool:
    """Compare X V with X' V for a few random V, whose columns sum to zero so that a large mean hides nothing."""
    xp = namespace(rows.like)
    with full_precision(rows.like):
        probes = fixed_normals((rows.p, _SYMMETRY_PROBES), 0, rows.like)
        probes = probes - xp.mean(probes, axis=0)
        right, left = rows.times(probes), rows.lift(probes)
        sizes, differences = (xp.sum(xp.abs(x), axis=-1) for x in (right, right - left))
        symmetric = xp.all(differences <= _ASYMMETRY * sizes) & xp.any(sizes > 0)
        return has_values(symmetric) and bool(symmetric)


def _warn_of_row_numbers(rows: Rows) -> None:
    """Find whole numbers that rise from row to row, or that all differ and are named like an index."""
    data = rows.data
    if not isinstance(data, np.ndarray) or data.ndim != 2 or rows.n < _MIN_ROWS or rows.p <= _MAX_COUNTERS:
        return
    # A plain array may have a million columns, and gets its row numbers at an end.
    columns = np.array([0, 1, rows.p - 1]) if rows.labels is None else np.arange(rows.p)
    top = data[:_MIN_ROWS, columns].astype(float)
    whole = (top == np.floor(top)).all(axis=0)
    if not whole.any():
        return
    columns, top = columns[whole], top[:, whole]
    ordered = np.abs(np.sign(np.diff(top, axis=0)).sum(axis=0)) == _MIN_ROWS - 1
    names = range(rows.p) if rows.labels is None else rows.labels.names
    suspects = []
    for column, starts_in_order in zip(columns.tolist(), ordered.tolist(), strict=True):
        if (named := _COUNTER_NAME.fullmatch(str(names[column]))) or starts_in_order:
            values = data[:, column].astype(float)
            counts = len(np.unique(values)) == rows.n if named else abs(np.sign(np.diff(values)).sum()) == rows.n - 1
            suspects += [names[column]] if counts else []
    if 0 < len(suspects) <= _MAX_COUNTERS:
        warn(
            f"{rows.name} has the column {abbreviate(suspects)}, which looks like row numbers, dates or identifiers, "
            "and is being fitted as a feature. Drop it, or make it the index."
        )


def warn_of_feature_maps(name: str, shape: tuple[int, ...]) -> None:
    """Recognise (images, channels, height, width), and the same with the channels last."""
    if len(shape) == 4 and (shape[2] in (shape[1], shape[3]) or shape[1] >= max(shape[2:])):
        warn(
            f"{name} has shape {shape}, which looks like images or feature maps, but is being fitted as a batch of "
            f"{shape[:2]} data sets with {shape[2]} rows each. Pool or flatten each image to one row. If a batch was "
            "meant, give it a single leading axis."
        )
