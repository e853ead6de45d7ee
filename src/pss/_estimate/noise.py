"""The noise level and the number of spikes, from the eigenvalues of one data set."""

import functools

import numpy as np

from pss._backend.arrays import Array, constant, namespace
from pss._backend.tracing import fused
from pss._linalg.masks import as_count, as_type, count, filled, gather, positions
from pss._linalg.solvers import Selection
from pss._theory.bulk import TRACY_WIDOM_90, TRACY_WIDOM_95, detection_threshold, marchenko_pastur_quantile

_REFIT_ROUNDS = 3


def window(size: int) -> slice:
    """Return the middle three fifths of `size` falling eigenvalues, which BEMA matches."""
    return slice(max(1, size // 5) - 1, 4 * size // 5)


def matched_scale(eigenvalues: Array, quantiles: Array) -> Array:
    """Return the least-squares factor from a model's quantiles to the eigenvalues."""
    xp = namespace(eigenvalues)
    return xp.sum(quantiles * eigenvalues, axis=-1) / xp.sum(quantiles * quantiles, axis=-1)


def _noise_quantiles(number: Array, n: Array, p: Array, steps: int) -> Array:
    """Return the expected eigenvalues of the given numbers, from 1, of the cross-products of n x p noise."""
    xp = namespace(number)
    short, long = xp.minimum(n, p), xp.maximum(n, p)
    return long * marchenko_pastur_quantile(1 - number / short, short / long, steps)


@functools.lru_cache(maxsize=64)
def _bema0_quantiles(n: int, p: int) -> np.ndarray:
    numbers = np.arange(1.0, min(n, p) + 1)[window(min(n, p))]
    return _noise_quantiles(numbers, np.float64(n), np.float64(p), steps=12) / n


@fused
def bema0(eigenvalues: Array, n: int, p: int, rank: Array, noise: Array) -> Selection:
    """Select spikes by BEMA0 (Ke, Ma and Lin, 2023). A given rank or noise level replaces its estimate."""
    if noise is None:
        noise = matched_scale(eigenvalues[..., window(min(n, p))], constant(_bema0_quantiles(n, p), eigenvalues))
    threshold = noise * detection_threshold(n, p, TRACY_WIDOM_90)
    return Selection(count(eigenvalues > threshold[..., None]) if rank is None else rank, noise, threshold)


@fused
def refit(eigenvalues: Array, n: int, p: Array, rank: Array, noise: Array) -> Selection:
    """Select spikes with the bias that they cause in BEMA0's noise level removed.

    Each round sets the r spikes found so far aside and matches the rest to (n - r) x (p - r) noise.
    More rounds would only keep raising the rank of a spectrum that is not flat.
    """
    xp = namespace(eigenvalues)
    size = eigenvalues.shape[-1]
    place = as_type(positions(size, eigenvalues), eigenvalues)
    p = p[..., None]
    short = xp.minimum(p, float(n))
    # Eigenvalue r + 1 is a spike if it exceeds the edge of what is left once r are set aside.
    rows, columns = xp.maximum(n - place, 1.0), xp.maximum(p - place, 1.0)
    edges = detection_threshold(rows, columns, TRACY_WIDOM_95) * rows / n

    found = filled(0, eigenvalues.shape[:-1], positions(0, eigenvalues)) if rank is None else rank
    level = noise
    for _ in range(1 + _REFIT_ROUNDS if rank is None and noise is None else 1):
        if noise is None:
            level = _remaining_noise(eigenvalues, n, p, as_type(found, eigenvalues)[..., None])
        if rank is None:
            # Half of the spectrum must be left to measure the noise.
            limit = xp.floor(short / 2) if noise is None else short - 1
            stop = (eigenvalues <= level[..., None] * edges) | (place >= limit)
            found = xp.min(xp.where(stop, positions(size, stop), size), axis=-1)
    return Selection(found, level, level * gather(edges, found[..., None])[..., 0])


def _remaining_noise(eigenvalues: Array, n: int, p: Array, removed: Array) -> Array:
    xp = namespace(eigenvalues)
    rows, columns = n - removed, xp.maximum(p - removed, 1.0)
    left = xp.minimum(rows, columns)
    start = xp.maximum(xp.floor(left / 5), 1.0)
    number = start + as_type(positions(3 * eigenvalues.shape[-1] // 5 + 2, eigenvalues), eigenvalues)
    used = number <= xp.maximum(xp.floor(4 * left / 5), 1.0)
    quantiles = _noise_quantiles(xp.minimum(number, 0.8 * left), rows, columns, steps=6) / n
    return matched_scale(gather(eigenvalues, as_count(removed + number) - 1), xp.where(used, quantiles, 0.0))
