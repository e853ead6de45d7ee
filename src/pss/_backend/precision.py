"""Switch off whatever would lower the precision of a matrix product."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np

from pss._backend.arrays import Array, backend_name
from pss._backend.cusolver import failures_raised
from pss._backend.settings import SharedSetting
from pss._backend.tracing import backend_in_use


@contextmanager
def _torch_ieee_products() -> Iterator[None]:
    torch = sys.modules["torch"]
    backends = torch.backends
    families = [(backends, backends.cudnn, backends.cuda.matmul), (backends, backends.mkldnn, backends.mkldnn.matmul)]
    lowered = [family for family in families if family[-1].fp32_precision not in ("ieee", "none")]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # the newer switches are in use
        older = "highest"
    with ExitStack() as restore:
        # A switch that is unset reads as its parent's value. Moving the parents first shows which are set
        # themselves, so that the others can be left unset.
        for switch in (switch for family in lowered for switch in family):
            if switch.fp32_precision not in ("ieee", "none"):
                restore.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
                switch.fp32_precision = "ieee"
        if lowered and older != "highest":  # Torch refuses to run while the two kinds of switch disagree
            for *_, matmul in families:
                restore.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
            restore.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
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
    """Compute beside `like`: without autocast or TF32, on its device, and with no solver failing in silence."""
    name = backend_name(like)
    library = sys.modules.get(name)
    with ExitStack() as stack:
        # Non-finite input is found and reported by the caller; NumPy's own warnings would only add noise.
        stack.enter_context(np.errstate(all="ignore"))
        stack.callback(backend_in_use.reset, backend_in_use.set(name))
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
            stack.enter_context(library.cuda.Device(like.device.id))
            stack.enter_context(failures_raised())
        yield


def without_gradients() -> AbstractContextManager[Any]:
    """Keep a user's Torch code from recording gradients; other backends record none unasked."""
    torch = sys.modules.get("torch")
    return nullcontext() if torch is None else torch.no_grad()
