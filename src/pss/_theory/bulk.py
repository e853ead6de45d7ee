"""The eigenvalues of pure noise: the Marchenko-Pastur distribution and its Tracy-Widom edge."""

import functools
import math

import numpy as np

from pss._backend.arrays import AnyArray, Array, namespace
from pss._backend.cached import cached_constant

TRACY_WIDOM_90 = 0.4501
TRACY_WIDOM_95 = 0.9793

_LOWEST, _HIGHEST, _DEGREE = 0.19, 0.9, 20


def tracy_widom_scale(n: AnyArray, p: AnyArray) -> AnyArray:
    """Return the size of the largest noise eigenvalue's fluctuation, at unit noise."""
    c = p / n
    return n ** (-2 / 3) * c ** (-1 / 6) * (1 + c**0.5) ** (4 / 3)


def detection_threshold(n: AnyArray, p: AnyArray, quantile: float) -> AnyArray:
    """Return the level that the largest noise eigenvalue stays under, given a Tracy-Widom quantile."""
    return (1 + (p / n) ** 0.5) ** 2 + quantile * tracy_widom_scale(n, p)


def marchenko_pastur_quantile(probability: AnyArray, ratio: AnyArray, steps: int = 30) -> AnyArray:
    """Return quantiles of the unit-mean distribution whose `ratio`, an array, is at most 1.

    With x = 1 + g - 2 sqrt(g) cos(t), the distribution function is smooth in t and has one inflection,
    so Newton's method converges from there without a bracket.
    """
    xp = namespace(probability)
    root = xp.sqrt(ratio)
    angle = xp.maximum(xp.acos(root), 1e-2) + 0 * probability

    def eigenvalue(angle: Array) -> Array:
        return (1 - root) ** 2 + 4 * root * xp.sin(angle / 2) ** 2

    for _ in range(steps):
        sine = xp.sin(angle)
        area = root * sine + ratio * angle - (1 - ratio) * xp.atan2(root * sine, 1 - root * xp.cos(angle))
        step = (area / ratio - math.pi * probability) * eigenvalue(angle) / (2 * sine * sine)
        angle = xp.minimum(xp.maximum(angle - step, 1e-6), math.pi - 1e-4)
    return eigenvalue(angle)


@functools.cache
def _quantile_series() -> np.ndarray:
    """Return Chebyshev coefficients of the quantile in its probability, then in the root of the ratio."""
    angles = (np.arange(_DEGREE) + 0.5) * (math.pi / _DEGREE)
    nodes = (np.cos(angles) + 1) / 2
    values = marchenko_pastur_quantile(_LOWEST + (_HIGHEST - _LOWEST) * nodes[:, None], nodes**2)
    transform = np.cos(np.arange(_DEGREE)[:, None] * angles) * (2 / _DEGREE)
    transform[0] /= 2
    return transform @ values @ transform.T


def central_quantiles(probability: Array, ratio: Array) -> Array:
    """Return quantiles from 0.2 to 0.9, (..., k), for a `ratio`, (..., 1), from a series: a few calls, and no loop."""
    orders, middle, half = cached_constant(_orders, ratio), (_HIGHEST + _LOWEST) / 2, (_HIGHEST - _LOWEST) / 2
    xp = namespace(ratio)
    at_ratio = (
        _chebyshev(xp.reshape(xp.sqrt(ratio), (-1, 1)), 0.5, 0.5, orders) @ cached_constant(_quantile_series, ratio).mT
    )
    at_ratio = xp.reshape(at_ratio, (*ratio.shape[:-1], _DEGREE, 1))
    return (_chebyshev(probability[..., None], middle, half, orders) @ at_ratio)[..., 0]


def _chebyshev(x: Array, middle: float, half: float, orders: Array) -> Array:
    xp = namespace(x)
    return xp.cos(xp.acos(xp.minimum(xp.maximum((x - middle) / half, -1.0), 1.0)) * orders)


def _orders() -> np.ndarray:
    return np.arange(_DEGREE)
