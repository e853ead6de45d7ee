"""Measure the noise by matching the middle of a spectrum to a model's (Ke, Ma and Lin, 2023)."""

from pss._backend.arrays import Array, namespace
from pss._backend.constants import positions
from pss._backend.pointwise import pointwise
from pss._linalg.masks import as_count, as_type, gather
from pss._steps.noise_law import NoiseLaw
from pss._theory.bulk import central_quantiles


def matched_scale(eigenvalues: Array, quantiles: Array) -> Array:
    """Return the least-squares factor from a model's quantiles to the eigenvalues."""
    xp = namespace(eigenvalues)
    return xp.sum(quantiles * eigenvalues, axis=-1) / xp.sum(quantiles * quantiles, axis=-1)


def matched_noise(eigenvalues: Array, law: NoiseLaw, removed: Array | float) -> Array:
    """Set the first `removed`, (..., 1), aside, and match the middle three fifths of the rest to the noise left."""
    steps = positions(3 * eigenvalues.shape[-1] // 5 + 2, eigenvalues)
    index, probability, ratio, scale = _window(steps, law.n[..., None], law.p[..., None], removed)
    return matched_scale(gather(eigenvalues, index), central_quantiles(probability, ratio[..., :1]) * scale)


@pointwise
def _window(steps: Array, n: Array, p: Array, removed: Array | float) -> tuple[Array, ...]:
    """Return each eigenvalue's position and probability, the law's ratio, and its scale, which is 0 past the window."""
    xp = namespace(n)
    rows, columns = xp.maximum(n - removed, 1.0), xp.maximum(p - removed, 1.0)
    short, long = xp.minimum(rows, columns), xp.maximum(rows, columns)
    number = xp.maximum(xp.floor(short / 5), 1.0) + as_type(steps, n)
    scale = xp.where(number <= xp.maximum(xp.floor(4 * short / 5), 1.0), long / n, 0.0)
    return as_count(number + (removed - 1)), xp.maximum(1 - number / short, 0.2), short / long, scale
