"""The estimate for spiked data, within the joint span of all data sets' spikes, and the promotion of a weak spike."""

from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, known_to_hold, namespace
from pss._backend.cached import positions
from pss._backend.linalg import minus_product, times_in_place
from pss._backend.tracing import jit_on_jax
from pss._eigen.request import orthonormaliser
from pss._eigen.small import principal_axes, safe_eigh
from pss._input.options import Options
from pss._input.rescaled import RescaledRows
from pss._linalg.columns import (
    column_squares,
    diagonal_matrix,
    finite_or_zero,
    inverse_root,
    reorthonormalise,
    reorthonormalise_in_float32,
)
from pss._linalg.masks import (
    as_index,
    as_type,
    count,
    full,
    gather,
    join,
    keep_columns,
    pad,
    pick,
)
from pss._methods.adaptive import constants
from pss._methods.adaptive.spiked import Whitened
from pss._result.covariance import Covariance
from pss._steps.assembly import lift
from pss._steps.spectrum import Spectrum, lift_eigenvectors
from pss._steps.spikes import Spikes
from pss._theory import spikes as theory


class BackgroundSpikes(NamedTuple):
    """The spikes of other data sets, after standardising by the noise levels of this one."""

    vectors: Array  # (..., p, k): unit columns, or zero
    strengths: Array  # (..., k): their shrunk excess in the mean of those sets

    def span(self) -> Array:
        """Return the vectors or, if there are more than p of them, p columns with the same outer product."""
        if self.vectors.shape[-1] <= self.vectors.shape[-2]:
            return self.vectors
        values, axes = principal_axes(self.vectors.mT)
        return axes * namespace(axes).sqrt(values)[..., None, :]


@jit_on_jax
def transfer_spikes(others: list[Whitened], levels: Array, independence: Array) -> BackgroundSpikes:
    """Express the spikes of `others` in the coordinates of data that are standardised by `levels`."""
    if not others:
        return BackgroundSpikes(full(0.0, (levels.shape[-1], 1), levels), full(0.0, (1,), levels))
    xp = namespace(levels)
    vectors = []
    strengths = []
    for other in others:
        moved = other.spectrum.vectors * xp.sqrt(other.levels / levels)[..., None]
        lengths = column_squares(moved)
        used = other.spikes.detected & (independence > 0)[..., None] & (lengths > 0)
        vectors.append(times_in_place(moved, inverse_root(lengths, used)[..., None, :]))
        strengths.append(other.spikes.shrunk_excess / len(others))
    return BackgroundSpikes(join(vectors), join(strengths, core=1))


@jit_on_jax
def own_spikes(whitened: Whitened) -> Covariance:
    """Return the estimate from a data set's own spikes alone, optimally shrunk."""
    strengths = whitened.spikes.shrunk_excess
    return _with_floor(whitened, whitened.spectrum.vectors, strengths, strengths)


@jit_on_jax
def joint_span(
    whitened: Whitened, background_spikes: BackgroundSpikes, independence: Array, center: bool, pooling: bool
) -> tuple[Covariance, Array]:
    """Return the best estimate within the span of a data set's own spikes and those of the backgrounds.

    With `pooling` it is then shrunk toward the backgrounds' strengths, by a weight, (..., 1), that is returned too.
    `independence`, from 0 to 1, says how far their spikes are independent of this data set's rows.
    """
    spectrum = whitened.spectrum
    spikes = whitened.spikes
    xp = namespace(independence)
    # An orthonormal basis of the span: the own spikes, and then the residuals of the backgrounds'.
    own = keep_columns(spectrum.vectors, spikes.detected)
    span = background_spikes.span()
    overlap = own.mT @ span
    rest = (span.mT - overlap.mT @ own.mT).mT
    lengths, rotation = safe_eigh(rest.mT @ rest)
    kept = lengths > epsilon(rest) ** 0.6
    to_basis = rotation * inverse_root(lengths, kept)[..., None, :]
    outside = (to_basis.mT @ rest.mT).mT
    if not known_to_hold(~kept | (lengths > epsilon(rest) ** 0.25)):  # a short residual is partly rounding error
        outside = reorthonormalise(minus_product(outside.mT, outside.mT @ own, own.mT).mT)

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
        inside = join([own.mT @ background_spikes.vectors, outside.mT @ background_spikes.vectors], axis=-2)
        step = (inside * background_spikes.strengths[..., None, :]) @ inside.mT - signal
        # The backgrounds must have spikes, and no rows in common with this data set.
        allowed = (independence == 1) & xp.any(background_spikes.strengths > 0, axis=-1)
        weight = xp.where(allowed[..., None], _pooling_weight(strengths, rotation.mT @ step @ rotation, spikes.n), 0.0)
        pooled, rotation = safe_eigh(signal + weight[..., None] * step)
    pooled = _without_rounding(pooled)
    vectors = reorthonormalise_in_float32(lift([own, outside], keep_columns(rotation, pooled > 0)))
    return _with_floor(whitened, vectors, pooled, _without_rounding(strengths)), weight


