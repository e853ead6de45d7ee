"""Nonlinear shrinkage of a whole sample spectrum, for data whose floor is not flat."""

from pss._backend.arrays import Array, epsilon, namespace
from pss._linalg.masks import as_type


def shrink_spectrum(eigenvalues: Array, n: int, p: Array) -> tuple[Array, Array]:
    """Estimate u'Sigma u for each sample eigenvector u, and for the directions that no row reaches.

    This is the Ledoit-Peche formula 1 / (l |m(l)|^2), where m is the Stieltjes transform of the n x n
    Gram matrix's spectrum. It is read a little off the real axis, with Ledoit and Wolf's (2022) bandwidth.
    Returns arrays (..., m) and (..., 1); zero eigenvalues get the second.
    """
    xp = namespace(eigenvalues)
    p = p[..., None]
    live = eigenvalues > 30 * epsilon(eigenvalues) * eigenvalues[..., :1]
    weight = as_type(live, eigenvalues)
    found = xp.maximum(xp.sum(weight, axis=-1, keepdims=True), 1.0)
    values = xp.where(live, eigenvalues, 1.0)
    bandwidth = (xp.minimum(p / n, n / p) ** 0.7 / p**0.35)[..., None]

    ratio = values[..., None] / values[..., None, :]
    kernel = ratio * weight[..., None, :] / ((1 - ratio) ** 2 + (bandwidth * ratio) ** 2)
    real = (xp.sum(kernel * (1 - ratio), axis=-1) - (n - found)) / n
    imaginary = xp.sum(kernel * bandwidth * ratio, axis=-1) / n
    shrunk = values / xp.maximum(real**2 + imaginary**2, epsilon(values))

    lowest = xp.min(xp.where(live, shrunk, xp.max(shrunk, axis=-1, keepdims=True)), axis=-1, keepdims=True)
    inverse_mean = xp.maximum(xp.sum(weight / values, axis=-1, keepdims=True), epsilon(values)) / found
    unseen = found / (xp.maximum(p - found, 1.0) * inverse_mean)
    floor = xp.where(p > n, xp.maximum(unseen, lowest / 2), lowest)
    return xp.where(live, shrunk, floor), floor
