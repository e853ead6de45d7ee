"""What an array's library, device and floating type are, and moving values to and from it."""

import importlib
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

from pss._backend.private import torch_under_transforms
from pss._backend.standard import Array, Namespace

# For arrays that are returned to users, and for code that calls one library's own methods. All other arrays are
# type-checked as `Array`.
AnyArray: TypeAlias = Any

_ADAPTED = ("numpy", "torch", "cupy", "jax")
# Cached by the type of the array, since a small fit looks them up hundreds of times.
_namespaces: dict[type, Namespace] = {}
_names: dict[type, str] = {}

is_array = compat.is_array_api_obj


def namespace(x: Array) -> Namespace:
    """Return the array API namespace of `x`."""
    if type(x) not in _namespaces:
        xp = compat.array_namespace(x)
        name = _names[type(x)] = xp.__name__.removeprefix("array_api_compat.").split(".")[0]
        _namespaces[type(x)] = importlib.import_module(f"pss._backend.{name}_api") if name in _ADAPTED else xp
    return _namespaces[type(x)]


def backend_name(x: Array) -> str:
    """Return the name of the library that `x` belongs to."""
    if type(x) not in _namespaces:
        namespace(x)
    return _names[type(x)]


def device_of(x: AnyArray) -> Any:
    """Return where a new array must be made to be used with `x`. For JAX that may be anywhere, or on a whole mesh."""
    name = backend_name(x)
    if name != "jax":
        return "cpu" if name == "numpy" else x.device
    if not has_values(x) or not x.committed:
        return None
    if len(x.devices()) == 1:
        return next(iter(x.devices()))
    sharding = sys.modules["jax"].sharding
    return sharding.NamedSharding(x.sharding.mesh, sharding.PartitionSpec())


def has_values(x: AnyArray) -> bool:
    """Tell whether Python can read `x`: not under tracing, and not on Torch's meta device."""
    name = backend_name(x)
    if name == "jax":
        return not isinstance(x, sys.modules["jax"].core.Tracer)
    if name != "torch":
        return True
    if is_recorded(x) or x.is_meta:
        return False
    return bool(torch_under_transforms(x).ndim == x.ndim)  # `vmap` hides an axis of the tensor underneath


def is_recorded(x: Array) -> bool:
    """Tell whether Torch is recording the work on `x` as a graph, to compile or export it."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(x, torch.Tensor):
        return False
    if torch.compiler.is_dynamo_compiling() or torch.jit.is_tracing():
        return True
    # `is_compiling` alone is true while any thread compiles. The tensors of an export have no memory behind them.
    is_fake = type(x) not in (torch.Tensor, torch.nn.Parameter) and torch.compiler.is_compiling()
    return is_fake and x.untyped_storage().device.type == "meta"


def is_plain_tensor(x: Array) -> bool:
    """Tell whether a Torch tensor is an ordinary one: not a subclass, and not under a transform or the compiler."""
    return type(x) is sys.modules["torch"].Tensor and has_values(x) and torch_under_transforms(x) is x


def numpy_view(x: AnyArray) -> np.ndarray | None:
    """Return the memory of a NumPy array or of a Torch tensor on the CPU, with no copy. None for any other."""
    name = backend_name(x)
    if name == "torch" and on_cpu(x) and is_plain_tensor(x):
        return np.asarray(x.detach().numpy())
    return x if name == "numpy" else None


def on_cpu(x: AnyArray) -> bool:
    """Tell whether `x` lives in host memory. Under JAX's tracing this is a guess, fit only to choose a block size."""
    name = backend_name(x)
    if name == "torch":
        return bool(x.device.type == "cpu")
    if name == "jax":
        if has_values(x):
            return all(device.platform == "cpu" for device in x.devices())
        return bool(sys.modules["jax"].default_backend() == "cpu")
    return name != "cupy"


def is_cheap_to_read(x: Array) -> bool:
    """Tell whether Python can look at `x` without stalling a device."""
    return has_values(x) and on_cpu(x)


def index_type(x: Array) -> Any:
    """Return the integer type that the device of `x` indexes with."""
    xp, name = namespace(x), backend_name(x)
    if name == "jax":
        return sys.modules["jax"].dtypes.canonicalize_dtype(np.int64)
    return xp.int64


