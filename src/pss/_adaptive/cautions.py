"""Signs in the data that the adaptive estimate rests on something that its user may not know of."""

import math
from typing import NamedTuple

from pss._adaptive import constants
from pss._adaptive.features import Features, Pattern, fences, quantiles
from pss._backend.arrays import Array, namespace
from pss._backend.constants import positions
from pss._input.dataset import DataSet
from pss._linalg.masks import as_type, count, pick

_PROBE_ROWS = 100  # whose neighbours are looked at


class Wild(NamedTuple):
    """The wildest value of a data set. Each member has the shape of the batch."""

    found: Array
    row: Array
    column: Array


def ordinary_spread(features: Features, robust: Array) -> Array:
    """Return the variance, (..., p), against which a value is judged wild.

    A few rows can understate it, so part of a typical variance is added. For a feature that seldom moves they say
    nothing, and a large variance serves.
    """
    xp = namespace(robust)
    median, large = quantiles(features.variances, features.live, 0.5, 0.9)
    return xp.where(robust > 0, robust + median / 2, large)


def wild_value(data: DataSet, features: Features, spread: Array) -> Wild:
    """Look for a wild value in the column whose variance exceeds its `spread` most."""
    xp, rows = namespace(spread), data.all_rows()
    column = xp.argmax(xp.where(features.live, features.variances / spread, 0.0), axis=-1)
    chosen = as_type(positions(data.p, spread) == column[..., None], spread)[..., None]
    # A stream has kept only some of its rows, so the value may be seen by its variance alone. It is then in row -1.
    if rows is None:
        found = pick(features.variances / spread, column) > constants.WILD_DEVIATIONS
        row = xp.zeros_like(column) - 1
        if (drawn := data.drawn(data.n)) is not None and drawn.numbers is not None:
            squares = (drawn.rows @ chosen)[..., 0] ** 2 / pick(spread, column)[..., None]
            seen = xp.max(squares, axis=-1) > constants.WILD_DEVIATIONS**2
            found, row = found | seen, xp.where(seen, pick(drawn.numbers, xp.argmax(squares, axis=-1)), row)
        return Wild(found, row, column)
    squares = rows.times(chosen)[..., 0] ** 2
    found = xp.max(squares, axis=-1) > constants.WILD_DEVIATIONS**2 * pick(spread, column)
    return Wild(found, xp.argmax(squares, axis=-1), column)


def quiet_features(features: Features, robust: Array, pattern: Pattern | None) -> Array:
    """Tell which features, (..., p), vary far less than the other features or the backgrounds suggest."""
    xp, live = namespace(robust), features.live
    variances = xp.where(live, features.variances, 0.0)
    # A sensor that is nearly stuck in every set looks like cash, and its small variance is believed.
    (small,) = quantiles(variances, live, 0.25)
    # A feature that seldom moves is often quiet by chance, and among a handful of rows so is any.
    quiet = live & features.steady(robust) & (variances * constants.QUIET_BELOW < small)
    if pattern is not None:
        quiet = quiet | (fences(variances, pattern.variances, live & pattern.sound).low & pattern.steady)
    return quiet & (features.law.n[..., None] >= constants.FEWEST_TO_JUDGE_QUIET)


def rows_are_alike(rows: Array, present: Array, folds: Array, features: Features) -> Array:
    """Tell whether many rows, (..., m, p), have a neighbour in another of the `folds` that is far nearer than the rest.

    In few dimensions some neighbour is always near, but the other distances then spread widely too. The ratio of
    their quartiles shows the dimension, and so how near the nearest of so many should be.
    """
    xp, m = namespace(rows), rows.shape[-2]
    probes, precisions = slice(None, None, math.ceil(m / _PROBE_ROWS)), 1 / features.variances[..., None]
    lengths = (rows * rows) @ precisions
    distances = lengths[..., probes, :] + lengths.mT - 2 * ((rows[..., probes, :] * precisions.mT) @ rows.mT)
    others = present[..., None, :] & (folds[probes, None] != folds)
    nearest, lower, upper = quantiles(xp.maximum(distances, 0.0), others, 0.0, 0.25, 0.75)
    size = as_type(count(others), rows)[..., None]
    expected = lower * (lower / upper) ** (xp.log(xp.maximum(size, 4.0) / 4) / math.log(3))
    alike = (nearest * constants.ALIKE_RATIO < expected)[..., 0] & present[..., probes] & (size[..., 0] >= 8)
    return as_type(count(alike), rows) > constants.ALIKE_SHARE * as_type(count(present[..., probes]), rows)
