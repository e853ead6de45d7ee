"""The debiased spikes of one data set, and the accuracy of their eigenvectors."""

from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._backend.tracing import jit_on_jax
from pss._linalg.masks import prefix_mask
from pss._steps.spectrum import Spectrum
from pss._theory import spikes as theory


class Spikes(NamedTuple):
    """Spikes in units of the noise. Arrays are (..., width), zero past the rank."""

    sample: Array
    debiased: Array
    squared_sines: Array  # 1 - phi^2
    active: Array
    detected: Array  # above the bulk edge; only these have an informative eigenvector
    c: Array  # (..., 1), or (..., width) if each has its own
    n: Array  # (..., 1)

    @property
    def phi(self) -> Array:
        return namespace(self.sample).sqrt(1 - self.squared_sines)

    @property
    def shrunk_excess(self) -> Array:
        """The variance above the noise along each sample eigenvector: Frobenius-optimal shrinkage."""
        return namespace(self.sample).where(self.detected, (self.debiased - 1) * (1 - self.squared_sines), 0.0)


@jit_on_jax
def spikes_of(spectrum: Spectrum) -> Spikes:
    """Scale a spectrum's spikes to unit noise and debias them."""
    sample = spectrum.eigenvalues[..., : spectrum.vectors.shape[-1]] / spectrum.noise[..., None]
    return debias_spikes(sample, spectrum.rank, spectrum.n[..., None], (spectrum.p / spectrum.n)[..., None])


def debias_spikes(eigenvalues: Array, rank: Array, n: Array, c: Array) -> Spikes:
    """Debias the first `rank` of some sample eigenvalues at unit noise (Section 3.2)."""
    active = prefix_mask(rank, eigenvalues.shape[-1])
    sample = namespace(eigenvalues).where(active, eigenvalues, 0.0)
    spikes = theory.debias(sample, c)
    return Spikes(sample, spikes, theory.squared_sine(spikes, c), active, sample > theory.bulk_edge(c), c, n)
