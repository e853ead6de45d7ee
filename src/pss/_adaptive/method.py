"""The adaptive method, from data sets to an estimate. `docs/adaptive.md` derives its steps in this order."""

import math
from typing import NamedTuple

import numpy as np

from pss._adaptive import constants
from pss._adaptive.anomalies import anomaly_model
from pss._adaptive.background import Background, joint_pattern, reduce_background
from pss._adaptive.cautions import Wild, ordinary_spread, quiet_features, rows_are_alike, wild_value
from pss._adaptive.features import Features, Pattern, measured, robust_variances
from pss._adaptive.folds import Partition, make_folds
from pss._adaptive.noise_levels import residual_variances, target_levels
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
)
from pss._adaptive.subspaces import plan_subspaces
from pss._adaptive.whole_spectrum import WholeSpectrum, whole_spectrum
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.constants import positions
from pss._backend.tracing import fused
from pss._input.dataset import DataSet, condensed
from pss._linalg.columns import inverse_root
from pss._linalg.masks import as_count, count, filled, join
from pss._result.covariance import Covariance
from pss._result.factor_covariance import from_factor
from pss._result.status import Caution, flag
from pss._steps.known import Known
from pss._steps.method import Method
from pss._steps.options import Options
from pss._steps.outcome import Outcome
from pss._steps.spectrum import no_spikes


class _Estimate(NamedTuple):
    """The target's covariance, and what is reported of it."""

    covariance: Covariance
    blend: Array  # (..., 3): the weights on the joint span, the own estimate and the backgrounds'
    gain: Array  # (..., 2): what the backgrounds added to a new row's log-likelihood, and what chance could
    own_noise: Array  # (..., p): a diagonal that owes as little as possible to them
    coarse: Array  # (...): its small variances are near the rounding of its largest


