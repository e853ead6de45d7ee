"""Arrays that depend on shapes alone, made once for each device. Nobody may write into one, or hand it to a user."""

import math
import sys
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from pss._backend.arrays import (
    AnyArray,
    backend_name,
    constant,
    device_of,
    index_type,
    is_plain_tensor,
    namespace,
    place,
)

_MOST_KEPT, _LARGEST_KEPT = 512, 2**17  # tables, and the entries of one
_kept: dict[Hashable, AnyArray] = {}


def table(make: Callable[..., Any], like: AnyArray, *arguments: Hashable) -> AnyArray:
    """Return the floats ``make(*arguments)`` beside `like`."""
    return _remembered((make, arguments, like.dtype), like, lambda: constant(_on_host(make, arguments), like))


def index_table(make: Callable[..., np.ndarray], like: AnyArray, *arguments: Hashable) -> AnyArray:
    """Return the integers or booleans ``make(*arguments)`` beside `like`."""
    return _remembered((make, arguments), like, lambda: place(_on_host(make, arguments), like))


def positions(width: int, like: AnyArray) -> AnyArray:
    """Return 0, 1, ..., width - 1 on the device of `like`."""
    xp = namespace(like)
    return _remembered(width, like, lambda: xp.arange(width, dtype=index_type(like), device=device_of(like)))


def identity(side: int, like: AnyArray) -> AnyArray:
    """Return the identity matrix with the type and device of `like`."""
    xp = namespace(like)
    return _remembered((side, like.dtype), like, lambda: xp.eye(side, dtype=like.dtype, device=device_of(like)))


def _on_host(make: Callable[..., Any], arguments: tuple[Hashable, ...]) -> np.ndarray:
    if (values := _kept.get(key := ("host", make, arguments))) is None:
        _keep(key, values := np.asarray(make(*arguments)))
    return values


def _remembered(key: Hashable, like: AnyArray, make: Callable[[], AnyArray]) -> AnyArray:
    if (where := _lasting_place(like)) is None:
        return make()
    if (array := _kept.get((where, key))) is None:
        array = make()
        # What is made inside a transform of Torch belongs to that transform.
        if backend_name(like) != "torch" or is_plain_tensor(array):
            _keep((where, key), array)
    return array


def _keep(key: Hashable, array: AnyArray) -> None:
    if len(_kept) >= _MOST_KEPT:
        _kept.clear()
    if math.prod(array.shape) <= _LARGEST_KEPT:
        _kept[key] = array


def _lasting_place(like: AnyArray) -> Hashable:
    """Name the device, and the stream that orders its work. None where an array must not outlive its call."""
    name = backend_name(like)
    if name == "numpy":
        return name
    if name == "cupy":
        return name, like.device.id, sys.modules["cupy"].cuda.get_current_stream().ptr
    if name != "torch" or not is_plain_tensor(like):
        return None
    torch = sys.modules["torch"]
    stream = torch.cuda.current_stream(like.device).cuda_stream if like.is_cuda else None
    return like.device, stream, torch.is_inference_mode_enabled()
