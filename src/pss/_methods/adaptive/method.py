"""The adaptive method, from data sets to an estimate. `docs/adaptive.md` derives its steps in this order."""

import math
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, has_values, namespace
from pss._backend.tracing import jit_on_jax
from pss._input.dataset import DataSet, condense_to_scatter
from pss._input.fixed_parameters import FixedParameters
from pss._input.options import Options
from pss._linalg.masks import count
from pss._methods.adaptive import constants
from pss._methods.adaptive.anomalies import anomaly_model
from pss._methods.adaptive.background import Background, joint_profile, reduce_background
from pss._methods.adaptive.cautions import data_cautions, rounding_cautions
from pss._methods.adaptive.choice import by_joint_span, by_whole_spectrum, covariance_of, for_each_member, with_history
from pss._methods.adaptive.features import FeatureStatistics, centre_and_summarise, needs_all_rows
from pss._methods.adaptive.joint_span import BackgroundSpikes, joint_span, promote_weak_spike, transfer_spikes
from pss._methods.adaptive.noise_levels import residual_variances, target_levels
from pss._methods.adaptive.partition import Partition, make_folds
from pss._methods.adaptive.spiked import (
    Whitened,
    count_spikes,
    fails_sphericity_test,
    spiked_model_applies,
    standardise_for_counting,
    with_spike_vectors,
)
from pss._methods.adaptive.subspaces import describe_subspaces
from pss._methods.adaptive.time_series import History, history_weight, in_other_units
from pss._methods.adaptive.whole_spectrum import whole_spectrum
from pss._methods.interface import Description, Estimate, Method
from pss._result.status import ROWS_RESCALED, Caution, flag
from pss._steps.data_checks import heavy_tails_flag
from pss._steps.serial_correlation import step_variances
from pss._steps.spectrum import no_spikes, spectrum_entries


class _SpikedModel(NamedTuple):
    """The target's spikes, and the backgrounds'."""

    whitened: Whitened
    axes: Array  # the Gram matrix's eigenvectors for its spikes and one more
    rank_given: bool
    others: list[Whitened]
    background_spikes: BackgroundSpikes
    is_spiked: Array


class _State(NamedTuple):
    """The intermediate results of `estimate`, from which `describe` computes the rest of a fit."""

    target: DataSet  # centred
    partition: Partition
    backgrounds: list[Background]
    spiked: _SpikedModel | None
    blend: Array
    gain: Array
    own_noise: Array


def _reduce(data: DataSet, fixed: FixedParameters, options: Options) -> Background:
    """With `time_series`, a background is also estimated as if it were a target, if it has rows to hold out."""
    background = reduce_background(data, fixed, options)
    if not options.time_series:
        return background
    own = background.alone if data.available_rows() is None else _estimate(data, fixed, [], options, None).covariance
    assert own is not None
    rows = background.centred.all_rows()
    steps = None if rows is None else step_variances(rows)
    return background._replace(history=History(own.noise, own._white_factor(), background.features, steps))


def _estimate_target(
    target: DataSet, fixed: FixedParameters, backgrounds: list[Background], options: Options, groups: np.ndarray | None
) -> Estimate[_State]:
    _require_rows(target, groups, options.time_series)
    return _estimate(target, fixed, backgrounds, options, groups)


def _estimate(
    target: DataSet, fixed: FixedParameters, backgrounds: list[Background], options: Options, groups: np.ndarray | None
) -> Estimate[_State]:
    xp = namespace(target.like)
    center = options.center
    profile = joint_profile(backgrounds) if backgrounds else None
    if groups is None and not needs_all_rows(options):
        target = condense_to_scatter(target, with_sample=True)
    target, features = centre_and_summarise(target, center)
    partition = make_folds(target, features, [background.centred for background in backgrounds], groups, options)
    features, kurtosis = _with_duplicates_counted_once(partition, features, center)

    # If a background fails the test of sphericity the spiked model is not used, and only the target's status is needed.
    nothing_given = fixed.rank is None and fixed.noise is None and options.max_rank is None
    if (
        options.covariance_only
        and nothing_given
        and any(one.whitened is None or fails_sphericity_test(one.spectrum) for one in backgrounds)
    ):
        model, spiked_members = None, 0
        levels = features.with_unit_mean(features.variances)
        spectrum = count_spikes(target.standardised_by(levels), features, FixedParameters(rank=0), options).spectrum
    else:
        model = _spiked_model(target, features, kurtosis, partition, fixed, backgrounds, options, groups)
        spectrum, levels = model.whitened.spectrum, model.whitened.levels
        spiked_members = int(count(xp.reshape(model.is_spiked, (-1,)))) if has_values(model.is_spiked) else -1
    spectra = [spectrum, *(background.spectrum for background in backgrounds)]

    # If the result of the test can be read, only the estimate that it selects is computed.
    choice = covariance = None
    if model is not None and spiked_members:
        choice, covariance = by_joint_span(model.whitened, model.background_spikes, partition.independence, center)
    if model is None or spiked_members != math.prod(model.is_spiked.shape):
        general = by_whole_spectrum(whole_spectrum(target, partition, features, kurtosis, backgrounds), features)
        choice = general if model is None or choice is None else for_each_member(model.is_spiked, choice, general)
        covariance = None
    assert choice is not None

    outliers = [background.outlier for background in backgrounds]
    cautions, flagged_entries = data_cautions(target, features, partition, outliers, profile, options.time_series)
    if histories := [background.history for background in backgrounds if background.history is not None]:
        assert partition.serial is not None
        choice, covariance = with_history(choice, histories, history_weight(partition.serial)), None
        for history in histories:
            cautions = cautions | flag(in_other_units(target, features, history), Caution.OTHER_UNITS)
    if covariance is None:
        covariance = covariance_of(choice, spectrum.mean)
    return Estimate(
        covariance=covariance,
        spectra=spectra if backgrounds else [*spectra, no_spikes(target.p, target.like)],
        cautions=cautions | rounding_cautions(covariance, spectra) | heavy_tails_flag(spectra, ROWS_RESCALED),
        flagged_entries=flagged_entries,
        target_levels=levels,
        state=_State(target, partition, backgrounds, model, choice.blend, choice.gain, choice.own_noise),
    )


