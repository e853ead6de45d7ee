"""Assign the target's rows to folds by their content, so that neither their order nor their labels matter."""

import math
from typing import NamedTuple

import numpy as np

from pss._adaptive import constants
from pss._adaptive.features import Features, is_complete, leading_width
from pss._adaptive.folds import Folds
from pss._backend.arrays import Array, epsilon, namespace, place
from pss._backend.constants import index_table, positions
from pss._backend.linalg import times_in_place
from pss._backend.random import fixed_normals
from pss._backend.tracing import fused
from pss._eigen.problem import Operator, Request
from pss._eigen.routes import eigenpairs
from pss._eigen.small import safe_eigh
from pss._input.dataset import DataSet
from pss._input.rows import Rows
from pss._input.sampling import MOST_SAMPLED, Drawn
from pss._linalg.columns import column_squares, finite_or_zero, inverse_root, resolved
from pss._linalg.masks import as_count, as_type, count, filled, gather, join, sorted_by, take_rows
from pss._settings.options import Options
from pss._steps.repeats import key_directions, keys_of, merged_weights, stand_in_backgrounds
from pss._steps.serial_correlation import SerialCorrelation, serial_correlation


class Partition(NamedTuple):
    """The folds, and what was learnt of the target's rows while they were made."""

    folds: Folds
    drawn: Drawn  # the real rows. Of a row's copies, one has the weight of all and the others 0
    copy_weights: Array  # (..., known rows): for each, the weight of all its copies
    distinct_share: Array  # (...): of the rows that are no copy
    independence: Array  # (...): of the backgrounds; it falls from 1 to 0 as the share of rows in them rises to a half
    group_ranks: Array | None  # (..., n): the place of each row's group in the order in which groups are dealt
    serial: SerialCorrelation | None  # None if the order of the rows is not known


class _Plan(NamedTuple):
    """At most so many `rows` are drawn and cut into `parts`, of which the first are `used` as folds."""

    rows: int
    parts: int
    used: int
    dealt: int = 0  # groups are dealt into so many parts, of which the `parts` are evenly spaced


class _Groups(NamedTuple):
    """The user's groups, on the device."""

    codes: Array  # (n,)
    order: Array  # (n,): the rows, one group after another
    ends: Array  # (groups + 1,): where each group starts in that order, and where the last one ends


class _Ranked(NamedTuple):
    """The order in which groups are dealt."""

    ranks: Array  # (..., n): of each row's group
    lengths: Array  # (..., n): of the standardised rows
    number: Array  # (..., 1): of the groups that have a row


def make_folds(
    target: DataSet, features: Features, backgrounds: list[DataSet], groups: np.ndarray | None, options: Options
) -> Partition:
    """Return the folds of a centred target. Large data need fewer, since each holds out many rows."""
    parts = constants.FOLDS
    used = 2 if min(target.n, target.p) > constants.LARGEST_FULLY_FOLDED else parts
    most = target.n if target.wide else MOST_SAMPLED
    if not is_complete(target, options):
        used, parts, most = 1, 1, MOST_SAMPLED // parts
    if groups is None and options.time_series and target.all_rows() is not None:
        dealt = min(max(constants.FOLDS, math.ceil(parts * target.n / most)), target.n)
        parts = min(parts, dealt)
        blocks = _Plan(parts * math.ceil(target.n / dealt), parts, used, dealt)
        return _partitioned(target, features, backgrounds, None, blocks, options)
    if groups is None:
        return _partitioned(target, features, backgrounds, None, _Plan(most, parts, used), options)

    sizes = np.bincount(groups)
    on_device = (place(x, target.like) for x in (groups, np.argsort(groups), np.append(0, np.cumsum(sizes))))
    plan = _plan_for_groups(sizes, _Plan(most, parts, used))
    return _partitioned(target, features, backgrounds, _Groups(*on_device), plan, options)


