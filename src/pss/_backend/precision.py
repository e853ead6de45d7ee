"""Compute at full precision, changing only those settings of the array library that affect the data's type."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, cast

import numpy as np

from pss._backend.arrays import (
    AnyArray,
    Array,
    backend_name,
    has_values,
    is_recorded,
    namespace,
    prototype_of,
    widest_float,
)
from pss._backend.linalg import convergence_required
from pss._backend.private import cupy_without_tf32
from pss._backend.tracing import backend_in_use

_FULL = ("ieee", "none")  # the values of a Torch switch that leave a product alone


class _SharedSetting:
    """Hold a setting of the whole process from the first thread's entry to the last thread's exit."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting = setting
        self._lock = threading.Lock()
        self._stack = ExitStack()
        self._holders = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._stack.enter_context(self._setting())
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._stack.close()


def _torch_switches(device: str) -> tuple[Any, ...]:
    """Return the switches that govern float32 products on a kind of device, each the parent of the next."""
    backends = sys.modules["torch"].backends
    if device == "cuda":
        return backends, backends.cudnn, backends.cuda.matmul
    return (backends, backends.mkldnn, backends.mkldnn.matmul) if device == "cpu" else ()


def torch_lowers_products(device: str) -> bool:
    """Tell whether the user lets Torch multiply float32 matrices in TF32 or bfloat16 on this kind of device."""
    switches = _torch_switches(device)
    return bool(switches) and switches[-1].fp32_precision not in _FULL


@contextmanager
def _torch_ieee_products(device: str) -> Iterator[None]:
    torch = sys.modules["torch"]

    def restore(switch: Any, value: str) -> None:
        if switch.fp32_precision == "ieee":  # or else another thread has set it since
            switch.fp32_precision = value

    if not torch_lowers_products(device):
        yield
        return
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # the newer switches are in use
        older = "highest"
    with ExitStack() as undo:
        # A switch that is unset reads as its parent's value. Moving the parents first shows which are set
        # themselves, so that the others can be left unset.
        for switch in _torch_switches(device):
            if switch.fp32_precision not in _FULL:
                undo.callback(restore, switch, switch.fp32_precision)
                switch.fp32_precision = "ieee"
        if device == "cuda" and older != "highest":  # cuBLAS refuses to run while the two kinds of switch disagree
            for matmul in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
                undo.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
            undo.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
        yield


_TORCH_IEEE = {device: _SharedSetting(partial(_torch_ieee_products, device)) for device in ("cpu", "cuda")}
_CUPY_IEEE = _SharedSetting(cupy_without_tf32)


@contextmanager
def full_precision(like: Array) -> Iterator[None]:
    """Compute on the device of `like`, without autocast or TF32, and with checks that the eigensolver converges."""
    name = backend_name(like)
    with ExitStack() as stack:
        # Non-finite input is found and reported by the caller; NumPy's own warnings would only add noise.
        stack.enter_context(np.errstate(all="ignore"))
        stack.callback(backend_in_use.reset, backend_in_use.set(name))
        for setting in _settings(name, like):
            stack.enter_context(setting)
        yield


@contextmanager
def widest_precision(like: Array) -> Iterator[Array]:
    """Compute as `full_precision` does, with float64 allowed. Yield an empty array of the device's widest float."""
    with float64_allowed(like):
        wide = prototype_of(like, widest_float(like))
        with full_precision(wide):
            yield wide


def float64_allowed(like: AnyArray) -> AbstractContextManager[Any]:
    """Let JAX use float64 in the calling thread, if its device has that. The other libraries always may."""
    if backend_name(like) != "jax":
        return nullcontext()
    jax = sys.modules["jax"]
    platform = next(iter(like.devices())).platform if has_values(like) else jax.default_backend()
    if platform not in ("cpu", "gpu"):
        return nullcontext()
    if hasattr(jax, "enable_x64"):
        return cast(AbstractContextManager[Any], jax.enable_x64(True))
    # Before 0.8, JAX cannot lower a trace in which the switch has changed. Traced work then keeps its caller's mode.
    return jax.experimental.enable_x64(True) if has_values(like) else nullcontext()


def can_widen(like: Array) -> bool:
    """Tell whether `like` is in float32, on a device that has float64."""
    if like.dtype == namespace(like).float64:
        return False
    with float64_allowed(like):
        return bool(widest_float(like) != like.dtype)


def is_recorded_with_tf32(like: AnyArray) -> bool:
    """Tell whether float32 work goes into a Torch graph while TF32 is on. A graph cannot switch that off."""
    return is_recorded(like) and can_widen(like) and torch_lowers_products(like.device.type)


def _settings(name: str, like: AnyArray) -> Iterator[AbstractContextManager[Any]]:
    library, single = sys.modules[name], like.dtype == namespace(like).float32
    if name == "torch":
        if single and like.device.type in _TORCH_IEEE:
            yield _TORCH_IEEE[like.device.type]
        if library.amp.is_autocast_available(like.device.type):
            yield library.autocast(like.device.type, enabled=False)
    elif name == "jax":  # these belong to the calling thread
        yield library.default_matmul_precision("highest")
        yield library.numpy_rank_promotion("allow")
    elif name == "cupy":
        if single and os.environ.get("CUPY_TF32", "0") != "0":
            yield _CUPY_IEEE
        yield library.cuda.Device(like.device.id)
        yield convergence_required()


def outside_inference_mode() -> AbstractContextManager[Any]:
    """Make tensors that autograd may use later, also when the caller is inside `torch.inference_mode`."""
    torch = sys.modules.get("torch")
    return torch.inference_mode(False) if torch is not None and torch.is_inference_mode_enabled() else nullcontext()