def _estimate(
    target: DataSet, known: Known, backgrounds: list[Background], options: Options, groups: np.ndarray | None
) -> Outcome:
    _require_rows(target, groups)
    xp, center = namespace(target.like), options.center
    pattern = joint_pattern(backgrounds) if backgrounds else None
    target, features = measured(target if groups is not None else condensed(target, with_sample=True), center)
    their_rows = [background.centred for background in backgrounds]
    partition = make_folds(target, features, their_rows, groups, options)
    features, kurtosis = _counted_once(partition, features, center)

    # The spiked model gives the ranks and subspaces, whether or not it holds. A given noise level means white noise.
    levels = xp.ones_like(features.variances)
    if known.noise is None:
        residuals = residual_variances(target, features, known.rank_beside(target), options)
        levels = target_levels(residuals, features, kurtosis, pattern, partition.independence)
    whitened, axes = decomposed(target, features, levels, known, options, with_bulk=False)
    others = [background.whitened for background in backgrounds]
    lent = lent_spikes(others, levels, partition.independence)
    counted = whitened.spectrum if known.rank is not None else promoted(whitened, axes, lent, options)
    their_spectra = [one.spectrum for one in others] or [no_spikes(target.p, target.like)]
    their_levels = [one.levels for one in others] or [xp.ones_like(levels)]
    spectra = [counted, *their_spectra]
    eigenvectors, plan = plan_subspaces(spectra, [levels, *their_levels], options)
    spectra[0] = counted._replace(eigenvalues=whitened.spectrum.eigenvalues)

    # One test chooses the covariance. Where its answer can be read, only the estimate that it calls for is made.
    holds = model_holds([one.spectrum for one in (whitened, *others)])
    holding = int(count(xp.reshape(holds, (-1,)))) if options.reads(holds) else None
    spiked = None if holding == 0 else _by_joint_span(whitened, lent, partition.independence, center)
    if spiked is not None and holding == math.prod(holds.shape):
        estimate = spiked
    else:
        rough = whole_spectrum(partition, features, kurtosis, backgrounds)
        estimate = _chosen(holds, spiked, rough, features, counted.mean)

    # Backgrounds may overlap each other, so only the target lends them spikes.
    theirs = []
    for background in backgrounds:
        from_target = lent_spikes([whitened], background.whitened.levels, partition.independence)
        theirs.append(joint_span(background.whitened, from_target, partition.independence, center, pooling=False)[0])

    alone = [background.alone for background in backgrounds]
    anomaly = anomaly_model(
        target, features, partition, estimate.own_noise, backgrounds=alone, groups=groups, center=center
    )
    cautions, places = _cautions(target, features, partition, backgrounds, pattern)
    cautions = cautions | flag(estimate.coarse, Caution.TARGET_COARSE_FLOATS)
    return Outcome(
        spectra=spectra,
        eigenvectors=eigenvectors,
        # Large cosines that are not shared are worth a remark only where "shared" has a sharp meaning.
        plan=plan._replace(cautions=xp.where(holds, plan.cautions, 0) | cautions),
        covariances=[estimate.covariance, *theirs],
        blend=estimate.blend,
        anomaly=anomaly,
        gain=estimate.gain if backgrounds else None,
        target_levels=levels,
        places=places,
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
def _by_joint_span(whitened: Whitened, lent: Lent, independence: Array, center: bool) -> _Estimate:
    covariance, pooling = joint_span(whitened, lent, independence, center, pooling=True)
    xp, gain = namespace(pooling), expected_gain(covariance, own_spikes(whitened))
    gain = xp.stack([gain, _optimism(whitened.features) + 0 * gain], axis=-1)
    blend = join([1 - pooling, 0 * pooling, pooling], core=1)
    return _Estimate(covariance, blend, gain, covariance.noise, coarse=filled(False, (), whitened.features.live))


@fused
def _chosen(holds: Array, spiked: _Estimate | None, rough: WholeSpectrum, features: Features, mean: Array) -> _Estimate:
    """Return the whole spectrum, but the joint span for the members of a batch whose spiked model `holds`."""
    xp, noise, factor, own_noise = namespace(mean), rough.noise, rough.factor, rough.own_noise
    blend = join([0 * rough.own_weight, rough.own_weight, 1 - rough.own_weight], core=1)
    chance = constants.STANDARD_ERRORS * rough.gain[..., 1] + _optimism(features)
    gain = xp.stack([rough.gain[..., 0] + 0 * chance, chance], axis=-1)
    # Variances within a hundred roundings of the largest could not be measured.
    coarse = ~holds & (xp.max(xp.vecdot(factor.mT, factor.mT), axis=-1) * (100 * epsilon(factor)) > 1)
    if spiked is not None:
        other, where = spiked.covariance, holds[..., None]
        factors = other.basis * xp.sqrt(other.excess)[..., None, :], factor
        width = max(one.shape[-1] for one in factors)
        factor = xp.where(
            where[..., None], *(join([x, filled(0.0, (x.shape[-2], width - x.shape[-1]), x)]) for x in factors)
        )
        noise, own_noise = xp.where(where, other.noise, noise), xp.where(where, spiked.own_noise, own_noise)
        blend, gain = xp.where(where, spiked.blend, blend), xp.where(where, spiked.gain, gain)
    return _Estimate(from_factor(noise, factor, mean), blend, gain, own_noise, coarse)


def _optimism(features: Features) -> Array:
    """Return what an estimate gains on the rows that it was fitted to."""
    return constants.FITTED_NUMBERS * namespace(features.law.p).log(features.law.p) / features.law.n


@fused
def _cautions(
    target: DataSet, features: Features, partition: Partition, backgrounds: list[Background], pattern: Pattern | None
) -> tuple[Array, Array]:
    """Return the caution bits, and the rows and columns that their messages name, as in `status.PLACES`."""
    xp, folds = namespace(features.variances), partition.folds
    robust = robust_variances(target)
    wild = wild_value(target, features, ordinary_spread(features, robust))
    theirs = Wild(wild.found & False, wild.row, wild.column)
    for background in backgrounds:
        theirs = Wild(
            *(xp.where(background.wild.found, new, old) for new, old in zip(background.wild, theirs, strict=True))
        )

    constant, quiet = ~features.live, quiet_features(features, robust, pattern)
    if pattern is not None:
        constant = constant & ~pattern.moves

    used, size = folds.scored.shape[-2:]
    roots = folds.roots[..., : used * size]
    rows = folds.rows[..., : used * size, :] * inverse_root(roots**2, roots > 0)[..., None]
    alike = rows_are_alike(rows, roots > 0, positions(used * size, roots) // (size if used > 1 else 1), features)
    # Copies among the rows that were drawn will have more among those that were not.
    alike = alike | (
        (partition.distinct_share < 1 - constants.ALIKE_SHARE / 2) & (partition.drawn.rows.shape[-2] < target.n)
    )

    found = {
        Caution.SHARED_ROWS: partition.independence < 1,
        Caution.TARGET_WILD_VALUE: wild.found,
        Caution.BACKGROUND_WILD_VALUE: theirs.found,
        Caution.CONSTANT_FEATURES: xp.any(constant, axis=-1),
        Caution.QUIET_FEATURES: xp.any(quiet, axis=-1),
        # Replicates mislead only an estimate that could follow them, which needs many features for each row.
        Caution.ALIKE_ROWS: alike & (features.law.p >= constants.FEWEST_IN_BULK),
    }
    first_constant, first_quiet = (xp.argmax(as_count(mask), axis=-1) for mask in (constant, quiet))
    places = [wild.row, wild.column, theirs.row, theirs.column, first_constant, first_quiet]
    return sum(flag(condition, bit) for bit, condition in found.items()), join([x[..., None] for x in places], core=1)


def _working_entries(n_target: int, n_background: int, p: int) -> int:
    rank, side = min(n_target, p), min(n_target + n_background, p)
    return 12 * n_target * p + 6 * p * side + 20 * constants.FOLDS * rank**2 + 100 * constants.FOLDS * p


ADAPTIVE = Method(
    reduce=reduce_background,
    estimate=_estimate,
    spectrum=lambda background: background.whitened.spectrum,
    revision=3,
    fewest_eigenvalues=1,
    unused={"margin": "calibrates its own cutoff", "spikes": "shrinks the spikes itself"},
    takes_several=True,
    reads_rows=True,
    holds_out_rows=True,
    working_entries=_working_entries,
    largest_stack=constants.FOLDS,
)
