"""The compressed-row matrices of SciPy, Torch and CuPy behind the few operations that a fit needs."""

import functools
import itertools
import operator
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any, Self

import numpy as np

from pss._backend.arrays import AnyArray, namespace, on_device_of, to_device, to_numpy
from pss._backend.threads import across_cores, blas_threads

_MIN_THREADED = 2**22  # multiplications
_MAX_CONVERTED = 2**20  # entries at a time


class CompressedRows(ABC):
    """Row i has `values[starts[i]:starts[i + 1]]` in those `columns`, each column at most once."""

    def __init__(self, values: AnyArray, columns: AnyArray, starts: AnyArray, shape: tuple[int, int]) -> None:
        self.values, self.columns, self.starts, self.shape = values, columns, starts, shape

    def with_values(self, values: AnyArray) -> Self:
        """Return the matrix with other values in the same places."""
        return type(self)(values, self.columns, self.starts, self.shape)

    @functools.cached_property
    def transposed(self) -> Self:
        xp = namespace(self.values)
        order = xp.argsort(self.columns, stable=True)
        entries, ends = (xp.arange(size, device=self.values.device) for size in (order.shape[0], self.shape[1] + 1))
        rows = xp.searchsorted(xp.astype(self.starts, xp.int64), entries, side="right") - 1
        starts = xp.searchsorted(xp.astype(self.columns, xp.int64)[order], ends)
        return type(self)(self.values[order], rows[order], starts, (self.shape[1], self.shape[0]))

    def stacked_on(self, other: "CompressedRows") -> Self:
        """Return this matrix with another's rows under it."""
        xp = namespace(self.values)

        def joined(top: AnyArray, bottom: AnyArray) -> AnyArray:
            return xp.concat([xp.astype(top, xp.int64), xp.astype(bottom, xp.int64)])

        starts = joined(self.starts, xp.astype(other.starts[1:], xp.int64) + len(self.values))
        shape = self.shape[0] + other.shape[0], self.shape[1]
        return type(self)(xp.concat([self.values, other.values]), joined(self.columns, other.columns), starts, shape)

    def rows(self, numbers: np.ndarray) -> Self:
        """Return the matrix of the rows with these numbers."""
        xp, starts = namespace(self.values), to_numpy(self.starts).astype(np.int64)
        lengths = starts[numbers + 1] - starts[numbers]
        ends = np.concatenate([[0], np.cumsum(lengths)])
        entries = to_device(np.arange(ends[-1]) + np.repeat(starts[numbers] - ends[:-1], lengths), self.values)
        new_starts = xp.astype(to_device(ends, self.values), self.starts.dtype)
        return type(self)(self.values[entries], self.columns[entries], new_starts, (len(numbers), self.shape[1]))

    @abstractmethod
    def times(self, matrix: AnyArray) -> AnyArray:
        """Return X V for a dense V, (p, k), in the type of V. No converted copy of X is kept."""

    def transposed_times(self, matrix: AnyArray) -> AnyArray:
        """Return X' C for a dense C, (n, k), in the type of C."""
        return self.transposed.times(matrix)

    @abstractmethod
    def dense(self, rows: AnyArray) -> AnyArray:
        """Return the rows with these numbers."""


class SciPyRows(CompressedRows):
    """SciPy multiplies on one core, so strips of rows go to the others."""

    def _strip(self, start: int, stop: int, dtype: Any = None) -> Any:
        first, last = self.starts[start], self.starts[stop]
        values = self.values[first:last].astype(dtype or self.values.dtype, copy=False)
        strip = sys.modules["scipy.sparse"].csr_array((stop - start, self.shape[1]), dtype=values.dtype)
        # The constructor would copy a view.
        strip.data, strip.indices = values, self.columns[first:last]
        strip.indptr = self.starts[start : stop + 1] - first
        return strip

    def _cuts(self, matrix: AnyArray) -> list[list[tuple[int, int]]]:
        """Return the strips that each core multiplies by `matrix`: one, or several if they must be converted."""
        entries = len(self.values)
        cores = blas_threads() if entries * matrix.shape[1] > _MIN_THREADED else 1
        # Each strip of a transposed product has a whole result of its own, which it must outweigh.
        longest = max(_MAX_CONVERTED, 2 * self.shape[1] * matrix.shape[1])
        strips_per_core = 1 if matrix.dtype == self.values.dtype else entries // (cores * longest) + 1
        inner = np.searchsorted(self.starts, np.linspace(0, entries, cores * strips_per_core + 1)[1:-1]).tolist()
        cuts = list(itertools.pairwise([0, *inner, self.shape[0]]))
        return [cuts[core * strips_per_core : (core + 1) * strips_per_core] for core in range(cores)]

    @functools.cached_property
    def transposed(self) -> Self:
        other = self._strip(0, self.shape[0]).tocsc()
        return type(self)(other.data, other.indices, other.indptr, (self.shape[1], self.shape[0]))

    def times(self, matrix: AnyArray) -> AnyArray:
        matrix = np.ascontiguousarray(matrix)

        def products(cuts: list[tuple[int, int]]) -> list[AnyArray]:
            return [self._strip(*cut, matrix.dtype) @ matrix for cut in cuts]

        return np.concatenate(list(itertools.chain(*across_cores(products, self._cuts(matrix)))))

    def transposed_times(self, matrix: AnyArray) -> AnyArray:
        def product(cut: tuple[int, int]) -> AnyArray:
            strip = self._strip(*cut, matrix.dtype)
            flipped = sys.modules["scipy.sparse"].csc_array(strip.shape[::-1], dtype=strip.dtype)
            flipped.data, flipped.indices, flipped.indptr = strip.data, strip.indices, strip.indptr
            return flipped @ matrix[slice(*cut)]

        def total(terms: Iterable[AnyArray]) -> AnyArray:
            return functools.reduce(operator.iadd, terms)

        return total(across_cores(lambda cuts: total(map(product, cuts)), self._cuts(matrix)))

    def dense(self, rows: AnyArray) -> AnyArray:
        return self._strip(0, self.shape[0])[rows].toarray()


