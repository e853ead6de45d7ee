"""Products with a matrix N^(1/2) (I + W diag(e) W') N^(1/2), where N is diagonal and W is orthonormal.

The low-rank part may also be F F' for any factor F. Products with the inverse then follow from Woodbury's identity.
"""

from pss._backend.arrays import AnyArray, Array, epsilon, is_cheap_to_read, namespace
from pss._backend.cholesky import cholesky_solve, inverse_cholesky
from pss._backend.linalg import outer_gram, plus_diagonal
from pss._linalg.scaled_rows import ScaledRows


def times_matrix_power(rows: Array, basis: Array, excess: Array, power: float) -> Array:
    """Multiply rows, (..., n, p), by (I + W diag(e) W') to the given power."""
    xp = namespace(rows)
    change = excess if power == 1 else xp.expm1(power * xp.log1p(excess))
    along = xp.matmul(rows, basis)
    if power != -1:
        return rows + xp.matmul(along * change[..., None, :], basis.mT)
    # The inverse shrinks a large spike so much that the rounding error of a single projection would exceed the result.
    rest = rows - xp.matmul(along, basis.mT)
    along = along / (1 + excess[..., None, :]) + xp.matmul(rest, basis) * change[..., None, :]
    return rest + xp.matmul(along, basis.mT)


def inverse_core_root(factor: Array) -> Array:
    """Return the triangular R with R'R = (I + F'F)^-1, for F of shape (..., p, k)."""
    return inverse_cholesky(_core(outer_gram(factor.mT)))


def times_inverse(rows: Array, factor: ScaledRows) -> tuple[Array, Array, Array]:
    """Return R M^-1, R M^-1 R' and log det M, (...), for the rows R, (..., n, p), and M = I + F'F.

    The second result is computed as a sum of squares, as in `least_squares`. Multiplying the first by R' would cancel
    if F is large, and the rounding error would look like an extra direction in the rows.
    """
    coefficients, logdet = cholesky_solve(_core(factor.gram()), factor.products_with(rows).mT)
    residuals = factor.combinations(-coefficients.mT)
    residuals += rows
    return residuals, outer_gram(residuals) + outer_gram(coefficients.mT), logdet


def _core(gram: Array) -> Array:
    """Return I + F'F, given a new F'F. A member of a batch that has failed gets the identity."""
    xp = namespace(gram)
    is_finite = xp.isfinite(xp.sum(xp.linalg.diagonal(gram), axis=-1))
    if not (is_cheap_to_read(is_finite) and bool(xp.all(is_finite))):
        gram = xp.where(is_finite[..., None, None], gram, 0.0)
    # The diagonal is raised by the rounding error of F'F, or long and nearly dependent columns would give a negative
    # pivot.
    return plus_diagonal(gram, 1 + 4 * gram.shape[-1] ** 0.5 * epsilon(gram) * xp.linalg.diagonal(gram))


def least_squares(rows: Array, factor: Array, core_root: Array, passes: int) -> tuple[Array, Array]:
    """Return the residuals r and the coefficients u of rows = r + u F' that minimise |r|^2 + |u|^2.

    That minimum is the rows' squared distance under I + F F', and r is the rows times its inverse. With a large spike
    the first solution loses digits, so later `passes` improve it by iterative refinement.
    """
    xp = namespace(rows)
    residuals = rows
    coefficients: AnyArray = 0.0
    for _ in range(passes):
        change = xp.matmul(xp.matmul(xp.matmul(residuals, factor) - coefficients, core_root.mT), core_root)
        residuals, coefficients = residuals - xp.matmul(change, factor.mT), change + coefficients
    return residuals, coefficients


def whiten_rows(rows: Array, mean: Array, noise: Array, basis: Array, excess: Array) -> Array:
    """Map rows with this mean and covariance to rows with mean 0 and covariance I."""
    return times_matrix_power((rows - mean[..., None, :]) * (noise**-0.5)[..., None, :], basis, excess, -0.5)


def squared_distance(rows: Array, mean: Array, noise: Array, basis: Array, excess: Array) -> Array:
    """Return squared Mahalanobis distances, (..., n), as sums of squares, which cannot cancel."""
    white = whiten_rows(rows, mean, noise, basis, excess)
    return namespace(white).sum(white * white, axis=-1)


def scores(rows: Array, mean: Array, basis: Array) -> Array:
    """Return the centred rows' coordinates, (..., n, k), along the columns of `basis`."""
    return namespace(rows).matmul(rows - mean[..., None, :], basis)


def factor_of(basis: Array, excess: Array) -> Array:
    """Return F, (..., p, k), with F F' = W diag(e) W'."""
    return basis * namespace(excess).sqrt(excess)[..., None, :]
