"""Checks on what the functions of `pss.rmt` take."""

import functools
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, ParamSpec, TypeVar

import numpy as np

from pss._backend.arrays import AnyArray, constant, has_values, is_array, namespace, on_device_of, working_float

P = ParamSpec("P")
T = TypeVar("T")


def floats(x: Any, name: str, like: AnyArray = None) -> AnyArray:
    if not is_array(x):
        x = constant(x, np.empty(0) if like is None else like)
    xp = namespace(x)
    x = xp.astype(x, working_float(x), copy=False)
    if has_values(x) and not bool(xp.all(xp.isfinite(x))):
        raise ValueError(f"{name} holds NaN or infinity. Pass finite numbers.")
    return x


def fractions(x: Any, name: str, like: AnyArray = None) -> AnyArray:
    x = floats(x, name, like)
    if has_values(x) and bool(namespace(x).any((x < 0) | (x > 1))):
        raise ValueError(f"{name} must lie between 0 and 1.")
    return x


def positive(value: float, name: str) -> float:
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number; got {value!r}.")
    return float(value)


def on_their_device(function: Callable[P, T]) -> Callable[P, T]:
    """Compute on the device of the first array among the arguments."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        like = next((x for x in (*args, *kwargs.values()) if is_array(x)), None)
        with nullcontext() if like is None else on_device_of(like):
            return function(*args, **kwargs)

    return call
