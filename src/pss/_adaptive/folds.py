"""The target as a matrix whose rows can be held out, however it was given."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from pss._adaptive import constants
from pss._adaptive.features import Features, is_complete, leading_width
from pss._adaptive.repeats import key_directions, merged_weights, stand_in_backgrounds
from pss._backend.arrays import Array, epsilon, namespace, place, smallest
from pss._backend.constants import index_table
from pss._backend.linalg import outer_gram
from pss._backend.random import fixed_normals
from pss._backend.tracing import fused
from pss._eigen.problem import Operator, Request
from pss._eigen.routes import eigenpairs
from pss._eigen.small import safe_eigh
from pss._input.dataset import DataSet
from pss._input.sampling import MOST_SAMPLED, Drawn
from pss._linalg.columns import column_squares, finite_or_zero, inverse_root, resolved
from pss._linalg.masks import as_type, count, filled, gather, join, take_rows
from pss._steps.options import Options


class Folds(NamedTuple):
    """A matrix Z, (..., M, p), such that Z'Z is the target's scatter, and F ways to hold s of its rows out.

    Z starts with real rows, centred and times the root of their weights, one fold after another. Copies of a row
    stand once, with the weight of all. If the target is long, a few more rows stand for all that were not drawn.
    """

    rows: Array
    roots: Array  # (..., M): of the weights; 0 for padding, and for rows that only carry scatter
    unexplained: Array  # (..., p): the squares that Z lacks, if the target is too large to decompose
    training: Array  # (F, M - s): the rows of Z that each fold trains on
    scored: Array  # (..., F, s): 1 for a held-out row, but 0 if it also stands in a background
    mean_share: Array  # (..., F, 1): 1 over the training rows' weight; 0 if the data are not centred
    mean_error: Array  # (..., F, 1): the variance of their mean, in units of one row's
    freedom: Array  # (..., F + 1, 1): the degrees of freedom of each fold's training rows, and then of all rows
    groups: Array | None = None  # (1,): how many the user gave

    @property
    def weights(self) -> Array:
        """The weight, (..., F, s), with which each held-out row is scored."""
        return self.held(self.roots[..., None])[..., 0] ** 2 * self.scored

    def held(self, matrix: Array) -> Array:
        """Return each fold's rows, (..., F, s, q), of a matrix that has a row for each of Z's."""
        folds, size = self.scored.shape[-2:]
        return namespace(matrix).reshape(matrix[..., : folds * size, :], (*matrix.shape[:-2], folds, size, -1))

    def training_mean(self, matrix: Array) -> Array:
        """Return the mean, (..., F, 1, q), of each fold's training rows. That of all rows is 0."""
        return -(self.held(self.roots[..., None]) * self.mean_share[..., None]).mT @ self.held(matrix)

    def held_out(self, matrix: Array) -> Array:
        """Return the scored rows, (..., F, s, q), about their training mean, less the variance that its error adds."""
        centred = self.held(matrix) - self.held(self.roots[..., None]) * self.training_mean(matrix)
        return centred * (self.scored * (1 + self.mean_error) ** -0.5)[..., None]

    def trained_on(self, matrix: Array) -> Array:
        """Return each fold's training rows, (..., F, M - s, q), about their own mean."""
        xp, index = namespace(matrix), namespace(matrix).reshape(self.training, (-1,))

        def chosen(x: Array) -> Array:
            return xp.reshape(xp.take(x, index, axis=-2), (*x.shape[:-2], *self.training.shape, -1))

        return chosen(matrix) - chosen(self.roots[..., None]) * self.training_mean(matrix)

    def kurtosis(self, variances: Array) -> Array:
        """Return each feature's fourth moment over its squared second one, (..., p), among the real rows."""
        xp, real = namespace(variances), self.roots > 0
        squares = self.rows * self.rows
        squares /= variances[..., None, :]
        inverse_weights = inverse_root(self.roots**2, real) ** 2
        second = (as_type(real, variances)[..., None, :] @ squares)[..., 0, :]
        fourth = (inverse_weights[..., None, :] @ (squares * squares))[..., 0, :]
        return finite_or_zero(xp.sum(self.roots**2, axis=-1, keepdims=True) * fourth / second**2)

    def variances(self, matrix: Array, unexplained: Array) -> tuple[Array, Array]:
        """Return the columns' variances in each fold's training rows and then in all rows, (..., F + 1, q).

        Also return the held-out rows' sums of squares, (..., F, q), as `held_out` would give them.
        """
        xp, squares, mean = namespace(matrix), matrix * matrix, self.training_mean(matrix)[..., 0, :]
        total = (xp.sum(squares, axis=-2) + unexplained)[..., None, :]
        roots, held_squares = self.held(self.roots[..., None]).mT, self.held(squares)
        removed = xp.sum(held_squares, axis=-2) + mean**2 * inverse_root(self.mean_share, self.mean_share > 0) ** 2
        whole = total / self.freedom[..., -1:, :]
        freedom = self.freedom[..., :-1, :]
        kept = xp.where(freedom > 0.5, xp.maximum(total - removed, 0.0) / freedom, whole)

        scored = self.scored[..., None, :]
        crossed = ((scored * roots) @ self.held(matrix))[..., 0, :]
        weight = xp.sum(self.weights, axis=-1, keepdims=True)
        held = (scored @ held_squares)[..., 0, :] - 2 * mean * crossed + weight * mean**2
        return join([kept, whole], axis=-2), held / (1 + self.mean_error)


