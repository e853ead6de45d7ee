"""A spike that the target alone misses, but that the backgrounds vouch for."""

from pss._adaptive.coordinates import Coordinates, to_features
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.tracing import fused
from pss._estimate.spectrum import Spectrum
from pss._input.sources import Rows
from pss._linalg.masks import as_count, as_type, count, filled, join, pick, positions
from pss._linalg.small import column_squares, orthonormaliser

_BEYOND_CHANCE = 2.0  # in units of p^(-1/2); chance exceeds it about once in 400 times


def promote(spectrum: Spectrum, rows: Rows, frame: Coordinates, others: Array, max_rank: int | None) -> Spectrum:
    """Count the first eigenvector under the threshold as a spike, if it lies in the backgrounds' span.

    A spike near the threshold often stays just under it, yet its eigenvector still points the right way.
    The eigenvalue of a promoted spike is raised to the threshold, the least at which it has a direction.
    """
    width = min(
        spectrum.vectors.shape[-1] + 1, max_rank or spectrum.eigenvalues.shape[-1], spectrum.eigenvalues.shape[-1]
    )
    promoted, axis = _vouched(spectrum._replace(vectors=None), frame.others, width)
    return _with_spike(spectrum, promoted, to_features(rows, frame, others, axis), width)


@fused
def _vouched(spectrum: Spectrum, others: Array, width: int) -> tuple[Array, Array]:
    """Return whether to promote, and the eigenvector in the frame, or zero."""
    xp = namespace(others)
    span = others @ orthonormaliser(others.mT @ others, floor=epsilon(others) ** 0.5)
    axis = as_type(positions(others.shape[-2], others) == spectrum.rank[..., None], others)[..., None]
    reach = xp.sqrt(spectrum.p * column_squares(span.mT @ axis)[..., 0])
    chance = xp.sqrt(as_type(count(column_squares(span) > 0.5), reach))
    room = (spectrum.rank < min(width, spectrum.eigenvalues.shape[-1] - 1)) & (spectrum.status == 0)
    near = pick(spectrum.eigenvalues, spectrum.rank) > spectrum.threshold / 2
    promoted = room & near & (reach > chance + _BEYOND_CHANCE)
    return promoted, axis * as_type(promoted, axis)[..., None, None]


@fused
def _with_spike(spectrum: Spectrum, promoted: Array, vector: Array, width: int) -> Spectrum:
    xp, (features, kept) = namespace(vector), spectrum.vectors.shape[-2:]
    slot = (positions(spectrum.eigenvalues.shape[-1], vector) == spectrum.rank[..., None]) & promoted[..., None]
    vectors = join([spectrum.vectors, filled(0.0, (features, width - kept), vector)])
    return spectrum._replace(
        eigenvalues=xp.where(slot, spectrum.threshold[..., None], spectrum.eigenvalues),
        vectors=vectors + vector * as_type(slot[..., None, :width], vector),
        rank=spectrum.rank + as_count(promoted),
    )
