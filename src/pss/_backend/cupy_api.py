"""The standard's functions for CuPy, each in as few launches as it needs."""

from typing import Any

import cupy
from array_api_compat.cupy import *  # noqa: F403
from array_api_compat.cupy import __array_namespace_info__, linalg  # noqa: F401

sign = cupy.sign
_choose = cupy.ElementwiseKernel("bool condition, T x, T y", "T chosen", "chosen = condition ? x : y", "pss_where")


def where(condition: Any, x: Any, y: Any) -> Any:
    """CuPy's own first copies the condition."""
    dtype = cupy.result_type(x, y)
    x, y = (one.astype(dtype, copy=False) if isinstance(one, cupy.ndarray) else dtype.type(one) for one in (x, y))
    return _choose(condition, x, y)


def count_nonzero(x: Any, /, *, axis: Any = None, keepdims: Any = False) -> Any:
    return x.astype(cupy.bool_, copy=False).sum(axis, keepdims=keepdims)


def vecdot(x: Any, y: Any) -> Any:
    return (x * y).sum(-1)
