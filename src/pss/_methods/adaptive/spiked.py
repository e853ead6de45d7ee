"""The spiked model: the count of a data set's spikes, and the test of whether the model applies."""

from dataclasses import replace
from typing import NamedTuple

from pss._backend.arrays import AnyArray, Array, has_values, is_cheap_to_read, known_to_hold, namespace
from pss._backend.cached import positions
from pss._backend.tracing import jit_on_jax, repeat
from pss._eigen.request import Selection
from pss._input.dataset import DataSet, Multipliable
from pss._input.fixed_parameters import FixedParameters
from pss._input.options import Options
from pss._input.rescaled import RescaledRows
from pss._input.rows import Rows
from pss._linalg.columns import (
    finite_or_zero,
)
from pss._linalg.masks import (
    as_type,
    full,
    pick,
    prefix_mask,
    quantiles,
)
from pss._methods.adaptive import constants
from pss._methods.adaptive.features import FeatureStatistics, is_complete
from pss._result.status import FAILED, Caution, flag
from pss._steps.data_checks import with_outlier_caution
from pss._steps.noise import NoiseModel, matched_noise, spike_edges
from pss._steps.row_scales import rescale_rows
from pss._steps.spectrum import Decomposition, Spectrum, decompose, lift_eigenvectors
from pss._steps.spikes import Spikes, spikes_of


class Whitened(NamedTuple):
    """A centred data set, standardised by its noise levels, and its spectrum."""

    data: Multipliable  # its rows may have been rescaled
    features: FeatureStatistics
    levels: Array  # (..., p), with a mean of 1
    spectrum: Spectrum
    spikes: Spikes


def count_spikes(
    data: Multipliable,
    features: FeatureStatistics,
    fixed: FixedParameters,
    options: Options,
    *,
    with_bulk: bool = False,
) -> Decomposition:
    """Decompose data that have been standardised by their noise levels. The vectors are not yet in feature space.

    The axes are those of the spikes and of one more; or, `with_bulk`, all those that a target may use.
    """
    options = replace(options, solver="exact") if is_complete(data, options) else options
    extra, all_above = (constants.MAX_REMOVED, constants.MAX_SPHERICITY) if with_bulk else (1, None)
    counted = decompose(
        data,
        fixed,
        options,
        select_spikes,
        noise_model=features.noise_model,
        extra=extra,
        all_above=all_above,
        lift=False,
    )
    spectrum = counted.spectrum
    if isinstance(data, RescaledRows):
        spectrum, data = spectrum._replace(heavy_tailed=data.heavy_tailed), data.rows
    rows = data.all_rows()
    if fixed.rank is None:
        spectrum = _with_caution_at_limit(spectrum, features.noise_model, fixed.noise is not None)
    if rows is not None and rows.in_memory:
        spectrum = with_outlier_caution(spectrum, standardised_lengths(rows, features), options.center)
    return counted._replace(spectrum=spectrum, data=counted.data.without_cached_gram())


@jit_on_jax
def with_spike_vectors(
    counted: Decomposition, features: FeatureStatistics, levels: Array, center: bool, vectors: Array | None = None
) -> Whitened:
    """Lift the spikes to the features, or copy them from the leading `vectors`, (..., p, k), if those are available."""
    spectrum, width = counted.spectrum, counted.spectrum.vectors.shape[-1]
    if vectors is None:
        vectors = lift_eigenvectors(counted.data, spectrum.eigenvalues, spectrum.vectors, center)
    else:
        vectors = vectors[..., :width] * as_type(prefix_mask(spectrum.rank, width), vectors)[..., None, :]
    succeeded = (spectrum.status & FAILED) == 0
    if not known_to_hold(succeeded):
        vectors = finite_or_zero(vectors)
    spectrum = spectrum._replace(vectors=vectors)
    return Whitened(counted.data, features, levels, spectrum, spikes_of(spectrum))


def fails_sphericity_test(spectrum: Spectrum) -> bool:
    """Tell whether a data set is known to fail the test of the spiked model, in every member of a batch."""
    if spectrum.sphericity is None or not has_values(spectrum.sphericity):
        return False
    return bool(namespace(spectrum.sphericity).all(spectrum.sphericity > constants.MAX_SPHERICITY))