class ScatterRoot(NamedTuple):
    """The rows of the folds as ``coefficients @ root``, where the root has no more rows than there are features."""

    root: Array  # Q, (..., r, p)
    coefficients: Array | None  # (..., M, r), orthonormal as far as rounding allows; None for the identity

    @classmethod
    def of(cls, folds: Folds, features: Features) -> "ScatterRoot":
        rows = folds.rows
        if rows.shape[-2] <= rows.shape[-1]:
            return cls(rows, None)
        xp, deviations = namespace(rows), namespace(rows).sqrt(features.variances)[..., None, :]
        values, vectors = safe_eigh(outer_gram((rows / deviations).mT))
        # Directions too small to be resolved are kept, since held-out rows still have their variance there.
        lengths = xp.sqrt(xp.maximum(values, epsilon(values) * values[..., :1] + smallest(values)))[..., None]
        return cls(vectors.mT * lengths * deviations, rows @ (vectors.mT / (lengths * deviations)).mT)


class Partition(NamedTuple):
    """The folds, and what was learnt of the target's rows while they were made."""

    folds: Folds
    drawn: Drawn  # the real rows, in the order in which they were drawn
    copy_weights: Array  # (..., m): for each, the weight of all its copies
    distinct_share: Array  # (...): of the rows that are no copy
    independence: Array  # (...): of the backgrounds; it falls from 1 to 0 as the share of rows in them rises to a half


def make_folds(
    target: DataSet, features: Features, backgrounds: list[DataSet], groups: np.ndarray | None, options: Options
) -> Partition:
    """Return the folds of a centred target. Large data need fewer, since each holds out many rows."""
    complete, parts = is_complete(target, options), constants.FOLDS
    used = 2 if min(target.n, target.p) > constants.LARGEST_FULLY_FOLDED else parts
    most = target.n if target.wide else MOST_SAMPLED
    if not complete:
        used, parts, most = 1, 1, MOST_SAMPLED // parts
    if groups is None:
        return _made(target, features, backgrounds, None, _Plan(most, parts, used), options)

    part_of_row = parts_of_groups(groups, max(constants.FOLDS, math.ceil(parts * target.n / most)))
    members = [np.flatnonzero(part_of_row == part) for part in range(min(parts, part_of_row.max() + 1))]
    numbers = np.sort(np.concatenate(members))
    layout = np.full((len(members), max(map(len, members))), -1)
    for part, rows in enumerate(members):
        layout[part, : len(rows)] = np.searchsorted(numbers, rows)
    chosen = place(numbers, target.like), place(layout.ravel(), target.like)
    made = _made(target, features, backgrounds, chosen, _Plan(len(numbers), len(members), used), options)
    return made._replace(folds=made.folds._replace(groups=filled(groups.max() + 1.0, (1,), target.like)))


def parts_of_groups(groups: np.ndarray, parts: int) -> np.ndarray:
    """Give each group, largest first, to the shortest of so many parts. Return each row's part."""
    sizes = np.bincount(groups)
    loads, part_of_group = [(0, part) for part in range(min(parts, len(sizes)))], np.empty(len(sizes), int)
    for group in np.argsort(-sizes, kind="stable"):
        load, part_of_group[group] = loads[0]
        heapq.heapreplace(loads, (load + sizes[group], part_of_group[group]))
    return part_of_group[groups]


class _Plan(NamedTuple):
    """At most so many `rows` are drawn and cut into `parts`, of which the first are `used` as folds."""

    rows: int
    parts: int
    used: int


