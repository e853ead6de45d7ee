"""Step 1: the decomposition of a background. It does not depend on the target, so it is computed only once."""

import functools
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, is_cheap_to_read, namespace
from pss._backend.tracing import jit_on_jax
from pss._eigen.small import principal_axes
from pss._input.dataset import DataSet, condense_to_scatter
from pss._input.fixed_parameters import FixedParameters
from pss._input.options import Options
from pss._input.rescaled import RescaledRows
from pss._input.rows import Rows
from pss._linalg.columns import above_rounding, finite_or_zero, inverse_root
from pss._linalg.masks import join, prefix_mask, quantiles, sum_of
from pss._linalg.scaled_rows import RowCombinations
from pss._methods.adaptive import constants
from pss._methods.adaptive.cautions import Outlier, find_outlying_value, reference_variances
from pss._methods.adaptive.feature_sample import is_very_wide
from pss._methods.adaptive.features import (
    FeatureStatistics,
    VarianceProfile,
    centre_and_summarise,
    is_complete,
    leading_width,
    needs_all_rows,
    robust_variances,
)
from pss._methods.adaptive.joint_span import own_spikes
from pss._methods.adaptive.noise_levels import background_levels, residual_variances
from pss._methods.adaptive.spiked import (
    Whitened,
    count_spikes,
    fails_sphericity_test,
    standardise_for_counting,
    with_spike_vectors,
)
from pss._methods.adaptive.time_series import History
from pss._result.covariance import Covariance
from pss._steps.duplicates import distinct_fraction, key_directions, keys_of
from pss._steps.spectrum import Decomposition, Spectrum, leading_axes, lift_eigenvectors

_NORMAL_KURTOSIS = 3.0


class Background(NamedTuple):
    """A background, standardised by its noise levels and decomposed."""

    centred: DataSet
    features: FeatureStatistics
    levels: Array  # (..., p)
    spectrum: Spectrum  # of the rescaled rows, if it has heavy tails
    values: Array  # (..., k): every eigenvalue, or the leading ones if it is large or its bulk is flat
    vectors: RowCombinations  # (..., k, p): their eigenvectors
    profile: VarianceProfile
    outlier: Outlier
    # The next two are left out if it fails the test of sphericity and only the target's covariance is wanted.
    whitened: Whitened | None = None  # with its spikes as vectors of features
    alone: Covariance | None = None  # its spiked estimate, from its own rows alone
    history: History | None = None  # with `time_series`


def reduce_background(data: DataSet, fixed: FixedParameters, options: Options) -> Background:
    """Estimate the noise levels, standardise by them and decompose. A given noise level means white noise."""
    data = data if needs_all_rows(options) else condense_to_scatter(data, with_sample=False)
    data, features = centre_and_summarise(data, options.center, avoid_copy=True)
    features, levels, profile, outlier = _levels_and_profile(data, features, fixed.rank_for(data), options)
    if fixed.noise is not None:
        levels = namespace(levels).ones_like(levels)
    complete = is_complete(data, options)
    rescaled = standardise_for_counting(data, features, levels, fixed, options)

    # The whole spectrum and the anomaly scores take the rows as they are, and the spiked model the rescaled ones.
    unscaled = rescaled.rows if isinstance(rescaled, RescaledRows) else rescaled
    raw = count_spikes(unscaled, features, fixed, options, with_bulk=complete)
    counted = raw if rescaled is unscaled else count_spikes(rescaled, features, fixed, options)
    values, axes = raw.spectrum.eigenvalues, raw.axes
    if not complete:
        values, axes = leading_axes(unscaled, _directions_to_compute(raw), options)
    assert axes is not None
    vectors = _as_row_combinations(raw, options.center) if complete else None
    if vectors is None:
        values, vectors = _informative_eigenpairs(raw, values, axes, options.center)
    background = Background(data, features, levels, counted.spectrum, values, vectors, profile, outlier)
    if options.covariance_only and data.available_rows() is not None and fails_sphericity_test(counted.spectrum):
        return background
    formed = vectors.rows.mT if complete and vectors.coefficients is None else None
    whitened = with_spike_vectors(raw, features, levels, options.center, formed)
    alone = own_spikes(whitened)
    if counted is not raw:
        whitened = with_spike_vectors(counted, features, levels, options.center)
    return background._replace(spectrum=whitened.spectrum, whitened=whitened, alone=alone)


def _directions_to_compute(counted: Decomposition) -> int:
    """Return how many directions of a large background to compute, less those that would be dropped as noise."""
    spectrum = counted.spectrum
    width = leading_width(counted.data)
    if spectrum.sphericity is None or not is_cheap_to_read(spectrum.sphericity):
        return width
    flat = bool(namespace(spectrum.sphericity).all(spectrum.sphericity <= constants.MAX_SPHERICITY))
    return min(spectrum.vectors.shape[-1] + constants.MAX_REMOVED, width) if flat else width


def _as_row_combinations(counted: Decomposition, center: bool) -> RowCombinations | None:
    """Return all eigenvectors of one very wide data set as combinations of a copy of its rows, if that is accurate.

    Products with them lose as many digits as the eigenvalues span, so that must be few.
    """
    rows, values, axes = counted.data, counted.spectrum.eigenvalues, counted.axes
    if not isinstance(rows, Rows) or rows.batch or rows.row_scale is not None or axes is None:
        return None
    if not is_very_wide(rows.p) or rows.p < constants.FEATURES_FOR_EACH_ROW * rows.n:
        return None
    if not fails_sphericity_test(counted.spectrum):  # only a few of the vectors are needed
        return None
    nonzero = above_rounding(values)
    if bool(namespace(values).any(nonzero & (values < epsilon(values) ** 0.25 * values[0]))):
        return None
    lengths = inverse_root(values * (rows.n - center), nonzero)
    return RowCombinations(rows.take(None), (axes[:, : values.shape[-1]] * lengths).mT)


