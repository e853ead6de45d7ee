"""Products with wide matrices that are never formed: combinations of some rows, with scaled rows and columns."""

import math
from typing import NamedTuple, Self

from pss._backend.arrays import Array, namespace
from pss._backend.linalg import outer_gram, times_in_place
from pss._linalg.columns import column_spans
from pss._linalg.masks import gather, sum_of


class RowCombinations(NamedTuple):
    """The matrix ``coefficients @ rows``, (..., K, p), such as the eigenvectors of wide data in terms of their rows."""

    rows: Array  # (..., n, p)
    coefficients: Array | None = None  # (..., K, n); None for the identity

    def dense(self) -> Array:
        """Form the matrix."""
        return self.rows if self.coefficients is None else self.coefficients @ self.rows

    def at_columns(self, indices: Array) -> Self:
        """Return the columns at `indices`, (..., m)."""
        return self._replace(rows=gather(self.rows, indices[..., None, :]))

    def gram(self, column_scale: Array) -> Array:
        """Return the products of its rows, (..., K, K), after scaling one block of the columns at a time."""
        spans = column_spans(self.rows, column_scale)
        products = sum_of(outer_gram(self.rows[..., span] * column_scale[..., None, span]) for span in spans)
        return products if self.coefficients is None else self.coefficients @ products @ self.coefficients.mT

    def products_with(self, others: Array) -> Array:
        """Return the products, (..., m, K), of other rows, (..., m, p), with its rows."""
        products = _stacked_product(others, self.rows.mT)
        return products if self.coefficients is None else _stacked_product(products, self.coefficients.mT)

    def combinations(self, weights: Array) -> Array:
        """Return the combinations of its rows, (..., m, p), that have these weights, (..., m, K)."""
        weights = weights if self.coefficients is None else _stacked_product(weights, self.coefficients)
        return _stacked_product(weights, self.rows)


class ScaledRows(NamedTuple):
    """The matrix diag(row_scale) unscaled diag(column_scale). The members of a batch may share the unscaled one."""

    unscaled: RowCombinations  # (..., K, p)
    row_scale: Array  # (..., K)
    column_scale: Array  # (..., p)

    def at_columns(self, indices: Array) -> "ScaledRows":
        """Return the columns at `indices`, (..., m)."""
        return ScaledRows(self.unscaled.at_columns(indices), self.row_scale, gather(self.column_scale, indices))

    def gram(self) -> Array:
        """Return the products of its rows with each other, (..., K, K)."""
        products = times_in_place(self.unscaled.gram(self.column_scale), self.row_scale[..., None])
        return times_in_place(products, self.row_scale[..., None, :])

    def products_with(self, others: Array) -> Array:
        """Return the products, (..., m, K), of other rows, (..., m, p), with its rows."""
        return self.unscaled.products_with(others * self.column_scale[..., None, :]) * self.row_scale[..., None, :]

    def combinations(self, weights: Array) -> Array:
        """Return the combinations of its rows, (..., m, p), that have these weights, (..., m, K)."""
        combined = self.unscaled.combinations(weights * self.row_scale[..., None, :])
        return times_in_place(combined, self.column_scale[..., None, :])

    def column_squares(self) -> Array:
        """Return the squared length of each column, (..., p)."""
        sums = _stacked_product(self.row_scale[..., None, :] ** 2, self.unscaled.dense() ** 2)
        return sums[..., 0, :] * self.column_scale**2


def _stacked_product(left: Array, right: Array) -> Array:
    """Return ``left @ right``. If a whole batch shares `right`, that is one large product and not many small ones."""
    xp = namespace(left)
    if right.ndim > 2 or left.ndim == 2:
        return xp.matmul(left, right)
    product = xp.matmul(xp.reshape(left, (math.prod(left.shape[:-1]), left.shape[-1])), right)
    return xp.reshape(product, (*left.shape[:-1], right.shape[-1]))
