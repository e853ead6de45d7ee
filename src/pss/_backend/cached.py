"""A cache of constant arrays for each device. They must not be modified, or returned to a user."""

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
    to_device,
)

_MAX_CACHED, _MAX_CACHED_SIZE = 512, 2**17  # arrays, and the entries of one array
_cache: dict[Hashable, AnyArray] = {}


def cached_constant(make: Callable[..., Any], like: AnyArray, *arguments: Hashable) -> AnyArray:
    """Return the floats ``make(*arguments)`` on the device of `like`."""
    return _cached((make, arguments, like.dtype), like, lambda: constant(_on_host(make, arguments), like))


def cached_indices(make: Callable[..., np.ndarray], like: AnyArray, *arguments: Hashable) -> AnyArray:
    """Return the integers or booleans ``make(*arguments)`` on the device of `like`."""
    return _cached((make, arguments), like, lambda: to_device(_on_host(make, arguments), like))


def positions(width: int, like: AnyArray) -> AnyArray:
    """Return 0, 1, ..., width - 1 on the device of `like`."""
    xp = namespace(like)
    return _cached(width, like, lambda: xp.arange(width, dtype=index_type(like), device=device_of(like)))


def identity(side: int, like: AnyArray) -> AnyArray:
    """Return the identity matrix with the type and device of `like`."""
    xp = namespace(like)
    return _cached((side, like.dtype), like, lambda: xp.eye(side, dtype=like.dtype, device=device_of(like)))


def _on_host(make: Callable[..., Any], arguments: tuple[Hashable, ...]) -> np.ndarray:
    if (values := _cache.get(key := ("host", make, arguments))) is None:
        _store(key, values := np.asarray(make(*arguments)))
    return values


def _cached(key: Hashable, like: AnyArray, make: Callable[[], AnyArray]) -> AnyArray:
    if (scope := _cache_scope(like)) is None:
        return make()
    if (array := _cache.get((scope, key))) is None:
        array = make()
        # What is made inside a transform of Torch belongs to that transform.
        if backend_name(like) != "torch" or is_plain_tensor(array):
            _store((scope, key), array)
    return array


def _store(key: Hashable, array: AnyArray) -> None:
    if len(_cache) >= _MAX_CACHED:
        _cache.clear()
    if math.prod(array.shape) <= _MAX_CACHED_SIZE:
        _cache[key] = array


def _cache_scope(like: AnyArray) -> Hashable:
    """Return a key for the device and its current stream, or None where an array must not outlive its call."""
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
