"""Assign the target's rows to folds by their content, so that neither their order nor their labels matter."""

import math
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, epsilon, known_to_hold, namespace, to_device
from pss._backend.cached import cached_indices, positions
from pss._backend.linalg import times_in_place
from pss._backend.random import fixed_normals
from pss._backend.tracing import jit_on_jax
from pss._eigen.request import Operator, Request
from pss._eigen.routes import eigenpairs
from pss._eigen.small import safe_eigh
from pss._input.dataset import DataSet
from pss._input.options import Options
from pss._input.rows import Rows
from pss._input.sampling import MAX_SAMPLED, Subsample
from pss._linalg.columns import above_rounding, column_spans, column_squares, finite_or_zero, inverse_root
from pss._linalg.masks import as_index, as_type, count, full, gather, join, lexicographic_order, sum_of, take_rows
from pss._methods.adaptive import constants
from pss._methods.adaptive.features import FeatureStatistics, is_complete, leading_width
from pss._methods.adaptive.folds import Folds
from pss._steps.duplicates import key_directions, keys_of, merged_weights, occurs_in_backgrounds
from pss._steps.serial_correlation import SerialCorrelation, serial_correlation


class Partition(NamedTuple):
    """The folds, and what was learnt of the target's rows while they were made."""

    folds: Folds
    subsample: Subsample  # the real rows. Among duplicates, one has their total weight and the others 0
    duplicate_weights: Array  # (..., available rows): the total weight of each row's duplicates
    distinct_fraction: Array  # (...): the fraction of rows that are not duplicates
    independence: Array  # (...): 1 if no row also occurs in a background, decreasing to 0 if half of them do
    group_ranks: Array | None  # (..., n): the rank of each row's group in the order of assignment
    serial: SerialCorrelation | None  # None if the order of the rows is not known


class _FoldPlan(NamedTuple):
    """At most so many `rows` are sampled and split into `parts`, of which the first are `used` as folds."""

    rows: int
    parts: int
    used: int
    bins: int = 0  # groups are assigned to so many bins, of which the `parts` are an evenly spaced subset


class _Groups(NamedTuple):
    """The user's groups, on the device."""

    codes: Array  # (n,)
    order: Array  # (n,): the rows, one group after another
    ends: Array  # (groups + 1,): where each group starts in that order, and where the last one ends


class _GroupOrder(NamedTuple):
    """The order in which groups are assigned to bins."""

    ranks: Array  # (..., n): of each row's group
    lengths: Array  # (..., n): of the standardised rows
    number: Array  # (..., 1): of the groups that have a row


def make_folds(
    target: DataSet,
    features: FeatureStatistics,
    backgrounds: list[DataSet],
    groups: np.ndarray | None,
    options: Options,
) -> Partition:
    """Return the folds of a centred target. Large data need fewer, since each holds out many rows."""
    parts = constants.FOLDS
    used = 2 if min(target.n, target.p) > constants.LARGEST_FULLY_FOLDED else parts
    max_rows = target.n if target.wide else MAX_SAMPLED
    if not is_complete(target, options):
        used, parts, max_rows = 1, 1, MAX_SAMPLED // parts
    if groups is None and options.time_series and target.all_rows() is not None:
        bins = min(max(constants.FOLDS, math.ceil(parts * target.n / max_rows)), target.n)
        parts = min(parts, bins)
        blocks = _FoldPlan(parts * math.ceil(target.n / bins), parts, used, bins)
        return _partition(target, features, backgrounds, None, blocks, options)
    if groups is None:
        return _partition(target, features, backgrounds, None, _FoldPlan(max_rows, parts, used), options)

    sizes = np.bincount(groups)
    on_device = (to_device(x, target.like) for x in (groups, np.argsort(groups), np.append(0, np.cumsum(sizes))))
    plan = _plan_for_groups(sizes, _FoldPlan(max_rows, parts, used))
    return _partition(target, features, backgrounds, _Groups(*on_device), plan, options)