def standardise_for_counting(
    data: DataSet,
    features: FeatureStatistics,
    levels: Array,
    fixed: FixedParameters,
    options: Options,
    groups: Array | None = None,
) -> Multipliable:
    """Standardise the data by `levels`, and unless `heavy_tails` is switched off, divide out the rows' scales."""
    data = data.standardised_by(levels)
    return (
        data
        if options.heavy_tails is False
        else rescale_rows(data, fixed, options, select_spikes, features.noise_model, groups)
    )


@jit_on_jax
def standardised_lengths(rows: Rows, features: FeatureStatistics) -> Array:
    """Return squared row lengths that are large for a row with many outlying values, but not with a single one."""
    (large,) = quantiles(features.variances, features.varies, 0.75)
    return rows.standardised_by(namespace(large).maximum(features.variances, large)).row_squares()


def _max_spikes(noise_model: NoiseModel, noise_given: bool) -> Array:
    """Return the limit of the count. Half of the spectrum, and two eigenvalues, must be left to measure the noise."""
    xp = namespace(noise_model.n)
    short = xp.minimum(noise_model.p, noise_model.n)
    return short - 1 if noise_given else xp.where(short < 4, 0.0, xp.floor(short / 2))


@jit_on_jax
def _with_caution_at_limit(spectrum: Spectrum, noise_model: NoiseModel, noise_given: bool) -> Spectrum:
    at_limit = (spectrum.rank > 0) & (as_type(spectrum.rank, noise_model.n) >= _max_spikes(noise_model, noise_given))
    return spectrum._replace(cautions=spectrum.cautions | flag(at_limit, Caution.TARGET_RANK_AT_LIMIT))


class _Round(NamedTuple):
    """A count of the spikes, and the noise level that gave it."""

    rank: Array
    level: Array
    converged: Array


@jit_on_jax
def select_spikes(eigenvalues: Array, noise_model: NoiseModel, rank: Array | None, noise: Array | None) -> Selection:
    """Count the spikes iteratively: remove the r that have been found, and match the rest to (n - r) x (p - r)
    noise."""
    xp = namespace(eigenvalues)
    size = eigenvalues.shape[-1]
    index = positions(size, eigenvalues)
    edges = spike_edges(size, noise_model)
    limit = _max_spikes(noise_model, noise is not None)[..., None]
    margins = xp.where(as_type(index, limit) < limit, eigenvalues / edges, -1.0)

    def level_without(spikes: Array) -> Array:
        return matched_noise(eigenvalues, noise_model, as_type(spikes, edges)[..., None])

    def count_above(level: Array) -> Array:
        return xp.min(xp.where(margins <= level[..., None], index, size), axis=-1)

    def next_round(last: _Round) -> _Round:
        level = level_without(last.rank)
        spike_count = count_above(level)
        return _Round(spike_count, level, converged=spike_count == last.rank)

    if noise is not None:
        spike_count = count_above(noise) if rank is None else rank
        level = noise
    elif rank is not None:
        spike_count = rank
        level = level_without(rank)
    else:
        start = _Round(full(0, (), index), full(0.0, (), edges), converged=xp.zeros_like(margins[..., 0]) > 0)
        may_read = is_cheap_to_read(margins)
        spike_count, level, _ = repeat(next_round, start, lambda last: last.converged, constants.REFIT_ROUNDS, may_read)
    return Selection(spike_count, level, level * pick(edges, spike_count))


@jit_on_jax
def spiked_model_applies(spectra: list[Spectrum]) -> Array:
    """Tell whether the bulks of the data sets pass the test of sphericity, alone and together."""
    xp = namespace(spectra[0].noise)
    enough: AnyArray = True
    for spectrum in spectra:
        size, rank = xp.minimum(spectrum.n, spectrum.p), as_type(spectrum.rank, spectrum.n)
        enough = (size - rank >= constants.MIN_IN_BULK) & enough
        if spectrum.heavy_tailed is not None:
            enough = enough & ~(spectrum.heavy_tailed & (rank > constants.MAX_SPIKED_FRACTION * size))
    # A bulk that was not computed is one whose noise the user has declared white.
    statistics = [spectrum.sphericity for spectrum in spectra if spectrum.sphericity is not None]
    # A background that passes must not hide a target that fails, so each is also tested alone.
    for statistic in [*statistics, sum(statistics) / max(len(statistics), 1) ** 0.5]:
        enough = enough & (statistic <= constants.MAX_SPHERICITY)
    return enough
