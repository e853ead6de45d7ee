"""Switch off whatever would lower the precision of a matrix product."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np

from pss._backend.arrays import Array, backend_name


class SharedSetting:
    """Hold a process-wide setting from the first thread's entry to the last thread's exit."""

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


@contextmanager
def _torch_ieee_products() -> Iterator[None]:
    backends = sys.modules["torch"].backends
    with ExitStack() as restore:
        for matmul in (backends.cuda.matmul, backends.mkldnn.matmul):
            if matmul.fp32_precision not in ("ieee", "none"):
                restore.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
                matmul.fp32_precision = "ieee"
        yield


@contextmanager
def _cupy_ieee_products() -> Iterator[None]:
    # CUPY_TF32=1 is read at import; this pair of calls is the only way to override it afterwards.
    core = sys.modules["cupy"]._core
    before = core.get_compute_type(np.float32)
    core.set_compute_type(np.float32, core._routines_linalg.COMPUTE_TYPE_DEFAULT)
    try:
        yield
    finally:
        core.set_compute_type(np.float32, before)


_TORCH_IEEE = SharedSetting(_torch_ieee_products)
_CUPY_IEEE = SharedSetting(_cupy_ieee_products)


@contextmanager
def full_precision(like: Array) -> Iterator[None]:
    """Compute beside `like` without autocast or TF32, and on its device."""
    name = backend_name(like)
    library = sys.modules.get(name)
    with ExitStack() as stack:
        # Non-finite input is found and reported by the caller; NumPy's own warnings would only add noise.
        stack.enter_context(np.errstate(all="ignore"))
        if library is None:
            pass
        elif name == "torch":
            stack.enter_context(_TORCH_IEEE)
            if library.amp.is_autocast_available(like.device.type):
                stack.enter_context(library.autocast(like.device.type, enabled=False))
        elif name == "jax":
            stack.enter_context(library.default_matmul_precision("highest"))
        elif name == "cupy":
            stack.enter_context(_CUPY_IEEE)
            stack.enter_context(like.device)  # CuPy's creation functions ignore `device=`
        yield


def without_gradients() -> AbstractContextManager[Any]:
    """Keep a user's Torch code from recording gradients; other backends record none unasked."""
    torch = sys.modules.get("torch")
    return nullcontext() if torch is None else torch.no_grad()
