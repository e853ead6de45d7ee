"""Read the new data that a fitted object is applied to. Gradients pass through."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pss._backend.arrays import (
    AnyArray,
    Array,
    constant,
    has_values,
    namespace,
    on_cpu,
    on_device_of,
    prototype_of,
    to_device,
)
from pss._backend.memory import block_entries
from pss._backend.precision import full_precision, is_recorded_with_tf32
from pss._backend.tracing import outside_compilation
from pss._input.batch_labels import batch_orders, labels_if_valid
from pss._input.block_matrices import BlockMatrix
from pss._input.checks import refuse_non_finite, require_features, require_same_place
from pss._input.containers import rewrap, unwrap
from pss._input.labels import BatchAxis, Labels, OriginalPositions, data_frame, matching_order
from pss._input.rows import Rows, float_like
from pss._linalg.masks import as_type, join, select_members

_MAX_ENTRIES = 2**24


@outside_compilation
def read_new_rows(
    x: Any,
    name: str,
    mean: AnyArray,
    labels: Labels | None,
    allow_missing: bool = False,
    batch_axes: tuple[BatchAxis, ...] = (),
) -> tuple[Rows, bool]:
    """Return `x` as rows with the features of `mean`, and whether it was a single vector.

    Named features are put in the order of `labels`, and labelled batch axes in that of `batch_axes`. With
    `allow_missing`, a frame may lack some of the columns.
    """
    table = unwrap(x, name)
    # Lists belong to no backend, so they follow the fit's.
    values = constant(table.values, mean) if isinstance(x, list | tuple) else table.values
    if values.ndim == 0:
        raise ValueError(f"{name} is a single number, but must have {mean.shape[-1]} features.")
    like = float_like(values)
    require_same_place(like, name, mean, "the fit")
    xp, single = namespace(mean), values.ndim == 1
    dtype = xp.result_type(like, mean) if "float" in str(values.dtype) else mean.dtype
    rows = Rows(
        name,
        values[None, :] if single else values,
        prototype_of(like, dtype),
        table.labels,
        table.index,
        table.original_positions,
    )
    rows = rows.with_missing_columns(labels.names) if allow_missing and labels else rows
    if (order := matching_order(labels, rows.labels, name, "the fit")) is not None:
        rows = rows.reordered(order, labels)
    require_features((*values.shape[:-1], rows.p), name, (mean.shape[-1],), "the fit")
    require_matching_batch(tuple(values.shape), name, tuple(mean.shape[:-1]))
    for axis, order in batch_orders(
        labels_if_valid(batch_axes, mean.shape[:-1]), table.batch_axes, name, "the fit"
    ).items():
        original = rows.original_positions._replace(
            batch_orders=(*rows.original_positions.batch_orders, (axis, tuple(order)))
        )
        with on_device_of(mean):
            rows = replace(rows, data=select_members(rows.data, axis, 2, order), original_positions=original)
    return rows, single


def in_given_member_order(values: AnyArray, original: OriginalPositions, core: int) -> AnyArray:
    """Return results, whose last `core` axes are not the batch's, with their members in the order of the input."""
    for axis, order in original.batch_orders:
        values = select_members(values, axis, core, np.argsort(order).tolist())
    return values


def require_matching_batch(shape: tuple[int, ...], name: str, batch: tuple[int, ...]) -> None:
    """Refuse rows, (..., n, p), whose leading axes do not broadcast with those of a batch of fits."""
    if any(
        own != theirs and own != 1 and theirs != 1 for own, theirs in zip(shape[:-2][::-1], batch[::-1], strict=False)
    ):
        raise ValueError(
            f"{name} has shape {shape}, whose leading axes {shape[:-2]} do not match the fit's batch of {batch}. "
            "Put the members' axes first, then the rows, then the features."
        )


@outside_compilation
def map_rows(
    function: Callable[[AnyArray], AnyArray], rows: Rows, allow_missing: bool = False, row_entries: int = 1
) -> AnyArray:
    """Apply a function from (..., n, p) to (..., n, k), to so many rows at a time that memory stays bounded.

    With `allow_missing`, NaN is let through. `row_entries` is the size of the function's working memory for each row.
    """
    xp = namespace(rows.like)
    if is_recorded_with_tf32(rows.like):
        wide = rows.as_dtype(prototype_of(rows.like, xp.float64))
        return as_type(map_rows(function, wide, allow_missing, row_entries), rows.like)
    in_blocks = isinstance(rows.data, BlockMatrix) or (
        on_cpu(rows.like) and not getattr(rows.data, "requires_grad", False)
    )
    max_rows = max(1, max(_MAX_ENTRIES, 2 * block_entries(rows.like)) // row_entries)
    with full_precision(rows.like):
        blocks = (block for _, block in rows.blocks(columns=False)) if in_blocks else [as_type(rows.data, rows.like)]
        parts = []
        for block in blocks:
            finite = ~xp.any(xp.isinf(block)) if allow_missing else xp.all(xp.isfinite(block))
            # A batch may hold the members that `status` has already reported.
            if not rows.batch and has_values(finite) and not bool(finite):
                refuse_non_finite(rows, allow_missing)
            n = block.shape[-2]
            if has_values(block) and n > max_rows:
                parts += [function(block[..., i : min(i + max_rows, n), :]) for i in range(0, n, max_rows)]
            else:
                parts.append(function(block))
        return in_given_member_order(join(parts, axis=-2), rows.original_positions, core=2)


def like_input(values: Array, rows: Rows, single: bool, columns: Sequence[Any] | None) -> Any:
    """Give results (..., n, k) the form of their input: a vector for a vector, a frame for a frame."""
    if single:
        return values[..., 0, :]
    if rows.labels is None or columns is None or values.ndim != 2 or not isinstance(values, np.ndarray):
        return values
    return data_frame(rows.labels.library, values, columns, rows.index)


def in_own_container(values: Array, x: Any, rows: Rows, single: bool) -> Any:
    """Return results, (..., n, p), that have the fit's features, in the container and the columns of `x`."""
    own = unwrap(x, rows.name).values.shape[-1]
    if rows.original_positions.columns is not None:
        with on_device_of(values):
            values = namespace(values).take(
                values, to_device(np.argsort(rows.original_positions.columns)[:own], values), axis=-1
            )
    return rewrap(values[..., 0, :own] if single else values[..., :own], x)
