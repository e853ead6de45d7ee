"""Step 1: all that the adaptive method takes from a background. No target has a part in it, so it is done once."""

import functools
from typing import NamedTuple

from pss._adaptive import constants
from pss._adaptive.cautions import Wild, ordinary_spread, wild_value
from pss._adaptive.features import (
    Features,
    Pattern,
    is_complete,
    leading_width,
    measured,
    needs_all_rows,
    robust_variances,
)
from pss._adaptive.noise_levels import background_levels, residual_variances
from pss._adaptive.spiked import Whitened, count_spikes, is_rough, own_spikes, ready_to_count, with_spike_vectors
from pss._adaptive.time_series import History
from pss._backend.arrays import Array, namespace, reads_without_waiting
from pss._backend.tracing import fused
from pss._eigen.small import principal_axes
from pss._input.dataset import DataSet, condensed
from pss._input.rescaled import RescaledRows
from pss._linalg.columns import finite_or_zero
from pss._linalg.masks import added, first, join, quantiles
from pss._result.covariance import Covariance
from pss._settings.known import Known
from pss._settings.options import Options
from pss._steps.repeats import distinct_share, key_directions, keys_of
from pss._steps.spectrum import Decomposition, Spectrum, leading_axes, lifted

_NORMAL_KURTOSIS = 3.0


class Background(NamedTuple):
    """A background, decomposed in the units of its noise levels."""

    centred: DataSet
    features: Features
    levels: Array  # (..., p)
    spectrum: Spectrum  # of the rescaled rows, if it has heavy tails
    values: Array  # (..., k): every eigenvalue, or the leading ones if it is large or its bulk is flat
    vectors: Array  # (..., p, k): their eigenvectors
    pattern: Pattern
    wild: Wild
    # These two are left out if it is rough and only the target's covariance is wanted.
    whitened: Whitened | None = None  # with its spikes as vectors of features
    alone: Covariance | None = None  # its spiked estimate, which owes nothing to a target
    history: History | None = None  # with `time_series`


def reduce_background(data: DataSet, known: Known, options: Options) -> Background:
    """Estimate the noise levels, and decompose in their units. A given noise level means white noise."""
    data = data if needs_all_rows(options) else condensed(data, with_sample=False)
    data, features = measured(data, options.center, avoid_copy=True)
    features, levels, pattern, wild = _levels_and_pattern(data, features, known.rank_beside(data), options)
    if known.noise is not None:
        levels = namespace(levels).ones_like(levels)
    complete = is_complete(data, options)
    rescaled = ready_to_count(data, features, levels, known, options)

    # The whole spectrum and the anomaly scores take the rows as they are, and the spiked model the rescaled ones.
    unscaled = rescaled.rows if isinstance(rescaled, RescaledRows) else rescaled
    raw = count_spikes(unscaled, features, known, options, with_bulk=complete)
    counted = raw if rescaled is unscaled else count_spikes(rescaled, features, known, options)
    values, axes = raw.spectrum.eigenvalues, raw.axes
    if not complete:
        values, axes = leading_axes(unscaled, _wanted(raw), options)
    assert axes is not None
    values, vectors = _worth_lending(raw, values, axes, options.center)
    background = Background(data, features, levels, counted.spectrum, values, vectors, pattern, wild)
    if options.covariance_only and data.known_rows() is not None and is_rough(counted.spectrum):
        return background
    whitened = with_spike_vectors(raw, features, levels, options.center, vectors if complete else None)
    alone = own_spikes(whitened)
    if counted is not raw:
        whitened = with_spike_vectors(counted, features, levels, options.center)
    return background._replace(spectrum=whitened.spectrum, whitened=whitened, alone=alone)


def _wanted(counted: Decomposition) -> int:
    """Return how many directions of a large background to find. Those that `_worth_lending` would drop are spared."""
    spectrum = counted.spectrum
    most = leading_width(counted.data)
    if spectrum.roughness is None or not reads_without_waiting(spectrum.roughness):
        return most
    flat = bool(namespace(spectrum.roughness).all(spectrum.roughness <= constants.MOST_ROUGHNESS))
    return min(spectrum.vectors.shape[-1] + constants.MOST_REMOVED, most) if flat else most


