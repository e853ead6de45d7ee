"""Products with a matrix N^(1/2) (I + W diag(e) W') N^(1/2), where N is diagonal and W is orthonormal."""

from pss._backend.arrays import Array, namespace


def stretch(rows: Array, basis: Array, excess: Array, power: float) -> Array:
    """Multiply rows, (..., n, p), by (I + W diag(e) W') to the given power."""
    xp = namespace(rows)
    change = excess if power == 1 else xp.expm1(power * xp.log1p(excess))
    return rows + xp.matmul(xp.matmul(rows, basis) * change[..., None, :], basis.mT)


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
