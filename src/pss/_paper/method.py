"""The paper's method, from data sets to an estimate."""

from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, namespace
from pss._backend.tracing import fused
from pss._eigen.problem import Selection
from pss._input.dataset import DataSet
from pss._input.rescaled import RescaledRows
from pss._linalg.columns import joint_gram
from pss._linalg.masks import as_type, join
from pss._outcome.method import Method
from pss._outcome.outcome import Description, Estimate, Plan
from pss._paper.algorithm_one import algorithm_one, margin_draws, rests_on_chance
from pss._paper.bema import FEWEST_EIGENVALUES, bema0
from pss._result.covariance import Covariance
from pss._result.status import ROWS_RESCALED, Caution, flag
from pss._settings.known import Known
from pss._settings.options import Options
from pss._steps.assembly import Split, lift, split
from pss._steps.noise import NoiseLaw, matched_noise
from pss._steps.row_scales import lengths_show_heavy_tails, rescale_rows
from pss._steps.sharing import Alignment, Pooled, align, lie_close, pool
from pss._steps.spectrum import Decomposition, Spectrum, decompose, no_spikes, spectrum_entries
from pss._steps.spikes import Spikes, spikes_of
from pss._steps.warning_signs import heavy_tails_flag, with_feature_cautions, with_wild_row

# The bulk is not flat if John's statistic is ten standard deviations out, which spikes that BEMA0 just misses do not
# reach, and also as large as noise levels that differ by half would make it.
_ROUGH_BEYOND_CHANCE, _ROUGH_FOR_EACH_EIGENVALUE = 20.0, 0.25


def spectrum_of(data: DataSet, known: Known, options: Options) -> Spectrum:
    """Reduce a data set to its spikes, which BEMA0 counts (Ke, Ma and Lin, 2023)."""

    def rule(eigenvalues: Array, law: NoiseLaw, rank: Array | None, noise: Array | None) -> Selection:
        if law.widening is None:
            return bema0(eigenvalues, data.n - options.center, data.stands_for or data.p, rank, noise)
        return bema0(eigenvalues, law.n, law.p, rank, matched_noise(eigenvalues, law, 0.0) if noise is None else noise)

    rescaled = rescale_rows(data.centred(options.center), known, options, rule) if options.heavy_tails else data
    return _with_warning_signs(decompose(rescaled, known, options, rule), options.center, not options.heavy_tails)


@fused
def _with_warning_signs(found: Decomposition, center: bool, test_tails: bool) -> Spectrum:
    spectrum, data = found.spectrum, found.data
    # The Gram matrix's diagonal has the rows' lengths if the data are wide, and else the features' variances.
    variances, lengths = (found.variances, found.diagonal) if data.wide else (found.diagonal, None)
    if variances is None:
        variances = data.column_squares() / data.n
    if isinstance(data, RescaledRows):  # an outlying row still sets the size of the estimate
        spectrum, data = spectrum._replace(heavy_tailed=data.heavy_tailed), data.rows
        lengths = data.row_squares()
    rows = data.all_rows()
    if lengths is None and rows is not None and rows.in_memory:
        lengths = rows.row_squares(spectrum.mean if center and rows.mean is None else None)
    if test_tails and rows is not None and lengths is not None and spectrum.roughness is not None:
        heavy_tailed = lengths_show_heavy_tails(lengths, spectrum.eigenvalues, rows.weights, center)
        spectrum = spectrum._replace(heavy_tailed=heavy_tailed)
    if found.law.unevenness is not None and spectrum.roughness is not None:  # uneven weights bend a white bulk too
        spectrum = spectrum._replace(
            roughness=namespace(variances).where(found.law.unevenness > 0, 0.0, spectrum.roughness)
        )
    if data.stands_for is None:  # or else its columns are no features
        spectrum = with_feature_cautions(spectrum, variances)
    return with_wild_row(spectrum, lengths, center)


class _Pooling(NamedTuple):
    """What the target's estimate has found, from which the rest of a fit goes on."""

    target_spikes: Spikes
    background_spikes: Spikes
    gram: Array  # of both sets' eigenvectors
    alignment: Alignment
    pooled: Pooled
    target_split: Split


def plug_in(target: Spectrum, background: Spectrum, options: Options) -> Estimate:
    """Estimate the target's covariance from the spikes of both sets: Sections 3.2 and 3.3, in order."""
    covariance, pooling = _plug_in(target, background, options, margin_draws(options, target.noise))
    tails = heavy_tails_flag([target, background], ROWS_RESCALED if options.heavy_tails else Caution.HEAVY_TAILS)
    return Estimate(covariance, [target, background], _misfit(target) | _misfit(background) | tails, working=pooling)