@jit_on_jax
def _informative_eigenpairs(
    counted: Decomposition, values: Array, axes: Array, center: bool
) -> tuple[Array, RowCombinations]:
    """Return eigenvalues and their vectors. Of a flat bulk only the first few count, since the rest are noise."""
    xp = namespace(values)
    spectrum = counted.spectrum
    width = min(values.shape[-1], axes.shape[-1])
    values = values[..., :width]
    if spectrum.sphericity is not None:
        is_not_flat = (spectrum.sphericity > constants.MAX_SPHERICITY)[..., None]
        values = xp.where(is_not_flat | prefix_mask(spectrum.rank + constants.MAX_REMOVED, width), values, 0.0)
    return values, RowCombinations(lift_eigenvectors(counted.data, values, axes[..., :width], center).mT)


@jit_on_jax
def _levels_and_profile(
    data: DataSet, features: FeatureStatistics, rank: Array | None, options: Options
) -> tuple[FeatureStatistics, Array, VarianceProfile, Outlier]:
    """Return the statistics with duplicates counted once, the noise levels, the variance profile and any outlier."""
    if (keys := keys_of(data, key_directions(features.variances))) is not None:
        features = features.with_distinct_rows(distinct_fraction(keys), options.center)
    residuals = residual_variances(data, features, rank, options)
    # A feature that is nearly all missing consists of imputations, so it is no reliable prior for the target.
    seen = (
        features.varies
        if features.observed is None
        else features.is_well_estimated(_NORMAL_KURTOSIS) | (features.observed > 0.5)
    )
    residuals = residuals._replace(variances=_with_pseudocount(residuals.variances, features, seen))
    levels = background_levels(residuals, features)
    robust = robust_variances(data, features)
    robust = features.variances if robust is None else robust
    spread = reference_variances(features, robust)
    reliable = features.varies & seen & (features.variances < constants.OUTLIER_DEVIATIONS * spread)
    varies_often = reliable & features.varies_often(robust)
    profile = VarianceProfile(
        variances=_with_pseudocount(features.variances, features, seen),
        residuals=residuals.variances,
        levels=levels,
        loadings=residuals.loadings,
        varies=features.varies,
        reliable=reliable,
        varies_often=varies_often,
    )
    return features, levels, profile, find_outlying_value(data, features, spread)


def _with_pseudocount(variances: Array, features: FeatureStatistics, seen: Array) -> Array:
    """Shrink the variances of features that were hardly `seen` to the median, with a weight of one observation."""
    if features.observed is None:
        return variances
    xp = namespace(variances)
    (typical,) = quantiles(variances, features.varies & seen, 0.5)
    return xp.where(seen, variances, xp.maximum(variances, features.prior_pseudocount(typical)))


@jit_on_jax
def joint_profile(backgrounds: list[Background]) -> VarianceProfile:
    """Combine the backgrounds' profiles: the geometric mean of their variances, and all their loadings."""
    if len(backgrounds) == 1:
        return backgrounds[0].profile
    xp = namespace(backgrounds[0].values)
    profiles = [background.profile for background in backgrounds]

    variances = _geometric_mean([one.variances for one in profiles])
    sizes = [xp.mean(one.variances / variances, axis=-1)[..., None, None] * len(profiles) for one in profiles]
    return VarianceProfile(
        variances=variances,
        residuals=_geometric_mean([one.residuals for one in profiles]),
        levels=_geometric_mean([one.levels for one in profiles]),
        loadings=join([one.loadings / xp.sqrt(size) for one, size in zip(profiles, sizes, strict=True)]),
        varies=functools.reduce(xp.logical_or, [one.varies for one in profiles]),
        reliable=functools.reduce(xp.logical_and, [one.reliable for one in profiles]),
        varies_often=functools.reduce(xp.logical_and, [one.varies_often for one in profiles]),
    )


class JointAxes(NamedTuple):
    """The eigenpairs of all backgrounds together."""

    levels: Array  # (..., p): the variances by which the data were standardised
    values: Array  # (..., K), decreasing
    vectors: RowCombinations  # (..., K, p)


def joint_axes(backgrounds: list[Background]) -> JointAxes:
    """Return those of one background. Several are stacked, with equal weight, and decomposed once more."""
    xp = namespace(backgrounds[0].values)
    if len(backgrounds) == 1:
        return JointAxes(backgrounds[0].levels, backgrounds[0].values, backgrounds[0].vectors)
    levels = _geometric_mean([one.levels for one in backgrounds])
    parts = []
    for one in backgrounds:
        part = one.vectors.dense().mT * xp.sqrt(one.values)[..., None, :] * xp.sqrt(one.levels / levels)[..., None]
        parts.append(finite_or_zero(part / xp.sqrt(xp.sum(part * part, axis=(-2, -1), keepdims=True))))
    values, vectors = principal_axes(join(parts).mT)
    return JointAxes(levels, values, RowCombinations(vectors.mT))


def _geometric_mean(parts: list[Array]) -> Array:
    xp = namespace(parts[0])
    return xp.exp(sum_of(map(xp.log, parts)) / len(parts))
