"""The eigenvalues of pure noise."""

import math

from pss._backend.arrays import AnyArray, as_scalar, constant, namespace
from pss._theory import bulk, spikes
from pss.rmt._arguments import floats, fractions, on_their_device, positive


def detection_threshold(n: int, p: int, quantile: float = bulk.TRACY_WIDOM_90) -> float:
    """Level above which a sample eigenvalue counts as a spike.

    Parameters
    ----------
    n, p : int
        Samples (one fewer after centring) and features.
    quantile : float
        A quantile of the Tracy-Widom distribution; the default is its 0.9 quantile.

    Returns
    -------
    float
    """
    return float(bulk.detection_threshold(positive(n, "n"), positive(p, "p"), quantile))


@on_their_device
def marchenko_pastur_density(x: AnyArray, c: float) -> AnyArray:
    """Density of the non-zero sample eigenvalues of pure noise.

    Parameters
    ----------
    x : array, shape (...)
        Where to evaluate it.
    c : float
        Aspect ratio p / n.

    Returns
    -------
    array, shape (...)
        It integrates to 1 for every `c`.
    """
    x, c = floats(x, "x"), positive(c, "c")
    xp = namespace(x)
    height = xp.sqrt(xp.maximum((spikes.bulk_edge(c) - x) * (x - (1 - c**0.5) ** 2), 0.0))
    return as_scalar(height / (2 * math.pi * min(c, 1.0) * xp.where(x > 0, x, 1.0)))


@on_their_device
def marchenko_pastur_quantile(probability: AnyArray, c: float) -> AnyArray:
    """Quantiles of the non-zero sample eigenvalues of pure noise.

    Parameters
    ----------
    probability : array, shape (...)
        In [0, 1].
    c : float
        Aspect ratio p / n.

    Returns
    -------
    array, shape (...)
    """
    probability, c = fractions(probability, "probability"), positive(c, "c")
    ratio = constant(min(c, 1 / c), probability)
    return as_scalar(max(c, 1.0) * bulk.marchenko_pastur_quantile(probability, ratio))
