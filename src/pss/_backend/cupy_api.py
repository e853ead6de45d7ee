"""The standard's functions for CuPy, each in as few launches as it needs."""

from typing import Any

import cupy
from array_api_compat.cupy import *  # noqa: F403
from array_api_compat.cupy import __array_namespace_info__, linalg  # noqa: F401

from pss._backend.pointwise import pointwise, register

where = pointwise(lambda condition, x, y: condition.__array_namespace__().where(condition, x, y), "where")
sign = cupy.sign
register(cupy)


def count_nonzero(x: Any, axis: Any = None) -> Any:
    return x.astype(cupy.bool_, copy=False).sum(axis)


def vecdot(x: Any, y: Any) -> Any:
    return (x * y).sum(-1)
