"""The options of a fit, stated once for every entry point."""

from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Any, Literal, TypedDict, get_args

import numpy as np

from pss._backend.random import SEEDS
from pss._backend.tracing import pytree
from pss._input.option_checks import one_of, real_number, switch, whole_number

MethodName = Literal["paper", "adaptive"]
Margin = float | Literal["root_n", "bootstrap"]
SpikeSizes = Literal["sample", "debiased"]
Solver = Literal["auto", "exact", "iterative"]
Missing = Literal["refuse", "estimate"]


class EstimatorOptions(TypedDict, total=False):
    """The options of `pss.fit` that choose the estimator. A simulation takes these."""

    method: MethodName
    center: bool
    heavy_tails: bool | None
    time_series: bool
    ranks: Any
    noise: Any
    shared_rank: int | None
    alpha: float | None
    margin: Margin
    spikes: SpikeSizes
    max_rank: int | None
    solver: Solver


class TableOptions(EstimatorOptions, total=False):
    """With those that say how to read the user's own rows."""

    weights: Any
    missing: Missing


class FitOptions(TableOptions, total=False):
    """All options of `pss.fit`."""

    groups: Any
    seed: int


@dataclass(eq=False, repr=False, kw_only=True)
class Keywords:
    """The names and defaults, unchecked. `pss.fit` documents them."""

    method: MethodName = "paper"
    center: bool = True
    ranks: Any = None
    noise: Any = None
    shared_rank: int | None = None
    alpha: float | None = None
    margin: Margin = 0.0
    spikes: SpikeSizes = "sample"
    max_rank: int | None = None
    solver: Solver = "auto"
    seed: int = 0
    missing: Missing = "refuse"
    heavy_tails: bool | None = None
    time_series: bool = False


KEYWORDS = tuple(field.name for field in fields(Keywords))


@pytree
@dataclass(kw_only=True)
class Options(Keywords):
    """The checked options of a whole fit. `ranks` and `noise` may hold arrays, so they are in `FixedParameters`."""

    min_width: int = 1  # the eigenvectors that are kept, however few the spikes
    covariance_only: bool = False  # the spikes are then computed only if the covariance needs them

    def __post_init__(self) -> None:
        self.center = switch(self.center, "center")
        self.heavy_tails = None if self.heavy_tails is None else switch(self.heavy_tails, "heavy_tails")
        self.time_series = switch(self.time_series, "time_series")
        one_of(self.spikes, "spikes", get_args(SpikeSizes))
        one_of(self.solver, "solver", get_args(Solver))
        one_of(self.missing, "missing", get_args(Missing))
        self.seed = whole_number(self.seed, "seed")
        if isinstance(self.margin, str):
            one_of(self.margin, "margin", ("root_n", "bootstrap"))
        else:
            self.margin = real_number(self.margin, "margin", maximum=1.0)
        if self.shared_rank is not None:
            self.shared_rank = whole_number(self.shared_rank, "shared_rank")
        if self.alpha is not None:
            self.alpha = real_number(self.alpha, "alpha", maximum=1.0)
        if self.max_rank is not None:
            self.max_rank = whole_number(self.max_rank, "max_rank", minimum=1)

    def _pytree_fields(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Give JAX the numbers that a search or a study varies as arrays, so that it compiles once for all."""
        varied = {"alpha": self.alpha, "seed": self.seed % SEEDS}
        arrays = {name: np.asarray(x) if isinstance(x, int | float) else x for name, x in varied.items()}
        return arrays, {name: value for name, value in vars(self).items() if name not in varied}

    def is_set(self, name: str) -> bool:
        """Tell whether an option differs from its default."""
        return bool(getattr(self, name) != getattr(Keywords, name))


def require_valid_options(given: Collection[str], names: Collection[str], where: str) -> None:
    """Refuse a keyword that is not an option."""
    if unknown := [name for name in given if name not in names]:
        raise TypeError(f"{unknown[0]} is not an option of {where}. Use {', '.join(sorted(names))}.")
