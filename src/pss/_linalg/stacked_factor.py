"""The factor of the whole-spectrum estimate, in the parts from which it is made."""

from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._backend.linalg import minus_product, outer_gram, stack_scaled_rows
from pss._linalg.columns import column_squares
from pss._linalg.factored import FactorProducts, raise_diagonal
from pss._linalg.masks import join
from pss._linalg.scaled_rows import ScaledRows

_FAR_WIDER = 4  # with fewer features for each row, assembling F'F from its blocks costs more than forming F


class StackedFactor(NamedTuple):
    """The matrix F, (..., p, K + r), whose transpose is T times the `background` rows above the `target` rows.

    T is I + A diag(s) A', for a few `directions` A and their `stretches` s. The members of a batch share the
    background's unscaled rows, which are most of the matrix.
    """

    background: ScaledRows  # (..., K, p)
    target: Array  # (..., r, p)
    directions: Array | None = None  # (..., K + r, h); None if T is the identity
    stretches: Array | None = None  # (..., h)
    known: FactorProducts | None = None  # of the background's rows, with themselves and with the target's

    def dense(self) -> Array:
        """Form F."""
        unscaled, row_scale, column_scale = self.background
        rows = stack_scaled_rows(unscaled.dense(), row_scale, column_scale, self.target)
        if self.directions is None or self.stretches is None:
            return rows.mT
        return minus_product(rows, -self.directions * self.stretches[..., None, :], self.directions.mT @ rows).mT

    def products_with(self, rows: Array) -> Array:
        """Return ``rows @ F``, for rows (..., m, p)."""
        of_target = namespace(rows).matmul(rows, self.target.mT)
        return self._stretch(join([self.background.products_with(rows), of_target]))

    def combinations(self, weights: Array) -> Array:
        """Return ``weights @ F'``, for weights (..., m, K + r)."""
        weights, split = self._stretch(weights), self.background.row_scale.shape[-1]
        of_target = namespace(weights).matmul(weights[..., split:], self.target)
        return self.background.combinations(weights[..., :split]) + of_target

    def gram(self) -> Array:
        """Return F'F."""
        count = self.background.row_scale.shape[-1] + self.target.shape[-2]
        if self.known is None and self.target.shape[-1] < _FAR_WIDER * count:
            return outer_gram(self.dense().mT)
        top, cross = self.known or FactorProducts.of(self.background, self.target)
        gram = join([join([top, cross.mT]), join([cross, outer_gram(self.target)])], axis=-2)
        if self.directions is None or self.stretches is None:
            return gram
        # T may shrink a direction, but not the rounding error in it, so that error is covered first.
        gram = raise_diagonal(gram, 0.0)
        stretched = self.directions * self.stretches[..., None, :]
        image = gram @ self.directions
        image = image + stretched @ (self.directions.mT @ image) / 2
        return minus_product(gram, -join([stretched, image]), join([image, stretched]).mT)

    def row_squares(self) -> Array:
        """Return the squared length of each row of F, (..., p)."""
        squares = self.background.column_squares() + column_squares(self.target)
        if self.directions is None or self.stretches is None:
            return squares
        along = self._replace(directions=None).combinations(self.directions.mT)
        stretched = along * self.stretches[..., None]
        change = stretched * (2 * along + outer_gram(self.directions.mT) @ stretched)
        return squares + namespace(change).sum(change, axis=-2)

    def _stretch(self, weights: Array) -> Array:
        """Return ``weights @ T``."""
        if self.directions is None or self.stretches is None:
            return weights
        xp = namespace(weights)
        along = xp.matmul(weights, self.directions) * self.stretches[..., None, :]
        return weights + xp.matmul(along, self.directions.mT)


def dense_factor(factor: Array | StackedFactor) -> Array:
    """Return a factor as one array, (..., p, k)."""
    return factor.dense() if isinstance(factor, StackedFactor) else factor
