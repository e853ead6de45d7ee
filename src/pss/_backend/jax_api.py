"""The standard's functions for JAX.

Its own `argmax` and `argmin` are traced again when a caller's `jit` is lowered. By then float64 is no longer allowed,
if we allowed it for one call, and they fail. These are made of functions that are traced once.
"""

from typing import Any

import jax.numpy as _jnp
from jax.numpy import *  # noqa: F403
from jax.numpy import __array_namespace_info__, linalg  # noqa: F401


def argmax(x: Any, /, *, axis: int, keepdims: Any = False) -> Any:
    return _first_at(x, _jnp.max(x, axis, keepdims=True), axis, keepdims)


def argmin(x: Any, /, *, axis: int, keepdims: Any = False) -> Any:
    return _first_at(x, _jnp.min(x, axis, keepdims=True), axis, keepdims)


def _first_at(x: Any, extreme: Any, axis: int, keepdims: Any) -> Any:
    size = x.shape[axis]
    indices = _jnp.arange(size).reshape(size, *[1] * (x.ndim - 1 - axis % x.ndim))
    return _jnp.min(_jnp.where((x == extreme) | _jnp.isnan(x), indices, size), axis, keepdims=keepdims)
