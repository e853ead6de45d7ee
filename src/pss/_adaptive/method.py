"""The adaptive method, from data sets to an estimate. `docs/adaptive.md` derives its steps in this order."""

import math
from typing import NamedTuple

import numpy as np

from pss._adaptive import constants
from pss._adaptive.anomalies import anomaly_model
from pss._adaptive.background import Background, joint_pattern, reduce_background
from pss._adaptive.cautions import coarse_cautions, data_cautions
from pss._adaptive.choice import by_joint_span, by_whole_spectrum, for_each_member, with_history
from pss._adaptive.features import Features, measured, needs_all_rows
from pss._adaptive.noise_levels import residual_variances, target_levels
from pss._adaptive.partition import Partition, make_folds
from pss._adaptive.spiked import (
    Lent,
    Whitened,
    count_spikes,
    is_rough,
    joint_span,
    lent_spikes,
    model_holds,
    promoted,
    ready_to_count,
    with_spike_vectors,
)
from pss._adaptive.subspaces import plan_subspaces
from pss._adaptive.time_series import History, history_weight, in_other_units
from pss._adaptive.whole_spectrum import whole_spectrum
from pss._backend.arrays import Array, has_values, namespace
from pss._backend.tracing import fused
from pss._input.dataset import DataSet, condensed
from pss._linalg.masks import count
from pss._outcome.method import Method
from pss._outcome.outcome import Description, Estimate
from pss._result.factor_covariance import from_factor
from pss._result.status import ROWS_RESCALED, Caution, flag
from pss._settings.known import Known
from pss._settings.options import Options
from pss._steps.serial_correlation import step_variances
from pss._steps.spectrum import no_spikes, spectrum_entries
from pss._steps.warning_signs import heavy_tails_flag


class _SpikedModel(NamedTuple):
    """The target's spikes beside the backgrounds'."""

    whitened: Whitened
    axes: Array  # of its spikes and one more, on the smaller side
    rank_given: bool
    others: list[Whitened]
    lent: Lent
    holds: Array


class _Working(NamedTuple):
    """What the covariance has been made from. The rest of a fit goes on from here."""

    target: DataSet  # centred
    partition: Partition
    backgrounds: list[Background]
    spiked: _SpikedModel | None
    blend: Array
    gain: Array
    own_noise: Array


def _reduce(data: DataSet, known: Known, options: Options) -> Background:
    """With `time_series`, a background is also estimated as a target in its own right, if it has rows to hold out."""
    background = reduce_background(data, known, options)
    if not options.time_series:
        return background
    own = background.alone if data.known_rows() is None else _estimate(data, known, [], options, None).covariance
    assert own is not None
    rows = background.centred.all_rows()
    steps = None if rows is None else step_variances(rows)
    return background._replace(history=History(own.noise, own._white_factor(), background.features, steps))


def _estimate_target(
    target: DataSet, known: Known, backgrounds: list[Background], options: Options, groups: np.ndarray | None
) -> Estimate:
    _require_rows(target, groups, options.time_series)
    return _estimate(target, known, backgrounds, options, groups)


def _estimate(
    target: DataSet, known: Known, backgrounds: list[Background], options: Options, groups: np.ndarray | None
) -> Estimate:
    xp = namespace(target.like)
    center = options.center
    pattern = joint_pattern(backgrounds) if backgrounds else None
    if groups is None and not needs_all_rows(options):
        target = condensed(target, with_sample=True)
    target, features = measured(target, center)
    partition = make_folds(target, features, [background.centred for background in backgrounds], groups, options)
    features, kurtosis = _counted_once(partition, features, center)

    # A rough background rules the spiked model out, so the covariance alone needs only the target's status.
    nothing_given = known.rank is None and known.noise is None and options.max_rank is None
    if (
        options.covariance_only
        and nothing_given
        and any(one.whitened is None or is_rough(one.spectrum) for one in backgrounds)
    ):
        model, spiked_members = None, 0
        levels = features.with_unit_mean(features.variances)
        spectrum = count_spikes(target.in_units(levels), features, Known(rank=0), options).spectrum
    else:
        model = _spiked_model(target, features, kurtosis, partition, known, backgrounds, options, groups)
        spectrum, levels = model.whitened.spectrum, model.whitened.levels
        spiked_members = int(count(xp.reshape(model.holds, (-1,)))) if has_values(model.holds) else -1
    spectra = [spectrum, *(background.spectrum for background in backgrounds)]

    # Where the test's answer can be read, only the estimate that it calls for is made.
    choice = covariance = None
    if model is not None and spiked_members:
        choice, covariance = by_joint_span(model.whitened, model.lent, partition.independence, center)
    if model is None or spiked_members != math.prod(model.holds.shape):
        rough = by_whole_spectrum(whole_spectrum(target, partition, features, kurtosis, backgrounds), features)
        choice = rough if model is None or choice is None else for_each_member(model.holds, choice, rough)
        covariance = None
    assert choice is not None

    wild_values = [background.wild for background in backgrounds]
    cautions, culprits = data_cautions(target, features, partition, wild_values, pattern, options.time_series)
    if histories := [background.history for background in backgrounds if background.history is not None]:
        assert partition.serial is not None
        choice, covariance = with_history(choice, histories, history_weight(partition.serial)), None
        for history in histories:
            cautions = cautions | flag(in_other_units(target, features, history), Caution.OTHER_UNITS)
    if covariance is None:
        covariance = from_factor(choice.noise, choice.factor, spectrum.mean)
    return Estimate(
        covariance=covariance,
        spectra=spectra if backgrounds else [*spectra, no_spikes(target.p, target.like)],
        cautions=cautions | coarse_cautions(covariance, spectra) | heavy_tails_flag(spectra, ROWS_RESCALED),
        culprits=culprits,
        target_levels=levels,
        working=_Working(target, partition, backgrounds, model, choice.blend, choice.gain, choice.own_noise),
    )


