"""The adaptive method, from data sets to an estimate. `docs/adaptive.md` derives its steps in this order."""

import math
from typing import NamedTuple

import numpy as np

from pss._adaptive import constants
from pss._adaptive.anomalies import anomaly_model
from pss._adaptive.background import Background, joint_pattern, reduce_background
from pss._adaptive.cautions import coarse_cautions, data_cautions
from pss._adaptive.features import Features, measured
from pss._adaptive.noise_levels import residual_variances, target_levels
from pss._adaptive.partition import Partition, make_folds
from pss._adaptive.spiked import (
    Lent,
    Whitened,
    decomposed,
    expected_gain,
    joint_span,
    lent_spikes,
    model_holds,
    own_spikes,
    promoted,
    ready_to_count,
)
from pss._adaptive.subspaces import plan_subspaces
from pss._adaptive.whole_spectrum import WholeSpectrum, whole_spectrum
from pss._backend.arrays import Array, has_values, namespace
from pss._backend.tracing import fused
from pss._input.dataset import DataSet, condensed
from pss._linalg.masks import count, join, padded
from pss._outcome.method import Method
from pss._outcome.outcome import Description, Estimate
from pss._result.covariance import Covariance
from pss._result.factor_covariance import from_factor
from pss._result.status import ROWS_RESCALED
from pss._settings.known import Known
from pss._settings.options import Options
from pss._steps.spectrum import no_spikes, spectrum_entries
from pss._steps.warning_signs import heavy_tails_flag


class _Choice(NamedTuple):
    """The target's covariance, and what is reported of it."""

    covariance: Covariance
    blend: Array  # (..., 3): the weights on the joint span, the own estimate and the backgrounds'
    gain: Array  # (..., 2): what the backgrounds added to a new row's log-likelihood, and what chance could
    own_noise: Array  # (..., p): a diagonal that owes as little as possible to them


class _Working(NamedTuple):
    """What the covariance has been made from. The rest of a fit goes on from here."""

    target: DataSet  # centred
    partition: Partition
    whitened: Whitened
    axes: Array  # of its spikes and one more, on the smaller side
    rank_given: bool
    backgrounds: list[Background]
    lent: Lent
    holds: Array  # the spiked model
    choice: _Choice


def _estimate(
    target: DataSet, known: Known, backgrounds: list[Background], options: Options, groups: np.ndarray | None
) -> Estimate:
    _require_rows(target, groups)
    xp = namespace(target.like)
    center = options.center
    pattern = joint_pattern(backgrounds) if backgrounds else None
    needs_all_rows = groups is not None or options.heavy_tails
    target, features = measured(target if needs_all_rows else condensed(target, with_sample=True), center)
    partition = make_folds(target, features, [background.centred for background in backgrounds], groups, options)
    features, kurtosis = _counted_once(partition, features, center)

    # The spiked model comes first, whether or not it holds. A given noise level means white noise.
    levels = xp.ones_like(features.variances)
    if known.noise is None:
        residuals = residual_variances(target, features, known.rank_beside(target), options)
        levels = target_levels(residuals, features, kurtosis, pattern, partition.independence)
    rescaled = ready_to_count(target, features, levels, known, options, partition.group_ranks)
    whitened, axes = decomposed(rescaled, features, levels, known, options, with_bulk=False)
    others = [background.whitened for background in backgrounds]
    lent = lent_spikes(others, levels, partition.independence)

    # One test chooses the covariance. Where its answer can be read, only the estimate that it calls for is made.
    spectra = [one.spectrum for one in (whitened, *others)]
    holds = model_holds(spectra)
    if groups is not None and np.bincount(groups).max() > 1:
        holds = holds & False  # it assumes independent rows, whereas held-out groups measure what a new group is like
    holding = int(count(xp.reshape(holds, (-1,)))) if has_values(holds) else None
    spiked = None if holding == 0 else _by_joint_span(whitened, lent, partition.independence, center)
    if spiked is not None and holding == math.prod(holds.shape):
        choice = spiked
    else:
        rough = whole_spectrum(target, partition, features, kurtosis, backgrounds)
        choice = _chosen(holds, spiked, rough, features, whitened.spectrum.mean)

    cautions, culprits = data_cautions(target, features, partition, [one.wild for one in backgrounds], pattern)
    return Estimate(
        covariance=choice.covariance,
        spectra=spectra if others else [*spectra, no_spikes(target.p, target.like)],
        cautions=cautions | coarse_cautions(choice.covariance, spectra) | heavy_tails_flag(spectra, ROWS_RESCALED),
        culprits=culprits,
        target_levels=levels,
        working=_Working(target, partition, whitened, axes, known.rank is not None, backgrounds, lent, holds, choice),
    )


