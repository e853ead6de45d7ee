"""The standard's functions for NumPy, without the layers of Python that cost a small fit most of its time."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from array_api_compat.numpy import *  # noqa: F403
from array_api_compat.numpy import __array_namespace_info__  # noqa: F401

_FOLD = 32

arange, concat, empty, eye, full, vecdot, zeros = (
    np.arange, np.concatenate, np.empty, np.eye, np.full, np.vecdot, np.zeros
)  # fmt: skip
matmul, ones_like, sign, zeros_like = np.matmul, np.ones_like, np.sign, np.zeros_like


def _reduction(operation: np.ufunc) -> Any:
    reduce: Any = operation.reduce

    def reduction(x: Any, axis: Any = None, keepdims: Any = False) -> Any:
        if axis == -2 and x.ndim == 2 and len(x) > _FOLD * _FOLD > _FOLD * x.shape[1] > 0 and x.flags.c_contiguous:
            # NumPy would start its inner loop anew for each short row.
            whole = len(x) // _FOLD * _FOLD
            x = np.concatenate([reduce(x[:whole].reshape(-1, _FOLD * x.shape[1]), 0).reshape(_FOLD, -1), x[whole:]])
        return reduce(x, axis, None, None, keepdims)

    return reduction


sum, max, min, any, all = map(_reduction, (np.add, np.maximum, np.minimum, np.logical_or, np.logical_and))


def count_nonzero(x: Any, axis: Any = None) -> Any:
    return np.add.reduce(x.astype(np.bool_, copy=False), axis)


def astype(x: Any, dtype: Any, copy: Any = True) -> Any:
    return x.astype(dtype, copy=copy)


def reshape(x: Any, shape: Any) -> Any:
    return x.reshape(shape)


def broadcast_to(x: Any, shape: Any) -> Any:
    return x if x.shape == shape else np.broadcast_to(x, shape)


def argsort(x: Any, axis: int = -1, stable: Any = True) -> Any:
    return x.argsort(axis, "stable")


def flip(x: Any, axis: Any = None) -> Any:
    return x[..., ::-1] if axis == -1 else np.flip(x, axis)


def mean(x: Any, axis: int | None = None, keepdims: Any = False) -> Any:
    return sum(x, axis, keepdims) / (x.size if axis is None else x.shape[axis])


def moveaxis(x: Any, source: int, destination: int) -> Any:
    order = list(range(x.ndim))
    order.insert(destination % x.ndim, order.pop(source))
    return x.transpose(order)


linalg = SimpleNamespace(**vars(np.linalg) | {"diagonal": lambda x: x.diagonal(0, -2, -1)})
