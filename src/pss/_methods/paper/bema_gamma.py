"""BEMA with gamma-distributed noise variances (Ke, Ma and Lin, 2023), whose null spectrum is simulated."""

import functools
import math

import numpy as np

from pss._backend.arrays import Array, constant, namespace
from pss._backend.linalg import linalg, outer_gram
from pss._backend.memory import block_entries
from pss._backend.random import Streams
from pss._backend.tracing import jit_on_jax
from pss._eigen.request import Selection
from pss._linalg.masks import as_index, count, gather
from pss._methods.paper.bema import window
from pss._steps.noise import matched_scale

_SHAPES = np.geomspace(0.1, 50, 97)
_KNOT_STEP = 8
_SEARCH_DRAWS, _FINAL_DRAWS = 10, 500
_LEVEL = 0.9
_LARGEST_SCORE, _SCORES = 6.0, 385


def bema_gamma(eigenvalues: Array, n: int, p: int, seed: int) -> tuple[Selection, Array]:
    """Return the selection, and the shape of the gamma distribution that matches the bulk best.

    Every shape is tried on the same random numbers. The loss is then smooth, so spectra simulated at a few
    shapes can be interpolated, and one table serves a whole batch.
    """
    xp, middle = namespace(eigenvalues), window(min(n, p))
    bulk, table = eigenvalues[..., middle], constant(_log_variances(), eigenvalues)
    knots = xp.mean(_spectra(table[::_KNOT_STEP, :], n, p, seed, range(_SEARCH_DRAWS))[..., middle], axis=-2)
    steps = np.arange(len(_SHAPES))[:, None] / _KNOT_STEP - np.arange(knots.shape[0])
    weights = constant(np.maximum(1 - np.abs(steps), 0), knots)
    models = xp.exp(weights @ xp.log(xp.maximum(knots, 1e-30)))
    fitted = matched_scale(bulk[..., None, :], models)[..., None] * models
    best = xp.argmin(xp.sum((bulk[..., None, :] - fitted) ** 2, axis=-1), axis=-1)

    chosen = gather(table.mT, best[..., None, None])[..., 0]
    spectra = _spectra(chosen, n, p, seed, range(_SEARCH_DRAWS, _SEARCH_DRAWS + _FINAL_DRAWS))
    noise = matched_scale(bulk, xp.mean(spectra[..., middle], axis=-2))
    threshold = noise * xp.sort(spectra[..., 0], axis=-1)[..., round(_LEVEL * _FINAL_DRAWS) - 1]
    shape = gather(constant(_SHAPES, noise), best[..., None])[..., 0]
    return Selection(count(eigenvalues > threshold[..., None]), noise, threshold), shape


@functools.cache
def _log_variances() -> np.ndarray:
    """Tabulate unit-mean gamma quantiles against normal scores, which turns normal draws into gamma ones."""
    from scipy import special

    upper = special.ndtr(-np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, _SCORES))
    return np.log(np.maximum(special.gammainccinv(_SHAPES[:, None], upper) / _SHAPES[:, None], 1e-20))


def _spectra(log_variances: Array, n: int, p: int, seed: int, draws: range) -> Array:
    """Return simulated eigenvalues, (..., draws, min(n, p)), for each row of the table."""
    step = max(1, block_entries(log_variances) // (math.prod(log_variances.shape[:-1]) * n * p))
    parts = []
    for start in range(0, len(draws), step):
        streams = Streams(seed, draws[start : start + step], log_variances)
        parts.append(_eigenvalues(log_variances, streams.normal(p), streams.normal(n, p)))
    return namespace(log_variances).concat(parts, axis=-2)


@jit_on_jax
def _eigenvalues(log_variances: Array, scores: Array, white: Array) -> Array:
    xp, (n, p) = namespace(white), white.shape[-2:]
    position = (scores + _LARGEST_SCORE) * ((_SCORES - 1) / (2 * _LARGEST_SCORE))
    below = xp.floor(position)
    low, high = (gather(log_variances[..., None, :], as_index(below) + step) for step in (0, 1))
    data = white * xp.exp((low + (position - below) * (high - low)) / 2)[..., None, :]
    return xp.flip(linalg("eigvalsh", outer_gram(data if n < p else data.mT)), axis=-1) / n