def _describe(estimate: Estimate, options: Options, with_anomalies: bool) -> Description:
    working: _Working = estimate.working
    whitened, backgrounds, independence = working.whitened, working.backgrounds, working.partition.independence
    xp = namespace(whitened.levels)

    counted = whitened.spectrum if working.rank_given else promoted(whitened, working.axes, working.lent, options)
    their_levels = [background.whitened.levels for background in backgrounds] or [xp.ones_like(whitened.levels)]
    plan = plan_subspaces([counted, *estimate.spectra[1:]], [whitened.levels, *their_levels], options)
    # Large cosines that are not shared are worth a remark only where "shared" has a sharp meaning.
    plan = plan._replace(cautions=xp.where(working.holds, plan.cautions, 0))

    # Backgrounds may overlap each other, so only the target lends them spikes.
    theirs = []
    for background in backgrounds:
        from_target = lent_spikes([whitened], background.whitened.levels, independence)
        theirs.append(joint_span(background.whitened, from_target, independence, options.center, pooling=False)[0])

    anomaly = None
    if with_anomalies:
        alone = [background.alone for background in backgrounds]
        own_noise = working.choice.own_noise
        anomaly = anomaly_model(working.target, whitened.features, working.partition, own_noise, alone, options.center)
    return Description(
        target_spectrum=counted._replace(eigenvalues=whitened.spectrum.eigenvalues),
        plan=plan,
        background_covariances=theirs,
        blend=working.choice.blend,
        anomaly=anomaly,
        gain=working.choice.gain if backgrounds else None,
    )


def _require_rows(target: DataSet, groups: np.ndarray | None) -> None:
    if target.known_rows() is None:
        raise ValueError(
            "method='adaptive' needs some of the target's rows to hold out, but target is a Moments that was made "
            "from a covariance matrix. Pass the rows, or use method='paper'."
        )
    if groups is not None and target.all_rows() is None:
        raise ValueError(
            "groups needs all of the target's rows, but target is a Moments that has kept only a sample of them. "
            "Pass the rows."
        )


@fused
def _counted_once(partition: Partition, features: Features, center: bool) -> tuple[Features, Array]:
    """Return the features, now counting copies of a row once, and their kurtosis."""
    return features.counting(partition.distinct_share, center), partition.folds.kurtosis(features.variances)


@fused
def _by_joint_span(whitened: Whitened, lent: Lent, independence: Array, center: bool) -> _Choice:
    covariance, pooling = joint_span(whitened, lent, independence, center, pooling=True)
    xp = namespace(pooling)
    gain = expected_gain(covariance, own_spikes(whitened))
    gain = xp.stack([gain, _optimism(whitened.features) + 0 * gain], axis=-1)
    blend = join([1 - pooling, 0 * pooling, pooling], core=1)
    return _Choice(covariance, blend, gain, covariance.noise)


@fused
def _chosen(holds: Array, spiked: _Choice | None, rough: WholeSpectrum, features: Features, mean: Array) -> _Choice:
    """Return the whole spectrum, but the joint span for the members of a batch whose spiked model `holds`."""
    xp = namespace(mean)
    noise = rough.noise
    factor = rough.factor
    own_noise = rough.own_noise
    blend = join([0 * rough.own_weight, rough.own_weight, 1 - rough.own_weight], core=1)
    chance = constants.STANDARD_ERRORS * rough.gain[..., 1] + _optimism(features)
    gain = xp.stack([rough.gain[..., 0] + 0 * chance, chance], axis=-1)
    if spiked is not None:
        other = spiked.covariance
        where = holds[..., None]
        width = max(other.basis.shape[-1], factor.shape[-1])
        factor = xp.where(where[..., None], padded(other._white_factor(), (width,)), padded(factor, (width,)))
        noise = xp.where(where, other.noise, noise)
        own_noise = xp.where(where, spiked.own_noise, own_noise)
        blend = xp.where(where, spiked.blend, blend)
        gain = xp.where(where, spiked.gain, gain)
    return _Choice(from_factor(noise, factor, mean), blend, gain, own_noise)


def _optimism(features: Features) -> Array:
    """Return what an estimate gains on the rows that it was fitted to."""
    return constants.FITTED_NUMBERS * namespace(features.law.p).log(features.law.p) / features.law.n


def _working_entries(n_target: int, n_background: int, p: int) -> int:
    rank = min(n_target, p)
    side = min(n_target + n_background, p)
    of_folds = constants.FOLDS * (20 * rank**2 + 100 * p)
    return spectrum_entries(n_target, p) + 12 * n_target * p + 6 * p * side + of_folds


ADAPTIVE = Method(
    reduce=reduce_background,
    estimate=_estimate,
    describe=_describe,
    spectrum=lambda background: background.whitened.spectrum,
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
