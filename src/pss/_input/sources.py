"""The two forms of a data set, rows or a covariance matrix, behind the products that a fit needs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pss._backend.arrays import Array, device_of, has_values, namespace, place, working_float
from pss._backend.kernels import minus_product, outer_gram
from pss._backend.memory import block_entries, require_memory
from pss._input.containers import is_sparse
from pss._input.labels import Labels
from pss._linalg.masks import filled, gather, join

_PROBE_ROWS = 8
_SPARSE_BLOCKS = 8


def float_like(values: Array) -> Array:
    """Return an empty array with the namespace, device and working float type of `values`."""
    if is_sparse(values):
        values = np.empty(0, values.dtype)
    return namespace(values).zeros(0, dtype=working_float(values), device=device_of(values))


@dataclass(frozen=True, eq=False)
class Rows:
    """Samples (..., n, p), read a block at a time so that they are never copied whole.

    Each block is converted to the type of `like`, less `shift` and times `weight`, both (..., 1, p).
    Batch members that are not `valid` read as zeros.
    """

    name: str
    data: Array
    like: Array
    labels: Labels | None = None
    index: Any = None
    shift: Array = None
    weight: Array = None
    valid: Array = None

    @property
    def n(self) -> int:
        return int(self.data.shape[-2])

    @property
    def p(self) -> int:
        return int(self.data.shape[-1])

    @property
    def batch(self) -> tuple[int, ...]:
        # A batch of backgrounds gives one target a batch of weights.
        return np.broadcast_shapes(*(tuple(x.shape[:-2]) for x in (self.data, self.weight) if x is not None))

    @property
    def wide(self) -> bool:
        """Whether the Gram matrix is n x n."""
        return self.n < self.p

    def reordered(self, order: list[int], labels: Labels | None) -> Self:
        """Return the same rows with their columns in another order."""
        data = self.data.tocsc() if is_sparse(self.data) else self.data
        return replace(self, data=data[:, order], labels=labels)

    def blocks(self, columns: bool | None = None) -> Iterator[tuple[slice, Array]]:
        """Yield consecutive blocks of columns or of rows, by default along the longer side."""
        columns = self.wide if columns is None else columns
        length, side = (self.p, self.n) if columns else (self.n, self.p)
        step = max(1, block_entries(self.like) // max(1, side * math.prod(self.batch)))
        if side <= length:
            step = max(step, 2 * side)  # a thinner block would spend its time adding up Gram matrices
        # Each block has a fixed cost, so the others take in a short last one.
        step = max(1, math.ceil(length / max(1, length // step)))
        data = self.data
        if is_sparse(data):
            data, step = data.tocsc() if columns else data.tocsr(), min(step, length // _SPARSE_BLOCKS + 1)
        for start in range(0, max(length, 1), step):
            span = slice(start, min(start + step, length))
            block = data[..., span] if columns else data[..., span, :]
            yield span, self._prepared(block, span if columns else slice(None))

    def _prepared(self, block: Array, columns: slice) -> Array:
        xp = namespace(self.like)
        block = xp.astype(block.toarray() if is_sparse(block) else block, self.like.dtype, copy=False)
        if self.shift is not None:
            block = block - self.shift[..., columns]
        if self.weight is not None:
            weight = self.weight[..., columns]
            if self.shift is not None and tuple(block.shape[:-2]) == self.batch:
                block *= weight  # the difference is our own copy, and a second one would cost as much again
            else:
                block = block * weight
        return block if self.valid is None else xp.where(self.valid[..., None, None], block, 0.0)

    def take(self, index: Array) -> Array:
        """Return the rows at `index`, (..., k), as one block."""
        chosen = self.data.tocsr()[index] if is_sparse(self.data) else gather(self.data.mT, index[..., None, :]).mT
        return self._prepared(chosen, slice(None))

    def _product_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield the data whole if BLAS can read it as it is, and in blocks otherwise."""
        data = self.data
        ready = self.shift is None and self.weight is None and not is_sparse(data) and data.dtype == self.like.dtype
        if isinstance(data, np.ndarray):
            ready = ready and data.flags.aligned and data.itemsize in data.strides[-2:] and min(data.strides[-2:]) > 0
        return iter([(slice(None), data)]) if ready else self.blocks()

    def near_origin(self, may_read: bool) -> Self:
        """Shift the rows to within their spread of zero; centring a Gram matrix then cancels nothing.

        Large data that are already there are left alone, which saves a pass over them.
        """
        xp = namespace(self.like)
        data = self.data.tocsr() if is_sparse(self.data) else self.data
        probe = self._prepared(data[..., :: math.ceil(self.n / _PROBE_ROWS), :], slice(None))
        # Measured from the first row, so that a constant column is shifted to exactly zero.
        offsets = probe - probe[..., :1, :]
        offset = xp.mean(offsets, axis=-2, keepdims=True)
        shift = probe[..., :1, :] + offset
        if may_read and has_values(shift) and self.n * self.p > block_entries(self.like) // 8:
            spread = xp.mean(xp.vecdot(offsets, offsets), axis=-1, keepdims=True) - xp.vecdot(offset, offset)
            if bool(xp.all(xp.vecdot(shift, shift) < spread)):
                return self
        return replace(self, shift=shift)

    def gram(self, center: bool) -> tuple[Array, Array]:
        """Return a new matrix of cross-products on the smaller side, and the column means.

        The means are None for wide data, where `lift` finds them in its own pass.
        """
        xp = namespace(self.like)
        side = min(self.n, self.p)
        require_memory((*self.batch, side, side), self.like, f"Fitting {self.name}", "Fit fewer rows or features.")
        if not self.wide:
            sums, total = self.sums()
            if not center:
                return total, None
            return minus_product(total, sums.mT, sums / self.n), self.unshifted(sums[..., 0, :] / self.n)
        total = None
        for _, block in self._product_blocks():
            total = _add(total, outer_gram(block))
        if center:
            means = xp.mean(total, axis=-1, keepdims=True)
            total -= means
            total -= means.mT - xp.mean(means, axis=-2, keepdims=True)
        return total, None

    def sums(self) -> tuple[Array, Array]:
        """Return the sum of the rows, (..., 1, p), and of their outer products, (..., p, p)."""
        first = second = None
        for _, block in self.blocks(columns=False) if self.wide else self._product_blocks():
            first = _add(first, filled(1.0, (1, block.shape[-2]), block) @ block)
            second = _add(second, outer_gram(block.mT))
        return first, second

    def unshifted(self, point: Array) -> Array:
        """Map a point, (..., p), from the blocks' units back to the data's."""
        point = point if self.weight is None else point / self.weight[..., 0, :]
        return point if self.shift is None else point + self.shift[..., 0, :]

    def lift(self, coefficients: Array) -> Array:
        """Return X' C, shape (..., p, k), for C of shape (..., n, k). The data must be wide."""
        if self.weight is not None:
            return replace(self, weight=None).lift(coefficients) * self._weight_column()
        return _stack([coefficients.mT @ block for _, block in self._product_blocks()], axis=-1).mT

    def times(self, vectors: Array) -> Array:
        """Return X V, shape (..., n, k), for V of shape (..., p, k)."""
        if self.weight is not None:
            return replace(self, weight=None).times(vectors * self._weight_column())
        if not self.wide:
            return _stack([block @ vectors for _, block in self._product_blocks()], axis=-2)
        return sum(block @ vectors[..., span, :] for span, block in self._product_blocks())

    def _weight_column(self) -> Array:
        """Return the weights, (..., p, 1), for the thin side of a product, where they save a pass over the data."""
        column = self.weight.mT
        return column if self.valid is None else namespace(column).where(self.valid[..., None, None], column, 0.0)

    def column_means(self, *powers: int) -> list[Array]:
        """Return the mean of each of the given powers (1, 2 or 4) of each column, shape (..., p)."""
        xp = namespace(self.like)
        parts = []
        for _, block in self.blocks():
            ones = filled(1 / self.n, (1, block.shape[-2]), block)
            raised = {1: block, 2: block * block} if max(powers) > 1 else {1: block}
            raised |= {4: raised[2] * raised[2]} if 4 in powers else {}
            parts.append(xp.concat([ones @ raised[power] for power in powers], axis=-2))
        means: Array = _stack(parts, axis=-1) if self.wide else sum(parts)
        return [means[..., row, :] for row in range(len(powers))]


