"""The directions in which the target varies most, relative to the background."""

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.tracing import fused
from pss._eigen.problem import orthonormaliser
from pss._eigen.small import padded_eigh
from pss._linalg.columns import column_squares, diagonal_matrix, finite_or_zero, fix_signs, inverse_root, unit_columns
from pss._linalg.masks import as_count, as_type, gather, join
from pss._result.covariance import Covariance, times_power


@fused
def contrast_basis(
    own: list[Array], theirs: list[Array], target: Covariance, backgrounds: list[Covariance], steadied: bool
) -> Array:
    """Return the generalised eigenvectors of the target against the mean background, within the span of some bases.

    `own` spans the target's spikes, and `theirs` the backgrounds' distinct ones. The columns have unit length, and
    padding comes last.

    Estimates that follow the spectrum far down must be `steadied`, or the largest ratios are those of directions in
    which the background happens to be quiet and the target hardly varies. Each then gets its mean variance as a
    ridge, and the target's own span comes first, so that a direction cannot leave it to dodge the background.
    """
    xp = namespace(own[0])
    if not (steadied and backgrounds):
        return _largest_ratios(_orthonormal(join([*own, *theirs])), target, backgrounds, ridge=0.0)
    inside, rest = _orthonormal(join(own)), join(theirs)
    spans = [inside] if inside.shape[-1] else []
    if rest.shape[-1]:
        rest = rest - inside @ (inside.mT @ rest)
        # What is left of a unit vector may be only rounding.
        rest = rest * as_type(column_squares(rest) > epsilon(rest) ** 0.5, rest)[..., None, :]
        spans.append(_orthonormal(rest))
    directions = join([_largest_ratios(span, target, backgrounds, ridge=1.0) for span in spans])
    order = xp.argsort(as_count(column_squares(directions) == 0), axis=-1, stable=True)
    return gather(directions, order[..., None, :])


def _orthonormal(span: Array) -> Array:
    return span @ orthonormaliser(span.mT @ span, floor=epsilon(span) ** 0.5) if span.shape[-1] else span


def _largest_ratios(span: Array, target: Covariance, backgrounds: list[Covariance], ridge: float) -> Array:
    xp, live = namespace(span), column_squares(span) > 0.5

    def restricted(covariance: Covariance) -> Array:
        size = xp.mean(covariance.diagonal(), axis=-1)[..., None, None]
        matrix = times_power(covariance, span.mT, 1) @ span / size
        return finite_or_zero(matrix) + ridge * diagonal_matrix(as_type(live, span))  # a failed member is zero

    if not backgrounds:  # against the target's own noise
        backgrounds = [Covariance(target.noise, 0 * span[..., :1], 0 * target.noise[..., :1], target.mean)]
    values, vectors = padded_eigh(sum(map(restricted, backgrounds)), live)
    whitener = vectors * inverse_root(values, live & (values > 0))[..., None, :]
    return fix_signs(
        unit_columns(span @ (whitener @ padded_eigh(whitener.mT @ restricted(target) @ whitener, live)[1]))
    )
