"""Read the arguments of a fit as data sets that agree in features, backend, device and type."""

from dataclasses import replace
from typing import Any

from pss._backend.arrays import common_shape, namespace, on_device_of, prototype_of
from pss._input.checks import require_features, require_same_place
from pss._input.containers import unwrap
from pss._input.dataset import DataSet
from pss._input.labels import abbreviate, matching_order
from pss._input.likely_mistakes import warn_of_unlikely_rows
from pss._input.moments import Moments, source_of
from pss._input.rows import Rows, rows_of
from pss._input.user_warnings import warn


def read(x: Any, name: str) -> DataSet:
    """Return one data set."""
    if isinstance(x, DataSet):
        return replace(x, name=name)
    if isinstance(x, Moments):
        return source_of(x, name)
    table = unwrap(x, name)
    values = table.values
    if values.ndim < 2:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but must be two-dimensional, (samples, features), or a "
            "batch of such matrices. Pass a row for each sample."
        )
    if 0 in values.shape[:-2]:
        raise ValueError(f"{name} has shape {tuple(values.shape)}: an empty batch. Pass at least one member.")
    rows = rows_of(table, name)
    warn_of_unlikely_rows(rows)
    return rows


def with_all_columns(sources: list[DataSet], fresh: list[bool]) -> list[DataSet]:
    """Give each `fresh` frame the columns that only the others have, as missing values."""
    named = [(source.name, source.labels.names) for source in sources if source.labels]
    for name, names in named[1:]:
        first, theirs = named[0]
        only_first, only_here = (sorted(set(a) - set(b), key=str) for a, b in [(theirs, names), (names, theirs)])
        if len(only_here) == len(names):
            return sources
        if only_first and only_here:
            warn(
                f"Only {first} has the columns {abbreviate(only_first)}, and only {name} has "
                f"{abbreviate(only_here)}. They are fitted as separate features with missing values. If they are the "
                "same, give them one name."
            )
    union = list(dict.fromkeys(column for _, names in named for column in names))
    return [
        x.with_missing_columns(union) if new and isinstance(x, Rows) else x
        for x, new in zip(sources, fresh, strict=True)
    ]


def reconcile(sources: list[DataSet]) -> tuple[list[DataSet], list[list[int] | None]]:
    """Match every data set to the first. Also return how each one's columns were reordered, if they were."""
    target = sources[0]
    orders = []
    for source in sources:
        require_same_place(source.like, source.name, target.like, target.name)
        named = next((other for other in sources if other.labels), target)
        orders.append(matching_order(named.labels, source.labels, source.name, named.name))
        require_features((source.n, source.p), source.name, (target.n, target.p), target.name)

    # Integers have no float type of their own, so they follow a data set that has.
    floats = [source.like for source in sources if not isinstance(source, Rows) or "float" in str(source.data.dtype)]
    xp = namespace(target.like)
    like = prototype_of(target.like, xp.result_type(*(floats or [target.like])))

    def match_to_target(source: DataSet, order: list[int] | None) -> DataSet:
        with on_device_of(source.like):
            source = source if order is None else source.reordered(order, named.labels)
        same = source.like.dtype == like.dtype and source.labels is named.labels
        return source if same else replace(source, like=like, labels=named.labels)

    return list(map(match_to_target, sources, orders)), orders


def require_common_batch(sources: list[DataSet]) -> None:
    """Refuse batch axes that do not broadcast."""
    try:
        common_shape(*(source.batch for source in sources))
    except ValueError:
        shapes = " and ".join(f"{source.name} {source.batch}" for source in sources)
        raise ValueError(f"The batch axes of {shapes} do not broadcast. Make them equal, or leave one out.") from None
