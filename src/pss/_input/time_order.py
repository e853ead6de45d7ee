"""Check a frame's index against the user's statement that its rows are in time order."""

import importlib
from typing import Any

import numpy as np

from pss._input.user_warnings import warn

_YEARS = range(1800, 2200)
_SMALLEST_DATE = 10_000  # as a whole number: days since 1970 or 1900, 20210104, or seconds


def require_oldest_first(index: Any, name: str) -> None:
    """Refuse dates that are out of order, and warn of labels that would be if they were dates."""
    if not hasattr(index, "inferred_type") or len(index) < 2:
        return
    message = f"{name} is not in order of time, so its last rows are not the recent ones. Sort it, oldest first."
    if _holds_dates(index) and not index.is_monotonic_increasing:
        raise ValueError(message)
    if _runs_backward(index):
        warn(f"The index of {name} reads as dates, from {index[0]} to {index[-1]}. If it does hold dates, {message}")


def _holds_dates(index: Any) -> bool:
    return bool(index.inferred_type.startswith(("date", "period")))


def _runs_backward(index: Any) -> bool:
    """Tell whether labels of any kind read as dates that do not rise."""
    pandas = importlib.import_module("pandas")
    if index.nlevels > 1:
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        by_year = any(
            level.inferred_type == "integer" and level.min() in _YEARS and _decreases(level) for level in levels
        )
        # A later level, such as the time of day, starts again under each label of the earlier ones.
        return by_year or _runs_backward(next((level for level in levels if _may_be_dates(level)), levels[0]))
    if index.inferred_type == "categorical":
        index = pandas.Index(np.asarray(index))
    if _holds_dates(index):
        return not index.is_monotonic_increasing
    if index.inferred_type == "string" and index.str.fullmatch(r"\d{1,7}(\.\d+)?").all():
        index = pandas.to_numeric(index)
    if index.inferred_type != "string":
        # Small whole numbers are the positions that a frame keeps when it is reversed into the right order.
        kind = index.inferred_type
        return (kind == "floating" or (kind == "integer" and index.min() >= _SMALLEST_DATE)) and _decreases(index)
    readings = [
        pandas.to_datetime(index, format="mixed", dayfirst=first, errors="coerce", utc=True) for first in (False, True)
    ]
    if dates := [reading for reading in readings if not reading.hasnans]:
        return not any(reading.is_monotonic_increasing for reading in dates)
    # Any other text with a year in it, such as 2021-W07.
    years = pandas.to_numeric(index.str.extract(r"(?<!\d)((?:19|20)\d\d)", expand=False))
    return not years.hasnans and (_decreases(years) or _decreases(index))


def _may_be_dates(level: Any) -> bool:
    return _holds_dates(level) or (level.nunique() > 1 and _runs_backward(level))


def _decreases(index: Any) -> bool:
    return bool(index.is_monotonic_decreasing and index[0] != index[-1])
