"""What an array's library, device and floating type are, and moving values to and from it."""

import sys
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

# The standard has no static array type yet; the alias at least documents intent.
Array: TypeAlias = Any
Namespace: TypeAlias = Any

_namespaces: dict[type, Namespace] = {}

device_of = compat.device
is_array = compat.is_array_api_obj


def namespace(x: Array) -> Namespace:
    """Return the array API namespace of `x`, cached by type: small fits ask hundreds of times."""
    kind = type(x)
    if kind not in _namespaces:
        _namespaces[kind] = compat.array_namespace(x)
    return _namespaces[kind]


def backend_name(x: Array) -> str:
    """Return the name of the library that `x` belongs to."""
    return str(namespace(x).__name__).removeprefix("array_api_compat.").split(".")[0]


def has_values(x: Array) -> bool:
    """Tell whether Python can read `x`: not under tracing, and not on Torch's meta device."""
    name = backend_name(x)
    if name == "jax":
        return not isinstance(x, sys.modules["jax"].core.Tracer)
    if name == "torch":
        torch = sys.modules["torch"]
        return not (x.is_meta or torch.compiler.is_compiling() or torch._C._functorch.is_batchedtensor(x))
    return True


def on_cpu(x: Array) -> bool:
    """Tell whether `x` lives in host memory."""
    name = backend_name(x)
    if name == "torch":
        return bool(x.device.type == "cpu")
    if name == "jax":
        if has_values(x):
            return all(device.platform == "cpu" for device in x.devices())
        return bool(sys.modules["jax"].default_backend() == "cpu")
    return name != "cupy"


def widest_float(x: Array) -> Any:
    """Return float64 where the device of `x` has it, and float32 elsewhere."""
    xp = namespace(x)
    if backend_name(x) == "torch":
        return xp.float32 if x.device.type == "mps" else xp.float64
    available = xp.__array_namespace_info__().dtypes(device=device_of(x), kind="real floating")
    return available.get("float64", xp.float32)


def working_float(x: Array) -> Any:
    """Return the type that `x` is computed in: its own, float32 for halves, the widest for the rest."""
    xp = namespace(x)
    if x.dtype in (xp.float32, xp.float64):
        return x.dtype
    if "float" in str(x.dtype) and x.dtype.itemsize <= 4:
        return xp.float32
    return widest_float(x)


def epsilon(x: Array) -> float:
    """Return the machine epsilon of the floating type of `x`."""
    return 2.0**-52 if x.dtype == namespace(x).float64 else 2.0**-23


def smallest(x: Array) -> float:
    """Return the smallest normal number of the floating type of `x`."""
    return 2.0**-1022 if x.dtype == namespace(x).float64 else 2.0**-126


def item_bytes(x: Array) -> int:
    """Return the size of one entry of the floating array `x`."""
    return 8 if x.dtype == namespace(x).float64 else 4


def constant(values: Any, like: Array) -> Array:
    """Put host constants beside `like`: same namespace, device and floating type."""
    host = np.array(values, dtype=f"float{8 * item_bytes(like)}")
    return namespace(like).asarray(host, device=device_of(like))


def unboxed(x: Array) -> Array:
    """Turn a NumPy array with no axes into a scalar, as NumPy's own reductions do."""
    return x[()] if isinstance(x, np.ndarray) else x


def detached(x: Array) -> Array:
    """Return `x` outside any gradient computation, leaving the caller's array as it is."""
    name = backend_name(x)
    if name == "torch":
        return x.detach()
    if name == "jax" and not has_values(x):
        return sys.modules["jax"].lax.stop_gradient(x)
    return x


def to_numpy(x: Array) -> np.ndarray:
    """Copy to the host. For reports, plots, files and error messages; never for estimation."""
    name = backend_name(x)
    if name == "torch":
        return np.asarray(x.detach().cpu().numpy())
    if name == "cupy":
        return np.asarray(x.get())
    if name == "array_api_strict":
        return np.from_dlpack(x.to_device(namespace(x).Device("CPU_DEVICE")))
    return np.asarray(x)


def read_counts(counts: list[Array]) -> list[int]:
    """Read integer arrays with no axes, in one wait for the device."""
    if isinstance(counts[0], np.ndarray | np.generic):
        return [int(count) for count in counts]
    return list(to_numpy(namespace(counts[0]).stack(counts)).tolist())


def place(host: np.ndarray, like: Array) -> Array:
    """Copy a host array to the namespace and device of `like`; floats take its floating type."""
    if host.dtype.kind == "f":
        return constant(host, like)
    return namespace(like).asarray(np.array(host), device=device_of(like))