@fused
def _worth_lending(counted: Decomposition, values: Array, axes: Array, center: bool) -> tuple[Array, Array]:
    """Return eigenvalues and their vectors. Of a flat bulk only the first few count, since the rest are noise."""
    xp = namespace(values)
    spectrum = counted.spectrum
    width = min(values.shape[-1], axes.shape[-1])
    values = values[..., :width]
    if spectrum.roughness is not None:
        rough = (spectrum.roughness > constants.MOST_ROUGHNESS)[..., None]
        values = xp.where(rough | first(spectrum.rank + constants.MOST_REMOVED, width), values, 0.0)
    return values, lifted(counted.data, values, axes[..., :width], center)


@fused
def _levels_and_pattern(
    data: DataSet, features: Features, rank: Array | None, options: Options
) -> tuple[Features, Array, Pattern, Wild]:
    """Return the features, now counting copies of a row once; the noise levels; the pattern; and any wild value."""
    if (keys := keys_of(data, key_directions(features.variances))) is not None:
        features = features.counting(distinct_share(keys), options.center)
    residuals = residual_variances(data, features, rank, options)
    # A feature that is nearly all gaps has only been filled, so it cannot speak for the target's.
    seen = (
        features.live
        if features.observed is None
        else features.often_active(_NORMAL_KURTOSIS) | (features.observed > 0.5)
    )
    residuals = residuals._replace(variances=_leaning(residuals.variances, features, seen))
    levels = background_levels(residuals, features)
    robust = robust_variances(data, features)
    robust = features.variances if robust is None else robust
    spread = ordinary_spread(features, robust)
    sound = features.live & seen & (features.variances < constants.WILD_DEVIATIONS * spread)
    steady = sound & features.steady(robust)
    pattern = Pattern(
        variances=_leaning(features.variances, features, seen),
        residuals=residuals.variances,
        levels=levels,
        loadings=residuals.loadings,
        moves=features.live,
        sound=sound,
        steady=steady,
    )
    return features, levels, pattern, wild_value(data, features, spread)


def _leaning(variances: Array, features: Features, seen: Array) -> Array:
    """Let the typical variance have the say of one row in those of the features that were hardly `seen`."""
    if features.observed is None:
        return variances
    xp = namespace(variances)
    (typical,) = quantiles(variances, features.live & seen, 0.5)
    return xp.where(seen, variances, xp.maximum(variances, features.say_of_one_row(typical)))


@fused
def joint_pattern(backgrounds: list[Background]) -> Pattern:
    """Return what all backgrounds suggest: the geometric mean of their variances, and all their loadings."""
    if len(backgrounds) == 1:
        return backgrounds[0].pattern
    xp = namespace(backgrounds[0].values)
    patterns = [background.pattern for background in backgrounds]

    variances = _geometric_mean([one.variances for one in patterns])
    sizes = [xp.mean(one.variances / variances, axis=-1)[..., None, None] * len(patterns) for one in patterns]
    return Pattern(
        variances=variances,
        residuals=_geometric_mean([one.residuals for one in patterns]),
        levels=_geometric_mean([one.levels for one in patterns]),
        loadings=join([one.loadings / xp.sqrt(size) for one, size in zip(patterns, sizes, strict=True)]),
        moves=functools.reduce(xp.logical_or, [one.moves for one in patterns]),
        sound=functools.reduce(xp.logical_and, [one.sound for one in patterns]),
        steady=functools.reduce(xp.logical_and, [one.steady for one in patterns]),
    )


class JointAxes(NamedTuple):
    """The eigenpairs of all backgrounds together."""

    units: Array  # (..., p): in which they are decomposed
    values: Array  # (..., K), falling
    vectors: Array  # (..., p, K)


def joint_axes(backgrounds: list[Background]) -> JointAxes:
    """Return those of one background. Several are stacked, with equal weight, and decomposed once more."""
    xp = namespace(backgrounds[0].values)
    if len(backgrounds) == 1:
        return JointAxes(backgrounds[0].levels, backgrounds[0].values, backgrounds[0].vectors)
    units = _geometric_mean([one.levels for one in backgrounds])
    parts = []
    for one in backgrounds:
        part = one.vectors * xp.sqrt(one.values)[..., None, :] * xp.sqrt(one.levels / units)[..., None]
        parts.append(finite_or_zero(part / xp.sqrt(xp.sum(part * part, axis=(-2, -1), keepdims=True))))
    return JointAxes(units, *principal_axes(join(parts).mT))


def _geometric_mean(parts: list[Array]) -> Array:
    xp = namespace(parts[0])
    return xp.exp(added(map(xp.log, parts)) / len(parts))
