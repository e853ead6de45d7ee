"""Products with a matrix N^(1/2) (I + W diag(e) W') N^(1/2), where N is diagonal and W is orthonormal.

The low-rank part may also be F F' for any factor F. Products with the inverse then follow from Woodbury's identity.
"""

from typing import NamedTuple, Protocol

from pss._backend.arrays import AnyArray, Array, copy_of, epsilon, known_to_hold, namespace
from pss._backend.cholesky import cholesky_solve, inverse_cholesky
from pss._backend.linalg import outer_gram, plus_diagonal
from pss._linalg.masks import gather
from pss._linalg.scaled_rows import ScaledRows


class Factor(Protocol):
    """A matrix F, (..., p, k), that is known by its products."""

    def products_with(self, rows: Array) -> Array:
        """Return ``rows @ F``."""

    def combinations(self, weights: Array) -> Array:
        """Return ``weights @ F'``."""


class DenseFactor(NamedTuple):
    """A `Factor` that is stored as one array."""

    columns: Array

    def products_with(self, rows: Array) -> Array:
        return namespace(rows).matmul(rows, self.columns)

    def combinations(self, weights: Array) -> Array:
        return namespace(weights).matmul(weights, self.columns.mT)


class FactorProducts(NamedTuple):
    """The products of a factor's K rows with each other, and with m other rows."""

    gram: Array  # (..., K, K)
    cross: Array  # (..., m, K)

    @classmethod
    def of(cls, factor: ScaledRows, rows: Array) -> "FactorProducts":
        return cls(factor.gram(), factor.products_with(rows))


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


def inverse_core_root(gram: Array) -> Array:
    """Return the triangular R with R'R = (I + F'F)^-1, given a new F'F, which may be overwritten."""
    return inverse_cholesky(_core(gram))


def times_inverse(rows: Array, factor: ScaledRows) -> tuple[Array, Array, Array]:
    """Return R M^-1, R M^-1 R' and log det M, (...), for the rows R, (..., n, p), and M = I + F'F.

    The second result is computed as a sum of squares, as in `least_squares`. Multiplying the first by R' would cancel
    if F is large, and the rounding error would look like an extra direction in the rows.
    """
    coefficients, logdet = cholesky_solve(_core(factor.gram()), factor.products_with(rows).mT)
    residuals = factor.combinations(-coefficients.mT)
    residuals += rows
    return residuals, outer_gram(residuals) + outer_gram(coefficients.mT), logdet


def times_inverse_at(
    rows: Array, factor: ScaledRows, products: FactorProducts, columns: Array
) -> tuple[Array, Array, Array]:
    """Return what `times_inverse` does, but only some `columns`, (..., m), of R M^-1. That saves a large product.

    The second result is then a difference, whose rounding error is that of R R'.
    """
    coefficients, logdet = cholesky_solve(_core(copy_of(products.gram)), products.cross.mT)
    residuals = gather(rows, columns[..., None, :]) - factor.at_columns(columns).combinations(coefficients.mT)
    return residuals, outer_gram(rows) - products.cross @ coefficients, logdet


def _core(gram: Array) -> Array:
    """Return I + F'F, given a new F'F. A member of a batch that has failed gets the identity."""
    xp = namespace(gram)
    is_finite = xp.isfinite(xp.sum(xp.linalg.diagonal(gram), axis=-1))
    if not known_to_hold(is_finite):
        gram = xp.where(is_finite[..., None, None], gram, 0.0)
    return raise_diagonal(gram, 1.0)


def raise_diagonal(gram: Array, amount: float) -> Array:
    """Add to the diagonal of a new Gram matrix an `amount`, and its own rounding error.

    Without the latter, long and nearly dependent columns would give a Cholesky factorisation a negative pivot.
    """
    rounding = 4 * gram.shape[-1] ** 0.5 * epsilon(gram) * namespace(gram).linalg.diagonal(gram)
    return plus_diagonal(gram, amount + rounding)


def least_squares(rows: Array, factor: Factor, core_root: Array, passes: int) -> tuple[Array, Array]:
    """Return the residuals r and the coefficients u of rows = r + u F' that minimise |r|^2 + |u|^2.

    That minimum is the rows' squared distance under I + F F', and r is the rows times its inverse. With a large spike
    the first solution loses digits, so later `passes` improve it by iterative refinement.
    """
    xp = namespace(rows)
    residuals = rows
    coefficients: AnyArray = 0.0
    for _ in range(passes):
        change = xp.matmul(xp.matmul(factor.products_with(residuals) - coefficients, core_root.mT), core_root)
        residuals, coefficients = residuals - factor.combinations(change), change + coefficients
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