def _plan_for_groups(sizes: np.ndarray, plan: _Plan) -> _Plan:
    """Deal the groups into as many parts as keeps the drawn rows near the plan's, and make room for the longest."""

    def longest(dealt: int) -> int:
        return int(np.sort(sizes)[::-1][::dealt].sum())

    n = int(sizes.sum())
    dealt = min(max(constants.FOLDS, math.ceil(plan.parts * n / plan.rows)), len(sizes))
    parts = min(plan.parts, dealt)
    if parts * longest(dealt) >= n:  # drawing some rows would save nothing
        dealt = parts
    return _Plan(parts * longest(dealt), parts, plan.used, dealt)


@fused
def _partitioned(
    target: DataSet,
    features: Features,
    backgrounds: list[DataSet],
    groups: _Groups | None,
    plan: _Plan,
    options: Options,
) -> Partition:
    xp = namespace(target.like)
    known = target.known_rows()
    directions = key_directions(features.variances)
    all_keys = keys_of(target, directions)
    assert known is not None
    assert target.mean is not None
    assert all_keys is not None
    serial = None if target.all_rows() is None else serial_correlation(known, features.variances)
    ranked = None
    if groups is not None:
        ranked = _ranked_groups(groups, known, features, plan.dealt)
    elif plan.dealt and serial is not None:
        ranked = _contiguous_blocks(known, serial, plan.dealt)
    copy_weights, leads = merged_weights(all_keys, known.weights, None if ranked is None else ranked.ranks)
    merged = xp.where(leads, copy_weights, 0.0)

    if ranked is None:
        drawn = _without_absent_rows(target.drawn(plan.rows, merged), target)
        parts = min(plan.parts, drawn.rows.shape[-2])
        layout = _layout_by_length(drawn, features, parts)
    else:
        drawn, layout = _layout_by_groups(known, merged, ranked, plan)
        drawn = _without_absent_rows(drawn, target)
        parts = plan.parts

    keys = xp.where((drawn.weights > 0)[..., None], drawn.rows @ directions, xp.nan)
    shared = stand_in_backgrounds(keys, target.mean, directions, backgrounds)
    shared_share = xp.sum(xp.where(shared, drawn.weights, 0.0), axis=-1) / xp.sum(drawn.weights, axis=-1)
    independence = xp.where(shared_share > 0, xp.maximum(1 - 2 * shared_share, 0.0), 1.0)
    # Once the backgrounds count for nothing, their rows can be scored again.
    scored = as_type(~shared | (independence == 0)[..., None], merged)

    # The rows that a stream has not kept count with the weight 1.
    gone = target.n - known.n
    total, squared = (xp.sum(x, axis=-1, keepdims=True) + gone for x in (merged, merged**2))
    folds = _folds(target, features, drawn, layout, scored, plan._replace(parts=parts), total, squared, options)
    if ranked is not None:
        # What matters is how far a new group lies from the fitted mean, so nothing is taken off for its error.
        folds = folds._replace(groups=ranked.number, mean_error=0 * folds.mean_error)
    distinct = as_type(count(merged > 0), merged) / xp.maximum(as_type(count(known.weights > 0), merged), 1.0)
    group_ranks = None if ranked is None or groups is None else ranked.ranks
    return Partition(folds, drawn, copy_weights, distinct, independence, group_ranks, serial)


def _without_absent_rows(drawn: Drawn, target: DataSet) -> Drawn:
    """Zero the rows of weight 0, which may hold anything."""
    if target.row_scale is None or drawn.numbers is None:
        return drawn
    present = gather(target.row_scale[..., 0], drawn.numbers) > 0
    return drawn._replace(rows=namespace(present).where(present[..., None], drawn.rows, 0.0))


