"""Operations on padded arrays. Ranks differ across a batch, so a rank is a mask over a fixed width."""

import functools
import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from pss._backend.arrays import Array, common_shape, device_of, index_type, namespace, to_device
from pss._backend.cached import cached_constant, positions
from pss._backend.indexing import take_clipped


def prefix_mask(count: Array, width: int) -> Array:
    """Return the mask, (..., width), of the first `count` positions."""
    return positions(width, count) < count[..., None]


def as_type(x: Array, like: Array) -> Array:
    """Cast `x` to the type of `like`; the standard does not mix booleans, integers and floats."""
    return namespace(like).astype(x, like.dtype, copy=False)


def as_index(x: Array) -> Array:
    """Cast to the device's own index type."""
    return namespace(x).astype(x, index_type(x), copy=False)


def count(mask: Array) -> Array:
    """Count the true entries along the last axis."""
    return namespace(mask).count_nonzero(mask, axis=-1)


def full(value: Any, shape: tuple[int, ...], like: Array) -> Array:
    """Return a constant array with the type and device of `like`."""
    return namespace(like).full(shape, value, dtype=like.dtype, device=device_of(like))


def keep_columns(matrix: Array, mask: Array) -> Array:
    """Zero the columns of (..., p, k) where the mask, (..., k), is false. The result may be `matrix` itself."""
    if isinstance(mask, np.ndarray) and mask.ndim == 1 and mask.all():
        return matrix
    return matrix * as_type(mask, matrix)[..., None, :]


def gather(values: Array, index: Array) -> Array:
    """Take along the last axis, broadcasting the others; indices out of range take the nearest end."""
    return take_clipped(values, index)


def pick(values: Array, index: Array) -> Array:
    """Take one entry along the last axis for each batch member."""
    return gather(values, index[..., None])[..., 0]


def decreasing_ranks(scores: Array) -> Array:
    """Return each entry's rank, from 0, in decreasing order. Ties are ranked by position."""
    xp = namespace(scores)
    return xp.argsort(xp.argsort(-scores, axis=-1, stable=True), axis=-1)


def compact(values: Array, mask: Array) -> Array:
    """Move the masked entries to the front, in order, and zero the rest."""
    xp = namespace(values)
    return gather(
        xp.where(mask, values, 0.0),
        xp.argsort(xp.where(mask, -1, positions(mask.shape[-1], mask)), axis=-1, stable=True),
    )


def sum_of(parts: Iterable[Array]) -> Array:
    """Return the sum of one or more arrays."""
    return functools.reduce(operator.add, parts)


def join(parts: list[Array], axis: int = -1, core: int = 2) -> Array:
    """Concatenate arrays with `core` trailing axes, broadcasting their batch axes."""
    if len(parts) == 1:
        return parts[0]
    xp = namespace(parts[0])
    batch = common_shape(*[part.shape[:-core] for part in parts])
    return xp.concat([xp.broadcast_to(part, (*batch, *part.shape[-core:])) for part in parts], axis=axis)


def take_rows(matrix: Array, index: Array) -> Array:
    """Return the rows of (..., n, p) at `index`, (..., k), broadcasting the batch axes."""
    xp = namespace(matrix)
    *batch, n, p = matrix.shape
    if batch:
        index = index + xp.reshape(positions(math.prod(batch), index) * n, (*batch, 1))
    chosen = xp.take(xp.reshape(matrix, (-1, p)), xp.reshape(index, (-1,)), axis=0)
    return xp.reshape(chosen, (*index.shape, p))


def count_below(values: Array, ordered: Array) -> Array:
    """Count, for each of the values, (..., n), the entries of the sorted (..., m) that are less.

    One sort of both does it in memory of n + m, since the standard's `searchsorted` takes no batch.
    """
    xp, n = namespace(values), values.shape[-1]
    order = xp.argsort(join([values, ordered], core=1), axis=-1, stable=True)
    passed = xp.cumulative_sum(as_index(order >= n), axis=-1)
    return gather(passed, xp.argsort(order, axis=-1)[..., :n])


def pad(x: Array, core: tuple[int, ...], value: Any = 0) -> Array:
    """Lengthen the last axes of `x` to the shape `core`, with `value` in the new positions."""
    for axis in range(-len(core), 0):
        if n_added := core[axis] - x.shape[axis]:
            shape = list(x.shape)
            shape[axis] = n_added
            x = namespace(x).concat([x, full(value, tuple(shape), x)], axis=axis)
    return x


def select_members(x: Array, axis: int, core: int, chosen: slice | list[int]) -> Array:
    """Choose members along a batch axis, which counts from the last. An array that broadcasts there is left whole."""
    if x.ndim - core < -axis or x.shape[axis - core] == 1:
        return x
    if isinstance(chosen, slice):
        return x[(..., chosen, *[slice(None)] * (core - axis - 1))]
    return namespace(x).take(x, to_device(np.array(chosen), x), axis=axis - core)


def lexicographic_order(keys: Array, then_by: Array) -> Array:
    """Return the permutation that sorts the keys, (..., k), with ties broken by a second key."""
    xp = namespace(keys)
    second = xp.argsort(then_by, axis=-1, stable=True)
    return gather(second, xp.argsort(gather(keys, second), axis=-1, stable=True))


def quantiles(values: Array, among: Array, *levels: float) -> list[Array]:
    """Return each quantile, (..., 1), of the entries of (..., p) that a mask chooses; 1 if it chooses none."""
    xp = namespace(values)
    ordered = xp.sort(xp.where(among, values, xp.inf), axis=-1, stable=False)
    size = as_type(count(among), values)[..., None]
    result = xp.where(size > 0, gather(ordered, as_index(cached_constant(np.array, size, levels) * (size - 1))), 1.0)
    return [result[..., i : i + 1] for i in range(len(levels))]
