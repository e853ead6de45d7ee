"""Unwrap frames, AnnData, sparse matrices and lists, without importing their libraries."""

import re
import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pss._backend.arrays import AnyArray, backend_name, is_array, namespace
from pss._backend.private import dask_block_example, xarray_is_lazy
from pss._backend.sharding import with_automatic_sharding
from pss._input.block_matrices import BlockMatrix, SparseMatrix, as_block_matrix
from pss._input.labels import BatchAxis, Labels, OriginalPositions, abbreviate, data_frame, unique_labels
from pss._input.user_warnings import warn


@dataclass(frozen=True, eq=False)
class LabelledTable:
    """Real numbers, with the names that came with them."""

    values: AnyArray  # an array of any backend, or a `BlockMatrix`
    labels: Labels | None = None
    index: Any = None
    original_positions: OriginalPositions = field(default_factory=OriginalPositions)
    batch_axes: tuple[BatchAxis, ...] = ()  # for each batch axis of an xarray


def is_instance(x: Any, module: str, *classes: str) -> bool:
    """Test for a class of an optional library; if that was never imported, `x` is not one."""
    library = sys.modules.get(module)
    return library is not None and isinstance(x, tuple(getattr(library, name) for name in classes))


def unwrap(x: Any, argument: str) -> LabelledTable:
    """Return the numbers in `x`, refusing whatever is not real and numeric."""
    if isinstance(x, LabelledTable):
        return x
    if is_instance(x, "pandas", "Series"):
        row = _from_pandas(x.to_frame().T, argument)
        return LabelledTable(row.values[0], row.labels)
    if is_instance(x, "pandas", "DataFrame"):
        return _from_pandas(x, argument)
    if is_instance(x, "polars", "DataFrame"):
        return _from_polars(x, argument)
    if is_instance(x, "polars", "LazyFrame"):
        raise TypeError(f"{argument} is a lazy Polars frame. Call .collect() on it first.")
    if is_instance(x, "anndata", "AnnData"):
        return _from_anndata(x, argument)
    if is_instance(x, "xarray", "DataArray"):
        return _from_xarray(x, argument)
    return LabelledTable(_numbers(x, argument))


def rewrap(values: AnyArray, x: Any) -> Any:
    """Return new numbers in a copy of the container of `x`, if they have its shape and it has names."""
    if tuple(values.shape) != tuple(getattr(x, "shape", ())):
        return values
    if is_instance(x, "pandas", "Series"):
        return type(x)(values, index=x.index, name=x.name)
    if is_instance(x, "pandas", "DataFrame"):
        return type(x)(values, index=x.index, columns=x.columns)
    if is_instance(x, "polars", "DataFrame"):
        return data_frame("polars", values, x.columns, None)
    if is_instance(x, "anndata", "AnnData"):
        copy = x.to_memory(copy=True) if x.isbacked else x.copy()
        copy.X = None  # so that dense floats are not written into a sparse or integer matrix
        copy.X = values
        return copy
    return x.copy(data=values) if is_instance(x, "xarray", "DataArray") else values


def _numbers(x: Any, argument: str) -> AnyArray:
    x = _without_view(x)
    if isinstance(x, list | tuple):
        x = _from_lists(x, argument)
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        where = tuple(int(i) for i in np.argwhere(np.ma.getmaskarray(x))[0])
        raise ValueError(
            f"{argument} has masked entries, the first at {where}. Fill them with NaN, and pass missing='estimate'."
        )
    if isinstance(x, np.ndarray):
        x = np.asarray(x)  # drops subclasses such as np.matrix, without a copy
    elif (table := x if isinstance(x, BlockMatrix) else as_block_matrix(x, argument)) is not None:
        x = table
    elif not is_array(x):
        remedy = "Pass an array, a DataFrame or a sparse matrix, with a row for each sample."
        if isinstance(x, str) or hasattr(x, "__fspath__"):
            remedy = "Read the file first, with pandas.read_csv or numpy.load."
        elif hasattr(x, "to_adata"):
            remedy = "Call .to_adata() on it first."
        elif hasattr(x, "to_dask_array"):
            remedy = "Call .to_dask_array(lengths=True) on it first."
        elif hasattr(x, "keys") and not isinstance(x, dict):
            remedy = f"Pass one of its members: {abbreviate(x.keys())}."
        elif hasattr(x, "__iter__") and not isinstance(x, dict):
            remedy += " For a DataLoader or another stream of batches, use pss.Moments.from_batches."
        raise TypeError(f"{argument} is a {type(x).__name__}, which is not a table of numbers. {remedy}")
    else:
        x = with_automatic_sharding(x)
    _require_real(x, argument)
    return x


def _without_view(x: Any) -> Any:
    """AnnData gives a part of its matrix a subclass of its own, which hides the library that the array is from."""
    if not type(x).__module__.startswith("anndata"):
        return x
    if is_instance(x, "cupy", "ndarray"):
        return x.view(type=sys.modules["cupy"].ndarray)
    if is_instance(x, "dask.array", "Array"):
        return sys.modules["dask.array"].Array(x.dask, x.name, x.chunks, meta=dask_block_example(x), dtype=x.dtype)
    return x


