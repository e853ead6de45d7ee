"""The best covariance estimate within the span of a data set's spikes and another's."""

from collections.abc import Callable
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.kernels import falling_eigh
from pss._backend.tracing import fused
from pss._estimate.alignment import Spikes
from pss._linalg.masks import as_type, join, keep_columns
from pss._linalg.small import column_squares, diagonal_matrix, inverse_root
from pss._theory import spikes as theory


class JointSpan(NamedTuple):
    """An estimate of Sigma - I at unit noise: ``frame @ rotation`` holds its eigenvectors."""

    frame: Array  # (..., p, k): the data set's own vectors, then the others' part outside them
    rotation: Array  # (..., k, k)
    strengths: Array  # (..., k), falling, at least 0


def joint_span(
    own: Array, spikes: Spikes, others: Array, quadratic: Callable[[Array], Array], trust: Array
) -> JointSpan:
    """Estimate Sigma - I on the span of `own`, the sample eigenvectors, and the unit columns `others`.

    `quadratic(V)` is V'SV for the data set's sample covariance at unit noise. `trust`, from 0 to 1, is how
    far `others` may be taken as independent of that data set's rows.
    """
    own, outside, reach, kept = _extend(own, spikes.detected, others)
    rotation, strengths = _estimate(spikes, reach, quadratic(outside), kept, trust)
    return JointSpan(join([own, outside]), rotation, strengths)


def outside_basis(gram: Array) -> tuple[Array, Array]:
    """Orthonormalise what is left of unit vectors after a projection, dropping what is only rounding."""
    values, vectors = falling_eigh(gram)
    kept = values > epsilon(gram) ** 0.6
    return vectors * inverse_root(values, kept)[..., None, :], kept


@fused
def _extend(own: Array, detected: Array, others: Array) -> tuple[Array, Array, Array, Array]:
    own = keep_columns(own, detected)
    overlap = own.mT @ others
    rest = others - own @ overlap
    to_basis, kept = outside_basis(rest.mT @ rest)
    outside = rest @ to_basis
    return own, outside - own @ (own.mT @ outside), overlap @ to_basis, kept


@fused
def _estimate(spikes: Spikes, reach: Array, observed: Array, kept: Array, trust: Array) -> tuple[Array, Array]:
    """Assemble the three blocks in the orthonormal frame, where nothing cancels, and keep the signal."""
    xp = namespace(reach)
    width, trust = reach.shape[-2], trust[..., None, None]
    excess = xp.where(spikes.detected, spikes.debiased - 1, 0.0)
    # A true spike has unit length, so only so much of it can lie outside its sample vector.
    reach = reach / xp.sqrt(xp.maximum(column_squares(reach.mT) * spikes.sines, 1.0))[..., None]
    cross = trust * (excess * spikes.sines)[..., None] * reach
    hidden = spikes.c * spikes.sines / xp.where(spikes.detected, excess, 1.0)
    outer = observed - diagonal_matrix(as_type(kept, reach)) + reach.mT @ (hidden[..., None] * reach)
    inner = diagonal_matrix(excess * (1 - spikes.sines))
    values, rotation = falling_eigh(join([join([inner, cross]), join([cross.mT, trust * outer])], axis=-2))

    # The outer block is a sample covariance in its own right, and has a bulk of its own to remove.
    ratio = xp.maximum(xp.sum(as_type(kept, reach), axis=-1, keepdims=True), 1.0) / spikes.n
    outward = column_squares(rotation[..., width:, :])
    values = xp.maximum(values, 0.0)
    strengths = (1 - outward) * values + outward * (theory.shrink(1 + values, ratio, "frobenius") - 1)
    return rotation, xp.where(strengths > 30 * epsilon(values) * (1 + values[..., :1]), strengths, 0.0)
