"""A data set held as rows, behind the products that a fit needs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pss._backend.arrays import Array, common_shape, empty_like, has_values, namespace, on_cpu, working_float
from pss._backend.kernels import minus_product, outer_gram
from pss._backend.memory import block_entries, require_memory
from pss._backend.tracing import STATIC, pytree
from pss._input.containers import is_sparse
from pss._input.labels import Labels
from pss._linalg.masks import filled, join, take_rows

_PROBE_ROWS = 8
_SPARSE_BLOCKS = 8
_LARGEST_COPY = 2**24


def float_like(values: Array) -> Array:
    """Return an empty array with the namespace, device and working float type of `values`."""
    if is_sparse(values):
        values = np.empty(0, values.dtype)
    return empty_like(values, working_float(values))


@pytree
@dataclass(frozen=True, eq=False)
class Rows:
    """Samples (..., n, p), read a block at a time so that large data are never copied whole.

    Each block is converted to the type of `like`, less `shift` and times `column_scale`, both (..., 1, p), and
    times `row_scale`, (..., n, 1). Once `mean` is set, the blocks are exactly centred.
    """

    name: str = field(metadata=STATIC)
    data: Array
    like: Array
    labels: Labels | None = field(default=None, metadata=STATIC)
    index: Any = field(default=None, metadata=STATIC)
    shift: Array | None = None
    column_scale: Array | None = None
    row_scale: Array | None = None
    mean: Array | None = None
    given: Array | None = None  # the user's own array, once `data` is a centred copy

    @property
    def n(self) -> int:
        return int(self.data.shape[-2])

    @property
    def p(self) -> int:
        return int(self.data.shape[-1])

    @property
    def batch(self) -> tuple[int, ...]:
        # Scales and weights can give one array of data a batch.
        return common_shape(*[x.shape[:-2] for x in (self.data, self.column_scale, self.row_scale) if x is not None])

    @property
    def wide(self) -> bool:
        """Whether the Gram matrix is n x n."""
        return self.n < self.p

    @property
    def sparse(self) -> bool:
        return is_sparse(self.data)

    def reordered(self, order: list[int], labels: Labels | None) -> Self:
        """Return the same rows with their columns in another order."""
        data = self.data.tocsc() if is_sparse(self.data) else self.data
        return replace(self, data=data[:, order], labels=labels)

    def in_units(self, variances: Array) -> Self:
        """Return the rows divided by the root of a variance for each feature, (..., p)."""
        return replace(self, column_scale=(variances**-0.5)[..., None, :])

    def as_given(self) -> Self:
        """Return the user's own numbers. Rows of weight 0 read as zeros."""
        present = None if self.row_scale is None else namespace(self.like).sign(self.row_scale)
        data = self.data if self.given is None else self.given
        return type(self)(self.name, data, self.like, self.labels, self.index, row_scale=present)

    def blocks(self, columns: bool | None = None) -> Iterator[tuple[slice, Array]]:
        """Yield consecutive blocks of columns or of rows, by default along the longer side."""
        columns = self.wide if columns is None else columns
        length, side = (self.p, self.n) if columns else (self.n, self.p)
        step = max(1, block_entries(self.like) // max(1, side * math.prod(self.batch)))
        if side <= length:
            step = max(step, 2 * side)  # a thinner block would spend its time adding up Gram matrices
        # Each block has a fixed cost, so the others take in a short last one.
        step = max(1, math.ceil(length / max(1, length // step)))
        data, whole = self.data, slice(None)
        if is_sparse(data):
            data, step = data.tocsc() if columns else data.tocsr(), min(step, length // _SPARSE_BLOCKS + 1)
        for start in range(0, max(length, 1), step):
            span = slice(start, min(start + step, length))
            if columns:
                yield span, self._prepared(data[..., span], whole, span)
            else:
                yield span, self._prepared(data[..., span, :], span, whole)

    def _prepared(self, block: Array, rows: slice | None, columns: slice) -> Array:
        """Convert, shift and scale a block. Without `rows`, their weights are left out."""
        xp = namespace(self.like)
        block = xp.astype(block.toarray() if is_sparse(block) else block, self.like.dtype, copy=False)
        if self.shift is not None:
            block = block - self.shift[..., columns]
        if self.column_scale is not None:
            block = block * self.column_scale[..., columns]
        if self.row_scale is not None and rows is not None:
            scale = self.row_scale[..., rows, :]
            block = xp.where(scale > 0, block * scale, 0.0)
        return block

    def take(self, index: Array | None) -> Array:
        """Return the rows at `index`, (..., k), or all of them, as one block and without their weights."""
        data = self.data
        if index is not None:
            data = data.tocsr()[index] if is_sparse(data) else take_rows(data, index)
        return self._prepared(data, None, slice(None))

    def _product_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield the data whole if BLAS can read it as it is, and in blocks otherwise."""
        data = self.data
        ready = self.shift is None and self.column_scale is None and self.row_scale is None
        ready = ready and not is_sparse(data) and data.dtype == self.like.dtype
        if isinstance(data, np.ndarray):
            ready = ready and data.flags.aligned and data.itemsize in data.strides[-2:] and min(data.strides[-2:]) > 0
        return iter([(slice(None), data)]) if ready else self.blocks()

    def near_origin(self, may_read: bool = False) -> Self:
        """Shift the rows to within their spread of zero; centring a Gram matrix then cancels nothing.

        Large data that are already there are left alone, which saves a pass over them.
        """
        xp = namespace(self.like)
        if self.row_scale is not None:
            return replace(self, shift=self.take(xp.argmax(self.row_scale, axis=-2)))
        data = self.data.tocsr() if is_sparse(self.data) else self.data
        probe = self._prepared(data[..., :: math.ceil(self.n / _PROBE_ROWS), :], None, slice(None))
        # Measured from the first row, so that a constant column is shifted to exactly zero.
        offsets = probe - probe[..., :1, :]
        offset = xp.mean(offsets, axis=-2, keepdims=True)
        shift = probe[..., :1, :] + offset
        if may_read and on_cpu(shift) and has_values(shift) and self.n * self.p > block_entries(self.like) // 8:
            spread = xp.mean(xp.vecdot(offsets, offsets), axis=-1, keepdims=True) - xp.vecdot(offset, offset)
            if bool(xp.all(xp.vecdot(shift, shift) < spread)):
                return self
        return replace(self, shift=shift)

    def centred(self, center: bool) -> Self:
        """Return the rows about their exact weighted mean, or about zero. Small data are copied, once."""
        xp, about = namespace(self.like), self.near_origin() if center else self
        roots = filled(1.0, (self.n, 1), self.like) if self.row_scale is None else self.row_scale
        shares = roots / xp.sum(roots * roots, axis=-2, keepdims=True)
        if is_sparse(self.data) or math.prod((*self.batch, self.n, self.p)) > _LARGEST_COPY:
            if not center:
                return replace(self, mean=filled(0.0, (self.p,), self.like))
            mean = about.shift + about.lift(shares).mT
            return replace(self, shift=mean, mean=mean[..., 0, :])
        copy, mean = about.take(None), filled(0.0, (1, self.p), self.like)
        if self.row_scale is not None:
            copy = xp.where(roots > 0, copy, 0.0)
        if center:
            offset = (shares * roots).mT @ copy
            copy -= offset
            mean = about.shift + offset
        return replace(self, data=copy, given=self.data, mean=mean[..., 0, :])

    def gram(self, center: bool) -> tuple[Array, Array | None]:
        """Return a new matrix of cross-products on the smaller side, and the column means.

        For wide data that are not yet centred the means are None: `lift` finds them in its own pass.
        """
        xp, side, center = namespace(self.like), min(self.n, self.p), center and self.mean is None
        require_memory((*self.batch, side, side), self.like, f"Fitting {self.name}", "Fit fewer rows or features.")
        if not self.wide:
            if self.column_scale is not None:
                total, mean = replace(self, column_scale=None).gram(center)
                return total * self.column_scale * self.column_scale.mT, mean
            sums, total = self.sums()
            if not center:
                return total, self.mean
            means = sums / self.n
            return minus_product(total, sums.mT, means), self.unshifted(means[..., 0, :])
        total = self._wide_gram()
        if center:
            means = xp.mean(total, axis=-1, keepdims=True)
            total -= means
            total -= means.mT - xp.mean(means, axis=-2, keepdims=True)
        return total, self.mean

    def _wide_gram(self) -> Array:
        return _total(outer_gram(block) for _, block in self._product_blocks())

    def sums(self) -> tuple[Array, Array]:
        """Return the sum of the rows, (..., 1, p), and of their outer products, (..., p, p)."""
        firsts = []

        def products() -> Iterator[Array]:
            for _, block in self.blocks(columns=False) if self.wide else self._product_blocks():
                firsts.append(filled(1.0, (1, block.shape[-2]), block) @ block)
                yield outer_gram(block.mT)

        second = _total(products())
        return _total(iter(firsts)), second

    def unshifted(self, point: Array) -> Array:
        """Map a point, (..., p), from the blocks' origin back to the data's."""
        return point if self.shift is None else point + self.shift[..., 0, :]

    def lift(self, coefficients: Array) -> Array:
        """Return X' C, shape (..., p, k), for C of shape (..., n, k)."""
        if self.column_scale is not None:  # on the thin side of a product, the scale saves a pass over the data
            return replace(self, column_scale=None).lift(coefficients) * self.column_scale.mT
        if self.wide:
            return _stack([coefficients.mT @ block for _, block in self._product_blocks()], axis=-1).mT
        return _total(coefficients[..., span, :].mT @ block for span, block in self._product_blocks()).mT

    def times(self, vectors: Array) -> Array:
        """Return X V, shape (..., n, k), for V of shape (..., p, k)."""
        if self.column_scale is not None:
            return replace(self, column_scale=None).times(vectors * self.column_scale.mT)
        if not self.wide:
            return _stack([block @ vectors for _, block in self._product_blocks()], axis=-2)
        return _total(block @ vectors[..., span, :] for span, block in self._product_blocks())

    def scatter_times(self, vectors: Array) -> Array:
        """Return X'X V, shape (..., p, k)."""
        return self.lift(self.times(vectors))

    def scatter_along(self, vectors: Array) -> Array:
        """Return V'X'X V, shape (..., k, k)."""
        scores = self.times(vectors)
        return scores.mT @ scores

    def column_squares(self) -> Array:
        """Return the sum of squares of each column, (..., p)."""
        xp = namespace(self.like)
        parts = [xp.sum(block * block, axis=-2, keepdims=True) for _, block in self.blocks()]
        return (_stack(parts, axis=-1) if self.wide else _total(iter(parts)))[..., 0, :]


def _total(terms: Iterator[Array]) -> Array:
    """Add up arrays that are ours to overwrite."""
    total = next(terms)
    for term in terms:
        total += term
    return total


def _stack(parts: list[Array], axis: int) -> Array:
    return parts[0] if len(parts) == 1 else join(parts, axis)
