"""Run a user's Torch encoder in evaluation mode, and detect layers that are still in training mode."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any


@contextmanager
def evaluating(function: Callable[..., Any]) -> Iterator[None]:
    """Record no gradients. If `function` is a module or its method, hold every part of it in evaluation mode."""
    torch = sys.modules.get("torch")
    if torch is None:
        yield
        return
    while isinstance(function, functools.partial):
        function = function.func
    owner = getattr(function, "__self__", function)
    training = [part for part in owner.modules() if part.training] if isinstance(owner, torch.nn.Module) else []
    try:
        for part in training:
            part.training = False
        with torch.no_grad():
            yield
    finally:
        for part in training:
            part.training = True


def watching_for_training(report: Callable[[str], None]) -> Any:
    """Return a context for this thread that reports any call of dropout or batch norm in training mode.

    This also detects modules that are called inside a plain function.
    """
    torch = sys.modules.get("torch")
    if torch is None:
        return nullcontext()

    class Watch(torch.overrides.TorchFunctionMode):  # type: ignore[name-defined]
        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            name = getattr(function, "__name__", "")
            if _trains(name, args, kwargs or {}):
                report(name)
            return function(*args, **(kwargs or {}))

    return Watch()


def _trains(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Tell whether a call of `torch.nn.functional` draws at random, or updates running statistics."""
    if name == "batch_norm":
        return bool(kwargs.get("training")) and args[1] is not None
    if name == "instance_norm":
        return bool(kwargs.get("use_input_stats")) and kwargs.get("running_mean") is not None
    if name == "scaled_dot_product_attention":
        return bool(kwargs.get("dropout_p"))
    if name == "multi_head_attention_forward":
        return bool(kwargs.get("training")) and bool(args[10])
    return ("dropout" in name or name == "rrelu") and bool(kwargs.get("training")) and kwargs.get("p") != 0
