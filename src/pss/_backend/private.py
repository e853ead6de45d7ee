"""Other libraries' private interfaces. Each serves a released feature, and has a way to fail safely.

Three more are next to their only use: the LAPACK calls of `_eigen/tridiagonal.py`, `Covariance.__array__`, and the
buffers of the modules in `torch.py`.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


def torch_gamma(shapes: Any, generator: Any) -> Any:
    """Draw gamma variates. Torch's public sampler takes no generator, and seeded simulations keep their numbers."""
    sampler = getattr(sys.modules["torch"], "_standard_gamma", None)
    if sampler is None:
        raise RuntimeError("This version of Torch cannot draw seeded gamma variates. Use backend='numpy'.")
    return sampler(shapes, generator=generator)


def torch_under_transforms(tensor: Any) -> Any:
    """Return the tensor that `torch.func` has wrapped, by a function that Torch offers for debugging only.

    Nothing is computed from it. Without it every tensor counts as plain, and Torch itself then refuses a fit under
    `vmap`.
    """
    unwrap = getattr(sys.modules["torch"].func, "debug_unwrap", None)
    return tensor if unwrap is None else unwrap(tensor)


def torch_may_compile() -> bool:
    """Tell whether Torch's compiler has been imported. Asking it anything would import it, which takes seconds.

    If Torch renames that module, `torch.compile` traces into a fit, as it would into any other function.
    """
    return "torch._dynamo" in sys.modules


@contextmanager
def cupy_without_tf32() -> Iterator[None]:
    """Undo CUPY_TF32=1, which CuPy reads at import and offers no public way to change.

    The setting is put back on exit. If it cannot be reached, the call is refused rather than made in TF32.
    """
    try:
        core = sys.modules["cupy"]._core
        before, full = core.get_compute_type(np.float32), core._routines_linalg.COMPUTE_TYPE_DEFAULT
    except AttributeError:
        raise RuntimeError("CUPY_TF32=1 leaves three digits in float32 products. Unset it, or use float64.") from None
    core.set_compute_type(np.float32, full)
    try:
        yield
    finally:
        core.set_compute_type(np.float32, before)


def dask_block_example(array: Any) -> Any:
    """Return an empty array of the type of a Dask array's blocks, which Dask makes public only by computing one.

    Without it they are taken for NumPy's.
    """
    return getattr(array, "_meta", None)


def xarray_is_lazy(variable: Any) -> bool:
    """Tell whether an xarray variable still lies in its file, which xarray has no public way to ask.

    If that is unknown, it is simply loaded.
    """
    storage = getattr(variable, "_data", None)
    return type(storage).__module__.startswith("xarray") and not getattr(variable, "_in_memory", True)
