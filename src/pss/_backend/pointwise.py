"""Run an entry-by-entry formula as one CuPy kernel, since a small fit on a GPU costs its launches.

The formula is written once, against the array API. For CuPy it is called with `Term`s, which record it as C.
"""

import functools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np

Formula = TypeVar("Formula", bound=Callable[..., Any])

_TYPES = {"b": "bool", "i": "long long", "f": "T"}
_cupy: Any = None


def register(cupy: Any) -> None:
    """Start to look for CuPy arrays among a formula's arguments."""
    global _cupy
    _cupy = cupy


class Term:
    """One entry of an array, as a variable of the C program `lines`. Its kind is "b", "i" or "f"."""

    def __init__(self, lines: list[str], floats: Any, kind: str, code: str) -> None:
        self.lines, self.floats, self.kind, self.name = lines, floats, kind, f"v{len(lines)}"
        self.dtype = floats if kind == "f" else np.dtype(bool if kind == "b" else np.int64)
        lines.append(f"const {_TYPES[kind]} {self.name} = {code};")

    def __array_namespace__(self, api_version: Any = None) -> Any:
        return TERMS

    def __bool__(self) -> bool:
        raise TypeError("A pointwise formula cannot branch on a value.")


def _kind(x: Any) -> str:
    return x.kind if isinstance(x, Term) else "b" if isinstance(x, bool) else "i" if isinstance(x, int) else "f"


def _code(x: Any, kind: str) -> str:
    if isinstance(x, Term):
        text = x.name
    elif isinstance(x, int):
        text = f"{int(x)}LL"
    else:
        text = repr(float(x)) if math.isfinite(x) else f"({0.0 if math.isnan(x) else math.copysign(1, x)} / zero)"
    return f"(({_TYPES[kind]}) {text})"


def _operation(template: str, result: str | None = None, least: str = "b", on_integers: str | None = None) -> Any:
    """Return a function that promotes its operands to one kind, at least `least`, and records the operation."""

    def record(*operands: Any) -> Term:
        kind = max(least, *map(_kind, operands), key="bif".index)
        term = next(x for x in operands if isinstance(x, Term))
        code = (on_integers if kind == "i" and on_integers else template).format(*(_code(x, kind) for x in operands))
        return Term(term.lines, term.floats, result or kind, code)

    return record


def _define_operators() -> None:
    # Integers wrap round, as an array's do; in C only unsigned ones may.
    arithmetic = {
        name: _operation(f"{{}} {sign} {{}}", on_integers=f"(unsigned long long) {{}} {sign} {{}}")
        for name, sign in [("add", "+"), ("sub", "-"), ("mul", "*")]
    }
    for name, sign in [("and", "&"), ("or", "|"), ("xor", "^"), ("rshift", ">>"), ("lshift", "<<")]:
        arithmetic[name] = _operation(f"{{}} {sign} {{}}")
    arithmetic |= {"truediv": _operation("{} / {}", least="f"), "pow": _operation("pow({}, {})", least="f")}
    for name, record in arithmetic.items():
        setattr(Term, f"__{name}__", record)
        setattr(Term, f"__r{name}__", lambda x, y, record=record: record(y, x))
    for name, sign in [("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "=="), ("ne", "!=")]:
        setattr(Term, f"__{name}__", _operation(f"{{}} {sign} {{}}", "b"))
    for name, record in [("neg", _operation("-{}")), ("invert", _operation("!{}", on_integers="~{}"))]:
        setattr(Term, f"__{name}__", record)


_define_operators()

TERMS = SimpleNamespace(
    **{name: _operation(f"{name}({{}})", least="f") for name in "sqrt exp expm1 log log1p cos acos floor".split()},  # noqa: SIM905
    abs=_operation("{0} < 0 ? -{0} : {0}"),
    isfinite=_operation("isfinite({})", "b", "f"),
    maximum=_operation("{0} > {1} || {0} != {0} ? {0} : {1}"),
    minimum=_operation("{0} < {1} || {0} != {0} ? {0} : {1}"),
    where=_operation("{} ? {} : {}"),
    astype=lambda x, dtype, copy=True: Term(x.lines, x.floats, np.dtype(dtype).kind, x.name),
    inf=math.inf,
    nan=math.nan,
    float32=np.float32,
    float64=np.float64,
    int64=np.int64,
    __name__="terms",
)
"""The part of the array API that a pointwise formula may use."""


def pointwise(formula: Formula, name: str | None = None) -> Formula:
    """Mark a formula of arrays and numbers, all positional. Each of its results must depend on every axis given."""

    @functools.cache
    def kernel(signature: tuple[Any, ...], floats: Any) -> Any:
        lines = ["const T zero = 0;"]
        given = [(f"x{i}", entry) for i, entry in enumerate(signature)]
        results = formula(*(Term(lines, floats, x.kind, at) if isinstance(x, np.dtype) else x[0] for at, x in given))
        results = results if isinstance(results, tuple) else (results,)
        body = [f"typedef {'double' if floats == np.float64 else 'float'} T;", *lines]
        return _cupy.ElementwiseKernel(
            ", ".join(f"{x.name} {at}" for at, x in given if isinstance(x, np.dtype)),
            ", ".join(f"{result.dtype.name} y{i}" for i, result in enumerate(results)),
            "\n".join(body + [f"y{i} = {result.name};" for i, result in enumerate(results)]),
            f"pss_{(name or formula.__name__).strip('_')}",
        )

    @functools.wraps(formula)
    def run(*arguments: Any) -> Any:
        if _cupy is None or not (arrays := [x for x in arguments if isinstance(x, _cupy.ndarray)]):
            return formula(*arguments)
        floats = np.result_type(*([x.dtype for x in arrays if x.dtype.kind == "f"] or [np.float64]), np.float32)
        # Numbers are passed at run time, so that a new size compiles nothing. Switches and words shape the kernel.
        passed = [np.int64(x) if type(x) is int else floats.type(x) if isinstance(x, float) else x for x in arguments]
        signature = tuple(x.dtype if hasattr(x, "dtype") else (x,) for x in passed)
        return kernel(signature, floats)(*(x for x in passed if hasattr(x, "dtype")))

    return cast(Formula, run)
