"""Products with a wide matrix whose rows and columns are scaled, computed without a scaled copy of it."""

import math
from typing import NamedTuple

from pss._backend.arrays import Array, common_shape, namespace
from pss._backend.linalg import outer_gram, times_in_place
from pss._backend.memory import block_entries
from pss._linalg.masks import sum_of


class ScaledRows(NamedTuple):
    """The matrix diag(row_scale) rows diag(column_scale). The members of a batch may share the `rows`."""

    rows: Array  # (..., K, p)
    row_scale: Array  # (..., K)
    column_scale: Array  # (..., p)

    def gram(self) -> Array:
        """Return the products of the rows with each other, (..., K, K), from one block of columns at a time."""
        (count, p), scale = self.rows.shape[-2:], self.column_scale[..., None, :]
        members = math.prod(common_shape(self.rows.shape[:-2], scale.shape[:-2]))
        step = math.ceil(p / max(1, p // max(2 * count, block_entries(scale) // (members * count))))
        spans = (slice(start, min(start + step, p)) for start in range(0, p, step))
        products = sum_of(outer_gram(self.rows[..., span] * scale[..., span]) for span in spans)
        return products * (self.row_scale[..., None] * self.row_scale[..., None, :])

    def products_with(self, others: Array) -> Array:
        """Return the products, (..., n, K), of other rows, (..., n, p), with these."""
        return stacked_product(others * self.column_scale[..., None, :], self.rows.mT) * self.row_scale[..., None, :]

    def combinations(self, coefficients: Array) -> Array:
        """Return the combinations of the rows, (..., n, p), that have these coefficients, (..., n, K)."""
        combined = stacked_product(coefficients * self.row_scale[..., None, :], self.rows)
        return times_in_place(combined, self.column_scale[..., None, :])


def stacked_product(left: Array, right: Array) -> Array:
    """Return ``left @ right``. If a whole batch shares `right`, that is one large product and not many small ones."""
    if right.ndim > 2 or left.ndim == 2:
        return left @ right
    xp = namespace(left)
    return xp.reshape(xp.reshape(left, (-1, left.shape[-1])) @ right, (*left.shape[:-1], right.shape[-1]))
