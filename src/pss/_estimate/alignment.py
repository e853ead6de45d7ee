"""How the spiked subspaces of two data sets lie against each other."""

from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._estimate.spectrum import Spectrum
from pss._linalg.masks import as_type, count, first, keep_columns, positions
from pss._linalg.small import padded_svd
from pss._theory import spikes as theory


class Spikes(NamedTuple):
    """The spikes of one data set in units of its noise. Arrays are (..., width), zero past the rank."""

    sample: Array
    debiased: Array
    sines: Array  # 1 - phi^2
    live: Array
    detected: Array  # above the bulk edge; only these carry a direction worth sharing
    c: Array  # (..., 1), or (..., width) once deflated
    n: int

    @property
    def phi(self) -> Array:
        return namespace(self.sines).sqrt(1 - self.sines)


class Alignment(NamedTuple):
    """The SVD of Q'U over the detected spikes: Q left and U right are the principal vectors."""

    left: Array  # (..., target width, pairs)
    cosines: Array  # (..., pairs)
    right: Array  # (..., background width, pairs)
    pairs: Array  # how many of them are real


def spikes_of(spectrum: Spectrum) -> Spikes:
    """Scale a spectrum's spikes to unit noise and debias them."""
    sample = spectrum.eigenvalues[..., : spectrum.vectors.shape[-1]] / spectrum.noise[..., None]
    return unit_spikes(sample, spectrum.rank, spectrum.n, spectrum.p)


def deflated_spikes(spectrum: Spectrum) -> Spikes:
    """Debias spike j against the (n - j) x (p - j) noise that the j larger ones leave, as the noise refit does."""
    xp, width = namespace(spectrum.noise), spectrum.vectors.shape[-1]
    larger = as_type(positions(width, spectrum.noise), spectrum.noise)
    rows, columns = spectrum.n - larger, xp.maximum(spectrum.p[..., None] - larger, 1.0)
    sample = spectrum.eigenvalues[..., :width] / spectrum.noise[..., None] * (spectrum.n / rows)
    return _debiased(sample, spectrum.rank, spectrum.n, columns / rows)


def unit_spikes(eigenvalues: Array, rank: Array, n: int, p: Array) -> Spikes:
    """Debias the first `rank` of some sample eigenvalues at unit noise."""
    return _debiased(eigenvalues, rank, n, p[..., None] / n)


def _debiased(eigenvalues: Array, rank: Array, n: int, c: Array) -> Spikes:
    live = first(rank, eigenvalues.shape[-1])
    sample = namespace(eigenvalues).where(live, eigenvalues, 0.0)
    debiased = theory.debias(sample, c)
    detected = sample > theory.bulk_edge(c)
    return Spikes(sample, debiased, theory.squared_sine(debiased, c), live, detected, c, n)


def align(overlap: Array, x: Spikes, y: Spikes) -> Alignment:
    """Return the principal angles and vectors, given ``overlap = Q'U``."""
    xp = namespace(overlap)
    overlap = keep_columns(keep_columns(overlap, y.detected).mT, x.detected).mT
    left, cosines, right = padded_svd(overlap, x.detected, y.detected)
    return Alignment(left, cosines, right, xp.minimum(count(x.detected), count(y.detected)))