def _spiked_model(
    target: DataSet,
    features: FeatureStatistics,
    kurtosis: Array,
    partition: Partition,
    fixed: FixedParameters,
    backgrounds: list[Background],
    options: Options,
    groups: np.ndarray | None,
) -> _SpikedModel:
    """Fit the spiked model, and test whether it holds. A given noise level means white noise."""
    levels = namespace(kurtosis).ones_like(features.variances)
    if fixed.noise is None:
        residuals = residual_variances(target, features, fixed.rank_for(target), options)
        profile = joint_profile(backgrounds) if backgrounds else None
        levels = target_levels(residuals, features, kurtosis, profile, partition.independence)
    rescaled = standardise_for_counting(target, features, levels, fixed, options, partition.group_ranks)
    counted = count_spikes(rescaled, features, fixed, options)
    whitened = with_spike_vectors(counted, features, levels, options.center)
    others = [background.whitened for background in backgrounds if background.whitened is not None]
    is_spiked = spiked_model_applies([whitened.spectrum, *(background.spectrum for background in backgrounds)])
    if groups is not None and np.bincount(groups).max() > 1:
        is_spiked = (
            is_spiked & False
        )  # it assumes independent rows, whereas held-out groups measure what a new group is like
    assert counted.axes is not None
    background_spikes = transfer_spikes(others, levels, partition.independence)
    return _SpikedModel(whitened, counted.axes, fixed.rank is not None, others, background_spikes, is_spiked)


def _describe(estimate: Estimate[_State], options: Options, with_anomalies: bool) -> Description:
    state = estimate.state
    model, backgrounds, independence = state.spiked, state.backgrounds, state.partition.independence
    assert model is not None
    whitened, xp = model.whitened, namespace(independence)

    counted = (
        whitened.spectrum
        if model.rank_given
        else promote_weak_spike(whitened, model.axes, model.background_spikes, options)
    )
    their_levels = [background.levels for background in backgrounds] or [xp.ones_like(whitened.levels)]
    subspaces = describe_subspaces([counted, *estimate.spectra[1:]], [whitened.levels, *their_levels], options)

    # Backgrounds may have rows in common, so each is combined only with the target's spikes.
    theirs = []
    for other in model.others:
        from_target = transfer_spikes([whitened], other.levels, independence)
        theirs.append(joint_span(other, from_target, independence, options.center, pooling=False)[0])

    anomaly = None
    if with_anomalies:
        alone = [background.alone for background in backgrounds if background.alone is not None]
        own_noise = state.own_noise
        anomaly = anomaly_model(state.target, whitened.features, state.partition, own_noise, alone, options)
    return subspaces._replace(
        target_spectrum=counted._replace(eigenvalues=whitened.spectrum.eigenvalues),
        # Large cosines that are not shared deserve a caution only if the spiked model gives "shared" a meaning.
        cautions=xp.where(model.is_spiked, subspaces.cautions, 0),
        background_covariances=tuple(theirs),
        blend=state.blend,
        anomaly=anomaly,
        gain=state.gain if backgrounds else None,
    )


def _require_rows(target: DataSet, groups: np.ndarray | None, time_series: bool) -> None:
    if target.available_rows() is None:
        raise ValueError(
            "method='adaptive' needs some of the target's rows to hold out, but target is a Moments that was made "
            "from a covariance matrix. Pass the rows, or use method='paper'."
        )
    if (groups is not None or time_series) and target.all_rows() is None:
        raise ValueError(
            f"{'time_series' if groups is None else 'groups'} needs all of the target's rows, but target is a Moments "
            "that has kept only a sample of them. Pass the rows."
        )


@jit_on_jax
def _with_duplicates_counted_once(
    partition: Partition, features: FeatureStatistics, center: bool
) -> tuple[FeatureStatistics, Array]:
    """Return the statistics with duplicate rows counted once, and the kurtosis of each feature."""
    return features.with_distinct_rows(partition.distinct_fraction, center), partition.folds.kurtosis(
        features.variances
    )


def _working_entries(n_target: int, n_background: int, p: int) -> int:
    rank = min(n_target, p)
    side = min(n_target + n_background, p)
    of_folds = constants.FOLDS * (20 * rank**2 + 100 * p)
    return spectrum_entries(n_target, p) + 12 * n_target * p + 6 * p * side + of_folds


ADAPTIVE = Method(
    reduce=_reduce,
    estimate=_estimate_target,
    describe=_describe,
    spectrum=lambda background: background.spectrum,
    revision=5,
    min_eigenvalues=1,
    unused={"margin": "calibrates its own cutoff", "spikes": "shrinks the spikes itself"},
    needs_float64=True,
    takes_several=True,
    reads_rows=True,
    holds_out_rows=True,
    working_entries=_working_entries,
    largest_stack=constants.FOLDS,
    heavy_tails_by_default=True,
)
