"""Deal the target's rows to the folds of cross-validation."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from pss._adaptive.leading import is_small
from pss._adaptive.noise_levels import Features
from pss._backend.arrays import Array, constant, epsilon, namespace, place
from pss._backend.constants import positions, table
from pss._backend.tracing import fused
from pss._input.rows import Rows
from pss._input.sampling import MOST_SAMPLED, sampling_keys, smallest_keys
from pss._input.scatter import Source
from pss._linalg.masks import as_count, count, filled, gather, join, take_rows
from pss._steps.options import Options

FOLDS = 5
_LARGEST_FULLY_FOLDED = 600
_ROUNDING = 100  # epsilons of the whole scatter; training rows that keep less are copies of one row
_TIE_BREAK = 1e-5  # rows of counts are often equally long, so the leading direction counts a little extra


class Folds(NamedTuple):
    """F folds of s rows each, in the data's units. A short fold is filled with rows of weight 0."""

    index: Array  # (..., F, s): the rows' numbers
    weights: Array  # (..., F, s)
    held: Array  # (..., F, s, p): about their training rows' mean, shrunk to the rows' own covariance
    inflation: Array  # (..., F, 1): the variance that the error of that mean had added
    removed: Array  # (..., F, s + 1, p): their scatter is what the training rows lack of the whole
    freedom: Array  # (..., F, 1): the training rows' degrees of freedom
    rank: Array  # (..., F, 1): the most directions that they can span
    share: Array  # (..., F, 1): the same, over those of all rows
    rows: Array  # (..., F, s, p): about the mean of all
    squares: Array  # of those
    removed_squares: Array  # (..., F, p): the column sums of the squares of `removed`
    leverage: Array  # (..., F, s): the factor by which centring raises one row's part in the scatter
    varies: Array  # (..., F, 1): there are several training rows, and they are not all the same

    def kept_variances(self, squares: Array, removed_squares: Array, divisor: int) -> Array:
        """Return the variances, (..., F + 1, p), of each fold's training rows and then of all rows.

        `squares` is the sum of squares of each column. A fold whose training rows do not vary gets the whole's.
        """
        xp, squares = namespace(squares), squares[..., None, :]
        kept = xp.maximum(squares - removed_squares, 0.0) / self.freedom
        return join([xp.where(self.varies, kept, squares / divisor), squares / divisor], axis=-2)


def times(rows: Array, matrix: Array) -> Array:
    """Multiply the rows of every fold, (..., F, s, p), by one matrix, (..., p, k)."""
    xp = namespace(rows)
    product = xp.reshape(rows, (*rows.shape[:-3], -1, rows.shape[-1])) @ matrix
    return xp.reshape(product, (*product.shape[:-2], *rows.shape[-3:-1], -1))


def deal(target: Source, features: Features, groups: np.ndarray | None, options: Options) -> Folds:
    """Return the folds of a centred target. Large data need fewer, since each holds out many rows."""
    size = min(target.n, target.p)
    used = 1 if not is_small(target, options) else 2 if size > _LARGEST_FULLY_FOLDED else FOLDS
    if groups is None:
        return _by_length(target, features, used, options.center)
    assert isinstance(target, Rows)
    index, like = _by_group(groups, used), target.like
    return _of_rows(target, features, place(np.maximum(index, 0), like), constant(index >= 0, like), options.center)


def _by_group(groups: np.ndarray, used: int) -> np.ndarray:
    """Give each group, largest first, to the shortest fold. Return row numbers, (F, s), filled with -1."""
    sizes = np.bincount(groups)
    folds = min(len(sizes), max(FOLDS, math.ceil(FOLDS * len(groups) / MOST_SAMPLED)))
    loads, fold_of = [(0, fold) for fold in range(folds)], np.empty(len(sizes), int)
    for group in np.argsort(-sizes, kind="stable"):
        load, fold_of[group] = loads[0]
        heapq.heapreplace(loads, (load + sizes[group], fold_of[group]))
    members = [np.flatnonzero(fold_of[groups] == fold) for fold in range(min(used, folds))]
    longest = max(map(len, members))
    return np.stack([np.pad(rows, (0, longest - len(rows)), constant_values=-1) for rows in members])


@fused
def _of_rows(target: Rows, features: Features, index: Array, present: Array, center: bool) -> Folds:
    xp = namespace(present)
    rows = target.take(xp.reshape(index, (-1,)))
    weights = present if target.row_scale is None else present * gather(target.row_scale.mT**2, index)
    return _folds(target, features, xp.reshape(rows, (*rows.shape[:-2], *index.shape, -1)), index, weights, center)


