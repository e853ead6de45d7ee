"""Data for the speed benchmarks, and waiting for a device."""

import functools
import os
from pathlib import Path

import numpy as np

import pss
from pss._backend.arrays import is_array
from pss._backend.devices import synchronize
from pss._backend.tracing import map_arrays
from pss.simulate import draw, paper_design

MEMBERS = 128


@functools.lru_cache(maxsize=1)
def main_design(p, n_target, n_background, strength=1, dtype="float64"):
    base = paper_design("top")
    spikes = {name: strength * np.array(getattr(base, name)) for name in ("target_spikes", "background_spikes")}
    return draw(paper_design("top", p, n_target=n_target, n_background=n_background, **spikes), dtype=dtype)[:2]


def decaying_data(p, n_target, n_background, row_spread=0.2):
    """Like real data: a spectrum that falls slowly, and a different scale for each feature and for each row."""
    rng, k, n = np.random.default_rng(0), min(p, 500), n_target + n_background
    factors = rng.standard_normal((k, p)) * np.arange(1.0, k + 1)[:, None] ** -0.6
    rows = rng.standard_normal((n, k)) @ factors + rng.standard_normal((n, p))
    return np.split(rows * np.exp(0.5 * rng.standard_normal(p) + row_spread * rng.standard_normal((n, 1))), [n_target])


def uneven_spiked_data(p, n_target, n_background):
    """The paper's main design with strong spikes, and a different scale for each feature."""
    scales = np.exp(0.5 * np.random.default_rng(0).standard_normal(p))
    return [rows * scales for rows in main_design.__wrapped__(p, n_target, n_background, strength=20)]


def windows():
    """Of 63 days of stocks, on a background of 378. Without the real data, decaying rows of that size stand in."""
    if "PSS_DATA" in os.environ:
        with np.load(Path(os.environ["PSS_DATA"]) / "problems" / "sp500.npz") as archive:
            background, rows = np.split(archive["returns"].astype(float), [378])
    else:
        rows, background = decaying_data(438, 63 + 5 * MEMBERS, 378)
    return np.stack([rows[5 * i : 5 * i + 63] for i in range(MEMBERS)]), background


def finished(function, *args, **kwargs):
    """Return a call that waits until every array of its result has been computed."""

    def call():
        result = function(*args, **kwargs)
        map_arrays(lambda leaf: is_array(leaf) and synchronize(leaf), tuple(result) if type(result) is list else result)
        return result

    return call


def fitter(library, **options):
    """Return `pss.fit`, jitted for JAX."""
    if library == "jax":
        import jax

        return jax.jit(functools.partial(pss.fit, max_rank=16, **options))
    return functools.partial(pss.fit, **options)
