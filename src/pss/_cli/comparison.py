"""What one item of `pss check` consists of."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import AnyArray, Array


def relative_difference(actual: Sequence[np.ndarray], expected: Sequence[np.ndarray]) -> float:
    """Return the largest difference of any pair of arrays, relative to the largest expected entry. NaN propagates."""
    differences = [
        np.abs(a - b).max(initial=0) / (np.abs(b).max(initial=0) or 1) if a.shape == b.shape else np.inf
        for a, b in zip(actual, expected, strict=True)
    ]
    return float(np.max(differences))


class Comparison(NamedTuple):
    """A computation to run on the device, and what its result must agree with."""

    name: str
    compute: Callable[[Array], Sequence[AnyArray]]  # given an empty array of the backend, device and floating type
    limit: float
    expected: Callable[[Array], Sequence[AnyArray]] | None = None  # by default, `compute` on NumPy in float64
    difference: Callable[[Sequence[np.ndarray], Sequence[np.ndarray]], float] = relative_difference
