"""The shared rank, from a bar for each cosine that is calibrated to its sampling error."""

from pss._backend.arrays import Array, namespace
from pss._backend.constants import positions
from pss._linalg.masks import as_type, count, first, join, pick
from pss._linalg.small import column_squares
from pss._steps.alignment import Alignment
from pss._steps.index_sets import SharedRank, given_rank
from pss._steps.options import Options
from pss._steps.spectrum import Spectrum
from pss._steps.spikes import Spikes, debiased
from pss._theory import spikes as theory
from pss._theory.pooling import chance_cosine

_DEVIATIONS = 2.5  # each of several shared pairs must pass, so each needs to pass nearly always
_LEAST_SHARE = 0.6  # of the expected cosine, however uncertain that is


def deflated_spikes(spectrum: Spectrum) -> Spikes:
    """Debias spike j against the (n - j) x (p - j) noise that the j larger ones leave, as the noise refit does."""
    xp, width, n = namespace(spectrum.noise), spectrum.vectors.shape[-1], spectrum.n[..., None]
    larger = as_type(positions(width, n), n)
    rows, columns = xp.maximum(n - larger, 1.0), xp.maximum(spectrum.p[..., None] - larger, 1.0)
    sample = spectrum.eigenvalues[..., :width] / spectrum.noise[..., None] * (n / rows)
    return debiased(sample, spectrum.rank, n, columns / rows)


def calibrated_rank(alignment: Alignment, x: Spikes, y: Spikes, p: Array, options: Options) -> SharedRank:
    """Count the principal pairs whose cosine is as large as a shared pair's would be, and beyond chance."""
    xp = namespace(alignment.cosines)
    width, p = alignment.cosines.shape[-1], p[..., None]
    reach_x, variance_x = _expected_reach(alignment.left, x)
    reach_y, variance_y = _expected_reach(alignment.right, y)
    expected = xp.sqrt(reach_x * reach_y)
    slack = xp.maximum(1 - expected**2, 0.0)
    deviation = xp.sqrt(variance_x * reach_y + variance_y * reach_x + slack**2 / p)
    taken = as_type(positions(width, expected), expected)
    free_x, free_y = (xp.maximum(as_type(count(s.detected), p)[..., None] - taken, 0.0) for s in (x, y))
    chance = (chance_cosine(free_x, free_y, p) + p**-0.5) * xp.sqrt(slack)
    bars = xp.maximum(xp.maximum(expected - _DEVIATIONS * deviation, _LEAST_SHARE * expected), chance)
    real = first(alignment.pairs, width)
    bars = xp.where(real, bars, 0.0)
    cutoffs = join([bars[..., :1], bars], core=1)
    if options.shared_rank is not None:
        return given_rank(options.shared_rank, alignment, cutoffs)
    rank = count(real & (alignment.cosines >= bars))
    return SharedRank(rank, pick(cutoffs, rank), xp.ones_like(rank), rank >= 0)


def _expected_reach(vectors: Array, spikes: Spikes) -> tuple[Array, Array]:
    """Return |Phi a|^2 for each principal vector a, and the variance of |Phi a|."""
    deviation = theory.phi_deviation(spikes.debiased, spikes.c, spikes.n)
    return column_squares(vectors * spikes.phi[..., None]), column_squares(vectors * deviation[..., None])
