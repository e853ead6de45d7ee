"""The sample eigenvalue and eigenvector of a population spike, at a noise level of 1 and with `c` = p / n."""

from collections.abc import Callable
from typing import Literal

from pss._backend.arrays import AnyArray, Array, namespace

Ratio = AnyArray  # c = p / n: a number, or an array with one for each member of a batch


def _excess(spike: Array, c: Ratio) -> Array:
    """Return spike - 1, raised to the detection threshold."""
    return namespace(spike).maximum(spike - 1, c**0.5)


def squared_sine(spike: Array, c: Ratio) -> Array:
    """Return 1 - phi_c(l)^2 (Proposition 1), in a form that does not cancel when the spike is huge."""
    xp = namespace(spike)
    excess = _excess(spike, c)
    loss = (c / excess) * ((1 + excess) / (excess + c))
    return xp.where(spike <= 1 + c**0.5, 1.0, xp.minimum(loss, 1.0))


def phi(spike: Array, c: Ratio) -> Array:
    """Return phi_c(l), the limiting cosine between a sample eigenvector and the true one (Proposition 1)."""
    return namespace(spike).sqrt(1 - squared_sine(spike, c))


def bulk_edge(c: Ratio) -> Ratio:
    """Return the limit of the largest noise eigenvalue."""
    return (1 + c**0.5) ** 2


def sample_eigenvalue(spike: Array, c: Ratio) -> Array:
    """Return the limit of a spike's sample eigenvalue, l + c l / (l - 1) (Proposition 1)."""
    excess = _excess(spike, c)
    return (1 + excess) * (1 + c / excess)


def sample_deviation(spike: Array, c: Ratio, n: Array, floor: float = 0.0) -> Array:
    """Return the standard deviation of a spike's sample eigenvalue (the appendix on the cutoff's margin).

    `floor` bounds it near the threshold.
    """
    xp = namespace(spike)
    return spike * xp.sqrt(2 * xp.maximum(1 - c / _excess(spike, c) ** 2, floor) / n)


def debias(eigenvalue: Array, c: Ratio) -> Array:
    """Invert `sample_eigenvalue` (Section 3.2). Inside the bulk, return the eigenvalue capped at the threshold."""
    xp = namespace(eigenvalue)
    above = xp.maximum(eigenvalue - bulk_edge(c), 0.0)
    spike = 1 + c**0.5 + (above + xp.sqrt(above) * xp.sqrt(above + 4 * c**0.5)) / 2
    return xp.minimum(spike, eigenvalue)


def phi_deviation(spike: Array, c: Ratio, n: Array) -> Array:
    """Return the standard deviation of phi at a debiased spike, by the delta method."""
    xp = namespace(spike)
    floor = 0.05
    excess = _excess(spike, c)
    slope = xp.maximum(1 - c / excess**2, floor)
    # d(phi^2)/d(spike), written with ratios so that huge spikes do not overflow in float32.
    rate = c / (excess + c) ** 2 * (1 + (2 + c / excess) / excess)
    cosine = xp.sqrt(slope / (1 + c / excess))
    return rate / (2 * cosine) * sample_deviation(spike, c, n, floor) / slope


Loss = Literal[
    "frobenius", "entropy", "operator", "operator_precision", "stein", "frobenius_precision", "divergence", "frechet",
    "affinity", "nuclear", "condition",
]  # fmt: skip

# Each rule takes the spike l, the squared cosine k and the squared sine s.
SHRINKERS: dict[Loss, Callable[[Array, Array, Array], Array]] = {
    "frobenius": lambda spike, k, s: spike * k + s,
    "entropy": lambda spike, k, s: spike * k + s,
    "operator": lambda spike, k, s: spike,
    "operator_precision": lambda spike, k, s: spike,
    "stein": lambda spike, k, s: spike / (k + spike * s),
    "frobenius_precision": lambda spike, k, s: spike / (k + spike * s),
    "divergence": lambda spike, k, s: (spike * (spike * k + s) / (k + spike * s)) ** 0.5,
    "frechet": lambda spike, k, s: (spike**0.5 * k + s) ** 2,
    "affinity": lambda spike, k, s: ((1 + k) * spike + s) / (1 + k + spike * s),
    "nuclear": lambda spike, k, s: 1 + (spike - 1) * (1 - 2 * s),
    "condition": lambda spike, k, s: (spike * k + s) / (k + spike * s),
}


def shrink(eigenvalue: Array, c: Ratio, loss: Loss) -> Array:
    """Return the Donoho-Gavish-Johnstone estimate of a sample eigenvalue."""
    xp = namespace(eigenvalue)
    spike = debias(xp.maximum(eigenvalue, bulk_edge(c)), c)
    lost = squared_sine(spike, c)
    return xp.where(eigenvalue <= bulk_edge(c), 1.0, xp.maximum(SHRINKERS[loss](spike, 1 - lost, lost), 1.0))