def on_device_of(x: AnyArray) -> AbstractContextManager[Any]:
    """Make the GPU of a CuPy array the current one: CuPy computes and allocates there, whatever `device=` says."""
    return sys.modules["cupy"].cuda.Device(x.device.id) if backend_name(x) == "cupy" else nullcontext()


def on_mps(x: AnyArray) -> bool:
    """Tell whether `x` is a Torch tensor on an Apple GPU, which has neither float64 nor an eigensolver."""
    return backend_name(x) == "torch" and x.device.type == "mps"


def widest_float(x: AnyArray) -> Any:
    """Return float64 where the device of `x` has it and the library allows it now, and float32 elsewhere."""
    xp = namespace(x)
    if backend_name(x) in ("numpy", "cupy"):
        return xp.float64
    if backend_name(x) == "torch":
        return xp.float32 if on_mps(x) else xp.float64
    available = xp.__array_namespace_info__().dtypes(
        device=None if backend_name(x) == "jax" else x.device, kind="real floating"
    )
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


def smallest_normal(x: Array) -> float:
    """Return the smallest normal number of the floating type of `x`."""
    return 2.0**-1022 if x.dtype == namespace(x).float64 else 2.0**-126


def item_bytes(x: Array) -> int:
    """Return the size of one entry of the floating array `x`."""
    return 8 if x.dtype == namespace(x).float64 else 4


def constant(values: Any, like: AnyArray) -> AnyArray:
    """Convert host values to an array with the namespace, device and floating type of `like`."""
    return _host_to_device(np.array(values, dtype=f"float{8 * item_bytes(like)}"), like)


def _host_to_device(host: np.ndarray, like: Array) -> Array:
    with on_device_of(like):
        return namespace(like).asarray(host, device=device_of(like))


def as_scalar(x: Array) -> Array:
    """Turn a NumPy array with no axes into a scalar, as NumPy's own reductions do."""
    return x[()] if isinstance(x, np.ndarray) else x


def copy_of(x: Array) -> Array:
    """Return a copy that shares no memory with `x`."""
    with on_device_of(x):
        return namespace(x).astype(x, x.dtype, copy=True)


def detach(x: AnyArray) -> AnyArray:
    """Return `x` outside any gradient computation, leaving the caller's array as it is."""
    name = backend_name(x)
    if name == "torch":
        return x.detach()
    if name == "jax" and not has_values(x):
        return sys.modules["jax"].lax.stop_gradient(x)
    return x


def to_numpy(x: AnyArray) -> np.ndarray:
    """Copy to the host. For reports, plots, files and error messages; never for estimation."""
    name = backend_name(x)
    if name == "torch":
        return np.asarray(x.detach().cpu().numpy())
    if name == "cupy":
        with on_device_of(x):
            return np.asarray(x.get())
    if name == "array_api_strict":
        return np.from_dlpack(x.to_device(compat.array_namespace(x).Device("CPU_DEVICE")))
    return np.asarray(x)


def to_device(host: np.ndarray, like: Array) -> Array:
    """Copy a host array to the namespace and device of `like`; floats take its floating type."""
    if host.dtype.kind == "f":
        return constant(host, like)
    return _host_to_device(np.array(host), like)


def common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Broadcast shapes, which are nearly always equal or empty."""
    different = {tuple(shape) for shape in shapes if shape}
    return np.broadcast_shapes(*different) if len(different) > 1 else different.pop() if different else ()


def prototype_of(x: AnyArray, dtype: Any) -> AnyArray:
    """Return an empty array that records the namespace and device of `x`, and a floating type."""
    with on_device_of(x):
        return namespace(x).empty(0, dtype=dtype, device=device_of(x))


def without_broadcasting(x: AnyArray, core: int) -> AnyArray:
    """Return the last `core` axes of an array if all its members are one and the same memory, and else the array."""
    batch = x.shape[: x.ndim - core]
    strides = x.stride() if backend_name(x) == "torch" else getattr(x, "strides", (1,) * x.ndim)
    is_broadcast = all(
        length == 1 or (length > 1 and stride == 0) for length, stride in zip(batch, strides, strict=False)
    )
    return x[(*[0] * len(batch), ...)] if batch and is_broadcast else x


def known_to_hold(condition: Array) -> bool:
    """Tell whether a condition holds everywhere and is cheap to read, so that a shortcut may be taken."""
    return is_cheap_to_read(condition) and bool(namespace(condition).all(condition))