@fused
def _by_length(target: Source, features: Features, used: int, center: bool) -> Folds:
    """Deal in the order of the standardised lengths, so that the order of the rows does not matter."""
    xp, like = namespace(target.like), target.like
    rows, numbers, weights = _sample(target, MOST_SAMPLED if used > 1 else MOST_SAMPLED // FOLDS)
    # A data set that is not small has one fold: the whole of a shorter sample.
    m, precisions = rows.shape[-2], 1 / features.variances[..., None]
    folds = min(FOLDS, m) if used > 1 else 1
    lengths = rows**2 @ precisions + _TIE_BREAK * (rows @ (features.loadings[..., :1] * precisions)) ** 2
    order = xp.argsort(xp.where(weights > 0, lengths[..., 0], xp.inf), axis=-1, stable=True)
    places = table(_places, like, m, folds, min(used, folds))
    order = gather(order, xp.reshape(as_count(places), (-1,)))
    shape = (*order.shape[:-1], *places.shape)
    weights = xp.where(places < m, xp.reshape(gather(weights, order), shape), 0.0)
    rows = xp.reshape(take_rows(rows, order), (*shape, -1))
    return _folds(target, features, rows, xp.reshape(gather(numbers, order), shape), weights, center)


def _places(rows: int, folds: int, used: int) -> np.ndarray:
    """Deal 0, 1, 2, ... round so many `folds`, and keep `used` of them. The longest row is always held out."""
    places = np.arange(math.ceil(rows / folds) * folds).reshape(-1, folds).T
    return places if used == folds else places[(rows - 1 - folds // used * np.arange(used)) % folds]


def _sample(target: Source, most: int) -> tuple[Array, Array, Array]:
    """Return at most so many rows, with their numbers and their weights."""
    xp, like = namespace(target.like), target.like
    if not isinstance(target, Rows):
        assert target.sample is not None
        kept = smallest_keys(np.array(target.sample_keys), most)
        return take_rows(target.sample, place(kept, like)), positions(len(kept), like), filled(1.0, kept.shape, like)
    weights = filled(1.0, (target.n,), like) if target.row_scale is None else target.row_scale[..., 0] ** 2
    if target.n <= most:
        return target.take(None), positions(target.n, like), weights
    keys = constant(sampling_keys(np.arange(target.n)), like)
    numbers = xp.argsort(xp.where(weights > 0, keys, xp.inf), axis=-1, stable=True)[..., :most]
    return target.take(numbers), numbers, gather(weights, numbers)


def _folds(target: Source, features: Features, rows: Array, index: Array, weights: Array, center: bool) -> Folds:
    xp = namespace(rows)
    total = squared = float(target.n)
    present = target.n
    if target.row_scale is not None:
        total, squared = (xp.sum(target.row_scale**power, axis=-2, keepdims=True) for power in (2, 4))
        present = count(target.row_scale.mT > 0)[..., None]
        rows = xp.where(weights[..., None] > 0, rows, 0.0)
    kept = xp.maximum(total - xp.sum(weights, axis=-1, keepdims=True), 1e-6)
    # The training mean has this variance, in units of one row's.
    error = xp.minimum(xp.abs(squared - xp.sum(weights**2, axis=-1, keepdims=True)) / kept**2, 1.0) * float(center)
    pull = (weights * (float(center) / kept))[..., None, :] @ rows
    removed = join([rows * xp.sqrt(weights)[..., None], pull * xp.sqrt(kept)[..., None]], axis=-2)
    held = rows + pull
    held *= ((1 + error) ** -0.5)[..., None]
    leverage = total / xp.maximum(total - weights * float(center), 1e-6)
    freedom = xp.maximum(kept * (1 - error), 1e-3)
    squares, share = rows * rows, freedom / (target.n - center)
    removed_squares = (weights[..., None, :] @ squares + pull * pull * kept[..., None])[..., 0, :]
    rank = present - int(center) - count(weights > 0)[..., None]
    lost = removed_squares @ (features.shares / features.variances)[..., None]
    varies = (freedom > 0.5) & (lost < (target.n - center) * (1 - _ROUNDING * epsilon(lost)))
    return Folds(
        index, weights, held, 1 + error, removed, freedom, rank, share, rows, squares, removed_squares, leverage, varies
    )
