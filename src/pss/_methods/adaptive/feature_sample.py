"""A stratified sample of the features of very wide data, on which the few tuned numbers of an estimate are chosen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, namespace
from pss._backend.cached import cached_constant, cached_indices
from pss._linalg.columns import finite_or_zero
from pss._linalg.masks import gather
from pss._methods.adaptive import constants


def is_very_wide(p: int) -> bool:
    """Tell whether passes over so many features are worth the shortcuts that the manual lists for very wide data."""
    return p > constants.VERY_WIDE


class FeatureSample(NamedTuple):
    """Features, with weights such that a weighted sum over them estimates the sum over all. None stands for all."""

    indices: Array | None = None  # (..., m)
    weights: Array | None = None  # (..., m)

    def take(self, values: Array, core: int) -> Array:
        """Return the sample's entries of an array whose `core` axes, after those of the batch, end with p."""
        return values if self.indices is None else gather(values, _with_core_axes(self.indices, core))

    def weighted(self, values: Array, core: int) -> Array:
        """Multiply the sample's entries of such an array by their weights."""
        return values if self.weights is None else values * _with_core_axes(self.weights, core)


def _with_core_axes(vector: Array, core: int) -> Array:
    return vector[(..., *[None] * (core - 1), slice(None))]


def sample_features(p: int, influence: Callable[[], Array]) -> FeatureSample:
    """Take the features of the largest `influence`, (..., p), and as many of the rest at even steps of it.

    A sum of squares may be dominated by a few features, which a simple random sample would miss.
    """
    if not is_very_wide(p):
        return FeatureSample()
    values, size = finite_or_zero(influence()), constants.STRATUM_SIZE
    xp = namespace(values)
    chosen = gather(xp.argsort(-values, axis=-1, stable=True), cached_indices(_sampled_ranks, values, p, size))
    in_memory_order = xp.argsort(chosen, axis=-1)
    weights = cached_constant(_sampling_weights, values, p, size)
    return FeatureSample(gather(chosen, in_memory_order), gather(weights, in_memory_order))


def _sampled_ranks(p: int, size: int) -> np.ndarray:
    steps = np.arange(size)
    return np.concatenate([steps, size + (2 * steps + 1) * (p - size) // (2 * size)])


def _sampling_weights(p: int, size: int) -> np.ndarray:
    return np.repeat([1.0, (p - size) / size], size)
