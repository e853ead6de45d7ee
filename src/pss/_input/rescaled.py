"""A view of a data set in which each row is divided by a scale of its own, with no copy of the rows."""

from dataclasses import dataclass, replace
from typing import Self

from pss._backend.arrays import Array, common_shape, namespace
from pss._backend.tracing import pytree
from pss._input.rows import Rows
from pss._linalg.columns import unit_columns


@pytree
@dataclass(frozen=True, eq=False)
class RescaledRows:
    """The matrix (I - u u') D X, for centred rows X and a diagonal D.

    Rescaled rows have another weighted mean, which the projection removes. Both factors are n x n and are applied to
    thin matrices, so their cost does not depend on p. The weights and the `mean` that a fit reports remain those of X.
    """

    rows: Rows
    factors: Array  # the diagonal of D, (..., n, 1)
    mean_direction: Array  # u, (..., n, 1): a unit vector, or zero if the data are not to be centred
    heavy_tailed: Array | None = None  # (...): false for the members of a batch whose factors are all 1
    trace_ratio: Array | None = None  # (..., 1): the trace over that of X, if they differ

    @classmethod
    def of(cls, rows: Rows, factors: Array, center: bool) -> Self:
        """Multiply centred rows by `factors`, (..., n)."""
        factors = factors[..., None]
        roots = factors if rows.row_scale is None else factors * rows.row_scale
        return cls(rows, factors, unit_columns(roots) * float(center))

    @property
    def name(self) -> str:
        return self.rows.name

    @property
    def n(self) -> int:
        return self.rows.n

    @property
    def p(self) -> int:
        return self.rows.p

    @property
    def original_p(self) -> int | None:
        return self.rows.original_p

    @property
    def batch(self) -> tuple[int, ...]:
        return common_shape(self.rows.batch, self.factors.shape[:-2])

    @property
    def like(self) -> Array:
        return self.rows.like

    @property
    def wide(self) -> bool:
        return self.rows.wide

    @property
    def cheap_products(self) -> bool:
        return self.rows.cheap_products

    @property
    def row_scale(self) -> Array | None:
        return self.rows.row_scale

    @property
    def mean(self) -> Array | None:
        return self.rows.mean

    def centred(self, center: bool) -> Self:
        """Return the view, which is centred already."""
        return self

    def ready_for_gram(self, center: bool) -> Self:
        """Return the view, which is centred already."""
        return self

    def times(self, vectors: Array) -> Array:
        """Return the product with V, (..., p, k)."""
        return self._centred(self.factors * self.rows.times(vectors))

    def lift(self, coefficients: Array) -> Array:
        """Return the transpose's product with C, (..., n, k)."""
        return self.rows.lift(self.factors * self._centred(coefficients))

    def scatter_times(self, vectors: Array) -> Array:
        """Return the scatter matrix times V, (..., p, k)."""
        return self.lift(self.times(vectors))

    def scatter_along(self, vectors: Array) -> Array:
        """Return the scatter of the scores along V, (..., k, k)."""
        scores = self.times(vectors)
        return scores.mT @ scores

    def gram_times(self, vectors: Array) -> Array:
        """Multiply by the matrix that `gram` returns."""
        return self.times(self.lift(vectors)) if self.wide else self.scatter_times(vectors)

    def without_cached_gram(self) -> Self:
        """Release the Gram matrix of the original rows."""
        return replace(self, rows=self.rows.without_cached_gram())

    def gram(self, center: bool) -> tuple[Array, Array | None]:
        """Return a new matrix of cross-products on the smaller side, and the mean of the original rows."""
        if not self.wide:
            offset = self.offset()
            return self._uncentred().gram(center)[0] - offset * offset.mT, self.mean
        products, u = self.rows.gram(center)[0] * (self.factors * self.factors.mT), self.mean_direction
        image = products @ u
        image = image - u * (u.mT @ image) / 2
        correction = namespace(u).concat([u + 0 * image, image], axis=-1)
        return products - correction @ namespace(u).flip(correction, axis=-1).mT, self.mean

    def column_squares(self) -> Array:
        """Return the sum of squares of each column, (..., p)."""
        return self._uncentred().column_squares() - self.offset()[..., 0] ** 2

    def row_squares(self) -> Array:
        """Return each row's squared length, (..., n)."""
        offset, u = self.offset(), self.mean_direction
        change = u * (u * (offset.mT @ offset) - 2 * self.factors * self.rows.times(offset))
        return self.factors[..., 0] ** 2 * self.rows.row_squares() + change[..., 0]

    def offset(self) -> Array:
        """Return X' D u, (..., p, 1). The projection takes u_i times this from row i."""
        return self.rows.lift(self.factors * self.mean_direction)

    def _centred(self, columns: Array) -> Array:
        return columns - self.mean_direction * (self.mean_direction.mT @ columns)

    def _uncentred(self) -> Rows:
        scale = self.factors if self.rows.row_scale is None else self.factors * self.rows.row_scale
        return replace(self.rows, row_scale=scale, cached_gram=None)
