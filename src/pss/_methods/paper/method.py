"""The paper's method, from data sets to an estimate."""

from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, namespace
from pss._backend.tracing import jit_on_jax
from pss._eigen.request import Selection
from pss._input.dataset import DataSet
from pss._input.fixed_parameters import FixedParameters
from pss._input.options import Options
from pss._input.rescaled import RescaledRows
from pss._linalg.columns import joint_gram
from pss._linalg.masks import as_type, join
from pss._methods.interface import Description, Estimate, Method
from pss._methods.paper.algorithm_one import algorithm_one, is_near_chance, margin_draws
from pss._methods.paper.bema import MIN_EIGENVALUES, bema0
from pss._result.covariance import Covariance
from pss._result.status import ROWS_RESCALED, Caution, flag
from pss._steps.assembly import Split, lift, split
from pss._steps.data_checks import heavy_tails_flag, with_feature_cautions, with_outlier_caution
from pss._steps.noise import NoiseModel, matched_noise
from pss._steps.row_scales import lengths_show_heavy_tails, rescale_rows
from pss._steps.sharing import Alignment, Pooled, align, are_close, pool
from pss._steps.spectrum import Decomposition, Spectrum, decompose, no_spikes, spectrum_entries
from pss._steps.spikes import Spikes, spikes_of

# The bulk is not flat if John's statistic is ten standard deviations out, which spikes that BEMA0 just misses do not
# reach, and also as large as noise levels that differ by half would make it.
_MIN_SPHERICITY, _SPHERICITY_PER_EIGENVALUE = 20.0, 0.25


def spectrum_of(data: DataSet, fixed: FixedParameters, options: Options) -> Spectrum:
    """Reduce a data set to its spikes, which BEMA0 counts (Ke, Ma and Lin, 2023)."""

    def rule(eigenvalues: Array, noise_model: NoiseModel, rank: Array | None, noise: Array | None) -> Selection:
        if noise_model.threshold_inflation is None:
            return bema0(eigenvalues, data.n - options.center, data.original_p or data.p, rank, noise)
        return bema0(
            eigenvalues,
            noise_model.n,
            noise_model.p,
            rank,
            matched_noise(eigenvalues, noise_model, 0.0) if noise is None else noise,
        )

    rescaled = rescale_rows(data.centred(options.center), fixed, options, rule) if options.heavy_tails else data
    return _with_data_cautions(decompose(rescaled, fixed, options, rule), options.center, not options.heavy_tails)


@jit_on_jax
def _with_data_cautions(decomposition: Decomposition, center: bool, test_tails: bool) -> Spectrum:
    spectrum, data = decomposition.spectrum, decomposition.data
    # The Gram matrix's diagonal has the rows' lengths if the data are wide, and else the features' variances.
    variances, lengths = (
        (decomposition.variances, decomposition.diagonal) if data.wide else (decomposition.diagonal, None)
    )
    if variances is None:
        variances = data.column_squares() / data.n
    if isinstance(data, RescaledRows):  # an outlying row still sets the size of the estimate
        spectrum, data = spectrum._replace(heavy_tailed=data.heavy_tailed), data.rows
        lengths = data.row_squares()
    rows = data.all_rows()
    if lengths is None and rows is not None and rows.in_memory:
        lengths = rows.row_squares(spectrum.mean if center and rows.mean is None else None)
    if test_tails and rows is not None and lengths is not None and spectrum.sphericity is not None:
        heavy_tailed = lengths_show_heavy_tails(lengths, spectrum.eigenvalues, rows.weights, center)
        spectrum = spectrum._replace(heavy_tailed=heavy_tailed)
    # Uneven weights also distort the bulk of white noise.
    if decomposition.noise_model.unevenness is not None and spectrum.sphericity is not None:
        spectrum = spectrum._replace(
            sphericity=namespace(variances).where(decomposition.noise_model.unevenness > 0, 0.0, spectrum.sphericity)
        )
    if data.original_p is None:  # or else its columns are no features
        spectrum = with_feature_cautions(spectrum, variances)
    return with_outlier_caution(spectrum, lengths, center)


