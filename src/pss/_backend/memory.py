"""How much memory there is, and how much of it one block of work should use."""

import math
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from pss._backend.arrays import AnyArray, Array, backend_name, has_values, item_bytes, on_cpu, on_device_of

_ALWAYS_FITS = 2**26
_CPU_PIECE = 200e6
_ASSUMED_FREE = 2**32  # on a device that does not report its memory, as under some of JAX's allocators
_MAX_MAPPED_FRACTION = 0.75
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def block_entries(like: Array) -> int:
    """Return the entries in one block of data: cache-sized on a CPU, large where each call is costly."""
    return 2**20 if on_cpu(like) and backend_name(like) != "jax" else 2**25


def batch_bytes(like: Array) -> float:
    """Return the working memory that one piece of a batch should take.

    On a CPU, that of a few members keeps each step's arrays in the cache. Where each call is costly, only the
    memory that is free on the device sets a limit.
    """
    if backend_name(like) in ("numpy", "torch") and on_cpu(like):
        return _CPU_PIECE
    return max(_ALWAYS_FITS, free_memory(like) / 2)


def free_memory(like: AnyArray) -> float:
    """Return the bytes that new arrays can take now, with those that the library holds in its pool for reuse."""
    name = backend_name(like)
    if name == "cupy":
        with on_device_of(like):
            return float(like.device.mem_info[0] + sys.modules["cupy"].get_default_memory_pool().free_bytes())
    if name == "torch" and like.is_cuda:
        cuda = sys.modules["torch"].cuda
        pooled = cuda.memory_reserved(like.device) - cuda.memory_allocated(like.device)
        return float(cuda.mem_get_info(like.device)[0] + pooled)
    if name == "jax" and not on_cpu(like):
        statistics = _jax_memory_statistics(like)
        if "bytes_limit" not in statistics:
            return _ASSUMED_FREE
        return float(statistics["bytes_limit"] - statistics.get("bytes_in_use", 0))
    return min(host_capacity(), psutil.virtual_memory().available)


def _jax_memory_statistics(like: AnyArray) -> dict[str, int]:
    return (next(iter(like.devices())).memory_stats() or {}) if has_values(like) else {}


def require_memory(shape: tuple[int, ...], like: AnyArray, what: str, remedy: str) -> None:
    """Refuse an array that cannot fit, before the system starts to swap or kills the process."""
    needed = math.prod(shape) * item_bytes(like)
    if needed > _ALWAYS_FITS and needed > (capacity := _capacity(like)):
        raise MemoryError(
            f"{what} needs an array of shape {shape}, which takes {_format_bytes(needed)}; "
            f"this device has {_format_bytes(capacity)}. {remedy}"
        )


def _capacity(like: AnyArray) -> float:
    if on_cpu(like):
        return host_capacity()
    name = backend_name(like)
    if name == "cupy":
        return float(like.device.mem_info[1])
    if name == "torch" and like.is_cuda:
        return float(sys.modules["torch"].cuda.mem_get_info(like.device)[1])
    if name == "jax" and has_values(like):
        return float(_jax_memory_statistics(like).get("bytes_limit", math.inf))
    return host_capacity()


def host_capacity() -> float:
    """Return the bytes of memory that this process may use: the machine's, or its container's."""
    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return float(min(limits))


def is_short_of_mappings() -> bool:
    """Tell whether this process has used most of the memory mappings that Linux allows it, usually 65,530."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _MAX_MAPPED_FRACTION * allowed
    except (OSError, ValueError):
        return False


def _format_bytes(size: float) -> str:
    if size >= 1e12:
        return f"{size / 1e12:,.1f} TB"
    return f"{size / 1e9:,.1f} GB"
