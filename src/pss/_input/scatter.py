"""A data set that is stored as its covariance matrix, with the matrix products that a fit needs."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pss._backend.arrays import Array, namespace, to_device
from pss._backend.precision import float64_allowed
from pss._backend.tracing import STATIC, pytree
from pss._input.labels import Labels, OriginalPositions
from pss._input.rows import Rows
from pss._input.sampling import Subsample
from pss._linalg.masks import full


@pytree
@dataclass(frozen=True, eq=False)
class Scatter:
    """A data set known by its covariance matrix (divisor n - 1), its size, and perhaps its mean and some rows."""

    name: str = field(metadata=STATIC)
    covariance: Array
    mean: Array | None
    n: int = field(metadata=STATIC)
    like: Array
    labels: Labels | None = field(default=None, metadata=STATIC)
    sample: Array | None = None  # (k, p): the rows that `sampling` picks, by increasing key
    sample_numbers: Array | None = None  # (k,): their positions in the data set
    column_scale: Array | None = None
    products: Array | None = None  # X'X in the working type, once centred

    row_scale = observed = index = original_p = None
    batch_axes = ()
    original_positions = OriginalPositions()
    wide = cheap_products = in_memory = False

    @property
    def p(self) -> int:
        return int(self.covariance.shape[-1])

    @property
    def batch(self) -> tuple[int, ...]:
        return () if self.column_scale is None else tuple(self.column_scale.shape[:-2])

    def reordered(self, order: list[int], labels: Labels | None) -> Self:
        """Return the same data set with its features in another order."""
        xp, index = namespace(self.like), to_device(np.array(order), self.like)
        with float64_allowed(self.like):
            covariance = xp.take(xp.take(self.covariance, index, axis=0), index, axis=1)
            mean, sample = (None if x is None else xp.take(x, index, axis=-1) for x in (self.mean, self.sample))
        return replace(self, covariance=covariance, mean=mean, sample=sample, labels=labels)

    def without_labels(self) -> Self:
        """Return the data without their labels, on which no method may depend."""
        return replace(self, labels=None)

    def all_rows(self) -> None:
        """Return None, since the rows have not been kept."""

    def available_rows(self) -> Rows | None:
        """Return the sample, if there is one, as a data set about the same mean."""
        return None if self.sample is None else Rows(self.name, self.sample, self.like, mean=self.mean)

    def subsample(self, max_rows: int, weights: Array) -> Subsample:
        """Return at most so many rows of the sample, given a weight for each of its rows."""
        assert self.sample is not None
        size = min(max_rows, self.sample.shape[0])
        numbers = None if self.sample_numbers is None else self.sample_numbers[:size]
        return Subsample(self.sample[:size, :], weights[..., :size], numbers)

    def ready_for_gram(self, center: bool) -> Self:
        """Return the data set, whose Gram matrix is stored."""
        return self

    def gram_times(self, vectors: Array) -> Array:
        """Multiply by the matrix that `gram` returns."""
        return self.scatter_times(vectors)

    def as_dtype(self, like: Array) -> Self:
        """Return the data set, to be multiplied in the type of `like`. The matrix is held in the widest."""
        return replace(self, like=like)

    def standardised_by(self, variances: Array) -> Self:
        """Return the data with each feature divided by the square root of a variance, (..., p)."""
        return replace(self, column_scale=(variances**-0.5)[..., None, :])

    def centred(self, center: bool, avoid_copy: bool = False) -> Self:
        """Return the data about their mean, or about zero."""
        xp, (products, mean) = namespace(self.like), self.gram(center)
        mean = full(0.0, (self.p,), self.like) if mean is None else mean
        sample = None if self.sample is None else xp.astype(self.sample, self.like.dtype) - mean
        return replace(self, products=products, mean=mean, sample=sample)

    def without_cached_gram(self) -> Self:
        """Return the data set, which has no cache to release."""
        return self

    def gram(self, center: bool) -> tuple[Array, Array | None]:
        """Return what `Rows.gram` would. With no mean, the matrix is taken as it was given."""
        xp = namespace(self.like)
        if self.products is not None:
            scale = 1.0 if self.column_scale is None else self.column_scale * self.column_scale.mT
            return self.products * scale, self.mean
        with float64_allowed(self.like):
            if center or self.mean is None:
                total = self.covariance * (self.n - center)
            else:
                total = self.covariance * (self.n - 1) + self.n * self.mean[:, None] * self.mean
            mean = xp.astype(self.mean, self.like.dtype) if center and self.mean is not None else None
            return xp.astype(total, self.like.dtype, copy=False), mean

    def scatter_times(self, vectors: Array) -> Array:
        """Return X'X V, shape (..., p, k), of centred data."""
        scale = 1.0 if self.column_scale is None else self.column_scale.mT
        assert self.products is not None
        return self.products @ (vectors * scale) * scale

    def scatter_along(self, vectors: Array) -> Array:
        """Return V'X'X V, shape (..., k, k), of centred data."""
        return vectors.mT @ self.scatter_times(vectors)

    def column_squares(self) -> Array:
        """Return the sum of squares of each column, (p,), of centred data."""
        assert self.products is not None
        return namespace(self.like).linalg.diagonal(self.products)
