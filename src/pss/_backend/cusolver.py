"""Hear of a failure of CuPy's eigensolver, which by default is ignored, at the price of one wait for a whole fit."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pss._backend.settings import SharedSetting

_HOOK = "_check_cusolver_dev_info_if_synchronization_allowed"


class _Codes(threading.local):
    pending: list[Any] | None = None  # cuSOLVER's return codes, still on the device
    listening = False


_codes = _Codes()


@contextmanager
def _hooked() -> Iterator[None]:
    """CuPy hands every return code to one function, and offers no other way to it but a wait after each call."""
    module = sys.modules["cupy"].linalg._util
    original = getattr(module, _HOOK)

    def keep(routine: Any, code: Any) -> None:
        if _codes.listening and _codes.pending is not None:
            _codes.pending.append(code.ravel())
        original(routine, code)

    setattr(module, _HOOK, keep)
    try:
        yield
    finally:
        setattr(module, _HOOK, original)


_HOOKED = SharedSetting(_hooked)


@contextmanager
def failures_raised() -> Iterator[None]:
    """Read the codes when the outermost such block ends. A failure also explains any error that followed it."""
    if _codes.pending is not None:
        yield
        return
    codes = _codes.pending = []
    try:
        yield
    finally:
        _codes.pending = None
        if codes and sys.modules["cupy"].concatenate(codes).get().any():
            raise np.linalg.LinAlgError(
                "CuPy's eigensolver did not converge on these data. Use float64, or features of more equal scale."
            )


def checked(routine: Any, matrix: Any) -> Any:
    """Call `eigh` or `eigvalsh`, keeping its return code."""
    if not hasattr(sys.modules["cupy"].linalg._util, _HOOK):
        with sys.modules["cupyx"].errstate(linalg="raise"):
            return routine(matrix)
    with failures_raised(), _HOOKED:
        _codes.listening = True
        try:
            return routine(matrix)
        finally:
            _codes.listening = False
