"""The random matrix theory behind the estimator, as functions.

Eigenvalues are in units of the noise level, and ``c`` is the aspect ratio p / n. Each function takes
numbers, sequences or arrays of any backend, and returns the same kind of array.
"""

import math
from typing import Any

import numpy as np

from pss._backend.arrays import Array, constant, has_values, is_array, namespace, unboxed, working_float
from pss._linalg.small import column_squares, identity
from pss._theory import bulk, pooling, spikes

__all__ = [
    "debias",
    "detection_threshold",
    "limiting_cosines",
    "marchenko_pastur_density",
    "marchenko_pastur_quantile",
    "optimal_weight",
    "phi",
    "pooling_loss",
    "sample_eigenvalue",
    "shrink",
]


def phi(spike: Array, c: float) -> Array:
    """Limiting cosine between a sample eigenvector and its population eigenvector.

    Parameters
    ----------
    spike : array, shape (...)
        Population eigenvalues.
    c : float
        Aspect ratio p / n.

    Returns
    -------
    array, shape (...)
        In [0, 1); 0 at or under the threshold ``1 + sqrt(c)``.
    """
    return unboxed(spikes.phi(_floats(spike, "spike"), _positive(c, "c")))


def sample_eigenvalue(spike: Array, c: float) -> Array:
    """Limit of the sample eigenvalue that belongs to a population spike.

    Parameters
    ----------
    spike : array, shape (...)
        Population eigenvalues.
    c : float
        Aspect ratio p / n.

    Returns
    -------
    array, shape (...)
        The bulk edge ``(1 + sqrt(c))**2`` for a spike at or under the threshold.
    """
    return unboxed(spikes.sample_eigenvalue(_floats(spike, "spike"), _positive(c, "c")))


def debias(eigenvalue: Array, c: float) -> Array:
    """Population spike that explains a sample eigenvalue: the inverse of `sample_eigenvalue`.

    Parameters
    ----------
    eigenvalue : array, shape (...)
        Sample eigenvalues.
    c : float
        Aspect ratio p / n.

    Returns
    -------
    array, shape (...)
        No inverse exists inside the bulk. There the result is ``min(eigenvalue, 1 + sqrt(c))``, whose
        `phi` is 0.
    """
    return unboxed(spikes.debias(_floats(eigenvalue, "eigenvalue"), _positive(c, "c")))


def shrink(eigenvalue: Array, c: float, loss: str = "frobenius") -> Array:
    """Optimal shrinkage of sample eigenvalues, after Donoho, Gavish and Johnstone (2018).

    Parameters
    ----------
    eigenvalue : array, shape (...)
        Sample eigenvalues.
    c : float
        Aspect ratio p / n.
    loss : str
        ``"frobenius"``, ``"frobenius_precision"``, ``"operator"``, ``"operator_precision"``,
        ``"nuclear"``, ``"stein"``, ``"entropy"``, ``"divergence"``, ``"frechet"``, ``"affinity"``, or
        ``"condition"`` (the condition number, exact for one spike).

    Returns
    -------
    array, shape (...)
        At least 1, and 1 inside the bulk.
    """
    if loss not in spikes.SHRINKERS:
        raise ValueError(f"loss={loss!r} is unknown. Choose one of {', '.join(spikes.SHRINKERS)}.")
    return unboxed(spikes.shrink(_floats(eigenvalue, "eigenvalue"), _positive(c, "c"), loss))


def detection_threshold(n: int, p: int, quantile: float = bulk.TRACY_WIDOM_90) -> float:
    """Level above which a sample eigenvalue counts as a spike.

    Parameters
    ----------
    n, p : int
        Samples (one fewer after centring) and features.
    quantile : float
        A quantile of the Tracy-Widom law; the default is its 0.9 quantile.

    Returns
    -------
    float
    """
    return float(bulk.detection_threshold(_positive(n, "n"), _positive(p, "p"), quantile))


def marchenko_pastur_density(x: Array, c: float) -> Array:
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
    x, c = _floats(x, "x"), _positive(c, "c")
    xp = namespace(x)
    height = xp.sqrt(xp.maximum((spikes.bulk_edge(c) - x) * (x - (1 - c**0.5) ** 2), 0.0))
    return unboxed(height / (2 * math.pi * min(c, 1.0) * xp.where(x > 0, x, 1.0)))


def marchenko_pastur_quantile(probability: Array, c: float) -> Array:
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
    probability, c = _fractions(probability, "probability"), _positive(c, "c")
    ratio = constant(min(c, 1 / c), probability)
    return unboxed(max(c, 1.0) * bulk.marchenko_pastur_quantile(probability, ratio))


