"""The best covariance estimate within the span of a data set's spikes and another's."""

from collections.abc import Callable
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.pointwise import pointwise
from pss._linalg.masks import as_type, gather, join, keep_columns
from pss._linalg.small import column_squares, diagonal_matrix, safe_eigh
from pss._linalg.spans import outside_basis
from pss._steps.spikes import Spikes
from pss._theory import spikes as theory

_MOST_POOLING = 0.25


class JointSpan(NamedTuple):
    """An estimate of Sigma - I at unit noise: its eigenvectors and eigenvalues."""

    basis: Array  # (..., p, k): orthonormal, or zero
    rotation: Array  # (..., k, k): the eigenvectors in that basis
    strengths: Array  # (..., k), falling, at least 0

    @property
    def vectors(self) -> Array:
        return self.basis @ self.rotation

    def pooled(self, others: Array, strengths: Array, n: Array) -> tuple["JointSpan", Array]:
        """Move toward the estimate that has these strengths on the columns `others`, and say how far, (..., 1)."""
        xp, inside = namespace(others), self.basis.mT @ others
        own = (self.rotation * self.strengths[..., None, :]) @ self.rotation.mT
        step = (inside * strengths[..., None, :]) @ inside.mT - own
        total, squares = (xp.sum(x, axis=-1, keepdims=True) for x in (self.strengths, self.strengths**2))
        weight = _pooling_weight(total, squares, n, xp.sum(step * step, axis=(-2, -1))[..., None])
        values, rotation = safe_eigh(own + weight[..., None] * step)
        values = xp.where(values > 30 * epsilon(values) * (1 + values[..., :1]), values, 0.0)
        return JointSpan(self.basis, keep_columns(rotation, values > 0), values), weight


@pointwise
def _pooling_weight(total: Array, squares: Array, n: Array, squared_step: Array) -> Array:
    """Past twice the estimate's own squared error over the squared step, a move adds more bias than it saves."""
    xp = namespace(n)
    return xp.minimum(2 * (total * total + squares) / (n * xp.maximum(squared_step, epsilon(n))), _MOST_POOLING)


def joint_span(
    own: Array, spikes: Spikes, others: Array, quadratic: Callable[[Array], Array], independence: Array
) -> JointSpan:
    """Estimate Sigma - I on the span of `own`, the sample eigenvectors, and the unit columns `others`.

    `quadratic(V)` is V'SV for the data set's sample covariance at unit noise. `independence`, from 0 to 1, is how
    far `others` may be taken as independent of that data set's rows.
    """
    own, outside, reach, kept = _extend(own, spikes.detected, others)
    rotation, strengths = _estimate(spikes, reach, quadratic(outside), kept, independence)
    return JointSpan(join([own, outside]), rotation, strengths)


def _extend(own: Array, detected: Array, others: Array) -> tuple[Array, Array, Array, Array]:
    own = keep_columns(own, detected)
    overlap = own.mT @ others
    rest = others - own @ overlap
    to_basis, kept = outside_basis(rest.mT @ rest)
    outside = rest @ to_basis
    return own, outside - own @ (own.mT @ outside), overlap @ to_basis, kept


def _estimate(spikes: Spikes, reach: Array, observed: Array, kept: Array, independence: Array) -> tuple[Array, Array]:
    """Assemble the three blocks in the orthonormal basis, where nothing cancels, and keep the signal."""
    xp = namespace(reach)
    width, independence = reach.shape[-2], independence[..., None, None]
    excess = xp.where(spikes.detected, spikes.debiased - 1, 0.0)
    # A true spike has unit length, so only so much of it can lie outside its sample vector.
    reach = reach / xp.sqrt(xp.maximum(column_squares(reach.mT) * spikes.squared_sines, 1.0))[..., None]
    cross = independence * (excess * spikes.squared_sines)[..., None] * reach
    hidden = spikes.c * spikes.squared_sines / xp.where(spikes.detected, excess, 1.0)
    outer = observed - diagonal_matrix(as_type(kept, reach)) + reach.mT @ (hidden[..., None] * reach)
    inner = diagonal_matrix(excess * (1 - spikes.squared_sines))
    values, rotation = safe_eigh(join([join([inner, cross]), join([cross.mT, independence * outer])], axis=-2))

    # The outer block is a sample covariance in its own right, and has a bulk of its own to remove.
    ratio = xp.maximum(xp.sum(as_type(kept, reach), axis=-1, keepdims=True), 1.0) / spikes.n
    outward = column_squares(rotation[..., width:, :])
    strengths = _without_bulk(values, values[..., :1], outward, ratio)
    order = xp.argsort(-strengths, axis=-1, stable=True)
    strengths = gather(strengths, order)
    return keep_columns(gather(rotation, order[..., None, :]), strengths > 0), strengths


@pointwise
def _without_bulk(values: Array, largest: Array, outward: Array, ratio: Array) -> Array:
    strengths = (1 - outward) * values + outward * (theory.shrink(1 + values, ratio, "frobenius") - 1)
    return namespace(values).where(strengths > 30 * epsilon(values) * (1 + largest), strengths, 0.0)


def leaked_floor(strengths: Array, trace: Array, p: Array) -> Array:
    """Spread over the other directions what the spikes, found or not, hold outside the estimate's span: (..., 1).

    `trace`, at unit noise, must be that of the very rows that gave the strengths, since the two nearly cancel.
    """
    xp = namespace(strengths)
    inside, used = (xp.sum(x, axis=-1, keepdims=True) for x in (strengths, as_type(strengths > 0, p)))
    return _floor(trace, inside, used, p)


@pointwise
def excess_over(floor: Array, strengths: Array) -> Array:
    return namespace(floor).maximum((1 + strengths) / floor - 1, 0.0)


@pointwise
def _floor(trace: Array, inside: Array, used: Array, p: Array) -> Array:
    xp = namespace(p)
    return 1 + xp.maximum(trace - p - inside, 0.0) / xp.maximum(p - used, 1.0)