def _require_real(x: AnyArray, argument: str) -> None:
    x = x.matrix.values if isinstance(x, SparseMatrix) else x
    if isinstance(x, np.ndarray | BlockMatrix):
        real, is_complex = x.dtype.kind in "biuf", x.dtype.kind == "c"
    else:
        real, is_complex = True, namespace(x).isdtype(x.dtype, "complex floating")
        if backend_name(x) == "torch" and (x.layout != sys.modules["torch"].strided or hasattr(x, "get_mask")):
            raise TypeError(f"{argument} is a masked tensor, or a sparse one that is no matrix. Pass a dense one.")
    if is_complex:
        raise TypeError(f"{argument} holds complex numbers. Pass real ones, such as the real and imaginary parts.")
    if not real:
        raise TypeError(
            f"{argument} holds text or other non-numeric values (dtype {x.dtype}). Drop label columns, impute "
            "missing values, and convert the rest with .astype(float)."
        )


def _from_lists(x: list[Any] | tuple[Any, ...], argument: str) -> AnyArray:
    if any(is_array(row) and backend_name(row) != "numpy" for row in x):
        raise TypeError(f"{argument} is a list of tensors. Stack them into one, so that they stay on their device.")
    if any(is_instance(row, "pandas", "DataFrame", "Series") or is_instance(row, "polars", "DataFrame") for row in x):
        raise TypeError(f"{argument} is a list of frames or series, whose names would be lost. Pass one frame.")
    labelled = [row.indexes.get(row.dims[-1]) for row in x if is_instance(row, "xarray", "DataArray") and row.ndim]
    if any(names is not None for names in labelled):
        warn(f"{argument} is a list of xarrays, whose coordinates are being ignored. Join them with xarray.concat.")
    if of_pss := next((row for row in x if type(row).__module__.startswith("pss.")), None):
        remedy = "Combine them with Moments.merge" if hasattr(of_pss, "merge") else "Pass one table of numbers"
        raise TypeError(
            f"{argument} is a list of {type(of_pss).__name__} objects, but only a background can be a list of data "
            f"sets. {remedy}, or call once for each."
        )
    if any(is_instance(row, "scipy.sparse", "spmatrix", "sparray") for row in x):
        raise TypeError(f"{argument} is a list of sparse matrices. Join them with scipy.sparse.vstack.")
    try:
        return np.ma.stack(x) if any(np.ma.isMaskedArray(row) for row in x) else np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{argument} has rows of different lengths. Give every row the same features.") from error


def _refuse_columns(names: list[Any], argument: str, remedy: str) -> None:
    if len(names) == 1 and len(re.findall("[\t;,]", str(names[0]))) > 2:
        raise TypeError(
            f"{argument} has the single text column {abbreviate(names)}: its file was read with the wrong separator. "
            "Give read_csv the right one, such as sep='\\t'."
        )
    if names:
        raise TypeError(
            f"{argument} has non-numeric columns: {abbreviate(names)}. {remedy} If such a column names the features "
            "(genes in rows), transpose as well: rows must be samples."
        )


def _refuse_saved_index(names: tuple[Any, ...], argument: str) -> None:
    if names and isinstance(names[0], str) and re.fullmatch(r"(Unnamed: 0)?", names[0]):
        raise ValueError(
            f"{argument} has the column {names[0]!r}, which is a saved row index and not a feature. "
            "Drop it, or read the file with index_col=0."
        )


def _from_pandas(x: Any, argument: str) -> LabelledTable:
    labels = unique_labels(x.columns, argument)
    kinds = [getattr(dtype, "kind", "O") for dtype in x.dtypes]
    _refuse_columns(
        [name for name, kind in zip(labels.names, kinds, strict=True) if kind not in "biuf"],
        argument,
        "Drop them, make them the index (set_index, or index_col= in read_csv), or convert them with "
        "pandas.to_numeric.",
    )
    _refuse_saved_index(labels.names, argument)
    single = all(str(dtype).lower() in ("float32", "float16") for dtype in set(x.dtypes))
    return LabelledTable(x.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan), labels, x.index)


def _from_polars(x: Any, argument: str) -> LabelledTable:
    polars = sys.modules["polars"]
    text = [name for name, dtype in x.schema.items() if not (dtype.is_numeric() or dtype == polars.Boolean)]
    _refuse_columns(text, argument, "Drop them with .drop, or convert them with .cast.")
    _refuse_saved_index(tuple(x.columns), argument)
    single = all(dtype == polars.Float32 for dtype in x.dtypes)
    return LabelledTable(
        x.cast(polars.Float32 if single else polars.Float64).to_numpy(), Labels(tuple(x.columns), "polars")
    )


def _from_anndata(x: Any, argument: str) -> LabelledTable:
    if (values := x.X) is None:
        raise ValueError(f"{argument} is an AnnData object without .X. Pass one of its layers, as .to_df(layer).")
    return LabelledTable(_numbers(values, argument), unique_labels(x.var_names, argument), x.obs_names)


def _from_xarray(x: Any, argument: str) -> LabelledTable:
    in_file = x.chunks is None and x.ndim == 2 and xarray_is_lazy(x.variable)
    rows, columns = (x.indexes.get(name) for name in (None, None, *x.dims)[-2:])
    labels = None if columns is None else unique_labels(columns, argument)
    return LabelledTable(
        _numbers(x.variable if in_file else x.data, argument), labels, rows, batch_axes=batch_coordinates(x, 2)
    )


def batch_coordinates(x: Any, core: int) -> tuple[BatchAxis, ...]:
    """Return the names and coordinates of an xarray's batch axes, which are all but the last `core`."""
    return tuple(
        BatchAxis(name, tuple(x.indexes[name]) if name in x.indexes else None)
        for name in x.dims[: max(x.ndim - core, 0)]
    )
