"""Signs in the data that the adaptive estimate rests on something that its user may not know of."""

import functools
import math
import operator
from typing import NamedTuple

from pss._adaptive import constants
from pss._adaptive.features import Features, Pattern, fences, robust_variances
from pss._adaptive.folds import Folds
from pss._adaptive.partition import Partition
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.constants import positions
from pss._backend.linalg import times_in_place
from pss._backend.tracing import fused
from pss._input.dataset import DataSet
from pss._linalg.columns import inverse_root
from pss._linalg.masks import as_count, as_type, count, join, pick, quantiles
from pss._result.covariance import Covariance
from pss._result.status import Caution, Culprits, flag
from pss._steps.spectrum import Spectrum

_PROBE_ROWS = 100  # whose neighbours are looked at


class Wild(NamedTuple):
    """The wildest value of a data set. Each member has the shape of the batch."""

    found: Array
    row: Array
    column: Array


@fused
def data_cautions(
    target: DataSet,
    features: Features,
    partition: Partition,
    of_backgrounds: list[Wild],
    pattern: Pattern | None,
    time_series: bool,
) -> tuple[Array, Array]:
    """Return the caution bits, and their `Culprits` side by side. `of_backgrounds` has each one's wildest value."""
    xp = namespace(features.variances)
    robust = robust_variances(target, features)
    assert robust is not None
    wild = wild_value(target, features, ordinary_spread(features, robust))
    theirs = Wild(wild.found & False, wild.row, wild.column)
    for one in of_backgrounds:
        theirs = Wild(*(xp.where(one.found, new, old) for new, old in zip(one, theirs, strict=True)))
    constant = ~features.live if pattern is None else ~features.live & ~pattern.moves
    quiet = quiet_features(features, robust, pattern)

    found = {
        Caution.SHARED_ROWS: partition.independence < 1,
        Caution.TARGET_WILD_VALUE: wild.found,
        Caution.BACKGROUND_WILD_VALUE: theirs.found,
        Caution.CONSTANT_FEATURES: xp.any(constant, axis=-1),
        Caution.QUIET_FEATURES: xp.any(quiet, axis=-1),
    }
    if not time_series:  # in which neighbours are expected to be alike
        # Replicates mislead only an estimate that could follow them, which needs many features for each row.
        found[Caution.ALIKE_ROWS] = rows_are_alike(partition.folds, features) & (
            features.law.p >= constants.FEWEST_IN_BULK
        )
        if partition.serial is not None and partition.group_ranks is None:
            found[Caution.SERIAL_CORRELATION] = partition.serial.is_clear
    if target.all_rows() is None and partition.drawn.rows.shape[-2] < target.n:
        # Copies among the rows that a stream has kept will have more among those that are gone.
        found[Caution.REPEATED_ROWS] = partition.distinct_share < 1 - constants.ALIKE_SHARE / 2
    culprits = Culprits(
        target_value_row=wild.row,
        target_value_column=wild.column,
        background_value_row=theirs.row,
        background_value_column=theirs.column,
        constant_column=xp.argmax(as_count(constant), axis=-1),
        quiet_column=xp.argmax(as_count(quiet), axis=-1),
    )
    bits = functools.reduce(operator.or_, (flag(condition, bit) for bit, condition in found.items()))
    return bits, join([number[..., None] for number in culprits], core=1)