def limiting_cosines(
    target_spikes: Array,
    background_spikes: Array,
    c_target: float,
    c_background: float,
    overlap: Array = None,
) -> Array:
    """Limits of the cosines between the two sample spiked subspaces.

    Parameters
    ----------
    target_spikes : array, shape (..., r_X)
    background_spikes : array, shape (..., r_Y)
        Population eigenvalues.
    c_target, c_background : float
        Aspect ratios.
    overlap : array, shape (..., r_X, r_Y), optional
        Inner products Q'U of the population eigenvectors. The default, the identity, pairs them in order.

    Returns
    -------
    array, shape (..., min(r_X, r_Y))
        The singular values of ``Phi_X Q'U Phi_Y``, falling.
    """
    x, y, overlap = _phis(target_spikes, background_spikes, c_target, c_background, overlap, "overlap")
    return namespace(x).linalg.svdvals(x[..., None] * overlap * y[..., None, :])


def pooling_loss(
    alpha: Array,
    target_spikes: Array,
    background_spikes: Array,
    c_target: float,
    c_background: float,
    rotation: Array = None,
    *,
    exact: bool = True,
) -> Array:
    """Limit of half the squared Frobenius error of the pooled shared projection.

    Parameters
    ----------
    alpha : array, shape (...)
        The target's weight, in [0, 1].
    target_spikes, background_spikes : array, shape (..., r_S)
        The shared population eigenvalues.
    c_target, c_background : float
        Aspect ratios.
    rotation : array, shape (..., r_S, r_S), optional
        R in ``U_S = Q_S R``; the identity by default.
    exact : bool
        The paper's L(alpha), or with ``False`` its quadratic approximation.

    Returns
    -------
    array, shape (...)
    """
    x, y, rotation = _phis(target_spikes, background_spikes, c_target, c_background, rotation, "rotation")
    xp, alpha = namespace(x), _fractions(alpha, "alpha", x)
    if not exact:
        target_loss, background_loss, gain = _losses(x, y, rotation)
        return unboxed(alpha * target_loss + (1 - alpha) * background_loss - alpha * (1 - alpha) * gain)
    left, cosines, right = xp.linalg.svd(x[..., None] * rotation * y[..., None, :])
    along_x, along_y = pooling.pooled_pair(cosines, alpha[..., None])
    captured = x[..., None] * left * along_x[..., None, :]
    captured = captured + rotation @ (y[..., None] * right.mT) * along_y[..., None, :]
    return unboxed(x.shape[-1] - xp.sum(column_squares(captured), axis=-1))


def optimal_weight(
    target_spikes: Array,
    background_spikes: Array,
    c_target: float,
    c_background: float,
    rotation: Array = None,
) -> Array:
    """Weight of the target that minimises the approximate `pooling_loss`.

    Parameters
    ----------
    target_spikes, background_spikes : array, shape (..., r_S)
        The shared population eigenvalues.
    c_target, c_background : float
        Aspect ratios.
    rotation : array, shape (..., r_S, r_S), optional
        R in ``U_S = Q_S R``. The default, the identity, gives the rule that `pss.fit` uses.

    Returns
    -------
    array, shape (...)
        In [0, 1].
    """
    x, y, rotation = _phis(target_spikes, background_spikes, c_target, c_background, rotation, "rotation")
    return unboxed(pooling.optimal_weight(*_losses(x, y, rotation)))


def _losses(x: Array, y: Array, rotation: Array) -> tuple[Array, Array, Array]:
    """Return L_X, L_Y and r_S - T: the rotation averages the background's sines over each target spike."""
    rotated = namespace(x).sum(rotation**2 * (1 - y**2)[..., None, :], axis=-1)
    return pooling.paired_losses(1 - x**2, rotated)


def _phis(
    target: Array, background: Array, c_target: float, c_background: float, link: Array, name: str
) -> tuple[Array, Array, Array]:
    target = _floats(target, "target_spikes")
    background = _floats(background, "background_spikes", target)
    if target.ndim == 0 or background.ndim == 0:
        raise ValueError("target_spikes and background_spikes must be sequences. Write one spike as [spike].")
    shape = (target.shape[-1], background.shape[-1])
    if name == "rotation" and shape[0] != shape[1]:
        raise ValueError(f"target_spikes and background_spikes have lengths {shape}. Give the shared ones only.")
    link = identity(max(shape), target)[: shape[0], : shape[1]] if link is None else _floats(link, name, target)
    if tuple(link.shape[-2:]) != shape:
        raise ValueError(f"{name} has shape {tuple(link.shape)}, but the spikes call for {shape}.")
    x = spikes.phi(target, _positive(c_target, "c_target"))
    return x, spikes.phi(background, _positive(c_background, "c_background")), link


def _floats(x: Any, name: str, like: Array = None) -> Array:
    if not is_array(x):
        x = constant(x, np.empty(0) if like is None else like)
    xp = namespace(x)
    x = xp.astype(x, working_float(x), copy=False)
    if has_values(x) and not bool(xp.all(xp.isfinite(x))):
        raise ValueError(f"{name} holds NaN or infinity. Pass finite numbers.")
    return x


def _fractions(x: Any, name: str, like: Array = None) -> Array:
    x = _floats(x, name, like)
    if has_values(x) and bool(namespace(x).any((x < 0) | (x > 1))):
        raise ValueError(f"{name} must lie between 0 and 1.")
    return x


def _positive(value: float, name: str) -> float:
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number; got {value!r}.")
    return float(value)
