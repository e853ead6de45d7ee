"""The eigenvalues that a data set would have if it were pure noise, and the noise level that matches its own."""

from collections.abc import Callable
from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._backend.constants import positions
from pss._eigen.problem import Selection
from pss._input.dataset import Multipliable
from pss._linalg.masks import as_count, as_type, count, filled, first, gather, pick
from pss._theory.bulk import TRACY_WIDOM_95, central_quantiles, detection_threshold
from pss._theory.weighted import widening

_WHOLLY_UNEVEN = 0.02  # the squared coefficient of variation of the weights


class NoiseLaw(NamedTuple):
    """The Marchenko-Pastur law of n x p noise, and how far weights depart from it."""

    n: Array  # (...): the degrees of freedom; with weights, the effective ones
    p: Array  # (...): the features that count
    widening: Array | None = None  # (...): the factor by which uneven weights raise the threshold
    unevenness: Array | None = None  # (...): from 0, for weights that are equal or 0, to 1


Rule = Callable[[Array, NoiseLaw, Array | None, Array | None], Selection]
"""A method's way from eigenvalues, and perhaps a given rank and noise level, to its spikes."""


def noise_law(source: Multipliable, center: bool, p: Array | None = None) -> NoiseLaw:
    """Return the law for a data set. `p` counts its features that vary, if the caller has done so."""
    p = filled(float(source.stands_for or source.p), source.batch, source.like) if p is None else p
    if source.row_scale is None:
        return NoiseLaw(filled(float(source.n - center), tuple(p.shape), p), p)
    xp, weights = namespace(p), source.row_scale[..., 0] ** 2
    weights = xp.where(xp.any(weights > 0, axis=-1, keepdims=True), weights, 1.0)  # a member that has failed
    shares, present = weights / xp.sum(weights, axis=-1, keepdims=True), as_type(count(weights > 0), p) + 0 * p
    spread = present * xp.sum(shares * shares, axis=-1) - 1
    spread = xp.where(spread > xp.minimum(0.5 / present, _WHOLLY_UNEVEN / 100), spread, 0.0)  # as good as equal
    return NoiseLaw(
        present / (1 + spread) - int(center), p, widening(shares, p), xp.minimum(spread / _WHOLLY_UNEVEN, 1.0)
    )


def select(rule: Rule, eigenvalues: Array, law: NoiseLaw, rank: Array | None, noise: Array | None) -> Selection:
    """Apply a rule. Uneven weights bend the bulk that it matches, so the noise level then comes from the trace."""
    even = rule(eigenvalues, law, rank, noise)
    if law.widening is None or law.unevenness is None:
        return even
    xp, level = namespace(eigenvalues), noise
    if level is None:
        level = even.noise + law.unevenness * (_noise_from_trace(eigenvalues, law, rank) - even.noise)
    found, _, threshold = rule(eigenvalues / law.widening[..., None], law, rank, level)
    if rank is None and noise is None:
        found = xp.minimum(found, as_count(xp.minimum(law.n, law.p) / 2))
    uneven = found, level, threshold * law.widening
    return Selection(*(xp.where(law.unevenness > 0, new, old) for new, old in zip(uneven, even, strict=True)))


def spike_edges(size: int, law: NoiseLaw) -> Array:
    """Return, (..., size), the level at unit noise that eigenvalue r + 1 must exceed once r are set aside."""
    xp, n = namespace(law.n), law.n[..., None]
    removed = as_type(positions(size, n), n)
    rows, columns = xp.maximum(n - removed, 1.0), xp.maximum(law.p[..., None] - removed, 1.0)
    return detection_threshold(rows, columns, TRACY_WIDOM_95) * rows / n


def matched_scale(eigenvalues: Array, quantiles: Array) -> Array:
    """Return the least-squares factor from a model's quantiles to the eigenvalues (Ke, Ma and Lin, 2023)."""
    xp = namespace(eigenvalues)
    return xp.sum(quantiles * eigenvalues, axis=-1) / xp.sum(quantiles * quantiles, axis=-1)


def matched_noise(eigenvalues: Array, law: NoiseLaw, removed: Array | float) -> Array:
    """Set the first `removed`, (..., 1), aside, and match the middle three fifths of the rest to the noise left."""
    xp, n = namespace(eigenvalues), law.n[..., None]
    rows, columns = xp.maximum(n - removed, 1.0), xp.maximum(law.p[..., None] - removed, 1.0)
    short, long = xp.minimum(rows, columns), xp.maximum(rows, columns)
    # Each member of a batch has a window of its own, within one that is long enough for all.
    numbers = xp.maximum(xp.floor(short / 5), 1.0) + as_type(positions(3 * eigenvalues.shape[-1] // 5 + 2, n), n)
    inside = numbers <= xp.maximum(xp.floor(4 * short / 5), 1.0)
    quantiles = central_quantiles(xp.maximum(1 - numbers / short, 0.2), short / long) * xp.where(inside, long / n, 0.0)
    return matched_scale(gather(eigenvalues, as_count(numbers + (removed - 1))), quantiles)


def sphericity_statistic(eigenvalues: Array, rank: Array, law: NoiseLaw) -> Array:
    """Return John's statistic for the eigenvalues under the spikes (Ledoit and Wolf, 2002).

    For white noise it is about normal, with a mean of 0 and a standard deviation of 2.
    """
    xp, removed = namespace(eigenvalues), as_type(rank, eigenvalues)
    bulk = xp.where(first(rank, eigenvalues.shape[-1]), 0.0, eigenvalues)
    shares = bulk / xp.sum(bulk, axis=-1, keepdims=True)
    short, long = xp.minimum(law.n, law.p) - removed, xp.maximum(law.n, law.p) - removed
    return long * (short * xp.sum(shares * shares, axis=-1) - 1) - short - 1


def _noise_from_trace(eigenvalues: Array, law: NoiseLaw, rank: Array | None) -> Array:
    """Set spikes aside until the next is under the edge that the rest imply (Kritchman and Nadler, 2008)."""
    xp, size, n, p = namespace(eigenvalues), eigenvalues.shape[-1], law.n[..., None], law.p[..., None]
    place = as_type(positions(size, n), n)
    rest = xp.flip(xp.cumulative_sum(xp.flip(eigenvalues, axis=-1), axis=-1), axis=-1)
    levels = rest * n / (xp.maximum(p - place, 1.0) * xp.maximum(n - place, 1.0))
    if rank is None:
        assert law.widening is not None
        edges = spike_edges(size, law) * law.widening[..., None]
        rank = xp.argmax(as_count((eigenvalues <= levels * edges) | (2 * place + 2 > xp.minimum(n, p))), axis=-1)
    return pick(levels, rank)
