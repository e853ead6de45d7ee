"""The edge of the noise bulk when rows have uneven weights (El Karoui, 2007)."""

from pss._backend.arrays import Array, namespace
from pss._theory.bulk import TRACY_WIDOM_95, detection_threshold

_NEWTON_STEPS = 6


def threshold_inflation(fractions: Array, p: Array) -> Array:
    """Return the factor by which uneven weights, (..., n), which sum to 1, raise the detection threshold.

    The comparison is with equally weighted rows of the same effective number, 1 / sum(fractions^2). With s = p
    fractions, the edge is the minimum, over u above every s, of u + 1 + sum(s^2 / (u - s)) / p.
    """
    xp, p = namespace(fractions), p[..., None]
    s = fractions * p

    def moment(u: Array, order: int) -> Array:
        return xp.sum(s * s / (u - s) ** order, axis=-1, keepdims=True) / p

    # Solve moment(u, 2) = 1. Its inverse root is concave and nearly linear, so Newton's method converges from below.
    u = xp.max(s, axis=-1, keepdims=True) * (1 + p**-0.5)
    for _ in range(_NEWTON_STEPS):
        second = moment(u, 2)
        u = u + (xp.sqrt(second) - 1) * second / moment(u, 3)
    threshold = u + 1 + moment(u, 1) + TRACY_WIDOM_95 * u * (u * moment(u, 3) / p**2) ** (1 / 3)
    return (
        threshold / detection_threshold(1 / xp.sum(fractions * fractions, axis=-1, keepdims=True), p, TRACY_WIDOM_95)
    )[..., 0]
