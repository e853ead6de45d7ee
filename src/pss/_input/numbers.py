"""Checks on the numbers and words that options take."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from pss._backend.arrays import has_values, is_array, to_numpy


def host_numbers(value: Any, name: str, kinds: str, expected: str) -> np.ndarray:
    """Return an option as a NumPy array whose dtype kind is among `kinds`."""
    if is_array(value) and not has_values(value):
        raise TypeError(f"{name} is being traced, but must be known in advance. Make it a static argument.")
    try:
        numbers = to_numpy(value) if is_array(value) else np.asarray(value)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in kinds:
        raise TypeError(f"{name} must be {expected}; got {value!r}.")
    return numbers


def whole_number(value: Any, name: str, least: int = 0) -> int:
    """Return an option that must be an integer."""
    expected = f"a whole number, at least {least}"
    number = host_numbers(value, name, "iu", expected)
    if number.ndim or number < least:
        raise ValueError(f"{name} must be {expected}; got {value!r}.")
    return int(number)


def real_number(value: Any, name: str, least: float = 0.0, most: float = math.inf) -> float:
    """Return an option that must be a finite number within bounds."""
    expected = f"a number, at least {least:g}" if most == math.inf else f"a number from {least:g} to {most:g}"
    number = host_numbers(value, name, "iuf", expected)
    if number.ndim or not (np.isfinite(number) and least <= number <= most):
        raise ValueError(f"{name} must be {expected}; got {value!r}.")
    return float(number)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """Return an option that must be one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown. Choose one of {', '.join(map(repr, choices))}.")
    return value


def switch(value: Any, name: str) -> bool:
    """Return an option that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)
