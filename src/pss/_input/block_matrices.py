"""Tables that are not one dense array in memory: sparse, in a file, or spread over a Dask cluster."""

import importlib
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pss._backend.arrays import (
    AnyArray,
    Array,
    epsilon,
    is_array,
    namespace,
    on_device_of,
    prototype_of,
    to_device,
    working_float,
)
from pss._backend.cached import positions
from pss._backend.private import dask_block_example
from pss._backend.sparse import CompressedRows, as_compressed_rows

OnBlock = Callable[[slice, Array], tuple[Array, ...]]

_ALL = slice(None)
_ADDED_AT_ONCE = 4


class BlockMatrix(ABC):
    """A matrix that is read in dense blocks, on the backend and device of `like`."""

    ndim = 2
    shape: tuple[int, int]
    dtype: Any
    like: AnyArray

    @abstractmethod
    def block(self, span: slice, columns: bool) -> AnyArray:
        """Return consecutive rows, or columns."""

    @abstractmethod
    def take(self, index: AnyArray) -> AnyArray:
        """Return the rows with these numbers, (k,)."""


class SelectableMatrix(BlockMatrix):
    """A user's table from which rows and columns can be selected without reading it."""

    @abstractmethod
    def reordered(self, order: list[int]) -> "SelectableMatrix":
        """Return these columns, in this order."""

    @abstractmethod
    def with_rows(self, numbers: np.ndarray) -> "SelectableMatrix":
        """Return the rows with these increasing numbers, in the same kind of storage."""

    def with_columns(self, numbers: np.ndarray) -> "SelectableMatrix":
        """Return the columns with these increasing numbers, in the same kind of storage."""
        return self.reordered(numbers.tolist())


class SparseMatrix(SelectableMatrix):
    """A sparse matrix, which is also multiplied without being made dense."""

    def __init__(self, matrix: CompressedRows) -> None:
        self.matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.values.dtype
        self.like = prototype_of(matrix.values, working_float(matrix.values))

    def block(self, span: slice, columns: bool) -> AnyArray:
        index = positions(self.shape[columns], self.like)[span]
        return self.matrix.transposed.dense(index).mT if columns else self.matrix.dense(index)

    def take(self, index: AnyArray) -> AnyArray:
        return self.matrix.dense(index)

    def reordered(self, order: list[int]) -> "SparseMatrix":
        old = self.matrix
        with on_device_of(self.like):
            columns = namespace(self.like).astype(to_device(np.argsort(order), self.like), old.columns.dtype)[
                old.columns
            ]
        return SparseMatrix(type(old)(old.values, columns, old.starts, old.shape))

    def with_rows(self, numbers: np.ndarray) -> "SparseMatrix":
        with on_device_of(self.like):
            return SparseMatrix(self.matrix.rows(numbers))

    def with_columns(self, numbers: np.ndarray) -> "SparseMatrix":
        with on_device_of(self.like):
            return SparseMatrix(self.matrix.transposed.rows(numbers).transposed)

    def product(self, matrix: AnyArray, transposed: bool) -> AnyArray:
        """Return X V, or X' V, for a V with any batch axes."""
        xp, rows, (*batch, length, width) = namespace(matrix), self.matrix, matrix.shape
        flat = xp.reshape(xp.moveaxis(matrix, -2, 0), (length, math.prod(batch) * width))
        result = rows.transposed_times(flat) if transposed else rows.times(flat)
        return xp.moveaxis(xp.reshape(result, (result.shape[0], *batch, width)), 0, -2)

    def column_squares(self, shift: AnyArray, weights: AnyArray) -> AnyArray:
        """Return each column's sum of squares about `shift`, (p, 1), with a weight for each row, (n, 1)."""
        xp, total = namespace(shift), namespace(shift).sum(weights)
        stored = self._squares_about(shift).transposed_times(weights)
        # The entries that are not stored are counted, so that a column far from zero cancels nothing.
        absent = total - self._pattern(shift).transposed_times(weights)
        return stored + xp.where(absent > 8 * epsilon(shift) * total, absent, 0.0) * shift**2

    def row_squares(self, shift: AnyArray, weights: AnyArray) -> AnyArray:
        """Return each row's sum of squares about `shift`, (p, 1), with a weight for each column, (p, 1)."""
        xp, of_zeros = namespace(shift), weights * shift**2
        absent = xp.sum(of_zeros) - self._pattern(shift).times(of_zeros)
        return self._squares_about(shift).times(weights) + xp.maximum(absent, 0.0)

    def _squares_about(self, shift: AnyArray) -> CompressedRows:
        xp, values = namespace(shift), self.matrix.values
        deviations = shift[:, 0][self.matrix.columns]
        deviations -= values if xp.isdtype(values.dtype, "numeric") else xp.astype(values, shift.dtype)
        deviations *= deviations
        return self.matrix.with_values(deviations)

    def _pattern(self, like: AnyArray) -> CompressedRows:
        return self.matrix.with_values(namespace(like).ones_like(self.matrix.values, dtype=like.dtype))


