"""The ranks and noise levels that the user gives in place of their estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pss._backend.arrays import Array, has_values, is_array, namespace, to_device
from pss._input.batch_labels import batch_orders
from pss._input.containers import batch_coordinates, is_instance
from pss._input.dataset import DataSet
from pss._input.option_checks import host_numbers, short_repr
from pss._input.options import Options
from pss._input.time_order import require_oldest_first
from pss._input.weights import apply_weights
from pss._linalg.masks import as_index, as_type, full


@dataclass(frozen=True, eq=False)
class FixedParameters:
    """What the user has fixed for one data set: numbers, or arrays over its batch axes."""

    rank: Any = None
    noise: Any = None

    def rank_for(self, data: DataSet) -> Array | None:
        """Return the rank, if given, with the batch axes and the device of a data set."""
        return None if self.rank is None else self.broadcast_like(full(0.0, data.batch, data.like))[0]

    def broadcast_like(self, like: Array) -> tuple[Array | None, Array | None]:
        """Return the rank and noise level, where given, with the shape and device of `like`."""
        xp = namespace(like)
        rank, noise = (
            to_device(np.asarray(x), like) if isinstance(x, np.ndarray | int | float) else x
            for x in (self.rank, self.noise)
        )
        return (
            None if rank is None else xp.broadcast_to(as_index(rank), like.shape),
            None if noise is None else xp.broadcast_to(as_type(noise, like), like.shape),
        )


def split_fixed_parameters(ranks: Any, noise: Any, sets: int) -> list[FixedParameters]:
    """Turn the `ranks` and `noise` tuples into the fixed parameters of each data set."""
    return [
        FixedParameters(*pair)
        for pair in zip(_entries(ranks, "ranks", sets), _entries(noise, "noise", sets), strict=True)
    ]


def _entries(value: Any, name: str, sets: int) -> list[Any]:
    if value is None:
        return [None] * sets
    if isinstance(value, np.ndarray) and value.ndim:
        value = list(value)
    if sets == 1 and isinstance(value, tuple | list) and len(value) == 2 and value[1] is None:
        value = value[:1]
    if not isinstance(value, tuple | list) or len(value) != sets:
        forms = {1: "(target, None), as there is no background", 2: "a pair (target, background)"}
        spec = forms.get(sets, f"{sets} entries: the target's, then each background's")
        raise ValueError(f"{name} must be {spec}; got {short_repr(value)}. Use None for an entry to estimate.")
    return list(value)


def validate_data_set(
    source: DataSet, fixed: FixedParameters, weights: Any, options: Options, min_eigenvalues: int
) -> tuple[DataSet, FixedParameters]:
    """Check a data set against its weights, fixed parameters and options. Return it weighted, with the parameters."""
    require_rows_for_heavy_tails(source, options)
    if options.time_series:
        require_oldest_first(source.index, source.name)
    rows = min_rows(fixed, options, min_eigenvalues)
    source = apply_weights(
        source, weights, center=options.center, min_rows=rows, allow_missing=options.missing == "estimate"
    )
    return source, validate_fixed_parameters(fixed, source, options, min_eigenvalues)


def require_rows_for_heavy_tails(source: DataSet, options: Options) -> None:
    """Refuse an explicit `heavy_tails=True` that could not be honoured."""
    if options.heavy_tails and source.all_rows() is None:
        raise ValueError(
            f"heavy_tails=True needs every row of {source.name}, but it is a Moments that holds a covariance matrix. "
            "Pass the rows, or leave heavy_tails out."
        )


def min_rows(fixed: FixedParameters, options: Options, min_eigenvalues: int) -> int:
    """Return how many rows a data set needs."""
    return _needed_eigenvalues(fixed, min_eigenvalues) + options.center


def _needed_eigenvalues(fixed: FixedParameters, min_eigenvalues: int) -> int:
    """One eigenvalue is enough if the noise level is given and need not be estimated."""
    return min_eigenvalues if fixed.noise is None else 1


def validate_fixed_parameters(
    fixed: FixedParameters, source: DataSet, options: Options, min_eigenvalues: int
) -> FixedParameters:
    """Refuse a data set that is too small, and a rank or noise level that it cannot have."""
    eigenvalues = min(source.n - options.center, source.p)
    needed = _needed_eigenvalues(fixed, min_eigenvalues)
    if eigenvalues < needed:
        raise ValueError(
            f"{source.name} has {source.n} rows and {source.p} columns, too few to estimate the noise level. "
            f"It needs at least {needed + options.center} rows (samples) and {needed} columns (features)"
            + (", or its level in noise=, or method='adaptive'." if eigenvalues > 0 else ".")
        )
    rank = _over_batch(fixed.rank, f"ranks for {source.name}", "iu", "a whole number", source)
    noise = _over_batch(fixed.noise, f"noise for {source.name}", "iuf", "a positive number", source)
    if isinstance(rank, np.ndarray):
        if rank.min() < 0 or rank.max() >= eigenvalues:
            raise ValueError(
                f"ranks for {source.name} is {fixed.rank}, which is impossible with {source.n} rows and "
                f"{source.p} columns. Choose a rank from 0 to {eigenvalues - 1}."
            )
        if options.max_rank is not None and rank.max() > options.max_rank:
            raise ValueError(f"ranks for {source.name} is {fixed.rank}, above max_rank={options.max_rank}. Raise that.")
    if isinstance(noise, np.ndarray):
        if not np.all(np.isfinite(noise) & (noise > 0)):
            raise ValueError(f"noise for {source.name} must be a positive, finite variance; got {fixed.noise}.")
        noise = noise.astype(float)
    return FixedParameters(rank, noise)


def _over_batch(value: Any, name: str, kinds: str, expected: str, source: DataSet) -> Array:
    if value is None or (is_array(value) and not has_values(value)):
        return value
    numbers = host_numbers(value, name, kinds, expected)
    if is_instance(value, "xarray", "DataArray"):
        for axis, order in batch_orders(source.batch_axes, batch_coordinates(value, 0), name, source.name).items():
            numbers = numbers.take(order, axis)
    if numbers.shape not in ((), source.batch):
        raise ValueError(f"{name} has shape {numbers.shape}. Give one number, or one for each of {source.batch}.")
    return numbers.astype(np.int64) if numbers.dtype.kind == "u" else numbers
