"""Find duplicate rows, within one data set or between the target and a background."""

import numpy as np

from pss._backend.arrays import Array, epsilon, has_values, namespace, to_numpy
from pss._backend.cached import positions
from pss._backend.memory import block_entries
from pss._backend.precision import widest_precision
from pss._backend.random import fixed_normals
from pss._input.dataset import DataSet
from pss._input.rows import Rows
from pss._linalg.columns import unit_columns
from pss._linalg.masks import as_index, as_type, count, full, gather, join, lexicographic_order

_KEYS = 4
_ROUNDING = 200  # epsilons, by which a product may differ between two places in a matrix
_FLOAT32_EPSILON = 2.0**-23
_PROBES = 8
_MAX_ROWS_FOR_EACH_FEATURE = 4  # in a longer background a few rows have too little leverage to mislead


def key_directions(variances: Array) -> Array:
    """Return a few random directions, (..., p, keys). Rows whose projections all agree are taken to be equal."""
    xp, scale = namespace(variances), (variances**-0.5)[..., None]
    directions = fixed_normals((scale.shape[-2], _KEYS), 0, scale)
    if scale.shape[-2] == 1:
        return directions * scale
    # The directions sum to zero, so a row of equal entries, such as a holiday's returns, projects to 0 and can be
    # ignored.
    return (directions - scale.mT @ directions / xp.sum(scale, axis=-2, keepdims=True)) * scale


def keys_of(data: DataSet, directions: Array) -> Array | None:
    """Return the projections, (..., n, keys), of the rows that a centred data set has. An absent row's are NaN."""
    if (rows := data.available_rows()) is None:
        return None
    return rows.times(directions) if rows.row_scale is None else rows.times(directions) / rows.row_scale


def distinct_fraction(keys: Array) -> Array:
    """Return the share, (...), of the rows that are not a duplicate of an earlier one."""
    xp = namespace(keys)
    duplicates = count(_equal_neighbours(keys, _tolerance(keys))[1])
    return 1 - as_type(duplicates, keys) / xp.maximum(as_type(count(xp.isfinite(keys[..., 0])), keys), 1.0)


def merged_weights(keys: Array, weights: Array, priority: Array | None = None) -> tuple[Array, Array]:
    """Return the total weight of each row's duplicates, (..., m), and a mask of the first of each by `priority`."""
    xp, m = namespace(keys), keys.shape[-2]
    order, equal = _equal_neighbours(keys, _tolerance(keys))
    # In that order the duplicates of a row are a run. Its weight is a difference of running sums.
    run = xp.cumulative_sum(as_index(~equal), axis=-1) - 1
    if priority is not None:
        order = gather(order, lexicographic_order(run, then_by=gather(priority, order)))
    starts = xp.sort(xp.where(equal, m, positions(m, keys)), axis=-1)
    start, stop = gather(starts, run), xp.where(run == run[..., -1:], m, gather(starts, run + 1))
    own = gather(weights, order)
    sums = xp.cumulative_sum(own, axis=-1, include_initial=True)
    merged = xp.where(stop - start > 1, xp.maximum(gather(sums, stop) - gather(sums, start), own), own)
    back = xp.argsort(order, axis=-1)
    return gather(merged, back), gather(~equal, back)


def duplicate_labels(rows: Rows) -> np.ndarray:
    """Number the rows of one data set from 0, on the host, so that duplicates have one number.

    A row of weight 0 never counts as a duplicate. Rows with missing values are compared where both are observed.
    """
    if not has_values(rows.like):
        return np.arange(rows.n)
    with widest_precision(rows.like) as wide:
        xp, present = namespace(wide), rows.without_labels().as_dtype(wide).as_given()
        centred = present.centred(True)
        squares = centred.column_squares()
        if bool(xp.any(xp.isnan(squares))):
            return _labels_with_missing_values(present)
        keys = keys_of(centred, key_directions(xp.where(squares > 0, squares, 1.0)))
        assert keys is not None
        order, equal = _equal_neighbours(keys, _tolerance(keys))
        return to_numpy(gather(xp.cumulative_sum(as_index(~equal), axis=-1) - 1, xp.argsort(order)))


