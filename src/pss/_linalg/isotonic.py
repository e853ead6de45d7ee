"""Weighted isotonic regression with no loop over values."""

import math

from pss._backend.arrays import Array, epsilon, namespace, on_cpu
from pss._backend.cached import positions
from pss._linalg.masks import full, join

_MIN_WEIGHT = 1e-3
_STRIP = 48
_REST_DIGITS = 0.75


def isotonic_decreasing(totals: Array, weights: Array) -> Array:
    """Return the decreasing sequence, (..., k), that is nearest to ``totals / weights`` in weighted least squares.

    This is the min-max formula: entry i is the minimum, over starts up to i, of the largest mean of a run from that
    start. An entry of weight 0 must have a total of 0, and takes a neighbour's value. Other weights should be near 1 or
    more.
    """
    xp, k = namespace(totals), totals.shape[-1]

    def tails(x: Array) -> Array:
        # Summed from the small end, and without the last entry, which may be far larger than the others.
        return xp.flip(xp.cumulative_sum(xp.flip(x[..., :-1], axis=-1), axis=-1, include_initial=True), axis=-1)

    def largest_inner_means(start: int, stop: int) -> Array:
        means, sizes = (x[..., start:stop, None] - x[..., None, start:] for x in (total_tails, weight_tails))
        means /= xp.maximum(sizes, _MIN_WEIGHT)
        return xp.max(means, axis=-1)

    total_tails, weight_tails = tails(totals), tails(weights)
    end_weights = weight_tails + weights[..., -1:]
    # A run ends after it starts, so on a CPU strips of starts save nearly half of the work.
    strip = _STRIP if on_cpu(totals) else k
    inner = join([largest_inner_means(i, min(i + strip, k)) for i in range(0, k, strip)], core=1)
    largest = xp.maximum((total_tails + totals[..., -1:]) / xp.maximum(end_weights, _MIN_WEIGHT), inner)
    largest = xp.where(end_weights > _MIN_WEIGHT, largest, xp.inf)
    # The running minimum, in two levels of blocks.
    side = math.isqrt(k - 1) + 1
    blocks = xp.reshape(
        join([largest, full(xp.inf, (side * side - k,), largest)], core=1), (*largest.shape[:-1], side, side)
    )
    index = positions(side, totals)
    within = xp.min(xp.where(index <= index[:, None], blocks[..., None, :], xp.inf), axis=-1)
    before = xp.min(xp.where(index < index[:, None], within[..., None, :, -1], xp.inf), axis=-1, keepdims=True)
    return xp.reshape(xp.minimum(within, before), (*largest.shape[:-1], -1))[..., :k]


def decreasing_variances(totals: Array, weights: Array, rest: Array, rest_weight: Array, whole: Array) -> Array:
    """Return isotonic variances along some directions, (..., k), then the variance outside them: (..., k + 1).

    If a total is no more than the rounding error of the largest, the data have no variance in that direction, as with
    the difference of two duplicate columns. It gets the smallest variance that was measured, which keeps the matrix
    invertible.
    """
    xp = namespace(totals)
    # The rest is found by a subtraction, so it carries the rounding of the `whole` sum of squares, (..., 1).
    rest = xp.where(rest > epsilon(rest) ** _REST_DIGITS * whole, rest, 0.0)
    totals, weights = join([totals, rest], core=1), join([weights, rest_weight], core=1)
    measured = (totals > 30 * epsilon(totals) * xp.max(totals, axis=-1, keepdims=True)) & (weights > _MIN_WEIGHT)
    variances = isotonic_decreasing(xp.where(measured, totals, 0.0), xp.where(measured, weights, 0.0))
    return xp.where(xp.isfinite(variances), variances, 1.0)
