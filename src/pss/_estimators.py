"""The conventions of scikit-learn that its estimators and skfolio's add to the one reader."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, validate_data

from pss._input.containers import Table, is_instance, unwrap
from pss._input.labels import Labels
from pss._input.moments import Moments
from pss._input.suspicions import warn
from pss._prepared import Prepared

_FLOATS = [np.float64, np.float32]


def as_table(x: Any, argument: str) -> Table:
    """Read a table. What has no names, masks or blocks to lose first becomes a NumPy array, as the host expects."""
    if is_instance(x, "pandas", "DataFrame"):
        text = [name for name, dtype in x.dtypes.items() if dtype == np.dtype(object)]
        if not x.columns.is_unique:
            x = x.set_axis(range(x.shape[1]), axis=1)
        elif text:  # the host takes numbers that are held as objects
            x = x.copy()
            for name in text:
                with suppress(ValueError, TypeError):
                    x[name] = x[name].astype(float)
    elif not isinstance(x, np.ma.MaskedArray | Table) and not hasattr(x, "columns") and not _is_annotated_or_stored(x):
        x = check_array(x, accept_sparse=True, dtype=_FLOATS, ensure_all_finite=False, input_name=argument)
    return unwrap(x, argument)


def _is_annotated_or_stored(x: Any) -> bool:
    return type(x).__module__.partition(".")[0] in ("anndata", "xarray", "dask", "h5py", "zarr")


def matched(table: Table, wanted: Labels | None) -> Table:
    """Drop the default column numbers of a frame beside other names, since they are only positions."""
    given = table.labels
    if wanted is None or given is None or set(wanted.names) == set(given.names):
        return table
    numbered = not all(isinstance(name, str) for name in wanted.names)
    positional = tuple(range(len(given.names))) in (wanted.names, given.names)
    return replace(table, labels=None) if numbered and positional else table


def record_features(estimator: Any, table: Table) -> None:
    """Set `n_features_in_`, and `feature_names_in_` if the names are all text."""
    vars(estimator).pop("feature_names_in_", None)
    estimator.n_features_in_ = table.values.shape[-1]
    if table.labels is not None and all(isinstance(name, str) for name in table.labels.names):
        estimator.feature_names_in_ = np.array(table.labels.names, dtype=object)


def new_table(estimator: Any, x: Any, wanted: Labels | None) -> Table:
    """Read rows for a fitted estimator. Names are aligned later; without them, the host checks what it can."""
    table = matched(as_table(x, "X"), wanted)
    if wanted is None or table.labels is None:
        validate_data(estimator, x if hasattr(x, "columns") else table.values, reset=False, skip_check_array=True)
    return table


def warn_if_background(y: Any, table: Table, right_call: str) -> None:
    """Recognise a background in the place of `y`, where other contrastive tools take it and this host ignores it."""
    features = table.values.shape[-1]
    first = y[0] if isinstance(y, list | tuple) and y and hasattr(y[0], "ndim") and y[0].ndim == 2 else y
    shape: tuple[int, ...] = np.shape(first) if isinstance(first, list | tuple) else getattr(first, "shape", ())
    if isinstance(first, Moments | Prepared) or (len(shape) == 2 and shape[1] == features > 1):
        warn(f"y has the columns of X, and looks like a background, but y is ignored. {right_call}")
