"""The options of a fit, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pss._backend.arrays import Array, has_values, is_array
from pss._input.numbers import host_numbers, one_of, real_number, switch, whole_number
from pss._input.sources import Source

METHODS = ("paper", "adaptive")
FEWEST_EIGENVALUES = 4


@dataclass(frozen=True)
class Options:
    """The options that concern the whole fit."""

    method: str = "paper"
    center: bool = True
    shared_rank: int | None = None
    alpha: float | None = None
    margin: float | str = 0.0
    spikes: str = "sample"
    max_rank: int | None = None
    solver: str = "auto"
    seed: int = 0
    # Work at the width `max_rank` and read no value, as under tracing: a device then never waits for the host.
    fixed_width: bool = False

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "method": one_of(self.method, "method", METHODS),
            "center": switch(self.center, "center"),
            "spikes": one_of(self.spikes, "spikes", ("sample", "debiased")),
            "solver": one_of(self.solver, "solver", ("auto", "exact", "iterative")),
            "seed": whole_number(self.seed, "seed"),
        }
        if isinstance(self.margin, str):
            one_of(self.margin, "margin", ("root_n", "bootstrap"))
        else:
            checked["margin"] = real_number(self.margin, "margin", most=1.0)
        if self.shared_rank is not None:
            checked["shared_rank"] = whole_number(self.shared_rank, "shared_rank")
        if self.alpha is not None:
            checked["alpha"] = real_number(self.alpha, "alpha", most=1.0)
        if self.max_rank is not None:
            checked["max_rank"] = whole_number(self.max_rank, "max_rank", least=1)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

        if self.method == "adaptive" and self.margin != 0:
            raise ValueError("margin is not used by method='adaptive', which calibrates its own cutoff. Leave it out.")
        if self.method == "adaptive" and self.spikes != "sample":
            raise ValueError("spikes is not used by method='adaptive', which shrinks its spikes itself. Leave it out.")
        if self.shared_rank is not None and self.margin != 0:
            raise ValueError("margin is not used when shared_rank is given. Leave one of them out.")


@dataclass(frozen=True, eq=False)
class Known:
    """What the user has fixed for one data set: numbers, or arrays over its batch axes."""

    rank: Any = None
    noise: Any = None


def split_known(ranks: Any, noise: Any, sets: int) -> list[Known]:
    """Turn the `ranks` and `noise` tuples into what is known of each data set."""
    return [Known(*pair) for pair in zip(_entries(ranks, "ranks", sets), _entries(noise, "noise", sets), strict=True)]


def _entries(value: Any, name: str, sets: int) -> list[Any]:
    if value is None:
        return [None] * sets
    if isinstance(value, np.ndarray) and value.ndim:
        value = list(value)
    if not isinstance(value, tuple | list) or len(value) != sets:
        form = "a pair (target, background)" if sets == 2 else f"{sets} entries: the target's, then each background's"
        raise ValueError(f"{name} must be {form}; got {value!r}. Use None for an entry to estimate.")
    return list(value)


def check_known(known: Known, source: Source, options: Options) -> Known:
    """Refuse a data set that is too small, and a rank or noise level that it cannot have."""
    eigenvalues = min(source.n - options.center, source.p)
    needed = FEWEST_EIGENVALUES if known.noise is None else 1
    if eigenvalues < needed:
        raise ValueError(
            f"{source.name} has {source.n} rows and {source.p} columns, too few to estimate the noise level. "
            f"It needs at least {needed + options.center} rows (samples) and {needed} columns (features)"
            f"{', or its level in noise=' if eigenvalues > 0 else ''}."
        )
    rank = _over_batch(known.rank, f"ranks for {source.name}", "iu", "a whole number", source)
    noise = _over_batch(known.noise, f"noise for {source.name}", "iuf", "a positive number", source)
    if isinstance(rank, np.ndarray):
        if rank.min() < 0 or rank.max() >= eigenvalues:
            raise ValueError(
                f"ranks for {source.name} is {known.rank}, which is impossible with {source.n} rows and "
                f"{source.p} columns. Choose a rank from 0 to {eigenvalues - 1}."
            )
        if options.max_rank is not None and rank.max() > options.max_rank:
            raise ValueError(f"ranks for {source.name} is {known.rank}, above max_rank={options.max_rank}. Raise that.")
    if isinstance(noise, np.ndarray):
        if not np.all(np.isfinite(noise) & (noise > 0)):
            raise ValueError(f"noise for {source.name} must be a positive, finite variance; got {known.noise}.")
        noise = noise.astype(float)
    return Known(rank, noise)


def _over_batch(value: Any, name: str, kinds: str, expected: str, source: Source) -> Array:
    if value is None or (is_array(value) and not has_values(value)):
        return value
    numbers = host_numbers(value, name, kinds, expected)
    if numbers.shape not in ((), source.batch):
        raise ValueError(f"{name} has shape {numbers.shape}. Give one number, or one for each of {source.batch}.")
    return numbers.astype(np.int64) if numbers.dtype.kind == "u" else numbers
