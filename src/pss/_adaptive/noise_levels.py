"""A noise level for each feature in the spiked model, shrunk so that white noise is left alone."""

import math
from typing import NamedTuple

from pss._adaptive import constants
from pss._adaptive.features import Features, Pattern, fences
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.tracing import fused
from pss._eigen.small import principal_axes
from pss._eigen.subspace import nystrom
from pss._input.dataset import DataSet
from pss._linalg.masks import as_count, as_type, first, gather, join, keep_columns, quantiles
from pss._settings.options import Options
from pss._steps.noise import spike_edges
from pss._steps.spectrum import leading_axes, lifted

_MEDIAN_SQUARE = 0.455  # of a standard normal


class Residuals(NamedTuple):
    """What the spikes leave of each feature."""

    variances: Array  # (..., p)
    freedom: Array  # (..., 1)
    loadings: Array  # (..., p, k): the leading part of the covariance is their outer product


@fused
def residual_variances(data: DataSet, features: Features, rank: Array | None, options: Options) -> Residuals:
    """Return the variances that the spikes leave. A given `rank` replaces their count.

    A feature's variance bounds its noise from above. In those units, whatever stands out of unit noise is a true
    spike, however uneven the real levels are. Removing the spikes gives closer bounds for the next round.
    """
    xp = namespace(data.like)
    law = features.law
    units = features.variances
    width = max(1, min(constants.MOST_REMOVED, min(data.n - options.center, data.p) // 2))
    values, axes = leading_axes(data.in_units(units), width, options)
    vectors = lifted(data.in_units(units), values, axes, options.center)

    # Absent rows and copies must not widen the subspace.
    room = first(as_count(xp.minimum(law.n, law.p) / 2), width)
    vectors = keep_columns(vectors, room)
    edges = spike_edges(width, law) * (1.0 if law.widening is None else law.widening[..., None])
    loadings = vectors * xp.sqrt(values)[..., None, :] * xp.sqrt(units)[..., None]
    for number in range(1, constants.RESIDUAL_ROUNDS + 1):
        spiked = as_type(room & (values > edges if rank is None else first(rank, width)), values)
        freedom = law.n[..., None] - xp.sum(spiked, axis=-1, keepdims=True)
        sums = vectors**2 @ xp.stack([spiked * values, spiked], axis=-1)
        explained = units * sums[..., 0]
        leverage = xp.minimum(sums[..., 1], constants.MOST_LEVERAGE)
        left = xp.maximum(1 - explained / features.variances, epsilon(units))
        residuals = _floored(left * law.n[..., None] / (freedom * (1 - leverage)), features)
        if number == 1:  # strong spikes distort the first units most, so these vectors need another look at the data
            start = vectors * xp.sqrt(units / residuals)[..., None]
            values, vectors = nystrom(start, data.in_units(residuals).scatter_times(start) / (data.n - options.center))
        elif number < constants.RESIDUAL_ROUNDS:
            values, vectors = principal_axes(
                (vectors * xp.sqrt(values)[..., None, :]).mT * xp.sqrt(units / residuals)[..., None, :]
            )
        units = residuals
    return Residuals(residuals, freedom, loadings)


def _floored(shares: Array, features: Features) -> Array:
    """Return the residual variances that are these shares of the whole, but never far under the typical one.

    A column that is small need not be a copy, so the floor falls with its variance.
    """
    xp = namespace(shares)
    logs = xp.log(features.variances)
    log_shares = xp.log(shares)
    floor = xp.minimum(logs, features.mean(logs)) + features.mean(log_shares) + math.log(constants.LEAST_RESIDUAL)
    return xp.exp(xp.maximum(logs + log_shares, floor))


@fused
def background_levels(residuals: Residuals, features: Features) -> Array:
    """Shrink a background's log residual variances toward their mean. The levels have a mean of 1.

    This reads nothing but the covariance, since a background may be known by that alone.
    """
    xp = namespace(features.variances)
    logs = xp.log(residuals.variances)
    departures = xp.where(features.live, logs - features.mean(logs), 0.0)
    sampling = 2 / residuals.freedom
    spread = _real_spread(features.mean(departures**2), sampling, features)
    return features.with_unit_mean(xp.exp(departures * _believed_share(spread, sampling, features)))


@fused
def target_levels(
    residuals: Residuals, features: Features, kurtosis: Array, pattern: Pattern | None, independence: Array
) -> Array:
    """Shrink the target's log residual variances toward a power of the backgrounds'. The levels have a mean of 1.

    A few features that are far off do not make the others' levels uneven.
    """
    xp = namespace(kurtosis)
    live = features.live
    variances = residuals.variances
    stuck = live & False
    guides = [xp.zeros_like(variances)]
    if pattern is not None:
        line = fences(xp.where(live, variances, 0.0), pattern.residuals, live & pattern.sound)
        stuck = line.low & pattern.sound
        variances = xp.where(stuck, line.median * pattern.residuals, variances)
        guide = xp.log(pattern.levels) * independence[..., None]
        guides += [power * guide for power in constants.PRIOR_POWERS]

    # The departures from each prior, on the axes (..., prior, p), and their spread with the largest clipped.
    logs = xp.log(variances)[..., None, :]
    among = live[..., None, :]
    priors = join([one[..., None, :] for one in guides], axis=-2)
    priors = priors + quantiles(logs - priors, among, 0.5)[0]
    departures = xp.where(among, logs - priors, 0.0)
    sampling = xp.maximum(kurtosis - 1, 2.0) / residuals.freedom
    typical = xp.maximum(quantiles(departures**2, among, 0.5)[0] / _MEDIAN_SQUARE, (2 / residuals.freedom)[..., None])
    reach = constants.STANDARD_ERRORS * xp.sqrt(typical)
    clipped = xp.minimum(xp.maximum(departures, -reach), reach)
    squares = xp.sum(clipped**2, axis=-1) / features.law.p[..., None]

    best = xp.argmin(xp.where(xp.isfinite(squares), squares, xp.inf), axis=-1, keepdims=True)
    prior, departures, clipped = (gather(one.mT, best[..., None])[..., 0] for one in (priors, departures, clipped))
    spread = _real_spread(gather(squares, best), sampling, features)
    shrunk = clipped * _believed_share(spread, sampling, features)
    # A feature that is far louder than its prior is believed. One that is far quieter is only if it is steady.
    fence = math.log(constants.FENCE)
    steady = features.often_active(kurtosis)
    believed = (departures > 2 * clipped) & (clipped > 0) | (departures < xp.minimum(clipped, -fence)) & steady
    levels = xp.exp(prior + xp.where(believed, departures, shrunk))
    # As in the units, a variance that rests on few rows leaves the prior at least the say of one.
    levels = xp.where(steady, levels, xp.maximum(levels, features.say_of_one_row(xp.exp(prior))))
    levels = xp.maximum(xp.where(stuck, variances, 0.0), xp.where(live, levels, features.never_moved()))
    return features.with_unit_mean(levels)


def _believed_share(spread: Array, sampling: Array, features: Features) -> Array:
    """Return how much of each departure from the prior is real. Gaps raise a feature's `sampling` variance."""
    signal = spread * features.freedom / features.law.n[..., None]
    return signal / (signal + sampling)


def _real_spread(mean_square: Array, sampling: Array, features: Features) -> Array:
    """Return the variance of the true log levels. A spread that chance explains counts as none."""
    xp = namespace(mean_square)
    expected = features.mean(sampling * (1 + sampling / 2))
    return xp.maximum(
        mean_square - expected * (1 + constants.STANDARD_ERRORS * xp.sqrt(2 / features.law.p[..., None])), 0.0
    )
