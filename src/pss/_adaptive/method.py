"""The adaptive method, from data sets to an estimate. `docs/adaptive.md` derives its steps in this order."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pss._adaptive.adequacy import is_adequate
from pss._adaptive.background import Background, measured, reduce_background
from pss._adaptive.background_basis import BackgroundBasis, background_basis
from pss._adaptive.blend import Blend, choose_blend, diagonalise
from pss._adaptive.calibration import anomaly_model
from pss._adaptive.choice import either, judge
from pss._adaptive.eigenbasis import decomposed, eigenbasis
from pss._adaptive.folds import FOLDS, Folds, deal
from pss._adaptive.leading import is_small
from pss._adaptive.noise_levels import Features, noise_levels
from pss._adaptive.noise_refit import refit
from pss._adaptive.promotion import promote
from pss._adaptive.shared_rows import weigh_held_out
from pss._adaptive.spiked import Spiked, lent_spikes, spiked_background, spiked_target
from pss._adaptive.subspaces import plan_subspaces
from pss._adaptive.transfer import own_estimate, transferred_estimate
from pss._adaptive.units import choose_units, kurtosis_of
from pss._backend.arrays import Array, namespace
from pss._backend.tracing import fused
from pss._input.rows import Rows
from pss._input.scatter import Source, condensed
from pss._linalg.masks import join
from pss._result.covariance import Covariance
from pss._result.status import Caution, flag
from pss._steps.known import Known
from pss._steps.method import Method
from pss._steps.options import Options
from pss._steps.outcome import Outcome
from pss._steps.spectrum import Spectrum, no_spikes, reduce, with_wild_row
from pss._steps.spikes import spikes_of


class _Study(NamedTuple):
    """What both models start from."""

    target: Source  # centred
    features: Features
    folds: Folds
    scored: Array  # (..., F, s): each held-out row's share in a score
    independence: Array  # (...): of the backgrounds from the target, from 0 to 1
    backgrounds: list[Background]


def _estimate(
    target: Source, known: Known, reduced: Callable[[], list[Background]], options: Options, groups: np.ndarray | None
) -> Outcome:
    _require_rows(target, groups)
    xp, backgrounds = namespace(target.like), reduced()
    target, features = measured(target if groups is not None else condensed(target, with_sample=True), known, options)
    folds = deal(target, features, groups, options)
    scored, independence = weigh_held_out(target.mean, features, folds, [y.source for y in backgrounds], options.seed)
    study = _Study(target, features, folds, scored, independence, backgrounds)
    lenders = [(y.spectrum, y.levels) for y in backgrounds] or [
        (no_spikes(target.p, target.like), xp.ones_like(features.variances))
    ]
    spectrum, counted, levels, spiked = _spiked_model(study, lenders, known, options)

    adequate = is_adequate([spectrum, *(y.spectrum for y in backgrounds)], spiked.losses, scored, spiked.variance)
    covariance, ridge = spiked.covariance, spiked.covariance.noise
    if options.reads_freely(adequate) and bool(xp.all(adequate)):
        choice = judge(spiked, None, adequate, scored, features.law)
    else:
        blend, basis, vectors, units, own_ridge = _whole_spectrum(study, options)
        choice, ridge = (
            judge(spiked, blend, adequate, scored, features.law),
            xp.where(adequate[..., None], ridge, own_ridge),
        )
        readable = options.reads_freely(choice.joint)
        if not (readable and bool(xp.all(choice.joint))):
            blended = Covariance(units * blend.floor, *diagonalise(blend, basis, vectors), spectrum.mean)
            covariance = (
                blended if readable and not bool(xp.any(choice.joint)) else either(choice.joint, covariance, blended)
            )
        del blend, basis, vectors

    theirs = [spiked_background(y, spectrum, levels, independence, options) for y in backgrounds]
    anomaly = anomaly_model(target, features, ridge, folds, backgrounds, groups is not None, options)
    spectra = [counted, *(lender for lender, _ in lenders)]
    eigenvectors, plan = plan_subspaces(spectra, [levels, *(own_levels for _, own_levels in lenders)], options)
    plan = plan._replace(cautions=plan.cautions | flag(independence < 1, Caution.SHARED_ROWS))
    spectra[0] = counted._replace(eigenvalues=spectrum.eigenvalues)
    gain = choice.gain if backgrounds else None
    return Outcome(spectra, eigenvectors, plan, [covariance, *theirs], choice.weights, anomaly, gain, levels)


def _spiked_model(
    study: _Study, lenders: list[tuple[Spectrum, Array]], known: Known, options: Options
) -> tuple[Spectrum, Spectrum, Array, Spiked]:
    """Return the target's spectrum, the same with a promoted spike, its noise levels, and the joint span."""
    target, features, folds, scored, independence, backgrounds = study
    guides = [y.levels for y in backgrounds]
    fold_levels = _fold_levels(features, folds, guides, target.n - options.center, white=known.noise is not None)
    levels = fold_levels[..., -1, :]
    whitened = target.in_units(levels)
    solved = decomposed(whitened, options) if is_small(target, options) else None
    spectrum = reduce(whitened, known, options, refit, features.law, solved)
    spectrum = with_wild_row(spectrum, features.lengths, options.center)
    own = eigenbasis(target, fold_levels, features.live, folds, options, solved)
    others, strengths = _lent(lenders, levels, independence)
    spiked = spiked_target(spectrum, features, own, others, strengths, folds, scored, independence)
    counted = spectrum if known.rank is not None else promote(spectrum, own.vectors, others, options.max_rank)
    return spectrum, counted, levels, spiked