class TorchRows(CompressedRows):
    def _tensor(self, values: AnyArray) -> Any:
        parts = self.starts, self.columns, values
        return sys.modules["torch"].sparse_csr_tensor(*parts, self.shape, check_invariants=False)

    def times(self, matrix: AnyArray) -> AnyArray:
        return self._tensor(self.values.to(matrix.dtype)) @ matrix.contiguous()

    def dense(self, rows: AnyArray) -> AnyArray:
        torch, starts = sys.modules["torch"], self.starts.long()
        lengths = starts[rows + 1] - starts[rows]
        owners = torch.repeat_interleave(lengths)
        entries = torch.arange(len(owners), device=rows.device) + (starts[rows + 1] - lengths.cumsum(0))[owners]
        block = self.values.new_zeros(len(rows), self.shape[1])
        return block.index_put_((owners, self.columns[entries].long()), self.values[entries])


class TorchCoordinates(TorchRows):
    """For a user who holds no compressed tensor, and would be warned by Torch that its layout is in beta."""

    def _tensor(self, values: AnyArray) -> Any:
        torch = sys.modules["torch"]
        rows = torch.repeat_interleave(self.starts.diff(), output_size=len(self.values))
        indices = torch.stack([rows, self.columns])
        # Unless it is told that the entries are in order, CUDA sorts them in every product.
        return torch.sparse_coo_tensor(indices, values, self.shape, check_invariants=False, is_coalesced=True)


class CuPyRows(CompressedRows):
    """One thread for each entry of a thin result, which reads the dense factor in order and needs no workspace."""

    def times(self, matrix: AnyArray) -> AnyArray:
        cupy, width = sys.modules["cupy"], matrix.shape[1]
        step = "total += (T) values[at] * other[columns[at] * width + i % width];"
        kernel = _cupy_kernel("times", "raw T other", "T total", "total = 0; const long long row = i / width;", step)
        result = cupy.empty((self.shape[0], width), matrix.dtype)
        return kernel(self.values, self.columns, self.starts, width, cupy.ascontiguousarray(matrix), result)

    def dense(self, rows: AnyArray) -> AnyArray:
        block = sys.modules["cupy"].zeros((len(rows), self.shape[1]), self.values.dtype)
        kernel = _cupy_kernel("dense", "int64 row", "raw V block", "", "block[i * width + columns[at]] = values[at];")
        return kernel(self.values, self.columns, self.starts, self.shape[1], rows, block)


@functools.cache
def _cupy_kernel(name: str, given: str, result: str, start: str, step: str) -> Any:
    return sys.modules["cupy"].ElementwiseKernel(
        f"raw V values, raw I columns, raw J starts, int64 width, {given}",
        result,
        f"{start} for (long long at = starts[row]; at < starts[row + 1]; at++) {step}",
        f"pss_sparse_{name}",
    )


def as_compressed_rows(x: Any) -> CompressedRows | None:
    """Return a sparse matrix of any library and layout by its rows, or None if `x` is not one. `x` is left alone."""
    for module, kind in [("scipy.sparse", SciPyRows), ("cupyx.scipy.sparse", CuPyRows)]:
        if sys.modules.get(module) and sys.modules[module].issparse(x):
            with on_device_of(x.data) if kind is CuPyRows else nullcontext():
                flipped = kind is CuPyRows and x.format == "csc"
                rows = (x.T if flipped else x.reshape(1, -1) if x.ndim == 1 else x).tocsr()
                if not rows.has_canonical_format:
                    rows = rows.copy()
                    rows.sum_duplicates()
                matrix = kind(rows.data, rows.indices, rows.indptr, rows.shape)
                return matrix.transposed if flipped else matrix
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(x, torch.Tensor) or x.layout == torch.strided or x.ndim != 2:
        return None
    shape = x.shape[0], x.shape[1]
    x = x.detach()
    if x.layout == torch.sparse_csr and _has_sorted_columns(x):
        return TorchRows(x.values(), x.col_indices(), x.crow_indices(), shape)
    entries = x.to_sparse_coo().coalesce()
    if x.layout != torch.sparse_coo:  # Torch takes any compressed tensor for coalesced, but adds its duplicates
        entries = torch.sparse_coo_tensor(entries.indices(), entries.values(), shape, check_invariants=False).coalesce()
    rows, columns = entries.indices()
    starts = torch.searchsorted(rows, torch.arange(shape[0] + 1, device=rows.device))
    kind = TorchCoordinates if x.layout == torch.sparse_coo else TorchRows
    return kind(entries.values(), columns, starts, shape)


def _has_sorted_columns(x: Any) -> bool:
    """Tell whether each row of a Torch CSR matrix stores its columns in order, and so none twice."""
    columns = x.col_indices()
    descents = (columns[1:] <= columns[:-1]).nonzero()[:, 0] + 1
    return bool(sys.modules["torch"].isin(descents, x.crow_indices().long()).all())
