"""The standard's functions for Torch. A Python scalar stays one: as a tensor it is a blocking copy to the device."""

from typing import Any

import torch
from array_api_compat.torch import *  # noqa: F403
from array_api_compat.torch import __array_namespace_info__, linalg  # noqa: F401

where = torch.where


def maximum(x: Any, bound: Any) -> Any:
    return torch.maximum(x, bound) if isinstance(bound, torch.Tensor) else x.clamp(min=bound)


def minimum(x: Any, bound: Any) -> Any:
    return torch.minimum(x, bound) if isinstance(bound, torch.Tensor) else x.clamp(max=bound)


def count_nonzero(x: Any, /, *, axis: Any = None, keepdims: Any = False) -> Any:
    return x.to(torch.bool).sum(axis, keepdims)


def sign(x: Any) -> Any:
    return torch.sign(x)


def vecdot(x: Any, y: Any) -> Any:
    return (x * y).sum(-1)


def moveaxis(x: Any, source: int, destination: int) -> Any:
    return x.movedim(source, destination)  # `vmap` has no rule for the alias
