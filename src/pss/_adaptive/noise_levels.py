"""A noise level for each feature, shrunk so that white noise is left alone."""

import math
from typing import NamedTuple

from pss._adaptive.leading import Leading, is_small, iterated, leading_pairs, refined, widest
from pss._backend.arrays import Array, epsilon, namespace, smallest
from pss._backend.pointwise import pointwise
from pss._backend.tracing import fused
from pss._input.scatter import Source
from pss._linalg.masks import as_count, as_type, count, first, keep_columns
from pss._steps.noise_law import NoiseLaw, noise_law, spike_edges
from pss._steps.options import Options

_ROUNDS = 3
_MOST_REMOVED = 32
_LARGEST_EXACT_START = 600  # the rounds refine the start, so above this side a rough one serves
_RESIDUAL_FLOOR = 0.05
_STANDARD_ERRORS = 3.0


class Features(NamedTuple):
    """What is known of each feature of a data set. Vectors are (..., p), in the data's units."""

    variances: Array  # a constant feature has a typical one, and an overflow NaN
    live: Array  # not constant
    shares: Array  # 1 / (the number of live features) for those, and 0 for the rest
    law: NoiseLaw
    residuals: Array  # the variances that the spikes leave
    freedom: Array  # (..., 1): their degrees of freedom
    loadings: Array  # (..., p, k): the leading part of the covariance is their outer product
    spikes: Array  # (...): how many of those stand out of the standardised data
    lengths: Array | None  # (..., n): of the standardised rows, squared; a row that is wild in one feature is not long
    factor: Array | None  # (..., p, widest): the same as `loadings`, for a data set that is not small

    def mean(self, values: Array) -> Array:
        """Average (..., p) over the live features, to (..., 1)."""
        return _mean(values, self.shares)


def _mean(values: Array, shares: Array) -> Array:
    return (values[..., None, :] @ shares[..., None])[..., 0]