class FileMatrix(SelectableMatrix):
    """Anything that reads a slice from a file: an h5py, zarr or xarray array, or the X of a backed AnnData."""

    def __init__(self, source: Any, columns: np.ndarray | None = None, rows: np.ndarray | None = None) -> None:
        """Refer to the `rows` and `columns` with these numbers, by default all."""
        self.source, self._chosen, self.dtype = source, (rows, columns), np.dtype(source.dtype)
        n, p = (
            int(size) if index is None else len(index) for size, index in zip(source.shape, self._chosen, strict=True)
        )
        self.shape, self.like = (n, p), np.empty(0, working_float(np.empty(0, self.dtype)))

    def block(self, span: slice, columns: bool) -> AnyArray:
        return self._read(span, int(columns))

    def take(self, index: AnyArray) -> AnyArray:
        return self._read(index, 0)

    def _read(self, part: Any, axis: int) -> AnyArray:
        """Read along one axis, in the increasing order that h5py demands, and choose along the other in memory."""
        along, across, back = self._chosen[axis], self._chosen[1 - axis], None
        part = part if along is None else along[part]
        if not isinstance(part, slice):
            part, back = np.unique(part, return_inverse=True)
        block = dense(self.source[(_ALL, part) if axis else (part, _ALL)])
        block = block if back is None else block.take(back, axis)
        return block if across is None else block.take(across, 1 - axis)

    def reordered(self, order: list[int]) -> "FileMatrix":
        rows, columns = self._chosen
        return FileMatrix(self.source, np.asarray(order) if columns is None else columns[order], rows)

    def with_rows(self, numbers: np.ndarray) -> "FileMatrix":
        rows, columns = self._chosen
        return FileMatrix(self.source, columns, numbers if rows is None else rows[numbers])


class DaskMatrix(FileMatrix):
    """A Dask array. Its blocks are reduced where they lie, and only the results come back."""

    def reordered(self, order: list[int]) -> "DaskMatrix":
        return DaskMatrix(self.source[:, order])

    def with_rows(self, numbers: np.ndarray) -> "DaskMatrix":
        return DaskMatrix(self.source[numbers, :])

    def map_blocks(self, function: OnBlock, columns: bool, add: bool) -> Iterator[tuple[AnyArray, ...]]:
        """Yield the function's results for each block of rows or of columns, or with `add` only their sum."""
        dask = importlib.import_module("dask")
        array = self.source.rechunk({int(not columns): -1})
        spans = itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(array.chunks[columns])]))
        task = dask.delayed(lambda span, block: function(span, dense(block)), pure=False)
        blocks = array.to_delayed(optimize_graph=False).ravel()  # Dask 2025.1 cannot run the optimised graph
        results = [task(span, block) for span, block in zip(spans, blocks, strict=True)]
        while add and len(results) > 1:
            starts = range(0, len(results), _ADDED_AT_ONCE)
            results = [dask.delayed(_add_results)(*results[start : start + _ADDED_AT_ONCE]) for start in starts]
        return (tuple(map(np.array, result)) for result in dask.compute(*results))


def _add_results(*results: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
    return tuple(map(sum, zip(*results, strict=True)))


def dense(block: Any) -> np.ndarray:
    """Return what a file or a worker gave as a NumPy array, with masked entries as NaN."""
    block = block.compute() if hasattr(block, "compute") else block
    if isinstance(block, np.ma.MaskedArray):
        return np.ma.filled(block.astype(np.result_type(block.dtype, np.float32)), np.nan)
    return block.toarray() if hasattr(block, "toarray") else np.asarray(block)


def as_block_matrix(x: Any, argument: str) -> BlockMatrix | None:
    """Recognise such a table, without importing its library."""
    if (matrix := as_compressed_rows(x)) is not None:
        return SparseMatrix(matrix)
    library = type(x).__module__.partition(".")[0]
    lazy = library in ("dask", "dask_array", "h5py", "zarr", "xarray", "anndata")
    if not lazy or not hasattr(x, "shape") or not hasattr(x, "dtype"):
        return None
    if len(x.shape) != 2:
        raise ValueError(
            f"{argument} has shape {tuple(x.shape)}, but data that are read in blocks must be (samples, features). "
            "Reshape it, or load it into memory."
        )
    if not library.startswith("dask"):
        return FileMatrix(x)
    if is_array(block := dask_block_example(x)) and not isinstance(block, np.ndarray):
        raise TypeError(f"{argument} is a Dask array of GPU blocks. Gather a pss.Moments on each worker, and merge.")
    return DaskMatrix(x.copy().compute_chunk_sizes() if np.isnan(x.shape).any() else x)