def _folds(
    target: DataSet,
    features: Features,
    drawn: Drawn,
    layout: Array,
    scored: Array,
    plan: _Plan,
    total: Array,
    squared: Array,
    options: Options,
) -> Folds:
    """Arrange the drawn rows by a `layout`, which has those of one part after another, and -1 for padding.

    `total` and `squared`, (..., 1), are the sums of all rows' weights and of their squares.
    """
    xp = namespace(target.like)
    center = float(options.center)
    size = layout.shape[-1] // plan.parts
    used = min(plan.used, plan.parts)
    roots = xp.where(layout >= 0, xp.sqrt(gather(drawn.weights, layout)), 0.0)
    rows = times_in_place(take_rows(drawn.rows, xp.maximum(layout, 0)), roots[..., None])
    scored = gather(scored, layout[..., : used * size])

    unexplained = filled(0.0, (1,), rows)
    if drawn.rows.shape[-2] < target.n:
        rows, roots = _with_the_rest(target, features, rows, roots, total, options)
        if not is_complete(target, options):
            unexplained = xp.maximum(target.column_squares() - column_squares(rows), 0.0)

    in_folds = xp.reshape(roots[..., : used * size], (*roots.shape[:-1], used, size)) ** 2
    left_out = join([in_folds, filled(0.0, (1, size), in_folds)], axis=-2)  # the last "fold" holds out nothing
    kept = xp.maximum(total[..., None] - xp.sum(left_out, axis=-1, keepdims=True), epsilon(rows))
    error = center * xp.minimum(xp.abs(squared[..., None] - xp.sum(left_out**2, axis=-1, keepdims=True)) / kept**2, 1.0)
    return Folds(
        rows=finite_or_zero(rows),
        roots=finite_or_zero(roots),
        unexplained=unexplained,
        training=index_table(_training_rows, rows, used, size, rows.shape[-2]),
        scored=xp.reshape(scored, (*scored.shape[:-1], used, size)),
        mean_share=center / kept[..., :-1, :],
        mean_error=error[..., :-1, :],
        freedom=kept * (1 - error),
        row_weight=squared / total,
    )


def _layout_by_length(drawn: Drawn, features: Features, parts: int) -> Array:
    """Deal the rows into the parts, longest first."""
    xp = namespace(drawn.rows)
    rows = drawn.rows
    precisions = 1 / features.variances[..., None]
    # Rows of counts are often equally long. Their sums then decide, and last a random direction.
    sums = rows @ xp.sqrt(precisions)
    random = rows @ (fixed_normals((rows.shape[-1], 1), 0, rows) * xp.sqrt(precisions))
    lengths = (rows * rows) @ precisions + 1e-3 * sums**2 / rows.shape[-1] + 1e-6 * random**2
    order = xp.argsort(xp.where(drawn.weights > 0, -lengths[..., 0], xp.inf), axis=-1, stable=True)
    places = index_table(_round_robin, rows, rows.shape[-2], parts)
    return xp.where(places < rows.shape[-2], gather(order, places), -1)