@fused
def features_of(source: Source, rank: Array | None, options: Options, with_factor: bool) -> Features:
    """Measure each feature of a centred data set, with and without the spikes, whose `rank` may be given."""
    xp = namespace(source.like)
    variances = source.column_squares() / (source.n - options.center)
    live = variances > smallest(variances) / epsilon(variances)
    shares = as_type(live, variances)
    law = noise_law(source, options.center, xp.maximum(xp.sum(shares, axis=-1), 1.0))
    shares = shares / law.p[..., None]
    typical = xp.exp(_mean(xp.log(xp.where(live, variances, 1.0)), shares))
    variances = xp.where(xp.isfinite(variances), xp.where(live, variances, typical), xp.nan)

    # Residual variances bound the noise from above, so what stands out of unit noise is a true spike, however
    # uneven the real levels are.
    k, units = max(1, min(_MOST_REMOVED, min(source.n - options.center, source.p) // 2)), variances
    with_factor = with_factor and not is_small(source, options)
    rough = with_factor or (min(source.n, source.p) > _LARGEST_EXACT_START and options.solver != "exact")
    pairs = (iterated if rough else leading_pairs)(
        source.in_units(units), widest(source) if with_factor else k, options
    )
    factor = pairs.loadings(units) if with_factor else None
    pairs = Leading(pairs.values[..., :k], pairs.vectors[..., :k])
    edges, half = spike_edges(k, law), xp.floor(xp.minimum(law.n, law.p) / 2)
    if law.widening is not None:  # and absent rows must not widen the subspace
        edges, kept = edges * law.widening[..., None], first(as_count(xp.maximum(half, 1.0)), k)
        pairs = Leading(xp.where(kept, pairs.values, 0.0), keep_columns(pairs.vectors, kept))
    room = first(as_count(half), k)
    edges = xp.where(room, edges, xp.inf) if rank is None else xp.where(room & first(rank, k), 0 * edges - 1, xp.inf)
    loadings, spikes, logs = pairs.loadings(units), count(pairs.values > edges), xp.log(variances)
    for number in range(_ROUNDS):
        residuals, freedom = _residuals(variances, logs, shares, units, pairs, pairs.values > edges, law.n[..., None])
        if number + 1 < _ROUNDS:
            moved = pairs.vectors * xp.sqrt(units / residuals)[..., None]
            pairs, units = refined(source.in_units(residuals), moved, options), residuals
    lengths = source.in_units(variances).row_squares(None)
    return Features(variances, live, shares, law, residuals, freedom, loadings, spikes, lengths, factor)


def _residuals(
    variances: Array, logs: Array, shares: Array, units: Array, pairs: Leading, spiked: Array, n: Array
) -> tuple[Array, Array]:
    """Return what the spikes of the data in `units` leave of each variance, and its degrees of freedom."""
    xp, spiked = namespace(variances), as_type(spiked, variances)
    sums = pairs.vectors**2 @ xp.stack([spiked * pairs.values, spiked], axis=-1)
    freedom = n - xp.sum(spiked, axis=-1, keepdims=True)
    kept = _log_share_left(units, variances, sums[..., 0], sums[..., 1], n, freedom)
    return _floored(logs, kept, _mean(logs, shares), _mean(kept, shares)), freedom


@pointwise
def _log_share_left(
    units: Array, variances: Array, explained: Array, leverage: Array, n: Array, freedom: Array
) -> Array:
    xp = namespace(variances)
    unexplained = xp.maximum(1 - units * explained / variances, epsilon(variances))
    return xp.log(unexplained * (n / freedom) / xp.maximum(1 - leverage, 0.1))


@pointwise
def _floored(logs: Array, kept: Array, mean_log: Array, mean_kept: Array) -> Array:
    """A duplicated column is all signal, and would get a level of zero.

    A column that is mostly signal need not be one, so the floor holds only where the level is low both for its own
    variance and among the others.
    """
    xp = namespace(logs)
    return xp.exp(xp.maximum(logs + kept, xp.minimum(logs, mean_log) + (mean_kept + math.log(_RESIDUAL_FLOOR))))


@fused
def noise_levels(features: Features, kurtosis: Array | None, guides: list[Array]) -> tuple[Array, Array]:
    """Shrink the log residual variances toward a prior, by the ratio of real spread to sampling variance.

    `guides` are the backgrounds' levels. Return levels with a mean of 1, and the weight of each feature's own
    variance in its level.
    """
    xp, mean, p = namespace(features.residuals), features.mean, features.law.p[..., None]
    logs = xp.log(features.residuals)
    logs = logs - mean(logs)
    sampling = (2.0 if kurtosis is None else xp.maximum(kurtosis - 1, 2.0)) / features.freedom
    prior = _guided(logs, features, guides) if guides else 0.0
    departure, expected = xp.where(features.live, logs - prior, 0.0), sampling * (1 + sampling / 2)
    expected = expected if kurtosis is None else mean(expected)
    reliance = _reliance(mean(departure**2), expected, sampling, p)
    levels = xp.exp(prior + departure * reliance)
    return levels / xp.maximum(mean(levels), smallest(levels)), reliance


@pointwise
def _reliance(observed: Array, expected: Array, sampling: Array, p: Array) -> Array:
    """Return the share of a feature's departure that is real. A spread that chance explains counts as none."""
    xp = namespace(observed)
    spread = xp.maximum(observed - expected * (1 + _STANDARD_ERRORS * xp.sqrt(2 / p)), 0.0)
    return spread / (spread + sampling)


def _guided(logs: Array, features: Features, guides: list[Array]) -> Array:
    """Regress on the backgrounds' log levels, so that an unrelated pattern gets no weight."""
    xp, mean = namespace(logs), features.mean
    guide = sum(xp.log(levels) for levels in guides) / len(guides)
    guide = xp.where(xp.isfinite(guide), guide, 0.0)
    guide = guide - mean(guide)
    size = xp.maximum(mean(guide**2), epsilon(logs))
    slope = mean(guide * logs) / size
    error = _STANDARD_ERRORS**2 * mean((logs - slope * guide) ** 2) / (features.law.p[..., None] * size)
    return guide * xp.minimum(xp.maximum(slope - error / xp.maximum(slope, epsilon(logs)), 0.0), 1.0)