def _plan_for_groups(sizes: np.ndarray, plan: _FoldPlan) -> _FoldPlan:
    """Choose the number of bins so that the sample has about the planned size, and allow for the largest bin."""

    def longest(bins: int) -> int:
        return int(np.sort(sizes)[::-1][::bins].sum())

    n = int(sizes.sum())
    bins = min(max(constants.FOLDS, math.ceil(plan.parts * n / plan.rows)), len(sizes))
    parts = min(plan.parts, bins)
    if parts * longest(bins) >= n:  # sampling rows would save nothing
        bins = parts
    return _FoldPlan(parts * longest(bins), parts, plan.used, bins)


@jit_on_jax
def _partition(
    target: DataSet,
    features: FeatureStatistics,
    backgrounds: list[DataSet],
    groups: _Groups | None,
    plan: _FoldPlan,
    options: Options,
) -> Partition:
    xp = namespace(target.like)
    available = target.available_rows()
    directions = key_directions(features.variances)
    all_keys = keys_of(target, directions)
    assert available is not None
    assert target.mean is not None
    assert all_keys is not None
    serial = None if target.all_rows() is None else serial_correlation(available, features.variances)
    ranked = None
    if groups is not None:
        ranked = _order_groups(groups, available, features, plan.bins)
    elif plan.bins and serial is not None:
        ranked = _contiguous_blocks(available, serial, plan.bins)
    duplicate_weights, is_first = merged_weights(all_keys, available.weights, None if ranked is None else ranked.ranks)
    merged = xp.where(is_first, duplicate_weights, 0.0)

    if ranked is None:
        subsample = _without_absent_rows(target.subsample(plan.rows, merged), target)
        parts = min(plan.parts, subsample.rows.shape[-2])
        layout = _layout_by_length(subsample, features, parts)
    else:
        subsample, layout = _layout_by_groups(available, merged, ranked, plan)
        subsample = _without_absent_rows(subsample, target)
        parts = plan.parts

    keys = xp.where((subsample.weights > 0)[..., None], subsample.rows @ directions, xp.nan)
    shared = occurs_in_backgrounds(keys, target.mean, directions, backgrounds)
    shared_fraction = xp.sum(xp.where(shared, subsample.weights, 0.0), axis=-1) / xp.sum(subsample.weights, axis=-1)
    independence = xp.where(shared_fraction > 0, xp.maximum(1 - 2 * shared_fraction, 0.0), 1.0)
    # Once the backgrounds count for nothing, their rows can be scored again.
    scored = as_type(~shared | (independence == 0)[..., None], merged)

    # The rows that a stream has not kept count with the weight 1.
    discarded = target.n - available.n
    total, squared = (xp.sum(x, axis=-1, keepdims=True) + discarded for x in (merged, merged**2))
    folds = _folds(target, features, subsample, layout, scored, plan._replace(parts=parts), total, squared, options)
    if ranked is not None:
        # What matters is how far a new group lies from the fitted mean, so nothing is taken off for its error.
        folds = folds._replace(groups=ranked.number, mean_error=0 * folds.mean_error)
    distinct = as_type(count(merged > 0), merged) / xp.maximum(as_type(count(available.weights > 0), merged), 1.0)
    group_ranks = None if ranked is None or groups is None else ranked.ranks
    return Partition(folds, subsample, duplicate_weights, distinct, independence, group_ranks, serial)


def _without_absent_rows(subsample: Subsample, target: DataSet) -> Subsample:
    """Zero the rows of weight 0, which may hold anything."""
    if target.row_scale is None or subsample.numbers is None:
        return subsample
    present = gather(target.row_scale[..., 0], subsample.numbers) > 0
    return subsample._replace(rows=namespace(present).where(present[..., None], subsample.rows, 0.0))


