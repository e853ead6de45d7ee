"""Checks on the numbers and words that options take."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from pss._backend.arrays import Array, has_values, is_array, to_device, to_numpy

_LONGEST_SHOWN = 80


def short_repr(value: Any) -> str:
    """Show a value in an error message, however long it is."""
    text = " ".join(repr(value).split())
    return text if len(text) <= _LONGEST_SHOWN else f"{text[: _LONGEST_SHOWN - 4]} ..."


def host_numbers(value: Any, name: str, kinds: str, expected: str) -> np.ndarray:
    """Return an option as a NumPy array whose dtype kind is among `kinds`."""
    if is_array(value) and not has_values(value):
        raise TypeError(f"{name} is being traced, but must be known in advance. Make it a static argument.")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries, but must be {expected}. Fill them.")
    try:
        numbers = to_numpy(value) if is_array(value) else np.asarray(value)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in kinds:
        raise TypeError(f"{name} must be {expected}; got {short_repr(value)}.")
    return numbers


def whole_number(value: Any, name: str, minimum: int = 0) -> int:
    """Return an option that must be an integer."""
    expected = f"a whole number, at least {minimum}"
    if isinstance(value, int) and value >= 2**64:
        raise ValueError(f"{name} is too large: it must be below 2**64. Reduce it, as with {name} % 2**64.")
    number = host_numbers(value, name, "iu", expected)
    if number.ndim or number < minimum:
        raise ValueError(f"{name} must be {expected}; got {short_repr(value)}.")
    return int(number)


def real_number(value: Any, name: str, minimum: float = 0.0, maximum: float = math.inf) -> float:
    """Return an option that must be a finite number within bounds."""
    expected = f"a number, at least {minimum:g}" if maximum == math.inf else f"a number from {minimum:g} to {maximum:g}"
    number = host_numbers(value, name, "iuf", expected)
    if number.ndim or not (np.isfinite(number) and minimum <= number <= maximum):
        raise ValueError(f"{name} must be {expected}; got {short_repr(value)}.")
    return float(number)


def positive_number(value: Any, name: str) -> float:
    """Return an option that must be a finite number above 0."""
    number = host_numbers(value, name, "iuf", "a positive number")
    if number.ndim or not (np.isfinite(number) and number > 0):
        given = f"an array of shape {number.shape}" if number.ndim else repr(value)
        raise ValueError(f"{name} must be a positive, finite number; got {given}.")
    return float(number)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """Return an option that must be one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown. Choose one of {', '.join(map(repr, choices))}.")
    return value


def switch(value: Any, name: str) -> bool:
    """Return an option that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {short_repr(value)}.")
    return bool(value)


def batch_index(index: Any, batch: tuple[int, ...], like: Array) -> tuple[Any, ...]:
    """Return an index of the batch axes alone, checked here since JAX and CuPy let a wrong one pass."""
    if not batch:
        raise TypeError("This is a single fit, which has no members. Use it as it is.")
    parts = list(index) if isinstance(index, tuple) else [index]
    for at, part in enumerate(parts):
        if part is Ellipsis:
            parts[at : at + 1] = [slice(None)] * (len(batch) - len(parts) + 1)
            break
    if len(parts) > len(batch):
        raise IndexError(f"The index has {len(parts)} parts, but the batch has the shape {batch}. Give fewer.")
    checked: list[Any] = []
    for part, size in zip(parts, batch, strict=False):
        if not isinstance(part, slice):
            part = host_numbers(part, "The index of a fit", "iub", "whole numbers, slices or a mask")
        try:
            chosen = np.arange(size)[part]
        except IndexError as error:
            raise IndexError(f"The batch has the shape {batch}: {error}.") from None
        if not chosen.size or chosen.ndim > 1:
            raise IndexError(f"The index must choose at least one member along an axis; got the shape {chosen.shape}.")
        if isinstance(part, slice) and (part.step or 1) > 0:
            checked.append(slice(*part.indices(size)))
        else:
            checked.append(to_device(chosen, like) if chosen.ndim else int(chosen))
    if sum(not isinstance(part, slice | int) for part in checked) and len(checked) > 1:
        raise IndexError("A list, mask or reversed slice must be the only index of a fit. Take one axis at a time.")
    return tuple(checked)
