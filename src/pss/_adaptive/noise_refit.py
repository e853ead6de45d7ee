"""The number of spikes, and a noise level without the bias that they cause in BEMA0's."""

from pss._backend.arrays import Array, namespace
from pss._backend.constants import positions
from pss._backend.tracing import fused
from pss._linalg.masks import as_type, pick
from pss._linalg.solvers import Selection
from pss._steps.bulk_matching import matched_noise
from pss._steps.noise_law import NoiseLaw, spike_edges

_ROUNDS = 4  # more would only keep raising the rank of a spectrum that is not flat
_FEWEST_EIGENVALUES = 4  # to tell a spike from the noise


@fused
def refit(eigenvalues: Array, law: NoiseLaw, rank: Array | None, noise: Array | None) -> Selection:
    """Select spikes. Each round sets those found so far aside, and matches the rest to (n - r) x (p - r) noise."""
    xp, size = namespace(eigenvalues), eigenvalues.shape[-1]
    place, edges, short = positions(size, eigenvalues), spike_edges(size, law), xp.minimum(law.p, law.n)[..., None]
    # Half of the spectrum must be left to measure the noise.
    limit = short - 1 if noise is not None else xp.where(short < _FEWEST_EIGENVALUES, 0.0, xp.floor(short / 2))
    margins = xp.where(as_type(place, limit) < limit, eigenvalues / edges, -1.0)

    found, level = rank, noise
    for _ in range(_ROUNDS if rank is None and noise is None else 1):
        if noise is None:
            level = matched_noise(eigenvalues, law, 0.0 if found is None else as_type(found, edges)[..., None])
        assert level is not None
        if rank is None:
            found = xp.min(xp.where(margins <= level[..., None], place, size), axis=-1)
    return Selection(found, level, level * pick(edges, found))
