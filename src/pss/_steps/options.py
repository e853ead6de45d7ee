"""The options of a fit, stated once for every entry point."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from pss._backend.arrays import Array, has_values, reads_without_waiting
from pss._input.numbers import one_of, real_number, switch, whole_number

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(eq=False, repr=False, kw_only=True)
class Keywords:
    """The names and defaults, unchecked. `pss.fit` documents them."""

    method: str = "paper"
    center: bool = True
    ranks: Any = None
    noise: Any = None
    shared_rank: int | None = None
    alpha: float | None = None
    margin: float | str = 0.0
    spikes: str = "sample"
    max_rank: int | None = None
    solver: str = "auto"
    seed: int = 0
    missing: str = "refuse"


KEYWORDS = tuple(field.name for field in fields(Keywords))


@dataclass(unsafe_hash=True, kw_only=True)
class Options(Keywords):
    """The checked options of a whole fit. `ranks` and `noise` may hold arrays, so they travel as `Known`."""

    # Work at the width `max_rank` and read no value, as under tracing: a device then never waits for the host.
    fixed_width: bool = False

    def __post_init__(self) -> None:
        self.center = switch(self.center, "center")
        self.spikes = one_of(self.spikes, "spikes", ("sample", "debiased"))
        self.solver = one_of(self.solver, "solver", ("auto", "exact", "iterative"))
        self.missing = one_of(self.missing, "missing", ("refuse", "estimate"))
        self.seed = whole_number(self.seed, "seed")
        if isinstance(self.margin, str):
            one_of(self.margin, "margin", ("root_n", "bootstrap"))
        else:
            self.margin = real_number(self.margin, "margin", most=1.0)
        if self.shared_rank is not None:
            self.shared_rank = whole_number(self.shared_rank, "shared_rank")
        if self.alpha is not None:
            self.alpha = real_number(self.alpha, "alpha", most=1.0)
        if self.max_rank is not None:
            self.max_rank = whole_number(self.max_rank, "max_rank", least=1)

    def reads(self, x: Array) -> bool:
        """Tell whether the fit may look at the value of `x`."""
        return has_values(x) and not self.fixed_width

    def reads_freely(self, x: Array) -> bool:
        """Tell whether it may, and need not wait for a device: a look can then save work."""
        return reads_without_waiting(x) and not self.fixed_width

    def is_set(self, name: str) -> bool:
        """Tell whether an option differs from its default."""
        return bool(getattr(self, name) != getattr(Keywords, name))


def takes_options(names: Collection[str] = KEYWORDS) -> Callable[[Function], Function]:
    """Spell out a function's ``**options`` in its signature, for `help`, editors and `inspect`."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        own = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
        options = [parameter for name, parameter in inspect.signature(Keywords).parameters.items() if name in names]
        function.__dict__["__signature__"] = signature.replace(parameters=[*own, *options])
        return function

    return decorate


def require_known(given: Collection[str], names: Collection[str], where: str) -> None:
    """Refuse a keyword that is not an option."""
    if unknown := [name for name in given if name not in names]:
        raise TypeError(f"{unknown[0]} is not an option of {where}. Use {', '.join(names)}.")
