"""The directions in which the target varies most, relative to the background."""

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.tracing import jit_on_jax
from pss._eigen.request import orthonormaliser
from pss._eigen.small import padded_eigh
from pss._linalg.columns import column_squares, diagonal_matrix, finite_or_zero, fix_signs, inverse_root, unit_columns
from pss._linalg.masks import as_index, as_type, gather, join, sum_of
from pss._result.covariance import Covariance, times_power


@jit_on_jax
def contrast_basis(
    own: list[Array], theirs: list[Array], target: Covariance, backgrounds: list[Covariance], regularised: bool
) -> Array:
    """Return the generalised eigenvectors of the target against the mean background, within the span of some bases.

    `own` spans the target's spikes, and `theirs` the backgrounds' distinct ones. The columns have unit length, and
    padding comes last.

    Whole-spectrum estimates must be `regularised`, or the largest ratios belong to directions in which the background's
    variance is tiny by chance and the target hardly varies. Each covariance then gets its mean variance as a ridge, and
    the directions within the target's own span are found first.
    """
    xp = namespace(own[0])
    if not (regularised and backgrounds):
        span = _orthonormalise(join([*own, *theirs]))
        # With no background, the contrast is against the target's own noise.
        against = backgrounds or [Covariance(target.noise, 0 * span[..., :1], 0 * target.noise[..., :1], target.mean)]
        return _largest_ratios(span, _restrict(span, [target], target.noise), _restrict(span, against, target.noise))
    inside, rest = _orthonormalise(join(own)), join(theirs)
    spans = [inside] if inside.shape[-1] else []
    if rest.shape[-1]:
        rest = rest - inside @ (inside.mT @ rest)
        # What is left of a unit vector may be only rounding.
        rest = rest * as_type(column_squares(rest) > epsilon(rest) ** 0.5, rest)[..., None, :]
        spans.append(_orthonormalise(rest))
    directions = join(
        [
            _largest_ratios(span, _restrict_with_ridge(span, [target]), _restrict_with_ridge(span, backgrounds))
            for span in spans
        ]
    )
    order = xp.argsort(as_index(column_squares(directions) == 0), axis=-1, stable=True)
    return gather(directions, order[..., None, :])


def _orthonormalise(span: Array) -> Array:
    return span @ orthonormaliser(span.mT @ span, floor=epsilon(span) ** 0.5) if span.shape[-1] else span


def _restrict(span: Array, covariances: list[Covariance], noise: Array) -> Array:
    """Restrict the covariances' sum to a span, with the variance profile of `noise` in place of their own.

    The ratio of two estimated profiles would put single noisy features ahead of any structure.
    """
    xp, total = namespace(span), sum_of(covariance.noise for covariance in covariances)
    level = xp.mean(total, axis=-1, keepdims=True)
    swap = noise / xp.mean(noise, axis=-1, keepdims=True) - total / level
    products = sum_of(times_power(covariance, span.mT, 1) for covariance in covariances) / level[..., None]
    return finite_or_zero((products + span.mT * swap[..., None, :]) @ span)  # a failed member is zero


def _restrict_with_ridge(span: Array, covariances: list[Covariance]) -> Array:
    """Restrict each covariance to a span, in units of its mean variance, add the identity, and sum."""
    xp, eye = namespace(span), diagonal_matrix(as_type(column_squares(span) > 0.5, span))
    return sum_of(
        finite_or_zero(times_power(one, span.mT, 1) @ span / xp.mean(one.diagonal(), axis=-1)[..., None, None]) + eye
        for one in covariances
    )


def _largest_ratios(span: Array, target: Array, background: Array) -> Array:
    """Solve the generalised eigenproblem of two matrices that are restricted to a span, and lift the vectors."""
    active = column_squares(span) > 0.5
    values, vectors = padded_eigh(background, active)
    whitener = vectors * inverse_root(values, active & (values > 0))[..., None, :]
    return fix_signs(unit_columns(span @ (whitener @ padded_eigh(whitener.mT @ target @ whitener, active)[1])))