@fused
def _plug_in(
    target: Spectrum, background: Spectrum, options: Options, draws: Array | None
) -> tuple[Covariance, _Pooling]:
    x, y = spikes_of(target), spikes_of(background)
    width = target.vectors.shape[-1]
    eigenvectors = [target.vectors, background.vectors]
    gram = joint_gram(eigenvectors)
    alignment = align(gram[..., :width, width:], x, y)
    decision = algorithm_one(alignment, x, y, options, draws)
    pooled = pool(alignment, decision, x, y, options)
    parts = _split_of(target, x, 0, gram, pooled, options)
    return _covariance(target, eigenvectors, parts), _Pooling(x, y, gram, alignment, pooled, parts)


def _split_of(spectrum: Spectrum, spikes: Spikes, offset: int, gram: Array, pooled: Pooled, options: Options) -> Split:
    """Return equation (5) for the data set whose eigenvectors start at `offset`."""
    shared = join([pooled.on_target, pooled.on_background], axis=-2)
    strengths = (spikes.sample if options.spikes == "sample" else spikes.debiased) - 1
    return split(shared, pooled.decision.rank, gram, offset=offset, strengths=strengths, rank=spectrum.rank)


def _covariance(spectrum: Spectrum, eigenvectors: list[Array], parts: Split) -> Covariance:
    return Covariance(spectrum.noise[..., None], lift(eigenvectors, parts.both), parts.strengths, spectrum.mean)


@fused
def describe(estimate: Estimate, options: Options, with_anomalies: bool = False) -> Description:
    """Estimate the background's covariance in the same way, and say whether Algorithm 1 can be trusted."""
    target, background = estimate.spectra
    x, y, gram, alignment, pooled, target_split = estimate.working
    decision = pooled.decision
    eigenvectors = [target.vectors, background.vectors]
    background_split = _split_of(background, y, target.vectors.shape[-1], gram, pooled, options)

    cautions = flag(~decision.converged, Caution.CYCLED)
    if options.shared_rank is None:
        too_high = (decision.rank == 0) & lie_close(alignment, x, y, target.p)
        too_low = rests_on_chance(alignment, decision.rank, x, y, target.p)
        cautions = cautions | flag(too_high, Caution.CUTOFF_TOO_HIGH) | flag(too_low, Caution.CUTOFF_NEAR_CHANCE)
    plan = Plan(
        pooled=[pooled],
        shared_rank=decision.rank,
        target_shared=pooled.target_shared,
        splits=[target_split, background_split],
        frames=[eigenvectors, eigenvectors],
        spikes=[x.debiased * target.noise[..., None], y.debiased * background.noise[..., None]],
        cautions=cautions,
    )
    return Description(target, plan, [_covariance(background, eigenvectors, background_split)])


@fused
def _misfit(spectrum: Spectrum) -> Array:
    """Return the caution for a data set that is not spikes over white noise, as model (1) has it."""
    if spectrum.roughness is None:
        return 0 * spectrum.status
    xp = namespace(spectrum.noise)
    bulk = xp.minimum(spectrum.n, spectrum.p) - as_type(spectrum.rank, spectrum.n)
    bar = xp.maximum(_ROUGH_FOR_EACH_EIGENVALUE * bulk, _ROUGH_BEYOND_CHANCE)
    return flag(spectrum.roughness > bar, Caution.NOT_SPIKED)


def _estimate(
    target: DataSet, known: Known, backgrounds: list[Spectrum], options: Options, _: np.ndarray | None
) -> Estimate:
    background = backgrounds[0] if backgrounds else no_spikes(target.p, target.like)
    return plug_in(spectrum_of(target, known, options), background, options)


PAPER = Method(
    reduce=spectrum_of,
    estimate=_estimate,
    describe=describe,
    spectrum=lambda reduced: reduced,
    revision=1,
    fewest_eigenvalues=FEWEST_EIGENVALUES,
    unused={"groups": "has no folds", "time_series": "takes the rows as independent"},
    needs_float64=False,
    takes_several=False,
    reads_rows=False,
    holds_out_rows=False,
    working_entries=lambda n_target, _, p: spectrum_entries(n_target, p),
    largest_stack=1,
    heavy_tails_by_default=False,
)
