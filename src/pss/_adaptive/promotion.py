"""A spike that the target alone misses, but that the backgrounds vouch for."""

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.constants import positions
from pss._backend.tracing import fused
from pss._linalg.masks import as_count, as_type, count, first, keep_columns, pick
from pss._linalg.small import column_squares, orthonormaliser
from pss._steps.spectrum import Spectrum

_BEYOND_CHANCE = 2.0  # in units of p^(-1/2); chance exceeds it about once in 400 times


@fused
def promote(spectrum: Spectrum, eigenvectors: Array, others: Array, max_rank: int | None) -> Spectrum:
    """Count the first eigenvector under the threshold as a spike, if it lies in the span of `others`.

    A spike near the threshold often stays just under it, yet its eigenvector still points the right way.
    The eigenvalue of a promoted spike is raised to the threshold, the least at which it has a direction.
    """
    xp, size, kept = namespace(others), spectrum.eigenvalues.shape[-1], spectrum.vectors.shape[-1]
    width = min(kept + 1, max_rank or size, size)
    if width > eigenvectors.shape[-1]:
        return spectrum
    span = others @ orthonormaliser(others.mT @ others, floor=epsilon(others) ** 0.5)
    reach = xp.sqrt(spectrum.p * pick(column_squares(span.mT @ eigenvectors[..., :width]), spectrum.rank))
    chance = xp.sqrt(as_type(count(column_squares(span) > 0.5), reach))
    room = (spectrum.rank < min(width, size - 1)) & (spectrum.status == 0)
    near = pick(spectrum.eigenvalues, spectrum.rank) > spectrum.threshold / 2
    promoted = room & near & (reach > chance + _BEYOND_CHANCE)
    slot = (positions(size, reach) == spectrum.rank[..., None]) & promoted[..., None]
    rank = spectrum.rank + as_count(promoted)
    return spectrum._replace(
        eigenvalues=xp.where(slot, spectrum.threshold[..., None], spectrum.eigenvalues),
        vectors=keep_columns(eigenvectors[..., :width], first(rank, width)),
        rank=rank,
    )
