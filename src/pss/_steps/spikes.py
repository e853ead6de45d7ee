"""The spikes of one data set: debiased, with how well their directions are known."""

from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._backend.tracing import fused
from pss._linalg.masks import first
from pss._steps.spectrum import Spectrum
from pss._theory import spikes as theory


class Spikes(NamedTuple):
    """Spikes in units of the noise. Arrays are (..., width), zero past the rank."""

    sample: Array
    debiased: Array
    squared_sines: Array  # 1 - phi^2
    live: Array
    detected: Array  # above the bulk edge; only these carry a direction worth sharing
    c: Array  # (..., 1), or (..., width) if each has its own
    n: Array  # (..., 1)

    @property
    def phi(self) -> Array:
        return namespace(self.sample).sqrt(1 - self.squared_sines)

    @property
    def shrunk_excess(self) -> Array:
        """The variance above the noise along each sample eigenvector: Frobenius-optimal shrinkage."""
        return namespace(self.sample).where(self.detected, (self.debiased - 1) * (1 - self.squared_sines), 0.0)


@fused
def spikes_of(spectrum: Spectrum) -> Spikes:
    """Scale a spectrum's spikes to unit noise and debias them."""
    sample = spectrum.eigenvalues[..., : spectrum.vectors.shape[-1]] / spectrum.noise[..., None]
    return debiased(sample, spectrum.rank, spectrum.n[..., None], (spectrum.p / spectrum.n)[..., None])


def debiased(eigenvalues: Array, rank: Array, n: Array, c: Array) -> Spikes:
    """Debias the first `rank` of some sample eigenvalues at unit noise (Section 3.2)."""
    live = first(rank, eigenvalues.shape[-1])
    sample = namespace(eigenvalues).where(live, eigenvalues, 0.0)
    spikes = theory.debias(sample, c)
    return Spikes(sample, spikes, theory.squared_sine(spikes, c), live, sample > theory.bulk_edge(c), c, n)
