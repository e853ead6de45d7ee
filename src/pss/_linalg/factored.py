"""Products with a matrix N^(1/2) (I + W diag(e) W') N^(1/2), where N is diagonal and W is orthonormal.

The low-rank part may also be F F' for any factor F. Products with the inverse then follow from Woodbury's identity.
"""

import functools

from pss._backend.arrays import Array, epsilon, item_bytes, namespace
from pss._backend.linalg import inverse_cholesky
from pss._backend.random import fixed_normals
from pss._linalg.columns import diagonal_matrix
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


def inverse_core_root(gram: Array) -> Array:
    """Return the triangular R with R'R = (I + F'F)^-1, given F'F.

    A member of a batch that has failed gets the identity.
    """
    xp, side = namespace(gram), gram.shape[-1]
    sound = xp.isfinite(xp.sum(xp.linalg.diagonal(gram), axis=-1))
    core = xp.where(sound[..., None, None], gram, 0.0)
    # Long columns that are nearly dependent would leave a negative pivot, without room for the rounding of F'F.
    core += diagonal_matrix(1 + 4 * side**0.5 * epsilon(core) * xp.linalg.diagonal(core))
    return inverse_cholesky(core)


def least_squares(rows: Array, factor: Array, core_root: Array) -> tuple[Array, Array]:
    """Return the residuals r and the coefficients u of rows = r + u F' that minimise |r|^2 + |u|^2.

    That minimum is the rows' squared distance under I + F F', and r is the rows times its inverse.
    """
    xp = namespace(rows)
    coefficients = xp.matmul(xp.matmul(xp.matmul(rows, factor), core_root.mT), core_root)
    residuals = rows - xp.matmul(coefficients, factor.mT)
    # The inverse leaves so little of a large spike that the rounding of one pass would swamp it.
    change = xp.matmul(xp.matmul(xp.matmul(residuals, factor) - coefficients, core_root.mT), core_root)
    return residuals - xp.matmul(change, factor.mT), coefficients + change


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
    xp, (mean, noise, *_) = namespace(rows), models[0]
    # A row beyond this reach scores higher than any other, and its square would overflow.
    reach = (1e100 if item_bytes(rows) == 8 else 1e12) * xp.sqrt(xp.astype(noise, rows.dtype))[..., None, :]
    rows = xp.minimum(xp.maximum(rows, mean[..., None, :] - reach), mean[..., None, :] + reach)
    own, *backgrounds = (squared_distance(filled_in(rows, parts, gaps), *parts) for parts in models)
    observed = xp.maximum(xp.sum(xp.astype(~xp.isnan(rows), own.dtype), axis=-1), 1.0) if gaps else rows.shape[-1]
    return anomaly_ratio(own, backgrounds, observed)


def filled_in(rows: Array, model: tuple[Array, Array, Array, Array], gaps: bool) -> Array:
    """Return the rows, with any `gaps` at their conditional means under the model."""
    return conditioned(rows, *model).rows if gaps else rows


def fingerprints(centred: Array, noise: Array) -> Array:
    """Return a few fixed projections, (..., n, 3), by which rows, (..., n, p), can be recognised later."""
    directions = fixed_normals((centred.shape[-1], 3), 0, centred)
    return centred @ (directions * (noise**-0.5)[..., None])


def conformal_p_value(scores: Array, reference: Array, weights: Array, counted: bool = False) -> Array:
    """Return the weighted share, (..., n), of the `reference` scores, (..., m), and one more that reach each score.

    The one more is the row itself, unless it is `counted` among the reference already.
    """
    xp = namespace(scores)
    reached = xp.astype(reference[..., None, :] >= scores[..., None], scores.dtype) @ xp.astype(
        weights[..., None], scores.dtype
    )
    total = xp.sum(weights, axis=-1, keepdims=True)
    share = xp.maximum(reached[..., 0], 1.0) / total if counted else (1 + reached[..., 0]) / (1 + total)
    return xp.where(xp.isnan(scores), scores, xp.minimum(share, 1.0))
