"""The edge of the noise bulk when rows have uneven weights (El Karoui, 2007)."""

from pss._backend.arrays import Array, namespace
from pss._theory.bulk import TRACY_WIDOM_95, detection_threshold

_NEWTON_STEPS = 6


def widening(shares: Array, p: Array) -> Array:
    """Return the detection threshold for rows with these `shares`, (..., n), over that for as many equal ones.

    "As many" is the effective number, 1 / sum(shares^2). With s = p shares, the edge is the minimum, over
    u above every s, of u + 1 + sum(s^2 / (u - s)) / p.
    """
    xp, p = namespace(shares), p[..., None]
    s = shares * p

    def moment(u: Array, order: int) -> Array:
        return xp.sum(s * s / (u - s) ** order, axis=-1, keepdims=True) / p

    # The inverse root of the second moment is concave and nearly linear, so Newton's method rises to its 1.
    u = xp.max(s, axis=-1, keepdims=True) * (1 + p**-0.5)
    for _ in range(_NEWTON_STEPS):
        second = moment(u, 2)
        u = u + (xp.sqrt(second) - 1) * second / moment(u, 3)
    threshold = u + 1 + moment(u, 1) + TRACY_WIDOM_95 * u * (u * moment(u, 3) / p**2) ** (1 / 3)
    return (threshold / detection_threshold(1 / xp.sum(shares * shares, axis=-1, keepdims=True), p, TRACY_WIDOM_95))[
        ..., 0
    ]
