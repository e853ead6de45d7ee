"""A data set that is stored as rows, with the matrix products that a fit needs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pss._backend.arrays import (
    AnyArray,
    Array,
    common_shape,
    copy_of,
    detach,
    has_values,
    is_cheap_to_read,
    namespace,
    on_cpu,
    on_device_of,
    prototype_of,
    to_device,
    working_float,
)
from pss._backend.cached import cached_constant, positions
from pss._backend.linalg import minus_product, outer_gram, sums_of_squares, times_in_place
from pss._backend.memory import block_entries, require_memory
from pss._backend.tracing import STATIC, jit_on_jax, pytree
from pss._input.block_matrices import BlockMatrix, DaskMatrix, FileMatrix, OnBlock, SelectableMatrix, SparseMatrix
from pss._input.containers import LabelledTable
from pss._input.labels import BatchAxis, Labels, OriginalPositions
from pss._input.sampling import Subsample, sampling_keys
from pss._input.selection import select_part
from pss._linalg.masks import as_index, as_type, full, gather, join, take_rows

_PROBE_ROWS, _SPREAD_ROWS = 8, 16
_SMALL_MEAN = 4.0
_MIN_BLOCKS = 8
_LARGEST_COPY, _LARGEST_NEEDLESS_COPY = 2**24, 2**21
_ALL = slice(None)


def float_like(values: AnyArray) -> AnyArray:
    """Return an empty array with the namespace, device and working float type of `values`."""
    return values.like if isinstance(values, BlockMatrix) else prototype_of(values, working_float(values))


def rows_of(table: LabelledTable, name: str) -> "Rows":
    """Return a table as data to fit, outside any gradient computation."""
    values = table.values if isinstance(table.values, BlockMatrix) else detach(table.values)
    return Rows(name, values, float_like(values), table.labels, table.index, table.original_positions, table.batch_axes)


@pytree
@dataclass(frozen=True, eq=False)
class Rows:
    """Samples (..., n, p), read a block at a time so that large data are never copied whole.

    Each block is converted to the type of `like`, less `shift` and times `column_scale`, both (..., 1, p), and
    times `row_scale`, (..., n, 1). Once `mean` is set, the blocks are exactly centred.
    """

    name: str = field(metadata=STATIC)
    data: AnyArray
    like: AnyArray
    labels: Labels | None = field(default=None, metadata=STATIC)
    index: Any = field(default=None, metadata=STATIC)
    original_positions: OriginalPositions = field(default=OriginalPositions(), metadata=STATIC)
    batch_axes: tuple[BatchAxis, ...] = field(default=(), metadata=STATIC)
    shift: Array | None = None
    column_scale: Array | None = None
    row_scale: Array | None = None
    mean: Array | None = None
    observed: Array | None = None  # (..., 1, p): the fraction of each column that was observed, and not imputed
    given: Array | None = None  # the user's own array, once `data` is a centred copy
    original_p: int | None = field(default=None, metadata=STATIC)  # of longer rows with the same inner products
    small_mean: bool = field(default=False, metadata=STATIC)  # the shift can then be subtracted after a product
    cached_gram: Array | None = None  # what `gram` returns, once it has been formed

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
    def cheap_products(self) -> bool:
        """Whether a product with thin vectors costs far less than the data's shape suggests."""
        return isinstance(self.data, SparseMatrix)

    @property
    def in_memory(self) -> bool:
        """Whether one more pass over the rows reads no file."""
        return not isinstance(self.data, FileMatrix)

    def without_labels(self) -> Self:
        """Return the data without their labels, on which no method may depend."""
        plain = (
            self.labels is None
            and self.index is None
            and self.original_positions == OriginalPositions()
            and not self.batch_axes
        )
        return (
            self
            if plain
            else replace(self, labels=None, index=None, original_positions=OriginalPositions(), batch_axes=())
        )

    def all_rows(self) -> Self:
        """Return the data set, since it has kept every row."""
        return self

    def available_rows(self) -> Self:
        """Return the rows that can still be read: all."""
        return self

    @property
    def weights(self) -> Array:
        """The weight of each row, (..., n)."""
        return full(1.0, (self.n,), self.like) if self.row_scale is None else self.row_scale[..., 0] ** 2

    def subsample(self, max_rows: int, weights: Array) -> Subsample:
        """Return all rows, or the sample that a stream would keep of those with positive `weights`, (..., n)."""
        xp, like = namespace(self.like), self.like
        if self.n <= max_rows:
            return Subsample(self.take(None), weights, positions(self.n, like))
        position_in_stream = xp.cumulative_sum(as_index(weights > 0), axis=-1) - 1
        keys = xp.where(weights > 0, gather(cached_constant(_first_keys, like, self.n), position_in_stream), xp.inf)
        numbers = xp.argsort(keys, axis=-1, stable=True)[..., :max_rows]
        return Subsample(self.take(numbers), gather(weights, numbers), numbers)

    def reordered(self, order: list[int], labels: Labels | None) -> Self:
        """Return the same rows with their columns in another order."""
        original = self.original_positions.of_columns(order)
        if isinstance(self.data, SelectableMatrix):
            return replace(self, data=self.data.reordered(order), labels=labels, original_positions=original)
        with on_device_of(self.like):
            data = namespace(self.like).take(self.data, to_device(np.array(order), self.like), axis=-1)
        return replace(self, data=data, labels=labels, original_positions=original)

    def with_rows(self, numbers: np.ndarray) -> "Rows":
        """Return the rows, as they were read, that have these increasing numbers."""
        return rows_of(select_part(LabelledTable(self.data), numbers), self.name).as_dtype(self.like)

    def with_missing_columns(self, names: Sequence[Any]) -> Self:
        """Give a frame a column of NaN for each name that it lacks. One with none of them is left to be refused."""
        if self.labels is None or not isinstance(self.data, np.ndarray):
            return self
        own = set(self.labels.names)
        absent = tuple(name for name in names if name not in own)
        if len(absent) in (0, len(names)):
            return self
        missing = np.full((self.n, len(absent)), np.nan, self.like.dtype)
        return replace(
            self, data=np.hstack([self.data, missing]), labels=replace(self.labels, names=self.labels.names + absent)
        )

    def as_dtype(self, like: Array) -> Self:
        """Return rows as they were read, to be multiplied in the type of `like`. Each block is converted in turn."""
        row_scale, observed = (None if x is None else as_type(x, like) for x in (self.row_scale, self.observed))
        return replace(self, like=like, row_scale=row_scale, observed=observed)

    def standardised_by(self, variances: Array) -> Self:
        """Return the rows with each feature divided by the square root of a variance, (..., p)."""
        return replace(self, column_scale=(variances**-0.5)[..., None, :], cached_gram=None)

    def as_given(self) -> Self:
        """Return the user's own numbers. Rows of weight 0 read as zeros."""
        present = None if self.row_scale is None else namespace(self.like).sign(self.row_scale)
        data = self.data if self.given is None else self.given
        return type(self)(
            self.name, data, self.like, self.labels, self.index, self.original_positions, row_scale=present
        )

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
        if isinstance(data, BlockMatrix):
            step = min(step, max(length // _MIN_BLOCKS + 1, 2**16 // max(side, 1)))
        for start in range(0, max(length, 1), step):
            span = slice(start, min(start + step, length))
            if isinstance(data, BlockMatrix):
                yield span, self._convert_span(data.block(span, columns), span, columns)
            else:
                yield span, self._convert_span(data[..., span] if columns else data[..., span, :], span, columns)

    def _convert_span(self, block: Array, span: slice, columns: bool) -> Array:
        return self._convert_block(block, _ALL, span) if columns else self._convert_block(block, span, _ALL)

    def _convert_block(self, block: Array, rows: slice | None, columns: slice) -> Array:
        """Convert, shift and scale a block. Without `rows`, their weights are left out."""
        xp = namespace(self.like)
        block = xp.astype(block, self.like.dtype, copy=False)
        if self.shift is not None:
            block = block - self.shift[..., columns]
        if self.column_scale is not None:
            scale = self.column_scale[..., columns]
            block = block * scale if self.shift is None else times_in_place(block, scale)
        if self.row_scale is not None and rows is not None:
            scale = self.row_scale[..., rows, :]
            block = xp.where(scale > 0, block * scale, 0.0)
        return block

    def take(self, index: Array | None) -> Array:
        """Return the rows at `index`, (..., k), or all of them, as one block and without their weights."""
        data, xp = self.data, namespace(self.like)
        if isinstance(data, BlockMatrix):
            index = positions(self.n, self.like) if index is None else index
            require_memory((*index.shape, self.p), self.like, f"Reading {self.name}", "Fit fewer rows or features.")
            data = xp.reshape(data.take(xp.reshape(index, (-1,))), (*index.shape, self.p))
        elif index is not None:
            data = take_rows(data, index)
        return self._convert_block(data, None, _ALL)

    def _over_blocks(self, function: OnBlock, axis: int | None, columns: bool | None = None) -> tuple[Array, ...]:
        """Apply a function to each block, and join its results along an axis, or with none add them up.

        The data go whole if BLAS can read them as they are.
        """
        data, columns = self.data, self.wide if columns is None else columns
        ready = self.shift is None and self.column_scale is None and self.row_scale is None
        ready = ready and not isinstance(data, BlockMatrix) and data.dtype == self.like.dtype
        if isinstance(data, np.ndarray):
            ready = ready and data.flags.aligned and data.itemsize in data.strides[-2:] and min(data.strides[-2:]) > 0
        if ready:
            return function(_ALL, data)
        if isinstance(data, DaskMatrix):
            bare = replace(self, data=None, given=None, labels=None, index=None)
            on_worker: OnBlock = lambda span, block: function(span, bare._convert_span(block, span, columns))  # noqa: E731
            results = data.map_blocks(on_worker, columns, add=axis is None)
        else:
            results = (function(span, block) for span, block in self.blocks(columns))
        if axis is not None:
            return tuple(join(list(parts), axis) for parts in zip(*results, strict=True))
        totals = list(next(results))
        for terms in results:
            for i, term in enumerate(terms):
                totals[i] += term
        return tuple(totals)

    def near_origin(self, may_read: bool = False) -> Self:
        """Shift the rows to within their spread of zero, so that centring a Gram matrix loses no digits.

        Large data that are already there are left alone, which saves a pass over them.
        """
        xp = namespace(self.like)
        if self.row_scale is not None:
            return replace(self, shift=self.take(xp.argmax(self.row_scale, axis=-2)))
        spaced = slice(None, None, math.ceil(self.n / _PROBE_ROWS))
        if isinstance(self.data, BlockMatrix):
            probe = self.take(positions(self.n, self.like)[spaced])
        else:
            probe = self._convert_block(self.data[..., spaced, :], None, _ALL)
        # Measured from the first row, so that a constant column is shifted to exactly zero.
        offsets = probe - probe[..., :1, :]
        offset = xp.mean(offsets, axis=-2, keepdims=True)
        shift = probe[..., :1, :] + offset
        if may_read and on_cpu(shift) and has_values(shift) and self.n * self.p > block_entries(self.like) // 8:
            spread = xp.mean(xp.vecdot(offsets, offsets), axis=-1, keepdims=True) - xp.vecdot(offset, offset)
            if bool(xp.all(xp.vecdot(shift, shift) < spread)):
                return self
        return replace(self, shift=shift)

    def centred(self, center: bool, avoid_copy: bool = False) -> Self:
        """Return the rows about their exact weighted mean, or about zero.

        Small data are copied once. With `avoid_copy`, data of medium size are centred inside each product instead.
        """
        xp, size = namespace(self.like), math.prod((*self.batch, self.n, self.p))
        roots = full(1.0, (self.n, 1), self.like) if self.row_scale is None else self.row_scale
        fractions = roots / xp.sum(roots * roots, axis=-2, keepdims=True)
        if center and size > (_LARGEST_NEEDLESS_COPY if avoid_copy else _LARGEST_COPY) and self._has_small_mean():
            mean = self.lift(fractions).mT
            return replace(self, shift=mean, mean=mean[..., 0, :], small_mean=True)
        about = self.near_origin() if center else self
        if isinstance(self.data, BlockMatrix) or size > _LARGEST_COPY:
            if not center:
                return replace(self, mean=full(0.0, (self.p,), self.like))
            mean = about.shift + about.lift(fractions).mT
            return replace(self, shift=mean, mean=mean[..., 0, :])
        copy, mean = about.take(None), full(0.0, (1, self.p), self.like)
        if self.row_scale is not None:
            copy = xp.where(roots > 0, copy, 0.0)
        if center:
            offset = (fractions * roots).mT @ copy
            copy -= offset
            mean = about.shift + offset
        return replace(self, data=copy, given=self.data, mean=mean[..., 0, :])

    def _has_small_mean(self) -> bool:
        """Tell from a few rows whether every column's mean is within a few times its range."""
        is_plain = (
            self.row_scale is None and not isinstance(self.data, BlockMatrix) and self.data.dtype == self.like.dtype
        )
        if not is_plain or not is_cheap_to_read(self.data):
            return False
        xp, probe = (
            namespace(self.like),
            self._convert_block(self.data[..., :: self.n // _SPREAD_ROWS + 1, :], None, _ALL),
        )
        mean = xp.mean(probe, axis=-2, keepdims=True)
        return bool(xp.all(xp.abs(mean) <= _SMALL_MEAN * xp.max(xp.abs(probe - mean), axis=-2, keepdims=True)))

    def ready_for_gram(self, center: bool) -> Self:
        """Shift the rows just enough for `gram` to centre them accurately."""
        if self.mean is not None:
            return self
        if self.row_scale is not None:
            return self.centred(center)
        return _near_origin(self, may_read=True) if center else self

    def gram_times(self, vectors: Array) -> Array:
        """Multiply by the matrix that `gram` returns, for centred rows."""
        return self.times(self.lift(vectors)) if self.wide else self.scatter_times(vectors)

    def with_cached_gram(self) -> Self:
        """Return centred rows that form their Gram matrix only once."""
        return self if self.cached_gram is not None else replace(self, cached_gram=self.gram(True)[0])

    def without_cached_gram(self) -> Self:
        """Release the Gram matrix."""
        return replace(self, cached_gram=None)

    def gram(self, center: bool) -> tuple[Array, Array | None]:
        """Return a new matrix of cross-products on the smaller side, and the column means.

        For wide data that are not yet centred the means are None: `lift` finds them in its own pass.
        """
        if self.cached_gram is not None:
            return copy_of(self.cached_gram), self.mean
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
        (total,) = self._over_blocks(lambda _, block: (outer_gram(block),), None)
        if center:
            means = xp.mean(total, axis=-1, keepdims=True)
            total -= means
            total -= means.mT - xp.mean(means, axis=-2, keepdims=True)
        return total, self.mean

    def sums(self) -> tuple[Array, ...]:
        """Return the sum of the rows, (..., 1, p), and of their outer products, (..., p, p)."""

        def both(_: slice, block: Array) -> tuple[Array, Array]:
            return full(1.0, (1, block.shape[-2]), block) @ block, outer_gram(block.mT)

        return self._over_blocks(both, None, columns=False)

    def unshifted(self, point: Array) -> Array:
        """Map a point, (..., p), from the blocks' origin back to the data's."""
        return point if self.shift is None else point + self.shift[..., 0, :]

    def lift(self, coefficients: Array) -> Array:
        """Return X' C, shape (..., p, k), for C of shape (..., n, k)."""
        if self.column_scale is not None:  # on the thin side of a product, the scale saves a pass over the data
            return times_in_place(replace(self, column_scale=None).lift(coefficients), self.column_scale.mT)
        if self.small_mean and self.shift is not None:
            lifted = replace(self, shift=None).lift(coefficients).mT
            return minus_product(lifted, namespace(lifted).sum(coefficients, axis=-2)[..., None], self.shift).mT
        if isinstance(self.data, SparseMatrix):
            coefficients = coefficients if self.row_scale is None else coefficients * self.row_scale
            lifted = self.data.product(coefficients, transposed=True)
            if self.shift is not None:
                lifted -= self.shift.mT * namespace(lifted).sum(coefficients, axis=-2, keepdims=True)
            return lifted
        if self.wide:
            return self._over_blocks(lambda _, block: (coefficients.mT @ block,), -1)[0].mT
        return self._over_blocks(lambda span, block: (coefficients[..., span, :].mT @ block,), None)[0].mT

    def times(self, vectors: Array) -> Array:
        """Return X V, shape (..., n, k), for V of shape (..., p, k)."""
        if self.column_scale is not None:
            return replace(self, column_scale=None).times(vectors * self.column_scale.mT)
        if self.small_mean and self.shift is not None:
            return replace(self, shift=None).times(vectors) - self.shift @ vectors
        if isinstance(self.data, SparseMatrix):
            scores = self.data.product(vectors, transposed=False)
            if self.shift is not None:
                scores -= self.shift @ vectors
            return scores if self.row_scale is None else scores * self.row_scale
        if self.wide:
            return self._over_blocks(lambda span, block: (block @ vectors[..., span, :],), None)[0]
        return self._over_blocks(lambda _, block: (block @ vectors,), -2)[0]

    def scatter_times(self, vectors: Array) -> Array:
        """Return X'X V, shape (..., p, k)."""
        return self.lift(self.times(vectors))

    def scatter_along(self, vectors: Array) -> Array:
        """Return V'X'X V, shape (..., k, k)."""
        scores = self.times(vectors)
        return scores.mT @ scores

    def column_squares(self) -> Array:
        """Return the sum of squares of each column, (..., p)."""
        if isinstance(self.data, SparseMatrix) and not self.batch:
            return self._sparse_squares(self.data, of_columns=True)
        on_block: OnBlock = lambda _, block: (sums_of_squares(block)[..., None, :],)  # noqa: E731
        return self._over_blocks(on_block, -1 if self.wide else None)[0][..., 0, :]

    def row_squares(self, mean: Array | None = None) -> Array:
        """Return each row's squared length, (..., n), about a `mean` that the blocks have not had taken off."""
        if isinstance(self.data, SparseMatrix) and not self.batch:
            about = self if mean is None else replace(self, shift=mean[None, :])
            return about._sparse_squares(self.data, of_columns=False)
        xp = namespace(self.like)
        if self.column_scale is not None and mean is None:
            scale, bare = self.column_scale.mT**2, replace(self, column_scale=None)
            squares = (b * b if self.shift is None else times_in_place(b, b) for _, b in bare.blocks(columns=False))
            return join([block @ scale for block in squares], axis=-2)[..., 0]
        offset = None if mean is None else mean[..., None, :] - (0.0 if self.shift is None else self.shift)

        def lengths(_: slice, block: Array) -> tuple[Array]:
            squares = xp.vecdot(block, block)[..., None]
            return (squares if offset is None else squares + (offset @ offset.mT - 2 * (block @ offset.mT)),)

        return self._over_blocks(lengths, -2, columns=False)[0][..., 0]

    def _sparse_squares(self, data: SparseMatrix, of_columns: bool) -> Array:
        shift = full(0.0, (self.p, 1), self.like) if self.shift is None else self.shift.mT
        across = full(1.0, (self.p, 1), shift) if self.column_scale is None else self.column_scale.mT**2
        down = full(1.0, (self.n, 1), shift) if self.row_scale is None else self.row_scale**2
        squares = data.column_squares(shift, down) * across if of_columns else data.row_squares(shift, across) * down
        return squares[:, 0]


_near_origin = jit_on_jax(Rows.near_origin)


def _first_keys(rows: int) -> np.ndarray:
    return sampling_keys(np.arange(rows))
