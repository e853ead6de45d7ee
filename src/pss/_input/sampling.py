"""Which rows of a long data set are kept for cross-validation: the same ones from a stream as from an array."""

from typing import NamedTuple

import numpy as np

from pss._backend.arrays import AnyArray, Array, namespace, to_device

MAX_SAMPLED = 1000

_STRIDE, _PERIOD = 17711, 28657  # neighbouring Fibonacci numbers: the keys spread evenly and follow no short cycle


def sampling_keys(numbers: np.ndarray) -> np.ndarray:
    """Return a key for each row number. The rows with the smallest keys are the sample."""
    return (numbers % _PERIOD * _STRIDE + numbers // _PERIOD) % _PERIOD


def smallest_keys(keys: np.ndarray, size: int = MAX_SAMPLED) -> np.ndarray:
    """Return the positions of the sample, by increasing key."""
    return np.argsort(keys, kind="stable")[:size]


class KeptRows(NamedTuple):
    """The rows of a stream that have the smallest keys so far."""

    rows: AnyArray  # (k, p); None until there is one
    keys: tuple[int, ...]
    numbers: tuple[int, ...] = ()  # each row's position in the stream; empty in a pickle that predates them


class Subsample(NamedTuple):
    """Some rows of a centred data set, to be held out."""

    rows: Array  # (..., m, p), without their weights
    weights: Array  # (..., m)
    numbers: Array | None  # (..., m): each one's position in the data set, if that is known


def merge_samples(earlier: KeptRows | None, later: KeptRows | None) -> KeptRows | None:
    """Return the sample of two streams together."""
    if earlier is None or later is None:
        return earlier or later
    xp, keys = namespace(later.rows), np.array(earlier.keys + later.keys)
    chosen = smallest_keys(keys)
    rows = xp.take(xp.concat([earlier.rows, later.rows], axis=0), to_device(chosen, later.rows), axis=0)
    numbers = np.array(earlier.numbers + later.numbers)
    return KeptRows(
        rows, tuple(keys[chosen].tolist()), tuple(numbers[chosen].tolist()) if len(numbers) == len(keys) else ()
    )
