"""The spiked model: the count of spikes, the test of whether the model holds, and the estimate if it does."""

from dataclasses import replace
from typing import NamedTuple

from pss._adaptive import constants
from pss._adaptive.features import Features, is_complete
from pss._backend.arrays import AnyArray, Array, epsilon, has_values, namespace, reads_without_waiting
from pss._backend.constants import positions
from pss._backend.linalg import minus_product, times_in_place
from pss._backend.tracing import fused, repeat
from pss._eigen.problem import Selection, orthonormaliser
from pss._eigen.small import principal_axes, safe_eigh
from pss._input.dataset import DataSet, Multipliable
from pss._input.rescaled import RescaledRows
from pss._input.rows import Rows
from pss._linalg.columns import (
    column_squares,
    diagonal_matrix,
    finite_or_zero,
    inverse_root,
    polish,
    polish_in_float32,
)
from pss._linalg.masks import (
    as_count,
    as_type,
    count,
    filled,
    first,
    gather,
    join,
    keep_columns,
    padded,
    pick,
    quantiles,
)
from pss._result.covariance import Covariance
from pss._result.status import FAILED, Caution, flag
from pss._settings.known import Known
from pss._settings.options import Options
from pss._steps.assembly import lift
from pss._steps.noise import NoiseLaw, matched_noise, spike_edges
from pss._steps.row_scales import rescale_rows
from pss._steps.spectrum import Decomposition, Spectrum, decompose, lifted
from pss._steps.spikes import Spikes, spikes_of
from pss._steps.warning_signs import with_wild_row
from pss._theory import spikes as theory


class Whitened(NamedTuple):
    """A centred data set in the units of its noise levels, with its spectrum there."""

    data: Multipliable  # its rows may have been rescaled
    features: Features
    levels: Array  # (..., p), with a mean of 1
    spectrum: Spectrum
    spikes: Spikes


def count_spikes(
    data: Multipliable, features: Features, known: Known, options: Options, *, with_bulk: bool = False
) -> Decomposition:
    """Decompose data that are in the units of their noise levels. No vector of features is formed yet.

    The axes are those of the spikes and of one more; or, `with_bulk`, all those that a target may borrow.
    """
    options = replace(options, solver="exact") if is_complete(data, options) else options
    spare, all_above = (constants.MOST_REMOVED, constants.MOST_ROUGHNESS) if with_bulk else (1, None)
    counted = decompose(data, known, options, refit, law=features.law, spare=spare, all_above=all_above, lift=False)
    spectrum = counted.spectrum
    if isinstance(data, RescaledRows):
        spectrum, data = spectrum._replace(heavy_tailed=data.heavy_tailed), data.rows
    rows = data.all_rows()
    if known.rank is None:
        spectrum = _with_caution_at_limit(spectrum, features.law, known.noise is not None)
    if rows is not None and rows.in_memory:
        spectrum = with_wild_row(spectrum, standardised_lengths(rows, features), options.center)
    return counted._replace(spectrum=spectrum, data=counted.data.without_known_gram())


@fused
def with_spike_vectors(
    counted: Decomposition, features: Features, levels: Array, center: bool, vectors: Array | None = None
) -> Whitened:
    """Lift the spikes to the features, or copy them from the leading `vectors`, (..., p, k), if those are at hand."""
    spectrum, width = counted.spectrum, counted.spectrum.vectors.shape[-1]
    if vectors is None:
        vectors = lifted(counted.data, spectrum.eigenvalues, spectrum.vectors, center)
    else:
        vectors = vectors[..., :width] * as_type(first(spectrum.rank, width), vectors)[..., None, :]
    is_sound = (spectrum.status & FAILED) == 0
    if not (reads_without_waiting(is_sound) and bool(namespace(is_sound).all(is_sound))):
        vectors = finite_or_zero(vectors)
    spectrum = spectrum._replace(vectors=vectors)
    return Whitened(counted.data, features, levels, spectrum, spikes_of(spectrum))


def is_rough(spectrum: Spectrum) -> bool:
    """Tell whether a data set is known to fail the test of the spiked model, in every member of a batch."""
    if spectrum.roughness is None or not has_values(spectrum.roughness):
        return False
    return bool(namespace(spectrum.roughness).all(spectrum.roughness > constants.MOST_ROUGHNESS))


def ready_to_count(
    data: DataSet, features: Features, levels: Array, known: Known, options: Options, groups: Array | None = None
) -> Multipliable:
    """Put the data in the units of `levels`, and unless `heavy_tails` is switched off, divide out the rows' scales."""
    data = data.in_units(levels)
    return data if options.heavy_tails is False else rescale_rows(data, known, options, refit, features.law, groups)


