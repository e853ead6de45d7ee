"""Match the members of two batches by their coordinates."""

from pss._input.labels import Members, some
from pss._input.suspicions import warn


def members_orders(
    wanted: tuple[Members, ...], given: tuple[Members, ...], argument: str, reference: str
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
        if (order := _members_order(wanted[axis], given[axis], argument, reference)) is not None:
            orders[axis] = order
    return orders


def _members_order(wanted: Members, given: Members, argument: str, reference: str) -> list[int] | None:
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
            f"{some(given.labels)} against {some(wanted.labels)}. They are paired by position. Select the same "
            "members in both, or drop the coordinates to confirm that."
        )
    return None
