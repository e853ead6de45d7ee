"""The conventions of scikit-learn that its estimators and skfolio's add to the one reader."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.utils.validation import check_array, validate_data

from pss._backend.arrays import AnyArray, backend_name, on_cpu, to_numpy
from pss._core.prepared import Prepared, prepared_source
from pss._input.block_matrices import BlockMatrix
from pss._input.containers import LabelledTable, is_instance, unwrap
from pss._input.labels import Labels
from pss._input.moments import Moments, map_moments
from pss._input.rows import float_like
from pss._input.user_warnings import warn
from pss._linalg.masks import as_type

_FLOATS = [np.float64, np.float32]


def as_table(x: Any, argument: str) -> LabelledTable:
    """Read a table. Unless it has names, a mask or blocks, it first becomes a NumPy array, as scikit-learn expects."""
    if is_instance(x, "pandas", "DataFrame"):
        text = [name for name, dtype in x.dtypes.items() if dtype == np.dtype(object)]
        if not x.columns.is_unique:
            x = x.set_axis(range(x.shape[1]), axis=1)
        elif text:  # scikit-learn accepts numbers that are stored as objects
            x = x.copy()
            for name in text:
                with suppress(ValueError, TypeError):
                    x[name] = x[name].astype(float)
    elif (
        not isinstance(x, np.ma.MaskedArray | LabelledTable)
        and not hasattr(x, "columns")
        and not _is_annotated_or_stored(x)
    ):
        with config_context(array_api_dispatch=False):  # which would hand a tensor back
            x = check_array(x, accept_sparse=True, dtype=_FLOATS, ensure_all_finite=False, input_name=argument)
    return unwrap(x, argument)


def as_background(background: Any) -> LabelledTable | Moments | Prepared:
    """Read a background. Like X, a tensor in host memory becomes a NumPy array."""
    if isinstance(background, Prepared):
        if backend_name(prepared_source(background).like) != "numpy":
            raise TypeError("background was prepared from tensors, but scikit-learn works in NumPy. Prepare an array.")
        return background
    if isinstance(background, Moments):
        return map_moments(background, _in_numpy)
    table = unwrap(background, "background")
    return table if isinstance(table.values, BlockMatrix) else replace(table, values=_in_numpy(table.values))


def _in_numpy(x: AnyArray) -> AnyArray:
    if not on_cpu(x):
        raise TypeError("background is on a GPU, but scikit-learn works on the host. Move it there, or use pss.fit.")
    return to_numpy(as_type(x, float_like(x)) if "bfloat" in str(x.dtype) else x)


def _is_annotated_or_stored(x: Any) -> bool:
    return type(x).__module__.partition(".")[0] in ("anndata", "xarray", "dask", "h5py", "zarr")


def without_default_labels(table: LabelledTable, wanted: Labels | None) -> LabelledTable:
    """Drop a frame's default column numbers if the other table has names, since they are only positions."""
    given = table.labels
    if wanted is None or given is None or set(wanted.names) == set(given.names):
        return table
    numbered = not all(isinstance(name, str) for name in wanted.names)
    positional = tuple(range(len(given.names))) in (wanted.names, given.names)
    return replace(table, labels=None) if numbered and positional else table


def record_features(estimator: Any, table: LabelledTable) -> None:
    """Set `n_features_in_`, and `feature_names_in_` if the names are all text."""
    vars(estimator).pop("feature_names_in_", None)
    estimator.n_features_in_ = table.values.shape[-1]
    if table.labels is not None and all(isinstance(name, str) for name in table.labels.names):
        estimator.feature_names_in_ = np.array(table.labels.names, dtype=object)


def new_table(estimator: Any, x: Any, wanted: Labels | None) -> LabelledTable:
    """Read rows for a fitted estimator. Names are aligned later; without them, scikit-learn checks what it can."""
    table = without_default_labels(as_table(x, "X"), wanted)
    if wanted is None or table.labels is None:
        validate_data(estimator, x if hasattr(x, "columns") else table.values, reset=False, skip_check_array=True)
    return table


def warn_if_background(y: Any, table: LabelledTable, right_call: str) -> None:
    """Recognise a background in the place of `y`, where other contrastive tools take it and scikit-learn ignores it."""
    features = table.values.shape[-1]
    first = y[0] if isinstance(y, list | tuple) and y and hasattr(y[0], "ndim") and y[0].ndim == 2 else y
    shape: tuple[int, ...] = np.shape(first) if isinstance(first, list | tuple) else getattr(first, "shape", ())
    if isinstance(first, Moments | Prepared) or (len(shape) == 2 and shape[1] == features > 1):
        warn(f"y has the columns of X, and looks like a background, but y is ignored. {right_call}")