@dataclass(frozen=True, eq=False)
class Scatter:
    """A data set known only by its covariance matrix (divisor n - 1), its size and perhaps its mean."""

    name: str
    covariance: Array
    mean: Array
    n: int
    like: Array
    labels: Labels | None = None
    weight: Array = None

    batch = ()
    wide = False

    @property
    def p(self) -> int:
        return int(self.covariance.shape[-1])

    def reordered(self, order: list[int], labels: Labels | None) -> Self:
        """Return the same data set with its features in another order."""
        xp, index = namespace(self.like), place(np.array(order), self.like)
        covariance = xp.take(xp.take(self.covariance, index, axis=0), index, axis=1)
        mean = None if self.mean is None else xp.take(self.mean, index)
        return replace(self, covariance=covariance, mean=mean, labels=labels)

    def gram(self, center: bool) -> tuple[Array, Array]:
        """Return what `Rows.gram` would. With no mean, the matrix is taken as it was given."""
        xp = namespace(self.like)
        if center or self.mean is None:
            total = self.covariance * (self.n - center)
        else:
            total = self.covariance * (self.n - 1) + self.n * self.mean[:, None] * self.mean
        total = xp.astype(total, self.like.dtype, copy=False)
        mean = xp.astype(self.mean, self.like.dtype) if center and self.mean is not None else None
        return total if self.weight is None else total * self.weight * self.weight.mT, mean


Source = Rows | Scatter


def _add(total: Array, term: Array) -> Array:
    if total is None:
        return term
    total += term
    return total


def _stack(parts: list[Array], axis: int) -> Array:
    return parts[0] if len(parts) == 1 else join(parts, axis)