@fused
def standardised_lengths(rows: Rows, features: Features) -> Array:
    """In these units a row that is wild in one feature alone is not long, and one that is wild in many is."""
    (large,) = quantiles(features.variances, features.live, 0.75)
    return rows.in_units(namespace(large).maximum(features.variances, large)).row_squares()


def _most_spikes(law: NoiseLaw, noise_given: bool) -> Array:
    """Return the limit of the count. Half of the spectrum, and two eigenvalues, must be left to measure the noise."""
    xp = namespace(law.n)
    short = xp.minimum(law.p, law.n)
    return short - 1 if noise_given else xp.where(short < 4, 0.0, xp.floor(short / 2))


@fused
def _with_caution_at_limit(spectrum: Spectrum, law: NoiseLaw, noise_given: bool) -> Spectrum:
    at_limit = (spectrum.rank > 0) & (as_type(spectrum.rank, law.n) >= _most_spikes(law, noise_given))
    return spectrum._replace(cautions=spectrum.cautions | flag(at_limit, Caution.TARGET_RANK_AT_LIMIT))


class _Round(NamedTuple):
    """A count of the spikes, and the noise level that gave it."""

    found: Array
    level: Array
    settled: Array


@fused
def refit(eigenvalues: Array, law: NoiseLaw, rank: Array | None, noise: Array | None) -> Selection:
    """Select spikes. Each round sets those found so far aside, and matches the rest to (n - r) x (p - r) noise."""
    xp = namespace(eigenvalues)
    size = eigenvalues.shape[-1]
    place = positions(size, eigenvalues)
    edges = spike_edges(size, law)
    limit = _most_spikes(law, noise is not None)[..., None]
    margins = xp.where(as_type(place, limit) < limit, eigenvalues / edges, -1.0)

    def level_without(spikes: Array) -> Array:
        return matched_noise(eigenvalues, law, as_type(spikes, edges)[..., None])

    def count_above(level: Array) -> Array:
        return xp.min(xp.where(margins <= level[..., None], place, size), axis=-1)

    def next_round(last: _Round) -> _Round:
        level = level_without(last.found)
        found = count_above(level)
        return _Round(found, level, settled=found == last.found)

    if noise is not None:
        found = count_above(noise) if rank is None else rank
        level = noise
    elif rank is not None:
        found = rank
        level = level_without(rank)
    else:
        start = _Round(filled(0, (), place), filled(0.0, (), edges), settled=xp.zeros_like(margins[..., 0]) > 0)
        may_read = reads_without_waiting(margins)
        found, level, _ = repeat(next_round, start, lambda last: last.settled, constants.REFIT_ROUNDS, may_read)
    return Selection(found, level, level * pick(edges, found))


@fused
def model_holds(spectra: list[Spectrum]) -> Array:
    """Tell whether the bulks of the data sets pass the test of sphericity, alone and together."""
    xp = namespace(spectra[0].noise)
    enough: AnyArray = True
    for spectrum in spectra:
        bulk = xp.minimum(spectrum.n, spectrum.p) - as_type(spectrum.rank, spectrum.n)
        enough = (bulk >= constants.FEWEST_IN_BULK) & enough
    # A bulk that was not computed is one whose noise the user has declared white.
    statistics = [spectrum.roughness for spectrum in spectra if spectrum.roughness is not None]
    # A flat background must not excuse a rough target, so each is also tested alone.
    for statistic in [*statistics, sum(statistics) / max(len(statistics), 1) ** 0.5]:
        enough = enough & (statistic <= constants.MOST_ROUGHNESS)
    return enough


class Lent(NamedTuple):
    """Other data sets' spikes, in the units of one."""

    vectors: Array  # (..., p, k): unit columns, or zero
    strengths: Array  # (..., k): their shrunk excess in the mean of those sets

    def span(self) -> Array:
        """Return the vectors, or if many backgrounds have lent more than p, p columns with the same outer product."""
        if self.vectors.shape[-1] <= self.vectors.shape[-2]:
            return self.vectors
        values, axes = principal_axes(self.vectors.mT)
        return axes * namespace(axes).sqrt(values)[..., None, :]


@fused
def lent_spikes(others: list[Whitened], levels: Array, independence: Array) -> Lent:
    """Move the spikes of `others` to the units of `levels`."""
    if not others:
        return Lent(filled(0.0, (levels.shape[-1], 1), levels), filled(0.0, (1,), levels))
    xp = namespace(levels)
    vectors = []
    strengths = []
    for other in others:
        moved = other.spectrum.vectors * xp.sqrt(other.levels / levels)[..., None]
        lengths = column_squares(moved)
        used = other.spikes.detected & (independence > 0)[..., None] & (lengths > 0)
        vectors.append(times_in_place(moved, inverse_root(lengths, used)[..., None, :]))
        strengths.append(other.spikes.shrunk_excess / len(others))
    return Lent(join(vectors), join(strengths, core=1))


