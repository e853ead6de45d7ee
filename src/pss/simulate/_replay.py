"""Is the user's code still the code that made some saved rows? Run a few of them again, and compare."""

from collections.abc import Callable

import numpy as np

from pss.simulate._job import Job
from pss.simulate._table import Columns, in_order, measured_names

_SPREAD, _EXTREME = 8, 8  # the most replications that are chosen in each way
_TOLERANCE = {"float64": 1e-6, "float32": 1e-3}  # relative; another chunk or machine rounds differently

Compute = Callable[[list[list[int]]], Columns]
"""Runs some chunks of a job's replications."""


def changed_columns(job: Job, saved: Columns, compute: Compute) -> list[str]:
    """Return the columns from the user's functions whose saved values those no longer give."""
    if job.measure is None and not job.rivals:
        return []
    probes, names = _probes(job, saved), list(job.estimators)
    saved, again = (in_order(table, probes, names) for table in (saved, compute([probes])))
    if measured_names(again) != measured_names(saved):
        raise other_columns(measured_names(saved), measured_names(again))
    changed = _differing(job, saved, again)
    if not changed:
        return []
    # A column that is random, or a timing, or mere rounding, differs between any two runs and shows nothing.
    once_more = in_order(compute([part for part in (probes[::2], probes[1::2]) if part]), probes, names)
    unsteady = _differing(job, again, once_more)
    return [name for name in changed if name not in unsteady]


def other_columns(saved: list[str], now: list[str]) -> ValueError:
    """Return the error for a measure that makes other columns than a checkpoint has."""
    return ValueError(
        f"The checkpoint was measured with the columns {saved}, but now they are {now}. Two sets of columns are "
        "never mixed: pass the same measure, or name a new folder."
    )


def _users_values(job: Job, table: Columns) -> dict[str, np.ndarray]:
    """Return the columns that the user's functions decide, with NaN in the rows that they do not."""
    values = {name: table[name].astype(float) for name in measured_names(table)}
    if job.rivals:
        of_rivals = np.isin(table["estimator"], np.array(job.rivals))
        values |= {name: np.where(of_rivals, table[name], np.nan) for name in ("covariance_error", "likelihood_loss")}
    return values


def _probes(job: Job, saved: Columns) -> list[int]:
    """Choose replications evenly, and where each column is least and largest, as a rare event's are."""
    numbers = np.unique(saved["replication"])
    spread = numbers[np.linspace(0, len(numbers) - 1, _SPREAD).round().astype(int)]
    columns = [values for values in _users_values(job, saved).values() if not np.isnan(values).all()]
    extreme = [saved["replication"][find(values)] for values in columns for find in (np.nanargmin, np.nanargmax)]
    return sorted({*spread.tolist(), *map(int, list(dict.fromkeys(extreme))[:_EXTREME])})


def _differing(job: Job, first: Columns, second: Columns) -> list[str]:
    tolerance, others, found = _TOLERANCE[job.dtype], _users_values(job, second), []
    for name, values in _users_values(job, first).items():
        finite = np.abs(values[np.isfinite(values)])
        # A value near 0 is a difference of larger ones, and has their rounding.
        typical = np.median(finite) if finite.size else 0.0
        if not np.allclose(others[name], values, rtol=tolerance, atol=tolerance * typical, equal_nan=True):
            found.append(name)
    return found
