"""The eigenvalues that a data set would have if it were pure noise, and the noise level that matches its own."""

from collections.abc import Callable
from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._backend.cached import positions
from pss._eigen.request import Selection
from pss._input.dataset import Multipliable
from pss._linalg.masks import as_index, as_type, count, full, gather, pick, prefix_mask
from pss._theory.bulk import TRACY_WIDOM_95, central_quantiles, detection_threshold
from pss._theory.weighted import threshold_inflation

_WHOLLY_UNEVEN = 0.02  # the squared coefficient of variation of the weights


class NoiseModel(NamedTuple):
    """The parameters of the Marchenko-Pastur distribution of n x p noise, with corrections for uneven weights."""

    n: Array  # (...): the degrees of freedom; with weights, the effective ones
    p: Array  # (...): the number of features that vary
    threshold_inflation: Array | None = None  # (...): the factor by which uneven weights raise the threshold
    unevenness: Array | None = None  # (...): from 0, for weights that are equal or 0, to 1


Rule = Callable[[Array, NoiseModel, Array | None, Array | None], Selection]
"""A method's rule for selecting spikes, from the eigenvalues and perhaps a given rank and noise level."""


def noise_model_of(source: Multipliable, center: bool, p: Array | None = None) -> NoiseModel:
    """Return the model for a data set. `p` is the number of its features that vary, if the caller has counted them."""
    p = full(float(source.original_p or source.p), source.batch, source.like) if p is None else p
    if source.row_scale is None:
        return NoiseModel(full(float(source.n - center), tuple(p.shape), p), p)
    xp, weights = namespace(p), source.row_scale[..., 0] ** 2
    weights = xp.where(xp.any(weights > 0, axis=-1, keepdims=True), weights, 1.0)  # a member that has failed
    fractions, present = weights / xp.sum(weights, axis=-1, keepdims=True), as_type(count(weights > 0), p) + 0 * p
    spread = present * xp.sum(fractions * fractions, axis=-1) - 1
    # Practically equal weights.
    spread = xp.where(spread > xp.minimum(0.5 / present, _WHOLLY_UNEVEN / 100), spread, 0.0)
    return NoiseModel(
        present / (1 + spread) - int(center),
        p,
        threshold_inflation(fractions, p),
        xp.minimum(spread / _WHOLLY_UNEVEN, 1.0),
    )


def select(
    rule: Rule, eigenvalues: Array, noise_model: NoiseModel, rank: Array | None, noise: Array | None
) -> Selection:
    """Apply a rule. Uneven weights change the shape of the bulk, so the noise level then comes from the trace."""
    even = rule(eigenvalues, noise_model, rank, noise)
    if noise_model.threshold_inflation is None or noise_model.unevenness is None:
        return even
    xp, level = namespace(eigenvalues), noise
    if level is None:
        level = even.noise + noise_model.unevenness * (_noise_from_trace(eigenvalues, noise_model, rank) - even.noise)
    selected, _, threshold = rule(eigenvalues / noise_model.threshold_inflation[..., None], noise_model, rank, level)
    if rank is None and noise is None:
        selected = xp.minimum(selected, as_index(xp.minimum(noise_model.n, noise_model.p) / 2))
    uneven = selected, level, threshold * noise_model.threshold_inflation
    return Selection(*(xp.where(noise_model.unevenness > 0, new, old) for new, old in zip(uneven, even, strict=True)))


def spike_edges(size: int, noise_model: NoiseModel) -> Array:
    """Return, (..., size), the level at unit noise that eigenvalue r + 1 must exceed once r are set aside."""
    xp, n = namespace(noise_model.n), noise_model.n[..., None]
    removed = as_type(positions(size, n), n)
    rows, columns = xp.maximum(n - removed, 1.0), xp.maximum(noise_model.p[..., None] - removed, 1.0)
    return detection_threshold(rows, columns, TRACY_WIDOM_95) * rows / n


def matched_scale(eigenvalues: Array, quantiles: Array) -> Array:
    """Return the least-squares factor from a model's quantiles to the eigenvalues (Ke, Ma and Lin, 2023)."""
    xp = namespace(eigenvalues)
    return xp.sum(quantiles * eigenvalues, axis=-1) / xp.sum(quantiles * quantiles, axis=-1)


def matched_noise(eigenvalues: Array, noise_model: NoiseModel, removed: Array | float) -> Array:
    """Estimate the noise level from the middle three fifths of the eigenvalues after the first `removed`, (..., 1)."""
    xp, n = namespace(eigenvalues), noise_model.n[..., None]
    rows, columns = xp.maximum(n - removed, 1.0), xp.maximum(noise_model.p[..., None] - removed, 1.0)
    short, long = xp.minimum(rows, columns), xp.maximum(rows, columns)
    # Each member of a batch has a window of its own, within one that is long enough for all.
    numbers = xp.maximum(xp.floor(short / 5), 1.0) + as_type(positions(3 * eigenvalues.shape[-1] // 5 + 2, n), n)
    inside = numbers <= xp.maximum(xp.floor(4 * short / 5), 1.0)
    quantiles = central_quantiles(xp.maximum(1 - numbers / short, 0.2), short / long) * xp.where(inside, long / n, 0.0)
    return matched_scale(gather(eigenvalues, as_index(numbers + (removed - 1))), quantiles)


def sphericity_statistic(eigenvalues: Array, rank: Array, noise_model: NoiseModel) -> Array:
    """Return John's statistic for the eigenvalues under the spikes (Ledoit and Wolf, 2002).

    For white noise it is about normal, with a mean of 0 and a standard deviation of 2.
    """
    xp, removed = namespace(eigenvalues), as_type(rank, eigenvalues)
    bulk = xp.where(prefix_mask(rank, eigenvalues.shape[-1]), 0.0, eigenvalues)
    fractions = bulk / xp.sum(bulk, axis=-1, keepdims=True)
    short, long = xp.minimum(noise_model.n, noise_model.p) - removed, xp.maximum(noise_model.n, noise_model.p) - removed
    return long * (short * xp.sum(fractions * fractions, axis=-1) - 1) - short - 1


def _noise_from_trace(eigenvalues: Array, noise_model: NoiseModel, rank: Array | None) -> Array:
    """Set spikes aside until the next is under the edge that the rest imply (Kritchman and Nadler, 2008)."""
    xp, size, n, p = namespace(eigenvalues), eigenvalues.shape[-1], noise_model.n[..., None], noise_model.p[..., None]
    index = as_type(positions(size, n), n)
    rest = xp.flip(xp.cumulative_sum(xp.flip(eigenvalues, axis=-1), axis=-1), axis=-1)
    levels = rest * n / (xp.maximum(p - index, 1.0) * xp.maximum(n - index, 1.0))
    if rank is None:
        assert noise_model.threshold_inflation is not None
        edges = spike_edges(size, noise_model) * noise_model.threshold_inflation[..., None]
        rank = xp.argmax(as_index((eigenvalues <= levels * edges) | (2 * index + 2 > xp.minimum(n, p))), axis=-1)
    return pick(levels, rank)
