"""Detect whether the user's functions have changed since a checkpoint, by recomputing a few of its rows."""

from collections.abc import Callable

import numpy as np

from pss.simulate._job import Job
from pss.simulate._table import Columns, in_order, measured_names

_EVENLY_SPACED, _EXTREME, _NOT_FINITE = 8, 8, 8  # the most replications that are chosen in each way
_TOLERANCE = {"float64": 1e-6, "float32": 1e-3}  # relative; another chunk or machine rounds differently
_LOSSES = ("covariance_error", "likelihood_loss")

Compute = Callable[[list[list[int]]], Columns]
"""Runs some chunks of a job's replications."""

Series = tuple[str, str | None]
"""A column's values for one estimator. Each is judged by itself, so that a random one hides no change in another."""


def changed_columns(job: Job, saved: Columns, compute: Compute, design_in_doubt: bool) -> list[str]:
    """Return the columns whose saved values this run no longer gives.

    Those from the user's functions are checked, and if there is doubt about the design, the losses of every estimator.
    """
    series = [(column, name) for name in job.estimators for column in measured_names(saved)]
    series += [
        (column, name) for name in (job.estimators if design_in_doubt else job.user_estimators) for column in _LOSSES
    ]
    if not series and job.measure is None:
        return []
    probes, names = _probes(saved, series), list(job.estimators)
    saved, again = (in_order(table, probes, names) for table in (saved, compute([probes])))
    if measured_names(again) != measured_names(saved):
        raise other_columns(measured_names(saved), measured_names(again))
    changed = [one for one in series if _differ(saved, again, one, job.dtype)]
    if not changed:
        return []
    # What is random, or a timing, or mere rounding, differs between any two runs and shows nothing.
    once_more = in_order(compute([part for part in (probes[::2], probes[1::2]) if part]), probes, names)
    return sorted({column for column, name in changed if not _differ(again, once_more, (column, name), job.dtype)})


def other_columns(saved: list[str], now: list[str]) -> ValueError:
    """Return the error for a measure that makes other columns than a checkpoint has."""
    return ValueError(
        f"The checkpoint was measured with the columns {saved}, but now they are {now}. Two sets of columns are "
        "never mixed: pass the same measure, or name a new folder."
    )


def _values(table: Columns, series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the replications and the values."""
    column, estimator = series
    rows = slice(None) if estimator is None else table["estimator"] == estimator
    return table["replication"][rows], table[column][rows].astype(float)


def _probes(saved: Columns, series: list[Series]) -> list[int]:
    """Choose evenly spaced replications, those where a series is extreme or not finite, to catch rare events."""
    extreme, failed = [], []
    for replications, values in (_values(saved, one) for one in series):
        finite = np.isfinite(values)
        failed += _evenly_spaced(replications[~finite], _NOT_FINITE)
        extreme += [int(replications[finite][find(values[finite])]) for find in (np.argmin, np.argmax) if finite.any()]
    spread = _evenly_spaced(saved["replication"], _EVENLY_SPACED)
    return sorted({*spread, *list(dict.fromkeys(extreme))[:_EXTREME], *failed})


def _evenly_spaced(replications: np.ndarray, most: int) -> list[int]:
    numbers = np.unique(replications)
    return list(numbers[np.linspace(0, len(numbers) - 1, min(most, len(numbers))).round().astype(int)].tolist())


def _differ(first: Columns, second: Columns, series: Series, dtype: str) -> bool:
    values, others, tolerance = _values(first, series)[1], _values(second, series)[1], _TOLERANCE[dtype]
    finite = np.abs(values[np.isfinite(values)])
    # A value near 0 is a difference of larger ones, and has their rounding.
    typical = np.median(finite) if finite.size else 0.0
    return not np.allclose(others, values, rtol=tolerance, atol=tolerance * typical, equal_nan=True)
