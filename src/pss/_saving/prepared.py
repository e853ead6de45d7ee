"""The format "pss prepared". It holds the arguments of `pss.prepare`, and nothing that an estimator has computed."""

import importlib
from typing import Any

import numpy as np

from pss._backend.arrays import Array, backend_name, constant, to_device, to_numpy
from pss._backend.precision import full_precision, widest_precision
from pss._backend.sparse import CuPyRows, SciPyRows, TorchCoordinates
from pss._core.prepared import Prepared, prepare_data
from pss._input.block_matrices import SparseMatrix
from pss._input.dataset import DataSet
from pss._input.fixed_parameters import FixedParameters
from pss._input.labels import Labels
from pss._input.labels_json import batch_axes_from_json, batch_axes_to_json, labels_from_json, labels_to_json
from pss._input.options import Options
from pss._input.rows import Rows
from pss._input.scatter import Scatter
from pss._linalg.masks import as_type

PREPARED_FORMAT, PREPARED_VERSION = "pss prepared", 1

_OPTIONS = ("method", "center", "max_rank", "solver", "seed", "missing", "heavy_tails", "time_series")
_SPARSE_MATRICES: dict[str, Any] = {"numpy": SciPyRows, "torch": TorchCoordinates, "cupy": CuPyRows}


def prepared_contents(prepared: Prepared) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays of the file. Data that lie in another file are read, and stored too."""
    data = prepared._given
    header = {
        "shape": [data.n, data.p],
        "options": {name: getattr(prepared._options, name) for name in _OPTIONS},
        "labels": data.labels and labels_to_json(data.labels),
        "batch_labels": batch_axes_to_json(data.batch_axes),
    }
    arrays: dict[str, Any] = {"rank": prepared._fixed.rank, "noise": prepared._fixed.noise}
    with full_precision(data.like):
        if isinstance(data, Scatter):
            arrays |= {name: getattr(data, name) for name in ("covariance", "mean", "sample", "sample_numbers")}
        elif isinstance(data.data, SparseMatrix):
            matrix = data.data.matrix
            arrays |= {"values": as_type(matrix.values, data.like), "columns": matrix.columns, "starts": matrix.starts}
        else:
            arrays["rows"] = data.take(None)
        arrays["weights"] = None if data.row_scale is None else data.row_scale[..., 0] ** 2
        return header, {name: to_numpy(array) for name, array in arrays.items() if array is not None}


def prepared_from(header: dict[str, Any], arrays: dict[str, np.ndarray], like: Array) -> Prepared:
    """Prepare the background of a file again on the device of `like`."""
    with widest_precision(like) as wide:
        data = _data_set(header, arrays, header["labels"] and labels_from_json(header["labels"]), like, wide)
    fixed = FixedParameters(arrays.get("rank"), arrays.get("noise"))
    return prepare_data(data, fixed, arrays.get("weights"), Options(**header["options"]))


def _data_set(
    header: dict[str, Any], arrays: dict[str, np.ndarray], labels: Labels | None, like: Array, wide: Array
) -> DataSet:
    n, p = header["shape"]
    if "covariance" in arrays:
        mean = constant(arrays["mean"], wide) if "mean" in arrays else None
        sample, numbers = (
            to_device(arrays[name], like) if name in arrays else None for name in ("sample", "sample_numbers")
        )
        return Scatter("background", constant(arrays["covariance"], wide), mean, n, like, labels, sample, numbers)
    if "rows" in arrays:
        rows = constant(arrays["rows"], like)
    else:
        values, columns, starts = (arrays[name] for name in ("values", "columns", "starts"))
        # This also checks the indices, which the products do not.
        matrix = importlib.import_module("scipy.sparse").csr_array((values, columns, starts), shape=(n, p))
        matrix.check_format()
        if kind := _SPARSE_MATRICES.get(backend_name(like)):
            indices = (to_device(x.astype(np.int64), like) for x in (columns, starts))
            rows = SparseMatrix(kind(constant(values, like), *indices, (n, p)))
        else:
            rows = constant(matrix.toarray(), like)
    return Rows("background", rows, like, labels, batch_axes=batch_axes_from_json(header["batch_labels"]))
