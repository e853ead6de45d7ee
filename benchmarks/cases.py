"""Data for the speed benchmarks, and waiting for a device."""

import functools

import jax
import numpy as np

import pss
from pss._backend.devices import synchronize
from pss.simulate import draw, paper_design
from tests.backends import BACKENDS, Backend

PLACES = [
    Backend(f"{place.name} {dtype}", place.library, place.device, dtype)
    for place in BACKENDS
    if place.library != "strict" and place.dtype == "float64"
    for dtype in ("float64", "float32")
]


@functools.lru_cache(maxsize=1)
def main_design(p, n_target, n_background, strength=1, dtype="float64"):
    base = paper_design("top")
    spikes = {name: strength * np.array(getattr(base, name)) for name in ("target_spikes", "background_spikes")}
    return draw(paper_design("top", p, n_target=n_target, n_background=n_background, **spikes), dtype=dtype)[:2]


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
