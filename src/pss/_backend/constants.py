"""Arrays that depend on shapes alone, made once for each device."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from pss._backend.arrays import Array, constant


def table(make: Callable[..., Any], like: Array, *arguments: Hashable) -> Array:
    """Return the floats ``make(*arguments)`` beside `like`. Nobody may write into the result."""
    return constant(_on_host(make, arguments), like)


@functools.lru_cache(maxsize=256)
def _on_host(make: Callable[..., Any], arguments: tuple[Hashable, ...]) -> np.ndarray:
    return np.asarray(make(*arguments))
