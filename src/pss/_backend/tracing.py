"""What compilers need beyond the standard: JAX's pytrees, compilation and traced branches, and Torch's opt-out."""

import functools
import itertools
import operator
import sys
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, fields
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from pss._backend.arrays import AnyArray, Array, backend_name, has_values, namespace, on_cpu
from pss._backend.memory import is_short_of_mappings
from pss._backend.private import torch_may_compile

P = ParamSpec("P")
T = TypeVar("T")

STATIC = {"static": True}
"""Metadata for a dataclass field that holds no arrays."""

backend_in_use: ContextVar[str | None] = ContextVar("backend_in_use", default=None)
"""Set for the length of a computation, which spares the other backends the search for JAX arrays."""

# A step on small arrays runs in less time than XLA takes to optimise it.
_LARGEST_UNOPTIMISED = 2**18
_QUICK_COMPILATION = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}

_COMPILATIONS_PER_CHECK = 16  # counting the process's memory mappings takes some milliseconds

_compilations = itertools.count()
_unregistered: list[type] = []


def pytree(cls: type[T]) -> type[T]:
    """Mark a dataclass as a JAX pytree, without importing JAX.

    A class that stores other attributes than its fields has a method `_pytree_fields`, which returns what `fields_of`
    does.
    """
    _unregistered.append(cls)
    register_pytrees()
    return cls


def register_pytrees() -> None:
    """Register the marked classes if JAX has been imported by now."""
    if _unregistered and sys.modules.get("jax"):
        while _unregistered:
            _register(_unregistered.pop())


def _register(cls: type) -> None:
    trees = sys.modules["jax"].tree_util
    if not hasattr(cls, "_pytree_fields"):
        trees.register_dataclass(cls)
        return

    def flatten(node: Any) -> tuple[list[Any], Any]:
        arrays, static = fields_of(node)
        return [(trees.GetAttrKey(name), x) for name, x in arrays.items()], (tuple(arrays), tuple(static.items()))

    def unflatten(layout: Any, arrays: Any) -> Any:
        names, static = layout
        return from_fields(cls, dict(zip(names, arrays, strict=True)) | dict(static))

    trees.register_pytree_with_keys(cls, flatten, unflatten)


