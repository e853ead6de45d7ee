"""The standard's functions for NumPy, without the layers of Python that cost a small fit most of its time."""

from types import SimpleNamespace
from typing import Any

import array_api_compat.numpy as _standard
import numpy as np
from array_api_compat.numpy import *  # noqa: F403
from array_api_compat.numpy import __array_namespace_info__  # noqa: F401

_FOLD = 32

arange, concat, empty, eye, full, vecdot, zeros = (
    np.arange, np.concatenate, np.empty, np.eye, np.full, np.vecdot, np.zeros
)  # fmt: skip
matmul, ones_like, sign, zeros_like = np.matmul, np.ones_like, np.sign, np.zeros_like


def _reduce(operation: Any, x: Any, axis: Any, dtype: Any, keepdims: Any) -> Any:
    if axis == -2 and x.ndim == 2 and len(x) > _FOLD * _FOLD > _FOLD * x.shape[1] > 0 and x.flags.c_contiguous:
        # NumPy would start its inner loop anew for each short row.
        whole = len(x) // _FOLD * _FOLD
        folded = operation.reduce(x[:whole].reshape(-1, _FOLD * x.shape[1]), 0, dtype)
        x = np.concatenate([folded.reshape(_FOLD, -1), x[whole:]])
    return operation.reduce(x, axis, dtype, None, keepdims)


def sum(x: Any, /, *, axis: Any = None, dtype: Any = None, keepdims: Any = False) -> Any:
    return _reduce(np.add, x, axis, dtype, keepdims)


def max(x: Any, /, *, axis: Any = None, keepdims: Any = False) -> Any:
    return _reduce(np.maximum, x, axis, None, keepdims)


def min(x: Any, /, *, axis: Any = None, keepdims: Any = False) -> Any:
    return _reduce(np.minimum, x, axis, None, keepdims)


def any(x: Any, /, *, axis: Any = None, keepdims: Any = False) -> Any:
    return _reduce(np.logical_or, x, axis, None, keepdims)


def all(x: Any, /, *, axis: Any = None, keepdims: Any = False) -> Any:
    return _reduce(np.logical_and, x, axis, None, keepdims)


def mean(x: Any, /, *, axis: Any = None, keepdims: Any = False) -> Any:
    if not isinstance(axis, int):
        return np.mean(x, axis, keepdims=keepdims)
    return _reduce(np.add, x, axis, None, keepdims) / x.shape[axis]


def count_nonzero(x: Any, /, *, axis: Any = None, keepdims: Any = False) -> Any:
    return np.add.reduce(x.astype(np.bool_, copy=False), axis, keepdims=keepdims)


def astype(x: Any, dtype: Any, /, *, copy: Any = True, device: Any = None) -> Any:
    return x.astype(dtype, copy=copy)


def reshape(x: Any, /, shape: Any, *, copy: Any = None) -> Any:
    return x.reshape(shape) if copy is None else _standard.reshape(x, shape, copy=copy)


def broadcast_to(x: Any, /, shape: Any) -> Any:
    return x if x.shape == shape else np.broadcast_to(x, shape)


def argsort(x: Any, /, *, axis: int = -1, descending: Any = False, stable: Any = True) -> Any:
    return _standard.argsort(x, axis=axis, descending=True) if descending else x.argsort(axis, "stable")


def flip(x: Any, /, *, axis: Any = None) -> Any:
    return x[..., ::-1] if axis == -1 else np.flip(x, axis)


def moveaxis(x: Any, source: Any, destination: Any, /) -> Any:
    if not isinstance(source, int):
        return np.moveaxis(x, source, destination)
    order = list(range(x.ndim))
    order.insert(destination % x.ndim, order.pop(source))
    return x.transpose(order)


def _diagonal(x: Any, /, *, offset: int = 0) -> Any:
    return x.diagonal(offset, -2, -1)


linalg = SimpleNamespace(**vars(np.linalg) | {"diagonal": _diagonal})
