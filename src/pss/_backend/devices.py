"""Select a backend and device by name, and synchronise with a device."""

import importlib
import importlib.util
import platform
import sys
from typing import Any, Literal, get_args

import numpy as np

from pss._backend.arrays import AnyArray, Array, backend_name, item_bytes, namespace, on_cpu, prototype_of, widest_float
from pss._backend.threads import blas_threads

BackendName = Literal["numpy", "torch", "jax", "cupy"]
BACKENDS = get_args(BackendName)


def prototype(backend: str, device: Any = None, dtype: Any = None) -> Array:
    """Return an empty array with the backend, device and floating type that are given by name."""
    if backend not in BACKENDS:
        raise ValueError(f"backend={backend!r} is unknown. Choose one of {', '.join(BACKENDS)}.")
    try:
        library = importlib.import_module(backend)
    except ImportError as error:
        raise ImportError(f"backend={backend!r} needs the {backend} package. Install it.") from error
    try:
        empty = _empty_on(backend, library, device)
    except (RuntimeError, AssertionError, ValueError, IndexError, ImportError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(
            f"device={device!r} is not available to {backend} ({reason}). Choose a device that it has."
        ) from error
    xp, widest = namespace(empty), widest_float(empty)
    if dtype is None:
        return prototype_of(empty, widest)
    name = getattr(dtype, "__name__", str(dtype)).split(".")[-1]
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype={dtype!r} is not supported. Choose 'float32' or 'float64'.")
    if name == "float64" and widest != xp.float64:
        raise ValueError(f"dtype='float64' is not available to {backend} here. Enable it or use 'float32'.")
    return prototype_of(empty, getattr(xp, name))


def saved_prototype(backend: str, device: Any, dtype: Any, saved_dtype: str | None) -> Array:
    """Return the `prototype` for saved arrays. Unless a `dtype` is given they keep theirs, if the device has it."""
    return prototype(backend, device, "float32" if dtype is None and saved_dtype == "float32" else dtype)


def float_name(backend: str, device: Any, dtype: Any) -> str:
    """Name the type that `prototype` would give, without touching a device that only another machine may have."""
    if backend == "jax" and importlib.util.find_spec("jax"):
        has_float64 = importlib.import_module("jax").dtypes.canonicalize_dtype(np.float64) == np.float64
        name = str(prototype("numpy", None, dtype).dtype)
        if name == "float64" and dtype is not None and not has_float64:
            raise ValueError("dtype='float64' is not available to jax here. Enable it or use 'float32'.")
        return name if has_float64 else "float32"
    like = prototype("numpy" if backend == "cupy" else backend, "cpu", dtype)
    return "float32" if item_bytes(like) == 4 or str(device).startswith("mps") else "float64"


def _empty_on(backend: str, library: Any, device: Any) -> AnyArray:
    if backend == "torch":
        return library.zeros(0, dtype=library.float32, device=device)
    kind, _, index = str(device).partition(":")
    if backend == "jax":
        if isinstance(device, str):
            device = library.devices(kind)[int(index or 0)]
        return library.numpy.zeros(0, dtype="float32", device=device)
    if backend == "cupy":
        if isinstance(device, str):
            if kind != "cuda":
                raise ValueError("CuPy runs on CUDA devices only")
            device = int(index) if index else None
        with library.cuda.Device(device):
            return library.empty(1, dtype="float32")[:0]
    if device is not None and kind != "cpu":
        raise ValueError("NumPy runs on the CPU only")
    return np.zeros(0, dtype=np.float32)


def synchronize(x: AnyArray) -> None:
    """Wait until `x` has been computed, so that it can be timed."""
    name = backend_name(x)
    if name == "jax":
        x.block_until_ready()
    elif name == "cupy":
        x.device.synchronize()
    elif name == "torch" and not on_cpu(x):
        sys.modules["torch"].accelerator.synchronize(x.device)


def describe(x: AnyArray) -> str:
    """Return the model name of the device of `x`."""
    name = backend_name(x)
    library = sys.modules[name]
    if name == "cupy":
        runtime = library.cuda.runtime
        model = runtime.getDeviceProperties(x.device.id)["name"].decode()
        major, rest = divmod(runtime.runtimeGetVersion(), 1000)
        return f"cuda:{x.device.id}, {model}, CUDA {major}.{rest // 10}"
    if name == "torch" and x.is_cuda:
        return f"{x.device}, {library.cuda.get_device_name(x.device)}, CUDA {library.version.cuda}"
    if on_cpu(x):
        return f"cpu, {platform.machine()}, {blas_threads()} threads"
    return f"{x.device}, {x.device.device_kind}" if name == "jax" else str(x.device)