@fused
def own_spikes(whitened: Whitened) -> Covariance:
    """Return the estimate from a data set's own spikes alone, optimally shrunk."""
    strengths = whitened.spikes.shrunk_excess
    return _with_floor(whitened, whitened.spectrum.vectors, strengths, strengths)


@fused
def joint_span(
    whitened: Whitened, lent: Lent, independence: Array, center: bool, pooling: bool
) -> tuple[Covariance, Array]:
    """Return the best estimate within the span of a data set's spikes and the lent ones.

    With `pooling` it then moves toward the lent strengths, by a weight, (..., 1), that is returned too.
    `independence`, from 0 to 1, is how far the lent spikes may be taken as independent of this data set's rows.
    """
    spectrum = whitened.spectrum
    spikes = whitened.spikes
    xp = namespace(independence)
    # An orthonormal basis of the span: the own spikes, and then what is left of the lent ones.
    own = keep_columns(spectrum.vectors, spikes.detected)
    span = lent.span()
    overlap = own.mT @ span
    rest = (span.mT - overlap.mT @ own.mT).mT
    lengths, rotation = safe_eigh(rest.mT @ rest)
    kept = lengths > epsilon(rest) ** 0.6
    to_basis = rotation * inverse_root(lengths, kept)[..., None, :]
    outside = to_basis.mT @ rest.mT
    outside = polish(minus_product(outside, outside @ own, own.mT).mT)

    observed = finite_or_zero(whitened.data.scatter_along(outside) / spectrum.noise[..., None, None])
    observed = observed / (whitened.data.n - center) - diagonal_matrix(as_type(kept, lengths))
    values, rotation = safe_eigh(_three_blocks(spikes, overlap @ to_basis, observed, independence))

    # The outer block is a sample covariance in its own right, and has a bulk of its own to remove.
    ratio = xp.maximum(as_type(count(kept), values)[..., None], 1.0) / spikes.n
    outward = column_squares(rotation[..., own.shape[-1] :, :])
    strengths = (1 - outward) * values + outward * (theory.shrink(1 + values, ratio, "frobenius") - 1)

    weight = xp.zeros_like(ratio)
    pooled = strengths
    if not pooling:
        order = xp.argsort(-strengths, axis=-1, stable=True)
        pooled = gather(strengths, order)
        rotation = gather(rotation, order[..., None, :])
    else:
        signal = (rotation * strengths[..., None, :]) @ rotation.mT
        inside = join([own.mT @ lent.vectors, outside.mT @ lent.vectors], axis=-2)
        step = (inside * lent.strengths[..., None, :]) @ inside.mT - signal
        # There must be spikes to move toward, and they must owe nothing to these rows.
        allowed = (independence == 1) & xp.any(lent.strengths > 0, axis=-1)
        weight = xp.where(allowed[..., None], _pooling_weight(strengths, rotation.mT @ step @ rotation, spikes.n), 0.0)
        pooled, rotation = safe_eigh(signal + weight[..., None] * step)
    pooled = _without_rounding(pooled)
    vectors = polish_in_float32(lift([own, outside], keep_columns(rotation, pooled > 0)))
    return _with_floor(whitened, vectors, pooled, _without_rounding(strengths)), weight


def _three_blocks(spikes: Spikes, reach: Array, observed: Array, independence: Array) -> Array:
    """Estimate Sigma - I on the own spikes Q and the directions V outside them.

    `reach` is Q'U in the basis V, for the lent spikes U, and `observed` is V'SV - I.
    """
    xp = namespace(reach)
    independence = independence[..., None, None]
    excess = xp.where(spikes.detected, spikes.debiased - 1, 0.0)
    inner = diagonal_matrix(excess * (1 - spikes.squared_sines))
    # A true spike has unit length, so only so much of it can lie outside its sample vector.
    reach = reach / xp.sqrt(xp.maximum(column_squares(reach.mT) * spikes.squared_sines, 1.0))[..., None]
    cross = independence * (excess * spikes.squared_sines)[..., None] * reach
    # The sample eigenvectors have taken up some of the variance that lies outside them.
    hidden = spikes.c * spikes.squared_sines / xp.where(spikes.detected, excess, 1.0)
    outer = independence * (observed + reach.mT @ (hidden[..., None] * reach))
    return join([join([inner, cross]), join([cross.mT, outer])], axis=-2)