@fused
def coarse_cautions(covariance: Covariance, spectra: list[Spectrum]) -> Array:
    """Flag small variances that lie near the cut-offs for rounding, which stand at 100 epsilons of the largest."""
    xp = namespace(covariance.noise)
    rounding = 100 * epsilon(covariance.noise)
    cautions = flag(covariance._largest_excess() * rounding > 1, Caution.TARGET_COARSE_FLOATS)
    if covariance.noise.dtype == xp.float64:  # an eigenvalue that is lost there is truly zero
        return cautions
    for number, spectrum in enumerate(spectra):
        values = spectrum.eigenvalues
        low = pick(values, as_count(0.9 * (xp.minimum(spectrum.n, spectrum.p) - 1)))
        bit = Caution.BACKGROUND_COARSE_FLOATS if number else Caution.TARGET_COARSE_FLOATS
        cautions = cautions | flag(low < constants.CLEAR_OF_ROUNDING * rounding * values[..., 0], bit)
    return cautions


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
    xp = namespace(spread)
    rows = data.all_rows()
    column = xp.argmax(xp.where(features.live, features.variances / spread, 0.0), axis=-1)
    chosen = as_type(positions(data.p, spread) == column[..., None], spread)[..., None]
    # A stream has kept only some of its rows, so the value may be seen by its variance alone. It is then in row -1.
    if rows is None:
        found = pick(features.variances / spread, column) > constants.WILD_DEVIATIONS
        row = xp.zeros_like(column) - 1
        kept = data.known_rows()
        if kept is not None and (drawn := data.drawn(data.n, kept.weights)).numbers is not None:
            squares = (drawn.rows @ chosen)[..., 0] ** 2 / pick(spread, column)[..., None]
            seen = xp.max(squares, axis=-1) > constants.WILD_DEVIATIONS**2
            found = found | seen
            row = xp.where(seen, pick(drawn.numbers, xp.argmax(squares, axis=-1)), row)
        return Wild(found, row, column)
    squares = rows.times(chosen)[..., 0] ** 2
    found = xp.max(squares, axis=-1) > constants.WILD_DEVIATIONS**2 * pick(spread, column)
    return Wild(found, xp.argmax(squares, axis=-1), column)


def quiet_features(features: Features, robust: Array, pattern: Pattern | None) -> Array:
    """Tell which features, (..., p), vary far less than the other features or the backgrounds suggest."""
    xp = namespace(robust)
    live = features.live
    variances = xp.where(live, features.variances, 0.0)
    # A sensor that is nearly stuck in every set looks like cash, and its small variance is believed.
    (small,) = quantiles(variances, live, 0.25)
    # A feature that seldom moves is often quiet by chance, and among a handful of rows so is any.
    quiet = live & features.steady(robust) & (variances * constants.QUIET_BELOW < small)
    if pattern is not None:
        quiet = quiet | (fences(variances, pattern.variances, live & pattern.sound).low & pattern.steady)
    return quiet & (features.freedom >= constants.FEWEST_TO_JUDGE_QUIET)


def rows_are_alike(folds: Folds, features: Features) -> Array:
    """Tell whether many held-out rows have a neighbour in another fold that is far nearer than the rest.

    In few dimensions some neighbour is always near, but the other distances then spread widely too. The ratio of
    their quartiles shows the dimension, and so how near the nearest of so many should be.
    """
    xp = namespace(folds.rows)
    used, size = folds.scored.shape[-2:]
    m = used * size
    present = folds.roots[..., :m] > 0
    rows = folds.rows[..., :m, :] * (features.variances**-0.5)[..., None, :]
    rows = times_in_place(rows, inverse_root(folds.roots[..., :m] ** 2, present)[..., None])
    fold_of_row = positions(m, rows) // (size if used > 1 else 1)
    probes = slice(None, None, math.ceil(m / _PROBE_ROWS))
    lengths = xp.vecdot(rows, rows)[..., None]
    distances = lengths[..., probes, :] + lengths.mT - 2 * (rows[..., probes, :] @ rows.mT)
    others = present[..., None, :] & (fold_of_row[probes, None] != fold_of_row)
    nearest, lower, upper = quantiles(xp.maximum(distances, 0.0), others, 0.0, 0.25, 0.75)
    rivals = as_type(count(others), rows)[..., None]
    expected = lower * (lower / upper) ** (xp.log(xp.maximum(rivals, 4.0) / 4) / math.log(3))
    alike = (nearest * constants.ALIKE_RATIO < expected)[..., 0] & present[..., probes] & (rivals[..., 0] >= 8)
    return as_type(count(alike), rows) > constants.ALIKE_SHARE * as_type(count(present[..., probes]), rows)
