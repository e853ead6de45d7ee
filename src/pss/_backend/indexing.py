"""Taking entries along the last axis, which the standard's function does in many calls."""

import functools
import math
import sys
from typing import Any

from pss._backend.arrays import AnyArray, backend_name, common_shape, namespace
from pss._backend.cached import positions


def take_clipped(values: AnyArray, index: AnyArray) -> AnyArray:
    """Return ``values[..., index]``, pairing the other axes, with each index moved into range."""
    xp, name, (*rows, length) = namespace(values), backend_name(values), values.shape
    if name == "numpy" and math.prod(index.shape[:-1]) == 1 and index.ndim <= values.ndim:
        return values.take(index.ravel(), axis=-1, mode="clip")
    if name == "cupy":
        return _cupy_kernel()(values, xp.reshape(positions(math.prod(rows), index), (*rows, 1)), index, length)
    batch, index = common_shape(tuple(rows), index.shape[:-1]), xp.minimum(xp.maximum(index, 0), length - 1)
    values, index = xp.broadcast_to(values, (*batch, length)), xp.broadcast_to(index, (*batch, index.shape[-1]))
    return values.gather(-1, index) if name == "torch" else xp.take_along_axis(values, index, axis=-1)


@functools.cache
def _cupy_kernel() -> Any:
    return sys.modules["cupy"].ElementwiseKernel(
        "raw T values, int64 row, I index, int64 length",
        "T taken",
        "taken = values[row * length + (index < 0 ? 0 : index < length ? index : length - 1)]",
        "pss_take_clipped",
    )
