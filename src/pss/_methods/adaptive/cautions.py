"""Checks for outliers, constant features and dependent rows, of which the adaptive method warns its user."""

import functools
import math
import operator
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.cached import positions
from pss._backend.linalg import times_in_place
from pss._backend.tracing import jit_on_jax
from pss._input.dataset import DataSet
from pss._linalg.columns import column_spans, inverse_root
from pss._linalg.masks import as_index, as_type, count, join, pick, quantiles, sum_of
from pss._methods.adaptive import constants
from pss._methods.adaptive.features import FeatureStatistics, VarianceProfile, fences, robust_variances
from pss._methods.adaptive.folds import Folds
from pss._methods.adaptive.partition import Partition
from pss._result.covariance import Covariance
from pss._result.status import FLAGGED_ENTRIES, Caution, flag
from pss._steps.spectrum import Spectrum

_PROBE_ROWS = 100  # whose neighbours are looked at


class Outlier(NamedTuple):
    """The most extreme value of a data set. Each field has the shape of the batch."""

    detected: Array
    row: Array
    column: Array


@jit_on_jax
def data_cautions(
    target: DataSet,
    features: FeatureStatistics,
    partition: Partition,
    of_backgrounds: list[Outlier],
    profile: VarianceProfile | None,
    time_series: bool,
) -> tuple[Array, Array]:
    """Return the caution bits and the `FLAGGED_ENTRIES`. `of_backgrounds` has each one's most extreme value."""
    xp = namespace(features.variances)
    robust = robust_variances(target, features)
    assert robust is not None
    outlier = find_outlying_value(target, features, reference_variances(features, robust))
    theirs = Outlier(outlier.detected & False, outlier.row, outlier.column)
    for one in of_backgrounds:
        theirs = Outlier(*(xp.where(one.detected, new, old) for new, old in zip(one, theirs, strict=True)))
    constant = ~features.varies if profile is None else ~features.varies & ~profile.varies
    low_variance = low_variance_features(features, robust, profile)

    conditions = {
        Caution.SHARED_ROWS: partition.independence < 1,
        Caution.TARGET_WILD_VALUE: outlier.detected,
        Caution.BACKGROUND_WILD_VALUE: theirs.detected,
        Caution.CONSTANT_FEATURES: xp.any(constant, axis=-1),
        Caution.QUIET_FEATURES: xp.any(low_variance, axis=-1),
    }
    if not time_series:  # in a series, neighbouring rows are expected to be similar
        # Replicates mislead only an estimate that could follow them, which needs many features for each row.
        conditions[Caution.ALIKE_ROWS] = has_near_duplicates(partition.folds, features) & (
            features.noise_model.p >= constants.MIN_IN_BULK
        )
        if partition.serial is not None and partition.group_ranks is None:
            conditions[Caution.SERIAL_CORRELATION] = partition.serial.is_clear
    if target.all_rows() is None and partition.subsample.rows.shape[-2] < target.n:
        # If the rows that a stream has kept include duplicates, so do the rows that it has discarded.
        conditions[Caution.REPEATED_ROWS] = partition.distinct_fraction < 1 - constants.NEAR_DUPLICATE_FRACTION / 2
    indices = {
        "target_value_row": outlier.row,
        "target_value_column": outlier.column,
        "background_value_row": theirs.row,
        "background_value_column": theirs.column,
        "constant_column": xp.argmax(as_index(constant), axis=-1),
        "low_variance_column": xp.argmax(as_index(low_variance), axis=-1),
    }
    bits = functools.reduce(operator.or_, (flag(condition, bit) for bit, condition in conditions.items()))
    return bits, join([indices[name][..., None] for name in FLAGGED_ENTRIES], core=1)


@jit_on_jax
def rounding_cautions(covariance: Covariance, spectra: list[Spectrum]) -> Array:
    """Flag small variances that lie near the cut-offs for rounding, which stand at 100 epsilons of the largest."""
    xp = namespace(covariance.noise)
    rounding = 100 * epsilon(covariance.noise)
    cautions = flag(covariance._largest_excess() * rounding > 1, Caution.TARGET_COARSE_FLOATS)
    if covariance.noise.dtype == xp.float64:  # an eigenvalue that is lost there is truly zero
        return cautions
    for number, spectrum in enumerate(spectra):
        values = spectrum.eigenvalues
        low = pick(values, as_index(0.9 * (xp.minimum(spectrum.n, spectrum.p) - 1)))
        bit = Caution.BACKGROUND_COARSE_FLOATS if number else Caution.TARGET_COARSE_FLOATS
        cautions = cautions | flag(low < constants.CLEAR_OF_ROUNDING * rounding * values[..., 0], bit)
    return cautions


