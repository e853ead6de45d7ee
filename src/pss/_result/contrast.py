"""The directions in which the target varies most, relative to the background."""

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.tracing import fused
from pss._linalg.masks import join
from pss._linalg.small import column_squares, fix_signs, inverse_root, orthonormaliser, padded_eigh
from pss._result.covariance import Covariance, times_power


@fused
def contrast_basis(spanning: list[Array], target: Covariance, backgrounds: list[Covariance]) -> Array:
    """Return the generalised eigenvectors of the target against the mean background, within a span.

    The columns have unit length and fall in their ratio of variances. Padding columns come last.
    """
    xp = namespace(spanning[0])
    span = join(spanning)
    span = span @ orthonormaliser(span.mT @ span, floor=epsilon(span) ** 0.5)
    live = column_squares(span) > 0.5
    pattern = target.noise / xp.mean(target.noise, axis=-1, keepdims=True)

    def restricted(covariance: Covariance) -> Array:
        # Every set gets the target's pattern of noise. The ratio of two estimated patterns would otherwise put single
        # noisy features ahead of any structure.
        level = xp.mean(covariance.noise, axis=-1, keepdims=True)
        swap = pattern - covariance.noise / level
        matrix = (times_power(covariance, span.mT, 1) / level[..., None] + span.mT * swap[..., None, :]) @ span
        return xp.where(xp.isfinite(matrix), matrix, 0.0)  # a failed member must not stop the batch

    if not backgrounds:  # against the target's own noise
        backgrounds = [Covariance(target.noise, target.basis[..., :1], 0 * target.excess[..., :1], target.mean)]
    levels = [xp.mean(covariance.noise, axis=-1)[..., None, None] for covariance in backgrounds]
    shares = [xp.where(xp.isfinite(level), level / sum(levels), 0.0) for level in levels]
    values, vectors = padded_eigh(sum(s * restricted(c) for s, c in zip(shares, backgrounds, strict=True)), live)
    whitener = vectors * inverse_root(values, live & (values > 0))[..., None, :]
    directions = span @ (whitener @ padded_eigh(whitener.mT @ restricted(target) @ whitener, live)[1])
    lengths = column_squares(directions)
    return fix_signs(directions * inverse_root(lengths, lengths > 0)[..., None, :])
