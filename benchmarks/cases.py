"""Data for the speed benchmarks, and waiting for a device."""

import functools

import jax
import numpy as np

import pss
from pss._backend.devices import synchronize
from pss.simulate import draw, paper_design


@functools.lru_cache(maxsize=1)
def main_design(p, n_target, n_background, strength=1, dtype="float64"):
    base = paper_design("top")
    spikes = {name: strength * np.array(getattr(base, name)) for name in ("target_spikes", "background_spikes")}
    return draw(paper_design("top", p, n_target=n_target, n_background=n_background, **spikes), dtype=dtype)[:2]


def rough_data(p, n_target, n_background):
    """Like real data: a spectrum that falls slowly, and a different scale for each feature and for each row."""
    rng, k, n = np.random.default_rng(0), min(p, 500), n_target + n_background
    factors = rng.standard_normal((k, p)) * np.arange(1.0, k + 1)[:, None] ** -0.6
    rows = rng.standard_normal((n, k)) @ factors + rng.standard_normal((n, p))
    return np.split(rows * np.exp(0.5 * rng.standard_normal(p) + 0.2 * rng.standard_normal((n, 1))), [n_target])


def finished(function, *args, **kwargs):
    """Return a call that waits until every array of its result has been computed."""

    def call():
        result = function(*args, **kwargs)
        for leaf in jax.tree.leaves(result):
            if hasattr(leaf, "shape"):
                synchronize(leaf)
        return result

    return call


def fitter(library, **options):
    """Return `pss.fit`, jitted for JAX."""
    if library == "jax":
        return jax.jit(functools.partial(pss.fit, max_rank=16, **options))
    return functools.partial(pss.fit, **options)
