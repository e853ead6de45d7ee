"""Measure the noise by matching the middle of a spectrum to a model's (Ke, Ma and Lin, 2023)."""

from pss._backend.arrays import Array, namespace
from pss._backend.constants import positions
from pss._linalg.masks import as_count, as_type, gather
from pss._steps.noise_law import NoiseLaw
from pss._theory.bulk import central_quantiles


def matched_scale(eigenvalues: Array, quantiles: Array) -> Array:
    """Return the least-squares factor from a model's quantiles to the eigenvalues."""
    xp = namespace(eigenvalues)
    return xp.sum(quantiles * eigenvalues, axis=-1) / xp.sum(quantiles * quantiles, axis=-1)


def matched_noise(eigenvalues: Array, law: NoiseLaw, removed: Array | float) -> Array:
    """Set the first `removed`, (..., 1), aside, and match the middle three fifths of the rest to the noise left."""
    xp, n = namespace(eigenvalues), law.n[..., None]
    rows, columns = xp.maximum(n - removed, 1.0), xp.maximum(law.p[..., None] - removed, 1.0)
    short, long = xp.minimum(rows, columns), xp.maximum(rows, columns)
    start, stop = xp.maximum(xp.floor(short / 5), 1.0), xp.maximum(xp.floor(4 * short / 5), 1.0)
    number = start + as_type(positions(3 * eigenvalues.shape[-1] // 5 + 2, eigenvalues), eigenvalues)
    quantiles = central_quantiles(xp.maximum(1 - number / short, 0.2), short / long)
    quantiles = xp.where(number <= stop, quantiles * (long / n), 0.0)
    return matched_scale(gather(eigenvalues, as_count(number + (removed - 1))), quantiles)