def _pooling_weight(strengths: Array, step: Array, n: Array) -> Array:
    """Past twice the estimate's own squared error over the squared step, a move adds more bias than it saves.

    Both are measured where the estimate is white, as the likelihood does. The step is given in its eigenvectors.
    """
    xp = namespace(step)
    scale = (1 + xp.maximum(strengths, 0.0)) ** -0.5
    squared_step = xp.sum((step * scale[..., None] * scale[..., None, :]) ** 2, axis=(-2, -1))[..., None]
    directions = as_type(count(_without_rounding(strengths) > 0), n)[..., None]
    error = directions * (directions + 1) / n
    return xp.minimum(2 * error / xp.maximum(squared_step, epsilon(n)), constants.MOST_POOLING)


def _without_rounding(strengths: Array) -> Array:
    xp = namespace(strengths)
    return xp.where(
        strengths > 30 * epsilon(strengths) * (1 + xp.max(strengths, axis=-1, keepdims=True)), strengths, 0.0
    )


def _with_floor(whitened: Whitened, vectors: Array, strengths: Array, fitted: Array) -> Covariance:
    """Spread over the other directions what the spikes, found or not, hold outside the estimate's span.

    The `fitted` strengths must come from the very rows that give the trace, since the two nearly cancel.
    """
    xp = namespace(strengths)
    features = whitened.features
    spectrum = whitened.spectrum
    noise = whitened.levels * spectrum.noise[..., None]
    p = spectrum.p[..., None]
    mean_variance = features.mean(features.variances / noise)
    if isinstance(whitened.data, RescaledRows) and whitened.data.trace_ratio is not None:
        mean_variance = mean_variance * whitened.data.trace_ratio
    missed = p * (mean_variance - 1) - xp.sum(fitted, axis=-1, keepdims=True)
    floor = 1 + xp.maximum(missed, 0.0) / xp.maximum(p - as_type(count(fitted > 0), p)[..., None], 1.0)
    return Covariance(noise * floor, vectors, xp.maximum((1 + strengths) / floor - 1, 0.0), spectrum.mean)


@fused
def expected_gain(joint: Covariance, alone: Covariance) -> Array:
    """Return what the log-likelihood of a new row gains, (...), if `joint` is right and replaces `alone`."""
    xp = namespace(joint.noise)
    p = joint.noise.shape[-1]
    ratio = xp.mean(joint.noise / alone.noise, axis=-1)
    damping = alone.excess / (1 + alone.excess)
    absorbed = (damping[..., None, :] @ (alone.basis.mT @ joint.basis) ** 2)[..., 0, :]
    trace = p - xp.sum(damping, axis=-1) + xp.sum(joint.excess * (1 - absorbed), axis=-1)
    return (ratio * trace - p + alone.logdet() - joint.logdet()) / 2


@fused
def promoted(whitened: Whitened, axes: Array, lent: Lent, options: Options) -> Spectrum:
    """Count the first eigenvector under the threshold as a spike, if it lies in the span of the lent ones.

    A spike near the threshold often stays just under it, yet its eigenvector still points the right way.
    Its eigenvalue is raised to the threshold, the least at which it has a direction.
    """
    spectrum = whitened.spectrum
    xp = namespace(axes)
    size = spectrum.eigenvalues.shape[-1]
    width = min(axes.shape[-1], options.max_rank or size, size)
    is_next = as_type(positions(width, axes) == spectrum.rank[..., None], axes)[..., None]
    value = pick(spectrum.eigenvalues, spectrum.rank)[..., None]
    candidate = finite_or_zero(lifted(whitened.data, value, axes[..., :width] @ is_next, options.center))
    span = lent.span()
    to_span = orthonormaliser(span.mT @ span, floor=epsilon(axes) ** 0.5)
    reach = xp.sqrt(spectrum.p * column_squares(to_span.mT @ (span.mT @ candidate))[..., 0])
    chance = xp.sqrt(as_type(count(column_squares(to_span) > 0), reach))
    room = (spectrum.rank < min(width, size - 1)) & (spectrum.status == 0)
    near = pick(spectrum.eigenvalues, spectrum.rank) > spectrum.threshold / 2
    promote = room & near & (reach > chance + constants.PROMOTION_MARGIN)
    slot = (positions(size, reach) == spectrum.rank[..., None]) & promote[..., None]
    rank = spectrum.rank + as_count(promote)
    return spectrum._replace(
        eigenvalues=xp.where(slot, spectrum.threshold[..., None], spectrum.eigenvalues),
        vectors=xp.where(slot[..., None, :width], candidate, padded(spectrum.vectors, (width,))),
        rank=rank,
    )
