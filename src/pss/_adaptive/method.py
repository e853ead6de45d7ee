"""The adaptive method, from data sets to an estimate. `docs/adaptive.md` derives its steps in this order."""

import numpy as np

from pss._adaptive.background import Background, measured, reduce_background
from pss._adaptive.background_basis import BackgroundBasis, background_basis
from pss._adaptive.blend import Blend, choose_blend, diagonalise
from pss._adaptive.calibration import anomaly_model
from pss._adaptive.choice import either, judge
from pss._adaptive.eigenbasis import Eigenbasis, decomposed, eigenbasis
from pss._adaptive.folds import FOLDS, Folds, deal
from pss._adaptive.leading import is_small
from pss._adaptive.noise_levels import Features, noise_levels
from pss._adaptive.noise_refit import refit
from pss._adaptive.promotion import promote
from pss._adaptive.shared_rows import weigh_held_out
from pss._adaptive.spiked import lent_spikes, spiked_background, spiked_target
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
from pss._steps.spectrum import Spectrum, no_spikes, reduce
from pss._steps.spikes import spikes_of


def _estimate(
    target: Source, known: Known, backgrounds: list[Background], options: Options, groups: np.ndarray | None
) -> Outcome:
    _require_rows(target, groups)
    xp, small = namespace(target.like), is_small(target, options)
    target, features = measured(target if groups is not None else condensed(target, with_sample=True), known, options)
    folds = deal(target, features, groups, options)
    scored, independence = weigh_held_out(target.mean, features, folds, [y.source for y in backgrounds], options.seed)

    # The spiked model, in units of the noise levels.
    guides = [y.levels for y in backgrounds]
    fold_levels = _fold_levels(features, folds, guides, target.n - options.center, white=known.noise is not None)
    levels = fold_levels[..., -1, :]
    whitened = target.in_units(levels)
    solved = decomposed(whitened, options) if small else None
    spectrum = reduce(whitened, known, options, refit, features.law, solved)
    in_levels = eigenbasis(target, fold_levels, features.live, folds, options, solved)
    lenders = [(y.spectrum, y.levels) for y in backgrounds] or [(no_spikes(target.p, target.like), levels)]
    others, strengths = _lent(lenders, levels, independence)
    spiked = spiked_target(spectrum, features, in_levels, others, strengths, folds, scored, independence)
    counted = spectrum if known.rank is not None else promote(spectrum, in_levels.vectors, others, options.max_rank)
    del in_levels, solved

    # The whole spectrum, in units that the held-out rows choose.
    units = choose_units(target, features, folds, scored, [y.features for y in backgrounds], options)
    own, variances = (
        eigenbasis(target, units.variances, features.live, folds, options, None),
        units.variances[..., -1, :],
    )
    blend, basis, ridge = _blended(own, backgrounds, variances, scored, features.law.p[..., None], independence)
    joint, weights, gain = judge(spiked, blend, units.gain, scored, features.law)
    theirs = [spiked_background(y, spectrum, levels, independence, options) for y in backgrounds]
    anomaly = anomaly_model(target, features, own, variances * ridge, folds, backgrounds, groups is not None, options)
    vectors, covariance = own.vectors, spiked.covariance
    del own, folds
    if not (options.reads_freely(joint) and bool(xp.all(joint))):
        blended = Covariance(variances * blend.floor, *diagonalise(blend, basis, vectors), spectrum.mean)
        only_blended = options.reads_freely(joint) and not bool(xp.any(joint))
        covariance = blended if only_blended else either(joint, covariance, blended)

    spectra = [counted, *(lender for lender, _ in lenders)]
    eigenvectors, plan = plan_subspaces(spectra, [levels, *(own_levels for _, own_levels in lenders)], options)
    plan = plan._replace(cautions=plan.cautions | flag(independence < 1, Caution.SHARED_ROWS))
    spectra[0] = counted._replace(eigenvalues=spectrum.eigenvalues)
    gain = gain if backgrounds else None
    return Outcome(spectra, eigenvectors, plan, [covariance, *theirs], weights, anomaly, gain, levels)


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
    ratios = folds.kept_variances(features.variances * divisor, folds.removed, divisor)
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


@fused
def _blended(
    own: Eigenbasis, backgrounds: list[Background], units: Array, scored: Array, p: Array, independence: Array
) -> tuple[Blend, BackgroundBasis | None, Array]:
    """Return the blend, the basis that it is written in, and the own estimate's floor."""
    alone = own_estimate(own, scored, p)
    basis = background_basis(backgrounds, units, own, scored) if backgrounds else None
    transferred = alone if basis is None else transferred_estimate(own, basis, scored, p, independence)
    return choose_blend(own, basis, alone, transferred, scored, p), basis, alone.floor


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
    working_entries=_working_entries,
)
