"""Match the members of two batches by their coordinates."""

from collections.abc import Sequence
from typing import Any

from pss._backend.arrays import to_numpy
from pss._input.labels import BatchAxis, abbreviate
from pss._input.user_warnings import warn


def batch_orders(
    wanted: tuple[BatchAxis, ...], given: tuple[BatchAxis, ...], argument: str, reference: str
) -> dict[int, list[int]]:
    """Return the order for each batch axis that needs one, counting the axes from the last as broadcasting does."""
    orders = {}
    for axis in range(-min(len(wanted), len(given)), 0):
        own, theirs = given[axis].name, wanted[axis].name
        elsewhere = own in [other.name for other in wanted] or theirs in [other.name for other in given]
        if None not in (own, theirs) and own != theirs and elsewhere:
            raise ValueError(
                f"{argument} has the batch axes {[one.name for one in given]}, but {reference} has "
                f"{[one.name for one in wanted]}. They are paired from the last, so transpose them into one order."
            )
        if (order := _axis_order(wanted[axis], given[axis], argument, reference)) is not None:
            orders[axis] = order
    return orders


def labels_of_batch(of_each_set: list[tuple[BatchAxis, ...]], batch: tuple[int, ...]) -> tuple[BatchAxis, ...]:
    """Return the labels of each axis of a batch of fits, from the first data set that has one for every member."""
    axes = []
    for axis in range(-len(batch), 0):
        given = [batch_axes[axis] for batch_axes in of_each_set if len(batch_axes) >= -axis]
        complete = (one for one in given if one.labels is not None and len(one.labels) == batch[axis])
        axes.append(next(complete, BatchAxis(given[0].name if given else None, None)))
    return tuple(axes) if any(one.labels is not None for one in axes) else ()


def labels_if_valid(batch_axes: tuple[BatchAxis, ...], batch: Sequence[int]) -> tuple[BatchAxis, ...]:
    """Return the labels if they still describe the batch, whose axes `vmap` or a tree map may have changed."""
    sizes = zip(batch_axes[::-1], batch[::-1], strict=False)
    fits = len(batch_axes) <= len(batch) and all(one.labels is None or len(one.labels) == size for one, size in sizes)
    return batch_axes if fits else ()


def labels_at(
    batch_axes: tuple[BatchAxis, ...], batch: tuple[int, ...], index: tuple[Any, ...]
) -> tuple[BatchAxis, ...]:
    """Return the labels that are left after indexing the batch axes, with one part of `index` for each leading axis."""
    if not (batch_axes := labels_if_valid(batch_axes, batch)):
        return ()
    axes = [BatchAxis(None, None)] * (len(batch) - len(batch_axes)) + list(batch_axes)
    kept = []
    parts = [*index, *[slice(None)] * (len(batch) - len(index))]
    for (name, labels), size, part in zip(axes, batch, parts, strict=True):
        if not isinstance(part, int):
            chosen = range(size)[part] if isinstance(part, slice) else to_numpy(part).tolist()
            kept.append(BatchAxis(name, None if labels is None else tuple(labels[i] for i in chosen)))
    return tuple(kept)


def _axis_order(wanted: BatchAxis, given: BatchAxis, argument: str, reference: str) -> list[int] | None:
    """Return the order that makes the members of a batch axis match, or None if there is nothing to do."""
    if wanted.labels is None or given.labels is None or wanted.labels == given.labels:
        return None
    if 1 in (len(wanted.labels), len(given.labels)) and len(wanted.labels) != len(given.labels):
        return None  # one member serves all
    where = {label: position for position, label in enumerate(given.labels)}
    if len(where) == len(given.labels) == len(wanted.labels) and where.keys() == set(wanted.labels):
        return [where[label] for label in wanted.labels]
    # Labels with nothing in common, such as the last days of two series of windows, plainly go by position.
    if wanted.name == given.name and where.keys() & set(wanted.labels):
        warn(
            f"{argument} and {reference} have other coordinates along the batch axis {given.name!r}: "
            f"{abbreviate(given.labels)} against {abbreviate(wanted.labels)}. They are paired by position. "
            "Select the same members in both, or drop the coordinates to confirm that."
        )
    return None