def _folds(
    target: DataSet,
    features: FeatureStatistics,
    subsample: Subsample,
    layout: Array,
    scored: Array,
    plan: _FoldPlan,
    total: Array,
    squared: Array,
    options: Options,
) -> Folds:
    """Arrange the sampled rows by a `layout`, which has those of one part after another, and -1 for padding.

    `total` and `squared`, (..., 1), are the sums of all rows' weights and of their squares.
    """
    xp = namespace(target.like)
    center = float(options.center)
    size = layout.shape[-1] // plan.parts
    used = min(plan.used, plan.parts)
    root_weights = xp.where(layout >= 0, xp.sqrt(gather(subsample.weights, layout)), 0.0)
    rows = times_in_place(take_rows(subsample.rows, xp.maximum(layout, 0)), root_weights[..., None])
    scored = gather(scored, layout[..., : used * size])

    unexplained = full(0.0, (target.p,), rows)
    if subsample.rows.shape[-2] < target.n:
        rows, root_weights = _with_the_rest(target, features, rows, root_weights, total, options)
        if not is_complete(target, options):
            unexplained = xp.maximum(target.column_squares() - column_squares(rows), 0.0)

    in_folds = xp.reshape(root_weights[..., : used * size], (*root_weights.shape[:-1], used, size)) ** 2
    left_out = join([in_folds, full(0.0, (1, size), in_folds)], axis=-2)  # the last "fold" holds out nothing
    kept = xp.maximum(total[..., None] - xp.sum(left_out, axis=-1, keepdims=True), epsilon(rows))
    error = center * xp.minimum(xp.abs(squared[..., None] - xp.sum(left_out**2, axis=-1, keepdims=True)) / kept**2, 1.0)
    return Folds(
        rows=rows if known_to_hold(xp.isfinite(features.variances + total)) else finite_or_zero(rows),
        root_weights=finite_or_zero(root_weights),
        unexplained=unexplained,
        training_index=cached_indices(_training_rows, rows, used, size, rows.shape[-2]),
        scored=xp.reshape(scored, (*scored.shape[:-1], used, size)),
        inverse_weight=center / kept[..., :-1, :],
        mean_error=error[..., :-1, :],
        dof=kept * (1 - error),
        row_weight=squared / total,
    )


def _layout_by_length(subsample: Subsample, features: FeatureStatistics, parts: int) -> Array:
    """Assign the rows to the parts in rotation, by decreasing length."""
    xp = namespace(subsample.rows)
    rows = subsample.rows
    precisions = 1 / features.variances[..., None]
    # Rows of counts are often equally long. Their sums then decide, and last a random direction.
    sums = rows @ xp.sqrt(precisions)
    random = rows @ (fixed_normals((rows.shape[-1], 1), 0, rows) * xp.sqrt(precisions))
    squares = sum_of(rows[..., span] ** 2 @ precisions[..., span, :] for span in column_spans(rows, features.variances))
    lengths = squares + 1e-3 * sums**2 / rows.shape[-1] + 1e-6 * random**2
    order = xp.argsort(xp.where(subsample.weights > 0, -lengths[..., 0], xp.inf), axis=-1, stable=True)
    indices = cached_indices(_round_robin, rows, rows.shape[-2], parts)
    return xp.where(indices < rows.shape[-2], gather(order, indices), -1)


