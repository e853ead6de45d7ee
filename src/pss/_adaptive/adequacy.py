"""Whether the spiked model describes the data so well that nothing is left for the whole spectrum to add."""

from pss._backend.arrays import Array, namespace
from pss._backend.tracing import fused
from pss._linalg.masks import as_type, first
from pss._steps.spectrum import Spectrum
from pss._steps.spikes import Spikes

_OVERDISPERSED = 2.5  # times the variance that a Gaussian row's loss has
_MOST_UNEVEN = 12.0  # chance gives 0 +- 2, and each spike that is just too weak to be seen adds about 1
_FEWEST_IN_BULK = 15


def expected_variance(spikes: Spikes, p: Array) -> Array:
    """Return the variance of a Gaussian row's loss, (...). What a spike holds outside its sample vector adds to it."""
    xp = namespace(p)
    outside = xp.where(spikes.detected, spikes.debiased - 1, 0.0) * spikes.squared_sines
    return (p + xp.vecdot(outside, outside)) / 2


def scatter_as_gaussian(losses: Array, scored: Array, variance: Array) -> Array:
    """Tell whether held-out rows' losses, (..., F, s), vary little more than the model says that they would."""
    xp = namespace(losses)
    deviations = losses - xp.sum(scored * losses, axis=(-2, -1), keepdims=True)
    return xp.sum(scored * deviations**2, axis=(-2, -1)) < _OVERDISPERSED * variance


def has_white_bulk(spectrum: Spectrum) -> Array:
    """Test the eigenvalues under the spikes for sphericity, by John's statistic (Ledoit and Wolf, 2002)."""
    xp, removed = namespace(spectrum.noise), as_type(spectrum.rank, spectrum.noise)
    bulk = xp.where(
        first(spectrum.rank, spectrum.eigenvalues.shape[-1]), 0.0, spectrum.eigenvalues / spectrum.noise[..., None]
    )
    short, long = xp.minimum(spectrum.n, spectrum.p) - removed, xp.maximum(spectrum.n, spectrum.p) - removed
    spread = short * xp.sum(bulk * bulk, axis=-1) / xp.sum(bulk, axis=-1) ** 2 - 1
    return (long * spread - short - 1 < _MOST_UNEVEN) & (short >= _FEWEST_IN_BULK)


@fused
def is_adequate(spectra: list[Spectrum], losses: Array, scored: Array, variance: Array) -> Array:
    """Judge by every data set's bulk, and by the losses of the target's held-out rows under the joint span."""
    adequate = scatter_as_gaussian(losses, scored, variance)
    for spectrum in spectra:
        adequate = adequate & has_white_bulk(spectrum)
    return adequate
