"""The bulk eigenvalues of a large matrix, by stochastic Lanczos quadrature."""

from pss._backend.arrays import Array, namespace
from pss._backend.cached import positions
from pss._backend.linalg import linalg, minus_product
from pss._backend.tracing import jit_on_jax
from pss._eigen.banded import block_tridiagonal
from pss._linalg.masks import as_type

NOISE_TOLERANCE = 0.004
"""The largest relative error in the noise level that the quadrature may cause."""

_STEPS = 8
_NODES = 128
_PROBE_ENTRIES = 400_000
_STANDARD_ERRORS = 3.5
_WINDOW = (0.2, 0.8)


def probe_count(side: int) -> int:
    """Return how many random vectors to use: the error falls with the root of their total length."""
    return max(32, _PROBE_ENTRIES // side)


@jit_on_jax
def bulk_eigenvalues(matrix: Array, values: Array, vectors: Array, known: Array, probes: Array) -> tuple[Array, Array]:
    """Estimate the eigenvalues after the first `known`, and tell whether the estimate can be trusted.

    `values` (..., k) and the rows `vectors` (..., k, m) are the known pairs, zero past `known`.
    The estimate has shape (..., m), decreasing; its first `known` entries mean nothing.
    """
    xp = namespace(matrix)
    side = matrix.shape[-1]
    # Without its spikes the matrix is well scaled, and single precision is twice as fast.
    deflated = minus_product(matrix, vectors.mT * values[..., None, :], vectors, xp.float32)
    size = as_type(side - known, matrix)[..., None]
    mean = as_type(xp.sum(xp.linalg.diagonal(deflated), axis=-1, keepdims=True), matrix) / size
    square = xp.sum(as_type(xp.vecdot(deflated, deflated), matrix), axis=-1, keepdims=True) / size
    probes = xp.sign(probes)
    a, b = _recurrence(deflated, as_type(probes - (probes @ vectors.mT) @ vectors, deflated))
    a, b = as_type(a, matrix), as_type(b, matrix)

    nodes, weights, polynomials = _gauss_rule(a, b, mean, square)
    energy, influence = _window_energy(nodes, weights)
    coarse = _window_energy(*_gauss_rule(a[..., :-2], b[..., :-2], mean, square)[:2])[0]
    # The noise level is a mean of `influence` over the spectrum. Degrees 0 to 2 of it are exact.
    unmatched = xp.sum(polynomials[..., 3:, :] * (polynomials[..., 0, :] * influence)[..., None, :], axis=-1)
    deviation = xp.sqrt(2 * xp.sum(unmatched**2, axis=-1) / (probes.shape[0] * size[..., 0]))
    trusted = _STANDARD_ERRORS * deviation + xp.abs(energy - coarse) / 2 < NOISE_TOLERANCE * energy

    levels = (side - as_type(positions(side, matrix), matrix) - 0.5) / size
    return quantiles(nodes, weights, levels), trusted


def _recurrence(matrix: Array, probes: Array) -> tuple[Array, Array]:
    """Return the Jacobi coefficients of the spectral measure, pooled over the probes."""
    xp = namespace(matrix)

    def inner(x: Array, y: Array) -> Array:
        return xp.sum(xp.vecdot(x, y), axis=-1)[..., None, None]

    current = probes / xp.sqrt(inner(probes, probes))
    lagged: Array | float = 0.0
    diagonal, below = [], []
    for _ in range(_STEPS):
        image = current @ matrix - lagged
        diagonal.append(inner(image, current))
        image = image - diagonal[-1] * current
        below.append(xp.maximum(xp.sqrt(inner(image, image)), 1e-6))
        current, lagged = image / below[-1], below[-1] * current
    return xp.concat(diagonal, axis=-1)[..., 0, :], xp.concat(below, axis=-1)[..., 0, :]


def _gauss_rule(a: Array, b: Array, mean: Array, square: Array) -> tuple[Array, Array, Array]:
    """Return a fine rule that has the given Jacobi coefficients and the exact first two moments.

    A Marchenko-Pastur distribution has constant coefficients after the first. Continuing with a constant
    therefore turns a few steps into a smooth density, where a plain Gauss rule would be a staircase.
    """
    xp = namespace(a)

    def continued(known: Array, length: int) -> Array:
        tail = xp.mean(known[..., 1:], axis=-1, keepdims=True)
        tail = xp.broadcast_to(tail, (*known.shape[:-1], length - known.shape[-1]))
        return xp.concat([known, tail], axis=-1)[..., None, None]

    nodes, polynomials = linalg("eigh", block_tridiagonal(continued(a, _NODES), continued(b, _NODES - 1)))
    a0, a1, b0, b1 = a[..., :1], a[..., 1:2], b[..., :1], b[..., 1:2]
    linear = (mean - a0) / b0
    quadratic = ((square - (a0 + a1) * mean + a0 * a1) / b0 - b0) / b1
    tilted = polynomials[..., 0, :] + linear * polynomials[..., 1, :] + quadratic * polynomials[..., 2, :]
    return nodes, xp.maximum(polynomials[..., 0, :] * tilted, 0.0), polynomials


def _window_energy(nodes: Array, weights: Array) -> tuple[Array, Array]:
    """Return the integral of x^2 over the central quantiles, and the influence of each node on half of it."""
    xp = namespace(nodes)
    low, high = _WINDOW
    levels = low + (high - low) * (as_type(positions(_NODES, nodes), nodes) + 0.5) / _NODES
    window = quantiles(nodes, weights, levels)
    influence = xp.minimum(xp.maximum(nodes, window[..., :1]), window[..., -1:]) ** 2 / 2
    return (high - low) * xp.mean(window**2, axis=-1), influence


def quantiles(nodes: Array, weights: Array, levels: Array) -> Array:
    """Interpolate the quantile function linearly through the middle of each node's weight."""
    xp = namespace(nodes)
    middle = (xp.cumulative_sum(weights, axis=-1) - weights / 2)[..., None, :]
    passed = (levels[..., None] - middle[..., :-1]) / xp.maximum(middle[..., 1:] - middle[..., :-1], 1e-12)
    spacings = (nodes[..., 1:] - nodes[..., :-1])[..., None]
    return nodes[..., :1] + (xp.minimum(xp.maximum(passed, 0.0), 1.0) @ spacings)[..., 0]