def _three_blocks(spikes: Spikes, overlap: Array, observed: Array, independence: Array) -> Array:
    """Estimate Sigma - I on the own spikes Q and the directions V outside them.

    `overlap` is Q'U in the basis V, for the backgrounds' spikes U, and `observed` is V'SV - I.
    """
    xp = namespace(overlap)
    independence = independence[..., None, None]
    excess = xp.where(spikes.detected, spikes.debiased - 1, 0.0)
    inner = diagonal_matrix(excess * (1 - spikes.squared_sines))
    # A true spike has unit length, so only so much of it can lie outside its sample vector.
    overlap = overlap / xp.sqrt(xp.maximum(column_squares(overlap.mT) * spikes.squared_sines, 1.0))[..., None]
    cross = independence * (excess * spikes.squared_sines)[..., None] * overlap
    # The sample eigenvectors have taken up some of the variance that lies outside them.
    hidden = spikes.c * spikes.squared_sines / xp.where(spikes.detected, excess, 1.0)
    outer = independence * (observed + overlap.mT @ (hidden[..., None] * overlap))
    return join([join([inner, cross]), join([cross.mT, outer])], axis=-2)


def _pooling_weight(strengths: Array, step: Array, n: Array) -> Array:
    """Return twice the estimate's squared error over the squared step: the largest weight that does not add error.

    Both are measured after whitening by the estimate, as in the likelihood. The step is given in its eigenvectors.
    """
    xp = namespace(step)
    scale = (1 + xp.maximum(strengths, 0.0)) ** -0.5
    squared_step = xp.sum((step * scale[..., None] * scale[..., None, :]) ** 2, axis=(-2, -1))[..., None]
    directions = as_type(count(_without_rounding(strengths) > 0), n)[..., None]
    error = directions * (directions + 1) / n
    return xp.minimum(2 * error / xp.maximum(squared_step, epsilon(n)), constants.MAX_POOLING)


def _without_rounding(strengths: Array) -> Array:
    xp = namespace(strengths)
    return xp.where(
        strengths > 30 * epsilon(strengths) * (1 + xp.max(strengths, axis=-1, keepdims=True)), strengths, 0.0
    )


def _with_floor(whitened: Whitened, vectors: Array, strengths: Array, fitted: Array) -> Covariance:
    """Raise the noise level by the variance that spikes, detected or not, have outside the estimate's span.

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


@jit_on_jax
def expected_gain(joint: Covariance, alone: Covariance) -> Array:
    """Return what the log-likelihood of a new row gains, (...), if `joint` is right and replaces `alone`."""
    xp = namespace(joint.noise)
    p = joint.noise.shape[-1]
    ratio = xp.mean(joint.noise / alone.noise, axis=-1)
    damping = alone.excess / (1 + alone.excess)
    absorbed = (damping[..., None, :] @ (alone.basis.mT @ joint.basis) ** 2)[..., 0, :]
    trace = p - xp.sum(damping, axis=-1) + xp.sum(joint.excess * (1 - absorbed), axis=-1)
    return (ratio * trace - p + alone.logdet() - joint.logdet()) / 2


@jit_on_jax
def promote_weak_spike(
    whitened: Whitened, axes: Array, background_spikes: BackgroundSpikes, options: Options
) -> Spectrum:
    """Count the first eigenvector under the threshold as a spike, if it lies in the span of the backgrounds' spikes.

    A spike near the threshold often stays just under it, yet its eigenvector still points the right way.
    Its eigenvalue is raised to the threshold, the least at which it has a direction.
    """
    spectrum = whitened.spectrum
    xp = namespace(axes)
    size = spectrum.eigenvalues.shape[-1]
    width = min(axes.shape[-1], options.max_rank or size, size)
    is_next = as_type(positions(width, axes) == spectrum.rank[..., None], axes)[..., None]
    value = pick(spectrum.eigenvalues, spectrum.rank)[..., None]
    candidate = finite_or_zero(lift_eigenvectors(whitened.data, value, axes[..., :width] @ is_next, options.center))
    span = background_spikes.span()
    to_span = orthonormaliser(span.mT @ span, floor=epsilon(axes) ** 0.5)
    overlap = xp.sqrt(spectrum.p * column_squares(to_span.mT @ (span.mT @ candidate))[..., 0])
    chance = xp.sqrt(as_type(count(column_squares(to_span) > 0), overlap))
    has_room = (spectrum.rank < min(width, size - 1)) & (spectrum.status == 0)
    near = pick(spectrum.eigenvalues, spectrum.rank) > spectrum.threshold / 2
    promote = has_room & near & (overlap > chance + constants.PROMOTION_MARGIN)
    slot = (positions(size, overlap) == spectrum.rank[..., None]) & promote[..., None]
    rank = spectrum.rank + as_index(promote)
    return spectrum._replace(
        eigenvalues=xp.where(slot, spectrum.threshold[..., None], spectrum.eigenvalues),
        vectors=xp.where(slot[..., None, :width], candidate, pad(spectrum.vectors, (width,))),
        rank=rank,
    )