def _order_groups(groups: _Groups, rows: Rows, features: FeatureStatistics, bins: int) -> _GroupOrder:
    """Order the groups by their rows, most first, and then by their total length.

    Every second round of the assignment runs backwards, so that the parts have about equal sizes.
    """
    xp = namespace(rows.like)
    lengths = rows.standardised_by(features.variances).row_squares()

    def by_group(values: Array) -> Array:
        at_ends = gather(xp.cumulative_sum(gather(values, groups.order), axis=-1, include_initial=True), groups.ends)
        return at_ends[..., 1:] - at_ends[..., :-1]

    sizes = by_group(as_index(rows.weights > 0))
    order = lexicographic_order(-sizes, then_by=-by_group(lengths))
    ranks = xp.argsort(order, axis=-1)
    ranks = xp.where(ranks // bins % 2 == 1, ranks + (bins - 1) - 2 * (ranks % bins), ranks)
    ranks = gather(ranks, groups.codes)
    return _GroupOrder(ranks, lengths, number=as_type(count(sizes > 0), lengths)[..., None])


def _contiguous_blocks(rows: Rows, serial: SerialCorrelation, blocks: int) -> _GroupOrder:
    """Cut the rows that are present into equal stretches of time. The effective rows stand for the number of groups."""
    xp, present = namespace(rows.like), as_index(rows.weights > 0)
    earlier = xp.cumulative_sum(present, axis=-1) - present
    ranks = xp.minimum(earlier * blocks // xp.maximum(xp.sum(present, axis=-1, keepdims=True), 1), blocks - 1)
    number = xp.maximum(serial.effective_rows, xp.minimum(serial.rows, float(constants.FOLDS)))
    return _GroupOrder(ranks, -as_type(earlier, number), number[..., None])


def _layout_by_groups(rows: Rows, weights: Array, ranked: _GroupOrder, plan: _FoldPlan) -> tuple[Subsample, Array]:
    """Assign whole groups to the parts, in the order of their ranks. Also return the rows that are sampled."""
    xp = namespace(weights)
    ranks = ranked.ranks
    size = plan.rows // plan.parts
    part_of_row = xp.where(weights > 0, ranks % plan.bins, plan.bins)
    chosen = ((2 * positions(plan.parts, ranks) + 1) * plan.bins // (2 * plan.parts))[:, None]
    starts = count(part_of_row[..., None, :] < chosen)[..., None]
    sizes = count(part_of_row[..., None, :] == chosen)[..., None]
    order = lexicographic_order(part_of_row, then_by=-ranked.lengths)
    slots = positions(size, ranks)
    layout = xp.where(slots < sizes, gather(order[..., None, :], starts + slots), -1)
    layout = xp.reshape(layout, (*layout.shape[:-2], -1))
    if plan.bins == plan.parts:
        return rows.subsample(rows.n, weights), layout
    numbers = xp.maximum(layout, 0)
    subsample = Subsample(rows.take(numbers), xp.where(layout >= 0, gather(weights, numbers), 0.0), numbers)
    return subsample, xp.where(layout >= 0, positions(plan.rows, ranks), -1)


def _round_robin(rows: int, parts: int) -> np.ndarray:
    return np.arange(math.ceil(rows / parts) * parts).reshape(-1, parts).T.ravel()


def _training_rows(folds: int, size: int, rows: int) -> np.ndarray:
    return np.array([np.delete(np.arange(rows), np.s_[fold * size : (fold + 1) * size]) for fold in range(folds)])


def _with_the_rest(
    target: DataSet, features: FeatureStatistics, rows: Array, root_weights: Array, total: Array, options: Options
) -> tuple[Array, Array]:
    """Add the mean of the rows that were not sampled, and a square root of their scatter about it."""
    xp = namespace(rows)
    deviations = xp.sqrt(features.variances)[..., None, :]
    rest = xp.maximum(total - xp.sum(root_weights * root_weights, axis=-1, keepdims=True), 0.0)
    rest = xp.where(rest > 100 * epsilon(rest) * total, rest, 0.0)
    mean = -(root_weights * inverse_root(rest, rest > 0) * float(options.center))[..., None, :] @ rows
    rows = join([rows, mean], axis=-2)
    root_weights = join([root_weights, xp.sqrt(rest)], core=1)

    standardised = target.standardised_by(features.variances)
    represented = rows / deviations
    if is_complete(target, options) and not target.wide:
        values, vectors = safe_eigh(standardised.gram(options.center)[0] - represented.mT @ represented)
    else:

        def times(block: Array) -> Array:
            return standardised.scatter_times(block.mT).mT - (block @ represented.mT) @ represented

        request = Request(min(leading_width(target), target.p), approximate=True, seed=options.seed)
        values, vectors, *_ = eigenpairs(Operator(times, target.p, target.like), request)
    # The subtraction leaves rounding on the scale of all rows.
    values = xp.where(above_rounding(values) & (values > 100 * epsilon(values) * total), values, 0.0)
    scatter_root = vectors.mT * xp.sqrt(values)[..., None] * deviations
    return join([rows, scatter_root], axis=-2), join([root_weights, full(0.0, values.shape[-1:], root_weights)], core=1)