@fused
def _whole_spectrum(study: _Study, options: Options) -> tuple[Blend, BackgroundBasis | None, Array, Array, Array]:
    """Return the blend; the bases that it is written in; its units; and the own estimate's diagonal."""
    target, features, folds, scored, independence, backgrounds = study
    units, p = (
        choose_units(target, features, folds, scored, [y.features for y in backgrounds], options),
        features.law.p[..., None],
    )
    own = eigenbasis(target, units.variances, features.live, folds, options, None)
    alone = own_estimate(own, scored, p)
    basis = background_basis(backgrounds, own.units, own, scored, options.center) if backgrounds else None
    transferred = alone if basis is None else transferred_estimate(own, basis, scored, p, independence)
    blend = choose_blend(own, basis, alone, transferred, scored, p)
    blend = blend._replace(own_losses=blend.own_losses + units.gain[..., None, None])
    return blend, basis, own.vectors, own.units, own.units * alone.floor


def _require_rows(target: Source, groups: np.ndarray | None) -> None:
    if isinstance(target, Rows):
        return
    if target.sample is None:
        raise ValueError(
            "method='adaptive' needs some of the target's rows to hold out, but target is a Moments that was made "
            "from a covariance matrix. Pass the rows, or use method='paper'."
        )
    if groups is not None:
        raise ValueError(
            "groups needs all of the target's rows, but target is a Moments that has kept only a sample of them. "
            "Pass the rows."
        )


@fused
def _fold_levels(features: Features, folds: Folds, guides: list[Array], divisor: int, white: bool) -> Array:
    """Return the noise levels, (..., F + 1, p), that each fold's training rows would give, and then all rows."""
    xp = namespace(folds.rows)
    ratios = folds.kept_variances(features.variances * divisor, folds.removed_squares, divisor)
    if white:
        return xp.ones_like(ratios)
    levels, reliance = noise_levels(features, kurtosis_of(features, folds), guides)
    ratios = xp.maximum(ratios / features.variances[..., None, :], 1 / features.law.n[..., None, None])
    return levels[..., None, :] * ratios ** reliance[..., None, :]


@fused
def _lent(lenders: list[tuple[Spectrum, Array]], levels: Array, independence: Array) -> tuple[Array, Array]:
    """Return the backgrounds' spikes in the target's units, and their strengths in the mean background."""
    vectors = join([lent_spikes(spectrum, own_levels, levels, independence) for spectrum, own_levels in lenders])
    return vectors, join([spikes_of(spectrum).shrunk_excess for spectrum, _ in lenders], core=1) / len(lenders)


def _working_entries(n_target: int, n_background: int, p: int) -> int:
    rank, side = min(n_target, p), min(n_target + n_background, p)
    return 12 * n_target * p + 6 * p * side + 20 * FOLDS * rank**2 + 100 * FOLDS * p


ADAPTIVE = Method(
    reduce=reduce_background,
    estimate=_estimate,
    spectrum=lambda background: background.spectrum,
    revision=2,
    fewest_eigenvalues=1,
    unused={"margin": "calibrates its own cutoff", "spikes": "shrinks the spikes itself"},
    takes_several=True,
    reads_rows=True,
    holds_out_rows=True,
    working_entries=_working_entries,
)
