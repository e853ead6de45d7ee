"""Checks on data that more than one entry point needs."""

from typing import NoReturn

import numpy as np

from pss._backend.arrays import Array, backend_name, device_of, namespace, to_numpy
from pss._input.dataset import DataSet
from pss._input.labels import abbreviate
from pss._input.rows import Rows


def require_same_place(x: Array, name: str, reference: Array, reference_name: str) -> None:
    """Refuse mixed backends or devices: moving data is the user's decision."""
    backend, expected = backend_name(x), backend_name(reference)
    if backend != expected:
        raise TypeError(
            f"{name} uses the backend {backend}, but {reference_name} uses {expected}. Convert one of them, so "
            "that both are the same kind of array."
        )
    device, expected_device = device_of(x), device_of(reference)
    if device is not None and expected_device is not None and device != expected_device:
        raise ValueError(
            f"{name} is on the device {device}, but {reference_name} is on {expected_device}. Move one of them."
        )


def require_features(shape: tuple[int, ...], name: str, expected: tuple[int, ...], reference: str) -> None:
    """Refuse different feature counts; `expected` ends with the reference's rows, if any, and features."""
    if shape[-1] == expected[-1]:
        return
    rows, expected_rows = shape[-2:-1], expected[-2:-1]
    remedy = "Give both the same features, in the same order."
    if rows == expected[-1:]:
        remedy = f"Rows must be samples: transpose {name} if its features are in rows."
    elif expected_rows == shape[-1:]:
        remedy = f"Rows must be samples: transpose {reference} if its features are in rows."
    elif rows and rows == expected_rows:
        remedy = f"Both have {rows[0]} rows. Rows must be samples: transpose both if their features are in rows."
    raise ValueError(f"{name} has {shape[-1]} features (columns), but {reference} has {expected[-1]}. {remedy}")


def refuse_non_finite(rows: DataSet, allow_missing: bool = False) -> NoReturn:
    """Raise an error that locates the first infinity, or NaN that is not allowed, after a sum has revealed one."""
    if not isinstance(rows, Rows):
        raise ValueError(f"{rows.name} has variances that overflow {rows.like.dtype}. Rescale the data.")
    xp = namespace(rows.like)
    total, where, kind = 0, None, ""
    columns = np.zeros(rows.p, dtype=bool)
    for span, block in rows.as_given().blocks(columns=False):
        on_device = xp.isinf(block) if allow_missing else ~xp.isfinite(block)
        if not bool(xp.any(on_device)):
            continue
        bad = to_numpy(on_device)
        total += int(bad.sum())
        columns |= bad.reshape(-1, rows.p).any(axis=0)
        if where is None:
            *member, row, column = (int(i) for i in np.argwhere(bad)[0])
            kind = "NaN" if bool(xp.isnan(block[(*member, row, column)])) else "infinity"
            where = (member, span.start + row, column)
    if where is None:
        raise ValueError(
            f"{rows.name} has values so large that their squares overflow {rows.like.dtype}. Rescale the data."
        )
    member, row, column = where
    location = f"{f'member {tuple(member)}, ' if member else ''}row {rows.original_positions.row(row)}"
    location += (
        "" if rows.index is None or rows.index[row] == rows.original_positions.row(row) else f" ({rows.index[row]})"
    )
    location += f", column {rows.original_positions.column(column)}" + (
        "" if rows.labels is None else f" ({rows.labels.names[column]!r})"
    )
    affected = np.flatnonzero(columns).tolist()
    names = [rows.original_positions.column(i) if rows.labels is None else rows.labels.names[i] for i in affected]
    extent = f" In all {total} values are missing or infinite, in the columns {abbreviate(names)}." if total > 1 else ""
    raise ValueError(
        f"{rows.name} holds {kind} at {location}.{extent} Impute them, or mark missing values with NaN and pass "
        "missing='estimate' to pss.fit, or drop their rows or columns"
        f"{'' if rows.labels is None else ' (for a frame, see dropna and fillna)'}."
    )