def _labels_with_missing_values(rows: Rows) -> np.ndarray:
    """Join rows that agree wherever both have a value, if that is in most of the columns that each has."""
    xp, values = namespace(rows.like), rows.take(None)
    seen = xp.isfinite(values) & (rows.weights > 0)[:, None]
    observed = as_type(seen, values)
    counts = xp.maximum(xp.sum(observed, axis=0), 1.0)
    values = xp.where(seen, values - xp.sum(xp.where(seen, values, 0.0), axis=0) / counts, 0.0)
    values = unit_columns(values)
    squares, sizes, step = values * values, xp.sum(observed, axis=1), block_entries(values) // rows.n + 1
    first_match = []
    for start in range(0, rows.n, step):
        block = slice(start, min(start + step, rows.n))
        total = squares[block, :] @ observed.mT + observed[block, :] @ squares.mT
        agree = total - 2 * (values[block, :] @ values.mT) <= _ROUNDING * epsilon(values) * total
        overlap = 2 * (observed[block, :] @ observed.mT) > xp.maximum(sizes[block, None], sizes)
        itself = positions(rows.n, sizes)[block, None] == positions(rows.n, sizes)
        first_match.append(to_numpy(xp.argmax(as_index((agree & overlap) | itself), axis=-1)))
    matches = np.concatenate(first_match)
    while np.any(matches[matches] != matches):
        matches = matches[matches]
    return np.unique(matches, return_inverse=True)[1]


def occurs_in_backgrounds(keys: Array, mean: Array, directions: Array, backgrounds: list[DataSet]) -> Array:
    """Tell which of the target's distinct rows, (..., m), also occur in a background. `mean` is the target's.

    They may occur there unchanged, or all shifted by one vector, as when classes are centred and then pooled.
    """
    xp, origin = namespace(keys), mean[..., None, :]
    theirs = [
        own + (data.mean[..., None, :] - origin) @ directions
        for data in backgrounds
        if (own := keys_of(data, directions)) is not None and data.mean is not None
    ]
    # The two sets were centred apart, which adds the rounding of the mean.
    tolerance = _tolerance(keys) + 10 * epsilon(keys) * xp.sqrt(origin**2 @ directions**2)
    blank = xp.all(xp.abs(keys + origin @ directions) <= tolerance, axis=-1)
    matched = _have_a_match(keys, theirs, tolerance) & ~blank
    if theirs and sum(data.n for data in backgrounds) <= _MAX_ROWS_FOR_EACH_FEATURE * directions.shape[-2]:
        # The user may have subtracted the means in float32.
        tolerance = xp.maximum(tolerance, _tolerance(keys) * (_FLOAT32_EPSILON / epsilon(keys)))
        shift = _common_shift(keys, join(theirs, axis=-2), tolerance)
        matched = matched | (_have_a_match(keys + shift, theirs, tolerance) & ~blank)
    return matched


def _have_a_match(keys: Array, others: list[Array], tolerance: Array) -> Array:
    xp, m = namespace(keys), keys.shape[-2]
    order, equal = _equal_neighbours(join([keys, *others], axis=-2), tolerance)
    across = equal[..., 1:] & ((order[..., 1:] < m) != (order[..., :-1] < m))
    edge = full(False, (1,), equal)
    matched = join([across, edge], core=1) | join([edge, across], core=1)
    return gather(matched, xp.argsort(order, axis=-1)[..., :m])


def _common_shift(keys: Array, theirs: Array, tolerance: Array) -> Array:
    """Return a vector, (..., 1, keys), that takes three of some probe rows onto `theirs`; NaN if there is none."""
    xp = namespace(keys)
    order, duplicate = _equal_neighbours(theirs, tolerance)
    distinct = xp.where(duplicate[..., None, :], xp.nan, gather(theirs.mT, order[..., None, :]))
    # The probes are chosen by their keys, so the order of the rows does not matter. Absent rows sort last.
    probes = gather(keys.mT, xp.argsort(keys[..., 0], axis=-1)[..., None, : min(_PROBES, keys.shape[-2])])
    shifts = distinct[..., None, :] - probes[..., None]
    shifts = xp.reshape(shifts, (*shifts.shape[:-2], -1))
    order, equal = _equal_neighbours(shifts.mT, tolerance)
    three_equal = join([full(False, (1,), equal), equal[..., 1:] & equal[..., :-1]], core=1)
    shift = gather(shifts, gather(order, xp.argmax(as_index(three_equal), axis=-1, keepdims=True))[..., None, :]).mT
    # In a far larger background, rounding would make all probes' shifts equal.
    return xp.where(xp.any(three_equal, axis=-1)[..., None, None] & (_tolerance(shift) < tolerance), shift, xp.nan)


def _tolerance(keys: Array) -> Array:
    xp = namespace(keys)
    return _ROUNDING * epsilon(keys) * xp.mean(xp.where(xp.isfinite(keys), xp.abs(keys), 0.0), axis=-2, keepdims=True)


def _equal_neighbours(keys: Array, tolerance: Array) -> tuple[Array, Array]:
    """Sort the rows by one key, so that duplicates are adjacent. Return the order, and which equal the one before."""
    xp = namespace(keys)
    order = xp.argsort(keys[..., 0], axis=-1)
    ordered = gather(keys.mT, order[..., None, :])
    equal = xp.all(xp.abs(ordered[..., 1:] - ordered[..., :-1]) <= tolerance.mT, axis=-2)
    return order, join([full(False, (1,), equal), equal], core=1)
