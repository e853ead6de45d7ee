"""Feature names: matching them between data sets, and putting them back on results."""

import importlib
import reprlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pss._backend.arrays import AnyArray

_SHOWN = 5
_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 60


@dataclass(frozen=True)
class Labels:
    """The column names of a frame, and the library that it came from."""

    names: tuple[Any, ...]
    library: str
    levels: tuple[Any, ...] = (None,)  # the name of each level of a pandas axis

    def axis(self) -> Any:
        """Return the names as the frame's library holds them."""
        if self.library != "pandas":
            return list(self.names)
        pandas = importlib.import_module("pandas")
        if len(self.levels) > 1:
            return pandas.MultiIndex.from_tuples(self.names, names=self.levels)
        return pandas.Index(list(self.names), name=self.levels[0])

    def series(self, values: AnyArray, title: str) -> Any:
        """Name the entries of a vector, shape (p,)."""
        table = self.table(values[:, None], [title])
        return table[title] if self.library == "pandas" else table

    def table(self, values: AnyArray, columns: Sequence[str]) -> Any:
        """Name the rows of a matrix, shape (p, k). Polars has no index, so it gets a `feature` column."""
        if self.library == "pandas":
            return data_frame("pandas", values, columns, self.axis())
        named = {"feature": list(self.names), **dict(zip(columns, values.T, strict=True))}
        return importlib.import_module("polars").DataFrame(named)


class OriginalPositions(NamedTuple):
    """The positions that selected or reordered rows and columns have in the user's table. None if unchanged."""

    rows: tuple[int, ...] | None = None
    columns: tuple[int, ...] | None = None
    batch_orders: tuple[tuple[int, tuple[int, ...]], ...] = ()  # each reordered batch axis (negative), and its order

    def row(self, number: int) -> int:
        return number if self.rows is None else self.rows[number]

    def column(self, number: int) -> int:
        # A column of missing values that a fit has added comes after the user's own.
        return number if self.columns is None or number >= len(self.columns) else self.columns[number]

    def of_rows(self, chosen: Iterable[int]) -> "OriginalPositions":
        """Return the positions of some of these rows."""
        return self._replace(rows=tuple(map(self.row, chosen)))

    def of_columns(self, chosen: Iterable[int]) -> "OriginalPositions":
        """Return the positions of some of these columns."""
        return self._replace(columns=tuple(map(self.column, chosen)))


class BatchAxis(NamedTuple):
    """The name of a batch axis, and the labels of its members. Either may be None."""

    name: Any
    labels: tuple[Any, ...] | None


def data_frame(library: str, values: np.ndarray, columns: Any, index: Any) -> Any:
    """Build a pandas or Polars frame from a matrix."""
    module = importlib.import_module(library)
    if library == "pandas":
        return module.DataFrame(values, columns=columns, index=index)
    return module.DataFrame({str(name): column for name, column in zip(columns, values.T, strict=True)})


def abbreviate(names: Iterable[Any]) -> str:
    """List the first few names for an error message."""
    names = list(names)
    more = f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else ""
    return ", ".join(_SHORT.repr(name) for name in names[:_SHOWN]) + more


def unique_labels(axis: Any, argument: str) -> Labels:
    """Read a pandas axis, refusing names that could not be matched without guessing."""
    names = tuple(axis.tolist())
    if len(set(names)) < len(names):
        repeated = [name for name, times in Counter(names).items() if times > 1]
        raise ValueError(
            f"{argument} has duplicated column names: {abbreviate(repeated)}. Rename or drop the duplicates."
        )
    return Labels(names, "pandas", tuple(axis.names))


def matching_order(wanted: Labels | None, given: Labels | None, argument: str, reference: str) -> list[int] | None:
    """Return the column order that makes `given` match `wanted`, or None if there is nothing to do."""
    if wanted is None or given is None or wanted.names == given.names:
        return None
    where = {name: position for position, name in enumerate(given.names)}
    expected = set(wanted.names)
    missing = [name for name in wanted.names if name not in where]
    extra = [name for name in given.names if name not in expected]
    if not missing and not extra:
        return [where[name] for name in wanted.names]
    if len(missing) == len(expected):
        raise ValueError(
            f"{argument} has no column name in common with {reference}: {abbreviate(given.names)} against "
            f"{abbreviate(wanted.names)}. Rows must be samples and columns features: if the features (genes, say) "
            "are in rows, transpose with .T. Otherwise rename the columns, or pass plain arrays."
        )
    faults = [f"lacks the columns {abbreviate(missing)} that {reference} has"] if missing else []
    faults += [f"has the columns {abbreviate(extra)}, which are missing from {reference}"] if extra else []
    raise ValueError(f"{argument} {' and '.join(faults)}. Select the same columns in both.")


def align_to_index(values: Any, index: Any, argument: str, reference: str) -> Any:
    """Put a pandas Series, or an xarray with labels, in the order of a table's rows. The rest go by position."""
    if hasattr(values, "dims") and hasattr(values, "indexes"):  # xarray
        values = values.to_series() if values.ndim == 1 and values.indexes else values.data
    if index is None or not hasattr(values, "iloc") or values.index.equals(index):
        return values
    if values.index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    if len(values) == len(index) and list(values.index) == list(range(len(values))):
        return values  # it was never given an index
    raise ValueError(
        f"{argument} has labels, and its index does not match the rows of {reference}: "
        f"{abbreviate(values.index)} against {abbreviate(index)}. Give it the same index, or pass "
        ".to_numpy() to go by position."
    )