def fields_of(node: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the fields of a pytree dataclass by name: those that hold arrays, and the static ones."""
    if hasattr(node, "_pytree_fields"):
        return node._pytree_fields()
    arrays = {field.name: getattr(node, field.name) for field in fields(node) if not field.metadata.get("static")}
    return arrays, {field.name: getattr(node, field.name) for field in fields(node) if field.name not in arrays}


def from_fields(cls: type[T], values: dict[str, Any]) -> T:
    """Return an instance that has these attributes, without calling its constructor."""
    node = object.__new__(cls)
    node.__dict__.update(values)
    return node


def map_arrays(function: Callable[[AnyArray], AnyArray], node: Any) -> Any:
    """Apply `function` to every array in nested tuples and pytree dataclasses, on any backend."""
    if node is None:
        return None
    if isinstance(node, tuple):
        mapped = [map_arrays(function, part) for part in node]
        return type(node)(*mapped) if hasattr(node, "_fields") else tuple(mapped)
    if hasattr(node, "__dataclass_fields__"):
        arrays, static = fields_of(node)
        return from_fields(type(node), {name: map_arrays(function, part) for name, part in arrays.items()} | static)
    return function(node)


@dataclass(frozen=True)
class _StaticArguments:
    """The structure of a call and its arguments that are not arrays; JAX compiles once for each."""

    structure: Any
    leaves: tuple[Any, ...]


def jit_on_jax(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a pure step when it is given JAX arrays.

    Eager JAX compiles each operation for each new shape, so a step of a hundred small operations
    would cost seconds. Arguments that are not arrays are static; the result must hold only arrays.
    """

    @functools.wraps(function)
    def step(*args: P.args, **kwargs: P.kwargs) -> T:
        jax = sys.modules.get("jax")
        if jax is None or backend_in_use.get() not in (None, "jax"):
            return function(*args, **kwargs)
        register_pytrees()
        leaves, structure = jax.tree.flatten((args, kwargs))
        given = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        if not given:
            return function(*args, **kwargs)
        arrays = [leaf if isinstance(leaf, jax.Array | np.ndarray) else None for leaf in leaves]
        static = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
        small = _at_top_level() and on_cpu(given[0]) and max(array.size for array in given) <= _LARGEST_UNOPTIMISED
        return cast(T, _compiled(function, small)(_StaticArguments(structure, static), arrays))

    return step


@functools.cache
def _compiled(function: Callable[..., Any], quickly: bool) -> Any:
    """Return a step under `jit`. JAX keeps its machine code for every shape as long as this cache keeps the step."""
    jax = sys.modules["jax"]

    def call(fixed: _StaticArguments, arrays: list[Any]) -> Any:
        # This runs only before a compilation, and XLA crashes if it cannot map memory for the new code.
        if next(_compilations) % _COMPILATIONS_PER_CHECK == 0 and is_short_of_mappings():
            _compiled.cache_clear()
        leaves = [leaf if array is None else array for leaf, array in zip(fixed.leaves, arrays, strict=True)]
        args, kwargs = jax.tree.unflatten(fixed.structure, leaves)
        return function(*args, **kwargs)

    return jax.jit(call, static_argnums=0, compiler_options=_quick_options() if quickly else None)


def _at_top_level() -> bool:
    """Tell whether nothing is being traced, which even arrays that have values may be part of."""
    jax = sys.modules["jax"]
    return not isinstance(jax.lax.neg(0), jax.core.Tracer)


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Return the options that this XLA knows, of those that trade a small step's speed for its compile time."""
    supported = {}
    for name, value in _QUICK_COMPILATION.items():
        with suppress(RuntimeError, ValueError):
            sys.modules["jax"].jit(operator.neg, compiler_options={name: value}).lower(0).compile()
            supported[name] = value
    return supported


def padded_width(width: int, like: Array) -> int:
    """Round a width up for JAX, which would otherwise compile every step again for each new rank."""
    return max(16, 1 << (width - 1).bit_length()) if backend_name(like) == "jax" else width


def first_columns(x: AnyArray, count: int) -> AnyArray:
    """Return ``x[..., :count]``. JAX would compile each new slice, so on a CPU its memory is viewed directly."""
    if count >= x.shape[-1]:
        return x
    if backend_name(x) == "jax" and has_values(x) and on_cpu(x) and len(x.devices()) == 1:
        return sys.modules["jax"].device_put(np.asarray(x)[..., :count], x.sharding if x.committed else None)
    return x[..., :count]


def can_branch(x: Array) -> bool:
    """Tell whether `branch` can take a condition computed from `x`."""
    return has_values(x) or backend_name(x) == "jax"


def branch(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Run one of two functions, also when the condition is traced."""
    if has_values(condition):
        return if_true() if bool(condition) else if_false()
    return sys.modules["jax"].lax.cond(condition, if_true, if_false)


def repeat(step: Callable[[T], T], state: T, done: Callable[[T], Array], max_steps: int, may_read: bool) -> T:
    """Apply `step` until every member of a batch is `done`, and at most so many times.

    A step must leave a finished member as it is, since a device that may not be read takes all the steps.
    """
    finished = done(state)
    xp = namespace(finished)
    if backend_name(finished) == "jax" and not has_values(finished):
        lax = sys.modules["jax"].lax
        # The first step gives every array its final shape.
        return lax.fori_loop(1, max_steps, lambda _, current: step(current), step(state))
    for _ in range(max_steps):
        state = step(state)
        if may_read and bool(xp.all(done(state))):
            break
    return state


def outside_compilation(function: Callable[P, T]) -> Callable[P, T]:
    """Make `torch.compile` run a function as it is. Tracing a fit would take minutes, and gain nothing."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not torch_may_compile():
            return function(*args, **kwargs)
        return sys.modules["torch"].compiler.disable(function)(*args, **kwargs)

    return call