def _spiked_model(
    target: DataSet,
    features: Features,
    kurtosis: Array,
    partition: Partition,
    known: Known,
    backgrounds: list[Background],
    options: Options,
    groups: np.ndarray | None,
) -> _SpikedModel:
    """Fit the spiked model, and test whether it holds. A given noise level means white noise."""
    levels = namespace(kurtosis).ones_like(features.variances)
    if known.noise is None:
        residuals = residual_variances(target, features, known.rank_beside(target), options)
        pattern = joint_pattern(backgrounds) if backgrounds else None
        levels = target_levels(residuals, features, kurtosis, pattern, partition.independence)
    rescaled = ready_to_count(target, features, levels, known, options, partition.group_ranks)
    counted = count_spikes(rescaled, features, known, options)
    whitened = with_spike_vectors(counted, features, levels, options.center)
    others = [background.whitened for background in backgrounds if background.whitened is not None]
    holds = model_holds([whitened.spectrum, *(background.spectrum for background in backgrounds)])
    if groups is not None and np.bincount(groups).max() > 1:
        holds = holds & False  # it assumes independent rows, whereas held-out groups measure what a new group is like
    assert counted.axes is not None
    lent = lent_spikes(others, levels, partition.independence)
    return _SpikedModel(whitened, counted.axes, known.rank is not None, others, lent, holds)


def _describe(estimate: Estimate, options: Options, with_anomalies: bool) -> Description:
    working: _Working = estimate.working
    model, backgrounds, independence = working.spiked, working.backgrounds, working.partition.independence
    assert model is not None
    whitened, xp = model.whitened, namespace(independence)

    counted = whitened.spectrum if model.rank_given else promoted(whitened, model.axes, model.lent, options)
    their_levels = [background.levels for background in backgrounds] or [xp.ones_like(whitened.levels)]
    plan = plan_subspaces([counted, *estimate.spectra[1:]], [whitened.levels, *their_levels], options)
    # Large cosines that are not shared are worth a remark only where "shared" has a sharp meaning.
    plan = plan._replace(cautions=xp.where(model.holds, plan.cautions, 0))

    # Backgrounds may overlap each other, so only the target lends them spikes.
    theirs = []
    for other in model.others:
        from_target = lent_spikes([whitened], other.levels, independence)
        theirs.append(joint_span(other, from_target, independence, options.center, pooling=False)[0])

    anomaly = None
    if with_anomalies:
        alone = [background.alone for background in backgrounds if background.alone is not None]
        own_noise = working.own_noise
        anomaly = anomaly_model(working.target, whitened.features, working.partition, own_noise, alone, options)
    return Description(
        target_spectrum=counted._replace(eigenvalues=whitened.spectrum.eigenvalues),
        plan=plan,
        background_covariances=theirs,
        blend=working.blend,
        anomaly=anomaly,
        gain=working.gain if backgrounds else None,
    )


def _require_rows(target: DataSet, groups: np.ndarray | None, time_series: bool) -> None:
    if target.known_rows() is None:
        raise ValueError(
            "method='adaptive' needs some of the target's rows to hold out, but target is a Moments that was made "
            "from a covariance matrix. Pass the rows, or use method='paper'."
        )
    if (groups is not None or time_series) and target.all_rows() is None:
        raise ValueError(
            f"{'time_series' if groups is None else 'groups'} needs all of the target's rows, but target is a Moments "
            "that has kept only a sample of them. Pass the rows."
        )


@fused
def _counted_once(partition: Partition, features: Features, center: bool) -> tuple[Features, Array]:
    """Return the features, now counting copies of a row once, and their kurtosis."""
    return features.counting(partition.distinct_share, center), partition.folds.kurtosis(features.variances)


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
    fewest_eigenvalues=1,
    unused={"margin": "calibrates its own cutoff", "spikes": "shrinks the spikes itself"},
    needs_float64=True,
    takes_several=True,
    reads_rows=True,
    holds_out_rows=True,
    working_entries=_working_entries,
    largest_stack=constants.FOLDS,
    heavy_tails_by_default=True,
)