class _Pooling(NamedTuple):
    """The intermediate results of `plug_in`, from which `describe` computes the rest of a fit."""

    target_spikes: Spikes
    background_spikes: Spikes
    gram: Array  # of both sets' eigenvectors
    alignment: Alignment
    pooled: Pooled
    target_split: Split


def plug_in(target: Spectrum, background: Spectrum, options: Options) -> Estimate[_Pooling]:
    """Estimate the target's covariance from the spikes of both sets: Sections 3.2 and 3.3, in order."""
    covariance, pooling = _plug_in(target, background, options, margin_draws(options, target.noise))
    tails = heavy_tails_flag([target, background], ROWS_RESCALED if options.heavy_tails else Caution.HEAVY_TAILS)
    return Estimate(
        covariance, [target, background], _not_spiked_caution(target) | _not_spiked_caution(background) | tails, pooling
    )


@jit_on_jax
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


@jit_on_jax
def describe(estimate: Estimate[_Pooling], options: Options, with_anomalies: bool = False) -> Description:
    """Estimate the background's covariance in the same way, and say whether Algorithm 1 can be trusted."""
    target, background = estimate.spectra
    x, y, gram, alignment, pooled, target_split = estimate.state
    decision = pooled.decision
    eigenvectors = [target.vectors, background.vectors]
    background_split = _split_of(background, y, target.vectors.shape[-1], gram, pooled, options)

    cautions = flag(~decision.converged, Caution.CYCLED)
    if options.shared_rank is None:
        too_high = (decision.rank == 0) & are_close(alignment, x, y, target.p)
        too_low = is_near_chance(alignment, decision.rank, x, y, target.p)
        cautions = cautions | flag(too_high, Caution.CUTOFF_TOO_HIGH) | flag(too_low, Caution.CUTOFF_NEAR_CHANCE)
    return Description(
        target_spectrum=target,
        pooled=[pooled],
        shared_rank=decision.rank,
        target_shared=pooled.target_shared,
        splits=[target_split, background_split],
        frames=[eigenvectors, eigenvectors],
        spikes=[x.debiased * target.noise[..., None], y.debiased * background.noise[..., None]],
        cautions=cautions,
        background_covariances=(_covariance(background, eigenvectors, background_split),),
    )


@jit_on_jax
def _not_spiked_caution(spectrum: Spectrum) -> Array:
    """Return the caution for a data set that is not spikes over white noise, as model (1) has it."""
    if spectrum.sphericity is None:
        return 0 * spectrum.status
    xp = namespace(spectrum.noise)
    bulk = xp.minimum(spectrum.n, spectrum.p) - as_type(spectrum.rank, spectrum.n)
    threshold = xp.maximum(_SPHERICITY_PER_EIGENVALUE * bulk, _MIN_SPHERICITY)
    return flag(spectrum.sphericity > threshold, Caution.NOT_SPIKED)


def _estimate(
    target: DataSet, fixed: FixedParameters, backgrounds: list[Spectrum], options: Options, _: np.ndarray | None
) -> Estimate[_Pooling]:
    background = backgrounds[0] if backgrounds else no_spikes(target.p, target.like)
    return plug_in(spectrum_of(target, fixed, options), background, options)


PAPER = Method(
    reduce=spectrum_of,
    estimate=_estimate,
    describe=describe,
    spectrum=lambda reduced: reduced,
    revision=1,
    min_eigenvalues=MIN_EIGENVALUES,
    unused={"groups": "has no folds", "time_series": "takes the rows as independent"},
    needs_float64=False,
    takes_several=False,
    reads_rows=False,
    holds_out_rows=False,
    working_entries=lambda n_target, _, p: spectrum_entries(n_target, p),
    largest_stack=1,
    heavy_tails_by_default=False,
)
