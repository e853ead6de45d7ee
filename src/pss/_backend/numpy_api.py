"""The standard's functions for NumPy, without the layers of Python that cost a small fit most of its time."""

from typing import Any

import numpy as np
from array_api_compat.numpy import *  # noqa: F403
from array_api_compat.numpy import __array_namespace_info__, linalg  # noqa: F401

arange, concat, empty, eye, full, vecdot, zeros = (
    np.arange, np.concatenate, np.empty, np.eye, np.full, np.vecdot, np.zeros
)  # fmt: skip
matmul, ones_like, sign, zeros_like = np.matmul, np.ones_like, np.sign, np.zeros_like


def _reduction(operation: np.ufunc) -> Any:
    reduce = operation.reduce
    return lambda x, axis=None, keepdims=False: reduce(x, axis, None, None, keepdims)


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
