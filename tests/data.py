"""Seeded data, made without the package's own sampler."""

import tracemalloc

import numpy as np
from scipy import sparse


def spiked(rng, n, basis, spikes):
    rows = rng.standard_normal((n, len(basis)))
    return rows + (rows @ basis * (np.sqrt(spikes) - 1)) @ basis.T


def orthonormal(rng, p, k):
    return np.linalg.qr(rng.standard_normal((p, k)))[0]


def pair(seed=0, p=60, n_x=40, n_y=90, shared=2, distinct=(2, 2), strength=1.0):
    """A target and a background with clear missing values, different noise levels and non-zero means."""
    rng = np.random.default_rng(seed)
    basis = orthonormal(rng, p, shared + sum(distinct))
    own = basis[:, : shared + distinct[0]]
    turned = basis[:, :shared] @ orthonormal(rng, shared, shared)
    other = np.hstack([turned, basis[:, own.shape[1] :]])
    x = spiked(rng, n_x, own, strength * np.geomspace(60, 15, own.shape[1]))
    y = spiked(rng, n_y, other, strength * np.geomspace(50, 12, other.shape[1]))
    return 2 * x + rng.standard_normal(p), 0.5 * y + rng.standard_normal(p)


def decaying_pair(seed=0, p=60, n_x=40, n_y=90):
    """Like real data: a slowly decreasing spectrum, and a different scale for each feature."""
    rng = np.random.default_rng(seed)
    root = orthonormal(rng, p, p) * np.arange(1, p + 1) ** -0.7 * np.exp(rng.standard_normal((p, 1)))
    return rng.standard_normal((n_x, p)) @ root.T, rng.standard_normal((n_y, p)) @ root.T, root @ root.T


def smooth_spectra(rng, rows, p=80):
    """Variances that fall over six orders of magnitude, as those of near-infrared spectra do."""
    waves = np.cos(np.outer(np.arange(p), np.linspace(0.1, 3, p))) * np.geomspace(1, 1e-3, p)[:, None]
    return rng.standard_normal((rows, p)) @ waves + 1e-3 * rng.standard_normal((rows, p))


def sparse_counts(n, p, seed=0, density=0.05, programs=5):
    """Like log counts of cells: a few programs each switch a tenth of the features up and down."""
    shared, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    effects = shared.standard_normal((programs, p)) * (shared.random((programs, p)) < 0.1)
    effects *= np.geomspace(0.9, 0.5, programs)[:, None] * (5 / programs) ** 0.5
    rates = (np.exp(rng.standard_normal((min(500, n - i), programs)).clip(-2, 2) @ effects) for i in range(0, n, 500))
    return sparse.vstack([sparse.csr_array(np.log1p(rng.poisson(r * (density / r.mean())))) for r in rates], "csr")


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