@fused
def _made(
    target: DataSet,
    features: Features,
    backgrounds: list[DataSet],
    grouped: tuple[Array, Array] | None,
    plan: _Plan,
    options: Options,
) -> Partition:
    """Make the folds. `grouped` has the rows to draw, and their places in the parts with -1 for padding."""
    xp, center = namespace(target.like), float(options.center)
    drawn = _drawn(target, plan.rows, None if grouped is None else grouped[0])
    present, directions = drawn.weights > 0, key_directions(features)
    keys = xp.where(present[..., None], drawn.rows @ directions, xp.nan)
    copy_weights, leads = merged_weights(keys, drawn.weights)
    weights = xp.where(leads, copy_weights, 0.0)
    shared = stand_in_backgrounds(xp.where(leads[..., None], keys, xp.nan), target.mean, directions, backgrounds)
    shared_share = xp.sum(xp.where(shared, weights, 0.0), axis=-1) / xp.sum(weights, axis=-1)
    independence = xp.where(shared_share > 0, xp.maximum(1 - 2 * shared_share, 0.0), 1.0)
    # Once the backgrounds count for nothing, their rows can be scored again.
    scored = as_type(~shared | (independence == 0)[..., None], weights)

    parts = min(plan.parts, weights.shape[-1])
    layout = _by_length(drawn.rows, weights, features, parts) if grouped is None else grouped[1]
    roots = xp.where(layout >= 0, xp.sqrt(gather(weights, layout)), 0.0)
    rows = take_rows(drawn.rows, xp.maximum(layout, 0)) * roots[..., None]
    size, used = layout.shape[-1] // parts, min(plan.used, parts)
    scored = gather(scored, layout[..., : used * size])

    everyone = filled(1.0, (target.n,), weights) if target.row_scale is None else target.row_scale[..., 0] ** 2
    total = xp.sum(everyone, axis=-1, keepdims=True)
    squared = xp.sum(everyone**2, axis=-1, keepdims=True) + xp.sum(
        weights**2 - drawn.weights**2, axis=-1, keepdims=True
    )
    unexplained = filled(0.0, (1,), rows)
    if drawn.rows.shape[-2] < target.n:
        rows, roots = _with_the_rest(target, features, rows, roots, total, options)
        if not is_complete(target, options):
            unexplained = xp.maximum(target.column_squares() - column_squares(rows), 0.0)

    in_folds = xp.reshape(roots[..., : used * size], (*roots.shape[:-1], used, size)) ** 2
    left_out = join([in_folds, filled(0.0, (1, size), in_folds)], axis=-2)  # the last "fold" holds out nothing
    kept = xp.maximum(total[..., None] - xp.sum(left_out, axis=-1, keepdims=True), epsilon(rows))
    error = center * xp.minimum(xp.abs(squared[..., None] - xp.sum(left_out**2, axis=-1, keepdims=True)) / kept**2, 1.0)
    folds = Folds(
        rows=finite_or_zero(rows),
        roots=finite_or_zero(roots),
        unexplained=unexplained,
        training=index_table(_training_rows, rows, used, size, rows.shape[-2]),
        scored=xp.reshape(scored, (*scored.shape[:-1], used, size)),
        mean_share=center / kept[..., :-1, :],
        # With groups, what matters is how far a new group lies from the fitted mean, and nothing is taken off.
        mean_error=error[..., :-1, :] * float(grouped is None),
        freedom=kept * (1 - error),
    )
    distinct = as_type(count(weights > 0), weights) / xp.maximum(as_type(count(present), weights), 1.0)
    return Partition(folds, drawn, copy_weights, distinct, independence)


def _drawn(target: DataSet, most: int, numbers: Array | None) -> Drawn:
    xp, rows = namespace(target.like), target.all_rows()
    if numbers is None:
        drawn = target.drawn(most)
    elif rows is not None:
        ones = filled(1.0, numbers.shape, rows.like)
        weights = ones if rows.row_scale is None else gather(rows.row_scale[..., 0] ** 2, numbers)
        drawn = Drawn(rows.take(numbers), weights, numbers)
    assert drawn is not None
    if target.row_scale is None:
        return drawn
    return drawn._replace(rows=xp.where(drawn.weights[..., None] > 0, drawn.rows, 0.0))


def _by_length(rows: Array, weights: Array, features: Features, parts: int) -> Array:
    """Assign the rows to the parts in turn, longest first, so that their given order does not matter. -1 is padding."""
    xp, precisions = namespace(rows), 1 / features.variances[..., None]
    # Rows of counts are often equally long. Their sums then decide, and last a random direction.
    sums = rows @ xp.sqrt(precisions)
    random = rows @ (fixed_normals((rows.shape[-1], 1), 0, rows) * xp.sqrt(precisions))
    lengths = (rows * rows) @ precisions + 1e-3 * sums**2 / rows.shape[-1] + 1e-6 * random**2
    order = xp.argsort(xp.where(weights > 0, -lengths[..., 0], xp.inf), axis=-1, stable=True)
    places = index_table(_round_robin, rows, rows.shape[-2], parts)
    return xp.where(places < rows.shape[-2], gather(order, places), -1)


def _round_robin(rows: int, parts: int) -> np.ndarray:
    return np.arange(math.ceil(rows / parts) * parts).reshape(-1, parts).T.ravel()


def _training_rows(folds: int, size: int, rows: int) -> np.ndarray:
    return np.array([np.delete(np.arange(rows), np.s_[fold * size : (fold + 1) * size]) for fold in range(folds)])


def _with_the_rest(
    target: DataSet, features: Features, rows: Array, roots: Array, total: Array, options: Options
) -> tuple[Array, Array]:
    """Add the mean of the rows that were not drawn, and a square root of their scatter about it."""
    xp, deviations = namespace(rows), namespace(rows).sqrt(features.variances)[..., None, :]
    rest = xp.maximum(total - xp.sum(roots * roots, axis=-1, keepdims=True), 0.0)
    rest = xp.where(rest > 100 * epsilon(rest) * total, rest, 0.0)
    mean = -(roots * inverse_root(rest, rest > 0) * float(options.center))[..., None, :] @ rows
    rows, roots = join([rows, mean], axis=-2), join([roots, xp.sqrt(rest)], core=1)

    standardised, known = target.in_units(features.variances), rows / deviations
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
