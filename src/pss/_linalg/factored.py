"""Products with a matrix N^(1/2) (I + W diag(e) W') N^(1/2), where N is diagonal and W is orthonormal."""

import functools

from pss._backend.arrays import Array, namespace
from pss._linalg.conditional import conditioned


def stretch(rows: Array, basis: Array, excess: Array, power: float) -> Array:
    """Multiply rows, (..., n, p), by (I + W diag(e) W') to the given power."""
    xp = namespace(rows)
    change = excess if power == 1 else xp.expm1(power * xp.log1p(excess))
    along = xp.matmul(rows, basis)
    if power != -1:
        return rows + xp.matmul(along * change[..., None, :], basis.mT)
    # The inverse leaves so little of a large spike that the rounding of one projection would swamp it.
    rest = rows - xp.matmul(along, basis.mT)
    along = along / (1 + excess[..., None, :]) + xp.matmul(rest, basis) * change[..., None, :]
    return rest + xp.matmul(along, basis.mT)


def whiten_rows(rows: Array, mean: Array, noise: Array, basis: Array, excess: Array) -> Array:
    """Map rows with this mean and covariance to rows with mean 0 and covariance I."""
    return stretch((rows - mean[..., None, :]) * (noise**-0.5)[..., None, :], basis, excess, -0.5)


def squared_distance(rows: Array, mean: Array, noise: Array, basis: Array, excess: Array) -> Array:
    """Return squared Mahalanobis distances, (..., n), as sums of squares, which cannot cancel."""
    white = whiten_rows(rows, mean, noise, basis, excess)
    return namespace(white).sum(white * white, axis=-1)


def scores(rows: Array, mean: Array, basis: Array) -> Array:
    """Return the centred rows' coordinates, (..., n, k), along the columns of `basis`."""
    return namespace(rows).matmul(rows - mean[..., None, :], basis)


def anomaly_ratio(own: Array, backgrounds: list[Array], p: Array) -> Array:
    """Return the squared distance from the target over the fourth root of that from the nearest background.

    Each is first divided by p, the number of features. A larger power would hide anomalies that resemble neither.
    """
    if not backgrounds:
        return own / p
    return own / p / ((1 + functools.reduce(namespace(own).minimum, backgrounds)) / p) ** 0.25


def anomaly_scores(rows: Array, models: list[tuple[Array, Array, Array, Array]], gaps: bool = False) -> Array:
    """Score rows, (..., n, p), under the target's model and then each background's."""
    own, *backgrounds = (squared_distance(filled_in(rows, parts, gaps), *parts) for parts in models)
    xp = namespace(rows)
    observed = xp.maximum(xp.sum(xp.astype(~xp.isnan(rows), own.dtype), axis=-1), 1.0) if gaps else rows.shape[-1]
    return anomaly_ratio(own, backgrounds, observed)


def filled_in(rows: Array, model: tuple[Array, Array, Array, Array], gaps: bool) -> Array:
    """Return the rows, with any `gaps` at their conditional means under the model."""
    return conditioned(rows, *model).rows if gaps else rows


def conformal_p_value(scores: Array, reference: Array, weights: Array) -> Array:
    """Return the weighted share, (..., n), of the `reference` scores, (..., m), and one more that reach each score."""
    xp = namespace(scores)
    reached = xp.astype(reference[..., None, :] >= scores[..., None], scores.dtype) @ xp.astype(
        weights[..., None], scores.dtype
    )
    share = (1 + reached[..., 0]) / (1 + xp.sum(weights, axis=-1, keepdims=True))
    return xp.where(xp.isnan(scores), scores, xp.minimum(share, 1.0))
