"""The paper's method, from data sets to an estimate."""

import numpy as np

from pss._backend.arrays import Array, namespace
from pss._backend.tracing import fused
from pss._eigen.problem import Selection
from pss._input.dataset import DataSet
from pss._linalg.masks import as_type, join
from pss._paper.algorithm_one import algorithm_one, rests_on_chance
from pss._paper.bema import FEWEST_EIGENVALUES, bema0
from pss._result.covariance import Covariance
from pss._result.status import Caution, flag
from pss._steps.assembly import joint_gram, lift, split
from pss._steps.known import Known
from pss._steps.method import Method
from pss._steps.noise import NoiseLaw, matched_noise
from pss._steps.options import Options
from pss._steps.outcome import Outcome, Plan
from pss._steps.sharing import align, lie_close, pool
from pss._steps.spectrum import Decomposition, Spectrum, decompose, no_spikes
from pss._steps.spikes import spikes_of
from pss._steps.warning_signs import with_feature_cautions, with_wild_row

# The bulk is not flat if John's statistic is ten standard deviations out, which spikes that BEMA0 just misses do not
# reach, and also as large as noise levels that differ by half would make it.
_ROUGH_BEYOND_CHANCE, _ROUGH_FOR_EACH_EIGENVALUE = 20.0, 0.25


def spectrum_of(data: DataSet, known: Known, options: Options) -> Spectrum:
    """Reduce a data set to its spikes, which BEMA0 counts (Ke, Ma and Lin, 2023)."""

    def rule(eigenvalues: Array, law: NoiseLaw, rank: Array | None, noise: Array | None) -> Selection:
        if law.widening is None:
            return bema0(eigenvalues, data.n - options.center, data.p, rank, noise)
        return bema0(eigenvalues, law.n, law.p, rank, matched_noise(eigenvalues, law, 0.0) if noise is None else noise)

    return _with_warning_signs(decompose(data, known, options, rule), options.center)


@fused
def _with_warning_signs(found: Decomposition, center: bool) -> Spectrum:
    spectrum, data, rows = found.spectrum, found.data, found.data.all_rows()
    # The Gram matrix's diagonal has the rows' lengths if the data are wide, and else the features' variances.
    variances, lengths = (found.variances, found.diagonal) if data.wide else (found.diagonal, None)
    if variances is None:
        variances = data.column_squares() / data.n
    if lengths is None and rows is not None and rows.in_memory:
        lengths = rows.row_squares(spectrum.mean if center and rows.mean is None else None)
    if data.row_scale is not None:  # weights bend the bulk of white noise too
        spectrum = spectrum._replace(roughness=None)
    return with_wild_row(with_feature_cautions(spectrum, variances), lengths, center)


@fused
def plug_in(target: Spectrum, background: Spectrum, options: Options) -> Outcome:
    """Estimate both covariances from their spikes: Sections 3.2 and 3.3, in order."""
    spectra, eigenvectors = [target, background], [target.vectors, background.vectors]
    x, y, width = spikes_of(target), spikes_of(background), target.vectors.shape[-1]
    gram = joint_gram(eigenvectors)
    alignment = align(gram[..., :width, width:], x, y)
    decision = algorithm_one(alignment, x, y, options)
    pooled = pool(alignment, decision, x, y, options)

    shared = join([pooled.on_target, pooled.on_background], axis=-2)
    splits, covariances = [], []
    for spectrum, spikes, offset in [(target, x, 0), (background, y, width)]:
        strengths = (spikes.sample if options.spikes == "sample" else spikes.debiased) - 1
        parts = split(shared, decision.rank, gram, offset=offset, strengths=strengths, rank=spectrum.rank)
        splits.append(parts)
        covariances.append(
            Covariance(spectrum.noise[..., None], lift(eigenvectors, parts.both), parts.strengths, spectrum.mean)
        )

    cautions = flag(~decision.converged, Caution.CYCLED) | _misfit(target) | _misfit(background)
    if options.shared_rank is None:
        too_high = (decision.rank == 0) & lie_close(alignment, x, y, target.p)
        too_low = rests_on_chance(alignment, decision.rank, x, y, target.p)
        cautions = cautions | flag(too_high, Caution.CUTOFF_TOO_HIGH) | flag(too_low, Caution.CUTOFF_NEAR_CHANCE)
    spikes_in_units = [x.debiased * target.noise[..., None], y.debiased * background.noise[..., None]]
    plan = Plan([pooled], decision.rank, pooled.target_shared, splits, spikes_in_units, cautions)
    return Outcome(spectra, eigenvectors, plan, covariances)


def _misfit(spectrum: Spectrum) -> Array:
    """Return the caution for a data set that is not spikes over white noise, as model (1) has it."""
    if spectrum.roughness is None:
        return 0
    xp = namespace(spectrum.noise)
    bulk = xp.minimum(spectrum.n, spectrum.p) - as_type(spectrum.rank, spectrum.n)
    bar = xp.maximum(_ROUGH_FOR_EACH_EIGENVALUE * bulk, _ROUGH_BEYOND_CHANCE)
    return flag(spectrum.roughness > bar, Caution.NOT_SPIKED)


def _estimate(
    target: DataSet, known: Known, backgrounds: list[Spectrum], options: Options, _: np.ndarray | None
) -> Outcome:
    background = backgrounds[0] if backgrounds else no_spikes(target.p, target.like)
    return plug_in(spectrum_of(target, known, options), background, options)


PAPER = Method(
    reduce=spectrum_of,
    estimate=_estimate,
    spectrum=lambda reduced: reduced,
    revision=1,
    fewest_eigenvalues=FEWEST_EIGENVALUES,
    unused={"groups": "has no folds"},
    takes_several=False,
    reads_rows=False,
    holds_out_rows=False,
    working_entries=lambda *_: 0,
    largest_stack=1,
)
