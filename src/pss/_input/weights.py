"""Read the `weights` of a fit."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from pss._backend.arrays import (
    Array,
    backend_name,
    common_shape,
    constant,
    detach,
    has_values,
    is_array,
    namespace,
    to_device,
    to_numpy,
)
from pss._input.batch_labels import batch_orders
from pss._input.checks import require_same_place
from pss._input.containers import batch_coordinates, is_instance
from pss._input.dataset import DataSet
from pss._input.labels import BatchAxis, align_to_index
from pss._input.option_checks import host_numbers
from pss._input.rows import Rows
from pss._linalg.masks import join, select_members


def split_weights(weights: Any, sets: int) -> list[Any]:
    """Return an entry for each data set."""
    if not isinstance(weights, tuple) or all(map(_is_number, weights)):
        return [weights, *[None] * (sets - 1)]
    entries = list(weights)
    if len(entries) == 2 and entries[1] is None:
        return [entries[0], *[None] * (sets - 1)]
    if len(entries) != sets:
        raise ValueError(
            f"weights has {len(entries)} entries, but there are {sets} data sets. Give the target's weights alone, "
            "or a tuple with an entry for each data set, which may be None."
        )
    return entries


def _is_number(entry: Any) -> bool:
    return isinstance(entry, int | float) or getattr(entry, "shape", None) == ()


def apply_weights(source: DataSet, weights: Any, *, center: bool, min_rows: int, allow_missing: bool) -> DataSet:
    """Return the rows with weights, scaled so that dividing their scatter by n - `center` is still unbiased.

    If a member of a batch has too few rows, all its weights become 0, which `status` then reports. With
    `allow_missing`, a row with no observed value gets the weight 0.
    """
    present = _rows_with_a_value(source) if allow_missing and isinstance(source, Rows) else None
    if weights is None:
        if present is None or not isinstance(source, Rows):
            return source
        weights = np.ones(source.n)
    name = f"weights for {source.name}"
    if not isinstance(source, Rows):
        raise ValueError(f"{name} need its rows, but it is a Moments. Pass the rows, or None as its entry.")
    weights, source = _align(weights, source, name)
    if is_array(weights) and backend_name(weights) != "numpy":
        require_same_place(weights, name, source.like, source.name)
    _require_shape(tuple(weights.shape if is_array(weights) else np.shape(weights)), name, source)
    xp = namespace(source.like)
    if is_array(weights) and not has_values(weights):
        weights = xp.astype(detach(weights), source.like.dtype)
    else:
        host = host_numbers(weights, name, "biuf", "numbers").astype(float)
        _require_values(host, name, min_rows if host.ndim == 1 else 0)
        if host.ndim == 1 and host.min() == host.max() and present is None:
            return source
        weights = constant(host / host.max(axis=-1, keepdims=True).clip(np.finfo(float).tiny), source.like)
    if present is not None:
        weights = xp.where(present, weights, 0.0)
        if weights.ndim == 1 and has_values(weights):
            _require_values(to_numpy(weights), f"The blank rows of {source.name}", min_rows, "Pass more rows.")
    return replace(source, row_scale=_roots(weights, center, min_rows)[..., None])


def _align(weights: Any, rows: Rows, name: str) -> tuple[Any, Rows]:
    """Put labelled weights in the order of the rows and of the members. A masked weight is 0.

    Rows that get their batch from the weights get its labels too.
    """
    if isinstance(weights, np.ma.MaskedArray):
        return weights.filled(0), rows
    if is_instance(weights, "pandas", "DataFrame"):
        unlabelled = list(weights.index) == list(range(len(weights)))
        batch_axes: tuple[BatchAxis, ...] = (
            BatchAxis(weights.index.name, None if unlabelled else tuple(weights.index)),
        )
        values, row_labels = weights.to_numpy(), weights.columns
    elif is_instance(weights, "xarray", "DataArray") and weights.ndim > 1:
        values, row_labels, batch_axes = (
            weights.data,
            weights.indexes.get(weights.dims[-1]),
            batch_coordinates(weights, 1),
        )
    else:
        return align_to_index(weights, rows.index, name, rows.name), rows
    if row_labels is not None:
        numbers = sys.modules["pandas"].Series(range(len(row_labels)), row_labels)
        order = np.asarray(align_to_index(numbers, rows.index, name, rows.name))
        values = namespace(values).take(values, to_device(order, values), axis=-1)
    for axis, chosen in batch_orders(rows.batch_axes, batch_axes, name, rows.name).items():
        values = select_members(values, axis, 1, chosen)
    return values, replace(
        rows, batch_axes=batch_axes[: max(len(batch_axes) - len(rows.batch_axes), 0)] + rows.batch_axes
    )


def _rows_with_a_value(rows: Rows) -> Array | None:
    """Return a mask, (..., n); None if it is known that every row has a value, or that none has."""
    xp = namespace(rows.like)
    present = join([~xp.all(xp.isnan(block), axis=-1) for _, block in rows.blocks(columns=False)], core=1)
    return None if has_values(present) and (bool(xp.all(present)) or not bool(xp.any(present))) else present


def _roots(weights: Array, center: bool, min_rows: int) -> Array:
    xp = namespace(weights)
    fractions = weights / xp.sum(weights, axis=-1, keepdims=True)
    concentration = xp.sum(fractions * fractions, axis=-1, keepdims=True)
    usable = (concentration * (min_rows - 0.5) <= 1) & xp.all(weights >= 0, axis=-1, keepdims=True)
    return xp.sqrt(xp.where(usable, fractions * (weights.shape[-1] - center) / (1 - int(center) * concentration), 0.0))


def _require_shape(shape: tuple[int, ...], name: str, source: Rows) -> None:
    try:
        common_shape(shape[:-1], source.batch)
        suits = shape[-1:] == (source.n,) and 0 not in shape
    except ValueError:
        suits = False
    if not suits:
        raise ValueError(
            f"{name} have shape {shape}, but {source.name} has shape {tuple(source.data.shape)}. Give one for each "
            f"row, (..., {source.n}), with batch axes that broadcast."
        )


def _require_values(weights: np.ndarray, name: str, min_rows: int, remedy: str = "Spread them wider.") -> None:
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        row = np.argwhere(bad)[0, -1]
        raise ValueError(f"{name} hold {weights[bad][0]} at row {row}. Give finite weights of 0 or more.")
    if min_rows:
        relative = weights / (weights.max() or 1)
        if (rows := relative.sum() ** 2 / ((relative**2).sum() or 1)) < min_rows - 0.5:
            raise ValueError(f"{name} leave the equivalent of {rows:.2g} rows, but {min_rows} are needed. {remedy}")
