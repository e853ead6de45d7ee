"""`pss.save` and `pss.load`."""

import os
from typing import Any

import numpy as np

from pss._backend.arrays import has_values, item_bytes, to_numpy
from pss._backend.devices import BackendName, saved_prototype
from pss._backend.precision import outside_inference_mode
from pss._backend.tracing import register_pytrees
from pss._core.prepared import Prepared, prepared_source
from pss._input.moments import Moments, contents_of, moments_from
from pss._input.moments_state import MOMENTS_VERSION
from pss._result.covariance import Covariance
from pss._result.fit import Fit
from pss._saving.archive import as_path, damaged_file_error, read_any_archive, write_archive
from pss._saving.prepared import PREPARED_FORMAT, PREPARED_VERSION, prepared_contents, prepared_from
from pss._saving.results import FIT_FORMAT, FIT_VERSION, result_contents, result_from

_MOMENTS_FORMAT = "pss moments"
_VERSIONS = {FIT_FORMAT: FIT_VERSION, _MOMENTS_FORMAT: MOMENTS_VERSION, PREPARED_FORMAT: PREPARED_VERSION}


def save(fit: Fit | Covariance | Moments | Prepared, path: str | os.PathLike[str]) -> None:
    """Write a result, a stream or a prepared background to one `.npz` file, with a format version and no pickle.

    The file appears whole or not at all, and every later release of pss opens it.

    Parameters
    ----------
    fit : Fit, Covariance, Moments or Prepared
        Single or batched, on any backend and device. The file of a `Prepared` holds its data and options, and that of a
        `Moments` holds some of its rows.
    path : str or Path
        Used as it is; no suffix is added.
    """
    if not isinstance(fit, Fit | Covariance | Moments | Prepared):
        raise TypeError(
            f"fit is a {type(fit).__name__}, not a Fit, Covariance, Moments or Prepared. Call pss.save(fit, path)."
        )
    if isinstance(fit, Moments):
        header, on_device, like = contents_of(fit)
        kind, arrays = _MOMENTS_FORMAT, {name: to_numpy(array) for name, array in on_device.items()}
    elif isinstance(fit, Prepared):
        like = _with_values(prepared_source(fit).like)
        kind, (header, arrays) = PREPARED_FORMAT, prepared_contents(fit)
    else:
        like = _with_values((fit.covariance if isinstance(fit, Fit) else fit).mean)
        kind, (header, arrays) = FIT_FORMAT, result_contents(fit)
    dtype = None if like is None else f"float{8 * item_bytes(like)}"
    write_archive(as_path(path), kind, _VERSIONS[kind], header | {"dtype": dtype}, arrays)


def _with_values(array: Any) -> Any:
    if not has_values(array):
        raise ValueError("fit is being traced, and has no values to save. Return it from jit first.")
    return array


def load(path: Any, *, backend: BackendName = "numpy", device: Any = None, dtype: Any = None) -> Any:
    """Read what `save` wrote, onto any backend and device.

    Parameters
    ----------
    path : str or Path
    backend : {"numpy", "torch", "jax", "cupy"}
    device : optional
        Such as ``"cuda"``.
    dtype : {"float32", "float64"}, optional
        By default the saved type, or float32 where the device has no float64.

    Returns
    -------
    Fit, Covariance, Moments or Prepared
        Whichever was saved. A `Prepared` is decomposed again, by this release's estimator.

    Raises
    ------
    ValueError
        For a damaged, foreign or newer file.
    """
    header, arrays = read_any_archive(path := as_path(path), _VERSIONS)
    # Fits before version 5 do not state their type.
    of_arrays = "float32" if any(array.dtype == np.float32 for array in arrays.values()) else "float64"
    like = saved_prototype(backend, device, dtype, header.get("dtype", of_arrays))
    register_pytrees()
    try:
        with outside_inference_mode():
            if header["format"] == FIT_FORMAT:
                return result_from(header, arrays, like, path)
            if header["format"] == PREPARED_FORMAT:
                return prepared_from(header, arrays, like)
            return moments_from(header, arrays, like)
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise damaged_file_error(path, f"a part is missing or malformed: {error}") from None
