"""A noise level for each feature in the spiked model, with empirical Bayes shrinkage toward white noise."""

import math
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.tracing import jit_on_jax
from pss._eigen.small import principal_axes
from pss._eigen.subspace import nystrom
from pss._input.dataset import DataSet
from pss._input.options import Options
from pss._linalg.masks import as_index, as_type, gather, join, keep_columns, prefix_mask, quantiles
from pss._methods.adaptive import constants
from pss._methods.adaptive.features import FeatureStatistics, VarianceProfile, fences
from pss._steps.noise import spike_edges
from pss._steps.spectrum import leading_axes, lift_eigenvectors

_MEDIAN_SQUARE = 0.455  # of a standard normal


class Residuals(NamedTuple):
    """The residual variance of each feature after the spikes are removed."""

    variances: Array  # (..., p)
    dof: Array  # (..., 1)
    loadings: Array  # (..., p, k): the leading part of the covariance is their outer product


@jit_on_jax
def residual_variances(data: DataSet, features: FeatureStatistics, rank: Array | None, options: Options) -> Residuals:
    """Return the variances that the spikes leave. A given `rank` replaces their count.

    A feature's variance is an upper bound on its noise level. After standardising by these bounds, any eigenvalue above
    the threshold for unit noise is a true spike, however uneven the real levels are. Removing the spikes gives tighter
    bounds for the next round.
    """
    xp = namespace(data.like)
    noise_model = features.noise_model
    bounds = features.variances
    width = max(1, min(constants.MAX_REMOVED, min(data.n - options.center, data.p) // 2))
    values, axes = leading_axes(data.standardised_by(bounds), width, options)
    vectors = lift_eigenvectors(data.standardised_by(bounds), values, axes, options.center)

    # Absent rows and duplicates must not widen the subspace.
    usable = prefix_mask(as_index(xp.minimum(noise_model.n, noise_model.p) / 2), width)
    vectors = keep_columns(vectors, usable)
    edges = spike_edges(width, noise_model) * (
        1.0 if noise_model.threshold_inflation is None else noise_model.threshold_inflation[..., None]
    )
    loadings = vectors * xp.sqrt(values)[..., None, :] * xp.sqrt(bounds)[..., None]
    for number in range(1, constants.RESIDUAL_ROUNDS + 1):
        spiked = as_type(usable & (values > edges if rank is None else prefix_mask(rank, width)), values)
        dof = noise_model.n[..., None] - xp.sum(spiked, axis=-1, keepdims=True)
        sums = vectors**2 @ xp.stack([spiked * values, spiked], axis=-1)
        explained = bounds * sums[..., 0]
        leverage = xp.minimum(sums[..., 1], constants.MAX_LEVERAGE)
        left = xp.maximum(1 - explained / features.variances, epsilon(bounds))
        residuals = _floor_residuals(left * noise_model.n[..., None] / (dof * (1 - leverage)), features)
        if number == 1:  # the first bounds are the least accurate, so the vectors are refined on the data
            start = vectors * xp.sqrt(bounds / residuals)[..., None]
            values, vectors = nystrom(
                start, data.standardised_by(residuals).scatter_times(start) / (data.n - options.center)
            )
        elif number < constants.RESIDUAL_ROUNDS:
            values, vectors = principal_axes(
                (vectors * xp.sqrt(values)[..., None, :]).mT * xp.sqrt(bounds / residuals)[..., None, :]
            )
        bounds = residuals
    return Residuals(residuals, dof, loadings)


def _floor_residuals(fractions: Array, features: FeatureStatistics) -> Array:
    """Return the residual variances, given as fractions of the total variances, with a floor under them.

    The floor is meant for duplicated columns. It is lower for a column whose total variance is small.
    """
    xp = namespace(fractions)
    logs = xp.log(features.variances)
    log_fractions = xp.log(fractions)
    floor = xp.minimum(logs, features.mean(logs)) + features.mean(log_fractions) + math.log(constants.MIN_RESIDUAL)
    return xp.exp(xp.maximum(logs + log_fractions, floor))


@jit_on_jax
def background_levels(residuals: Residuals, features: FeatureStatistics) -> Array:
    """Shrink a background's log residual variances toward their mean. The levels have a mean of 1.

    This reads nothing but the covariance, since a background may be known by that alone.
    """
    xp = namespace(features.variances)
    logs = xp.log(residuals.variances)
    departures = xp.where(features.varies, logs - features.mean(logs), 0.0)
    sampling = 2 / residuals.dof
    signal_variance = _signal_variance(features.mean(departures**2), sampling, features)
    return features.with_unit_mean(xp.exp(departures * _shrinkage_weight(signal_variance, sampling, features)))


@jit_on_jax
def target_levels(
    residuals: Residuals,
    features: FeatureStatistics,
    kurtosis: Array,
    profile: VarianceProfile | None,
    independence: Array,
) -> Array:
    """Shrink the target's log residual variances toward a power of the backgrounds'. The levels have a mean of 1.

    The departures are winsorised, so that a few outlying features do not weaken the shrinkage of the others.
    """
    xp = namespace(kurtosis)
    varies = features.varies
    variances = residuals.variances
    stuck = varies & False
    log_priors = [xp.zeros_like(variances)]
    if profile is not None:
        limits = fences(xp.where(varies, variances, 0.0), profile.residuals, varies & profile.reliable)
        stuck = limits.low & profile.reliable
        variances = xp.where(stuck, limits.median * profile.residuals, variances)
        log_prior = xp.log(profile.levels) * independence[..., None]
        log_priors += [power * log_prior for power in constants.PRIOR_POWERS]

    # The departures from each prior, on the axes (..., prior, p), and their spread with the largest clipped.
    logs = xp.log(variances)[..., None, :]
    among = varies[..., None, :]
    priors = join([one[..., None, :] for one in log_priors], axis=-2)
    priors = priors + quantiles(logs - priors, among, 0.5)[0]
    departures = xp.where(among, logs - priors, 0.0)
    sampling = xp.maximum(kurtosis - 1, 2.0) / residuals.dof
    typical = xp.maximum(quantiles(departures**2, among, 0.5)[0] / _MEDIAN_SQUARE, (2 / residuals.dof)[..., None])
    clip_at = constants.STANDARD_ERRORS * xp.sqrt(typical)
    clipped = xp.minimum(xp.maximum(departures, -clip_at), clip_at)
    squares = xp.sum(clipped**2, axis=-1) / features.noise_model.p[..., None]

    best = xp.argmin(xp.where(xp.isfinite(squares), squares, xp.inf), axis=-1, keepdims=True)
    prior, departures, clipped = (gather(one.mT, best[..., None])[..., 0] for one in (priors, departures, clipped))
    signal_variance = _signal_variance(gather(squares, best), sampling, features)
    shrunk = clipped * _shrinkage_weight(signal_variance, sampling, features)
    # A variance far above its prior is kept as it is. One far below it is kept only if it is well estimated.
    fence = math.log(constants.FENCE)
    well_estimated = features.is_well_estimated(kurtosis)
    is_kept = (departures > 2 * clipped) & (clipped > 0) | (departures < xp.minimum(clipped, -fence)) & well_estimated
    levels = xp.exp(prior + xp.where(is_kept, departures, shrunk))
    # As in step 2, a variance with few effective rows is shrunk to the prior with a weight of at least one observation.
    levels = xp.where(well_estimated, levels, xp.maximum(levels, features.prior_pseudocount(xp.exp(prior))))
    levels = xp.maximum(xp.where(stuck, variances, 0.0), xp.where(varies, levels, features.variance_if_constant()))
    return features.with_unit_mean(levels)


def _shrinkage_weight(signal_variance: Array, sampling: Array, features: FeatureStatistics) -> Array:
    """Return the fraction of each departure from the prior that is not `sampling` error, which missing values raise."""
    signal = signal_variance * features.dof / features.noise_model.n[..., None]
    return signal / (signal + sampling)


def _signal_variance(mean_square: Array, sampling: Array, features: FeatureStatistics) -> Array:
    """Return the variance of the true log levels, or 0 if sampling error can explain the observed variance."""
    xp = namespace(mean_square)
    expected = features.mean(sampling * (1 + sampling / 2))
    return xp.maximum(
        mean_square - expected * (1 + constants.STANDARD_ERRORS * xp.sqrt(2 / features.noise_model.p[..., None])), 0.0
    )
