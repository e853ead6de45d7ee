"""The noise level and the number of spikes, by BEMA0 (Ke, Ma and Lin, 2023)."""

import numpy as np

from pss._backend.arrays import AnyArray, Array
from pss._backend.cached import cached_constant
from pss._backend.tracing import jit_on_jax
from pss._eigen.request import Selection
from pss._linalg.masks import count
from pss._steps.noise import matched_scale
from pss._theory.bulk import TRACY_WIDOM_90, detection_threshold, marchenko_pastur_quantile

MIN_EIGENVALUES = 4


def window(size: int) -> slice:
    """Return the middle three fifths of `size` decreasing eigenvalues, which BEMA matches."""
    return slice(max(1, size // 5) - 1, 4 * size // 5)


@jit_on_jax
def bema0(eigenvalues: Array, n: AnyArray, p: AnyArray, rank: Array | None, noise: Array | None) -> Selection:
    """Select the spikes of n x p data. A given rank or noise level replaces its estimate; arrays of sizes need one."""
    if noise is None:
        noise = matched_scale(eigenvalues[..., window(min(n, p))], cached_constant(_quantiles, eigenvalues, n, p))
    threshold = noise * detection_threshold(n, p, TRACY_WIDOM_90)
    return Selection(count(eigenvalues > threshold[..., None]) if rank is None else rank, noise, threshold)


def _quantiles(n: int, p: int) -> np.ndarray:
    short, long = sorted((n, p))
    numbers = np.arange(1.0, short + 1)[window(short)]
    return long * marchenko_pastur_quantile(1 - numbers / short, np.float64(short / long), steps=12) / n