def reference_variances(features: FeatureStatistics, robust: Array) -> Array:
    """Return the variance, (..., p), against which a value is judged to be an outlier.

    The `robust` estimate from a few rows can be too small, so half of the median variance is added. For a feature that
    is constant in most rows it is zero, and the 0.9 quantile of the variances is used instead.
    """
    xp = namespace(robust)
    median, large = quantiles(features.variances, features.varies, 0.5, 0.9)
    return xp.where(robust > 0, robust + median / 2, large)


def find_outlying_value(data: DataSet, features: FeatureStatistics, reference: Array) -> Outlier:
    """Look for an outlier in the column whose variance exceeds its `reference` by the largest factor."""
    xp = namespace(reference)
    rows = data.all_rows()
    column = xp.argmax(xp.where(features.varies, features.variances / reference, 0.0), axis=-1)
    chosen = as_type(positions(data.p, reference) == column[..., None], reference)[..., None]
    # A stream has kept only some of its rows, so the value may be seen by its variance alone. It is then in row -1.
    if rows is None:
        detected = pick(features.variances / reference, column) > constants.OUTLIER_DEVIATIONS
        row = xp.zeros_like(column) - 1
        kept = data.available_rows()
        if kept is not None and (subsample := data.subsample(data.n, kept.weights)).numbers is not None:
            squares = (subsample.rows @ chosen)[..., 0] ** 2 / pick(reference, column)[..., None]
            seen = xp.max(squares, axis=-1) > constants.OUTLIER_DEVIATIONS**2
            detected = detected | seen
            row = xp.where(seen, pick(subsample.numbers, xp.argmax(squares, axis=-1)), row)
        return Outlier(detected, row, column)
    squares = rows.times(chosen)[..., 0] ** 2
    detected = xp.max(squares, axis=-1) > constants.OUTLIER_DEVIATIONS**2 * pick(reference, column)
    return Outlier(detected, xp.argmax(squares, axis=-1), column)


def low_variance_features(features: FeatureStatistics, robust: Array, profile: VarianceProfile | None) -> Array:
    """Tell which features, (..., p), vary far less than the other features or the backgrounds suggest."""
    xp = namespace(robust)
    varies = features.varies
    variances = xp.where(varies, features.variances, 0.0)
    # A feature with a tiny variance in every data set is not shrunk upward, since a risk-free asset looks the same.
    (small,) = quantiles(variances, varies, 0.25)
    # A feature that is constant in most rows often has a small variance by chance, as does any feature in a few rows.
    low_variance = varies & features.varies_often(robust) & (variances * constants.LOW_VARIANCE_RATIO < small)
    if profile is not None:
        low_variance = low_variance | (
            fences(variances, profile.variances, varies & profile.reliable).low & profile.varies_often
        )
    return low_variance & (features.dof >= constants.MIN_DOF_FOR_LOW_VARIANCE)


def has_near_duplicates(folds: Folds, features: FeatureStatistics) -> Array:
    """Tell whether many held-out rows have a neighbour in another fold that is far nearer than the rest.

    In a low intrinsic dimension some neighbour is always near, but the other distances then vary widely too. The ratio
    of their quartiles estimates that dimension, and from it the expected distance of the nearest neighbour.
    """
    xp = namespace(folds.rows)
    used, size = folds.scored.shape[-2:]
    m = used * size
    present = folds.root_weights[..., :m] > 0
    without_weights = inverse_root(folds.root_weights[..., :m] ** 2, present)[..., None]
    probes = slice(None, None, math.ceil(m / _PROBE_ROWS))

    def squared_distances(span: slice) -> Array:
        rows = times_in_place(folds.rows[..., :m, span] * features.variances[..., None, span] ** -0.5, without_weights)
        lengths = xp.vecdot(rows, rows)[..., None]
        return lengths[..., probes, :] + lengths.mT - 2 * (rows[..., probes, :] @ rows.mT)

    distances = sum_of(map(squared_distances, column_spans(folds.rows, features.variances)))
    fold_of_row = positions(m, distances) // (size if used > 1 else 1)
    others = present[..., None, :] & (fold_of_row[probes, None] != fold_of_row)
    nearest, lower, upper = quantiles(xp.maximum(distances, 0.0), others, 0.0, 0.25, 0.75)
    candidates = as_type(count(others), distances)[..., None]
    expected = lower * (lower / upper) ** (xp.log(xp.maximum(candidates, 4.0) / 4) / math.log(3))
    is_near = (
        (nearest * constants.NEAR_DUPLICATE_RATIO < expected)[..., 0] & present[..., probes] & (candidates[..., 0] >= 8)
    )
    probed = as_type(count(present[..., probes]), distances)
    return as_type(count(is_near), distances) > constants.NEAR_DUPLICATE_FRACTION * probed