def _ranked_groups(groups: _Groups, rows: Rows, features: Features, dealt: int) -> _Ranked:
    """Order the groups by their rows, most first, and then by their total length.

    Every second round of dealing runs backwards, so that the parts come out about equally large.
    """
    xp = namespace(rows.like)
    lengths = rows.in_units(features.variances).row_squares()

    def by_group(values: Array) -> Array:
        at_ends = gather(xp.cumulative_sum(gather(values, groups.order), axis=-1, include_initial=True), groups.ends)
        return at_ends[..., 1:] - at_ends[..., :-1]

    sizes = by_group(as_count(rows.weights > 0))
    order = sorted_by(-sizes, then_by=-by_group(lengths))
    ranks = xp.argsort(order, axis=-1)
    ranks = xp.where(ranks // dealt % 2 == 1, ranks + (dealt - 1) - 2 * (ranks % dealt), ranks)
    ranks = gather(ranks, groups.codes)
    return _Ranked(ranks, lengths, number=as_type(count(sizes > 0), lengths)[..., None])


def _contiguous_blocks(rows: Rows, serial: SerialCorrelation, blocks: int) -> _Ranked:
    """Cut the rows that are present into equal stretches of time. The effective rows stand for the number of groups."""
    xp, present = namespace(rows.like), as_count(rows.weights > 0)
    earlier = xp.cumulative_sum(present, axis=-1) - present
    ranks = xp.minimum(earlier * blocks // xp.maximum(xp.sum(present, axis=-1, keepdims=True), 1), blocks - 1)
    number = xp.maximum(serial.effective_rows, xp.minimum(serial.rows, float(constants.FOLDS)))
    return _Ranked(ranks, -as_type(earlier, number), number[..., None])


def _layout_by_groups(rows: Rows, weights: Array, ranked: _Ranked, plan: _Plan) -> tuple[Drawn, Array]:
    """Deal whole groups into the parts, in the order of their ranks. Return the rows that are drawn too."""
    xp = namespace(weights)
    ranks = ranked.ranks
    size = plan.rows // plan.parts
    part_of_row = xp.where(weights > 0, ranks % plan.dealt, plan.dealt)
    chosen = ((2 * positions(plan.parts, ranks) + 1) * plan.dealt // (2 * plan.parts))[:, None]
    starts = count(part_of_row[..., None, :] < chosen)[..., None]
    sizes = count(part_of_row[..., None, :] == chosen)[..., None]
    order = sorted_by(part_of_row, then_by=-ranked.lengths)
    slots = positions(size, ranks)
    layout = xp.where(slots < sizes, gather(order[..., None, :], starts + slots), -1)
    layout = xp.reshape(layout, (*layout.shape[:-2], -1))
    if plan.dealt == plan.parts:
        return rows.drawn(rows.n, weights), layout
    numbers = xp.maximum(layout, 0)
    drawn = Drawn(rows.take(numbers), xp.where(layout >= 0, gather(weights, numbers), 0.0), numbers)
    return drawn, xp.where(layout >= 0, positions(plan.rows, ranks), -1)


def _round_robin(rows: int, parts: int) -> np.ndarray:
    return np.arange(math.ceil(rows / parts) * parts).reshape(-1, parts).T.ravel()


def _training_rows(folds: int, size: int, rows: int) -> np.ndarray:
    return np.array([np.delete(np.arange(rows), np.s_[fold * size : (fold + 1) * size]) for fold in range(folds)])


def _with_the_rest(
    target: DataSet, features: Features, rows: Array, roots: Array, total: Array, options: Options
) -> tuple[Array, Array]:
    """Add the mean of the rows that were not drawn, and a square root of their scatter about it."""
    xp = namespace(rows)
    deviations = xp.sqrt(features.variances)[..., None, :]
    rest = xp.maximum(total - xp.sum(roots * roots, axis=-1, keepdims=True), 0.0)
    rest = xp.where(rest > 100 * epsilon(rest) * total, rest, 0.0)
    mean = -(roots * inverse_root(rest, rest > 0) * float(options.center))[..., None, :] @ rows
    rows = join([rows, mean], axis=-2)
    roots = join([roots, xp.sqrt(rest)], core=1)

    standardised = target.in_units(features.variances)
    known = rows / deviations
    if is_complete(target, options) and not target.wide:
        values, vectors = safe_eigh(standardised.gram(options.center)[0] - known.mT @ known)
    else:

        def times(block: Array) -> Array:
            return standardised.scatter_times(block.mT).mT - (block @ known.mT) @ known

        request = Request(min(leading_width(target), target.p), rough=True, seed=options.seed)
        values, vectors, *_ = eigenpairs(Operator(times, target.p, target.like), request)
    # The subtraction leaves rounding on the scale of all rows.
    values = xp.where(resolved(values) & (values > 100 * epsilon(values) * total), values, 0.0)
    scatter_root = vectors.mT * xp.sqrt(values)[..., None] * deviations
    return join([rows, scatter_root], axis=-2), join([roots, filled(0.0, values.shape[-1:], roots)], core=1)
