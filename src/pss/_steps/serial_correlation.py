"""How strongly each row depends on the one before, and the blocks of rows that are then nearly independent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.cached import positions
from pss._backend.tracing import jit_on_jax
from pss._input.rows import Rows
from pss._linalg.columns import column_spans, column_squares, finite_or_zero
from pss._linalg.masks import as_index, as_type, count, gather, sum_of

_MAX_ROWS = 1000  # that are read
_MIN_BLOCKS = 4
_MIN_CLEAR, _STANDARD_ERRORS = 0.15, 3.5
_DEPENDENCE_LEFT = 0.03  # between blocks, as a fraction of the variance of a sample covariance


class SerialCorrelation(NamedTuple):
    """The dependence of a data set's rows, in their given order. Absent rows are skipped."""

    lag_one: Array  # (...): the mean autocorrelation of the features
    is_clear: Array  # (...): it is beyond chance, and large enough to matter
    rows: Array  # (...): how many are present

    @property
    def effective_rows(self) -> Array:
        """As many independent rows would give a mean as precisely, if the series were a first-order autoregression."""
        r = namespace(self.lag_one).maximum(self.lag_one, 0.0)
        return self.rows * (1 - r) / (1 + r)


@jit_on_jax
def serial_correlation(rows: Rows, variances: Array) -> SerialCorrelation:
    """Return the serial correlation of centred rows, standardised by their `variances`, (..., p)."""
    xp, (series, present) = namespace(rows.like), _consecutive(rows)
    precisions, used = 1 / variances[..., None], as_type(count(present), variances)[..., None]
    mean_square = (column_squares(series)[..., None, :] @ precisions)[..., 0] / used
    spans = column_spans(series, variances)
    products = sum_of((series[..., 1:, span] * series[..., :-1, span]) @ precisions[..., span, :] for span in spans)
    products = products[..., 0] / mean_square
    products = xp.where(present[..., 1:], products + 1 / used, 0.0)  # centring leaves a correlation of -1 / n
    total = finite_or_zero(xp.sum(products, axis=-1))
    lag_one = xp.maximum(xp.minimum(total / used[..., 0], 1 - 1 / used[..., 0]), -1 + 1 / used[..., 0])
    beyond_chance = total**2 > _STANDARD_ERRORS**2 * xp.vecdot(products, products)
    rows_present = as_type(count(rows.weights > 0), total)
    return SerialCorrelation(finite_or_zero(lag_one), beyond_chance & (xp.abs(lag_one) > _MIN_CLEAR), rows_present)


@jit_on_jax
def step_variances(rows: Rows) -> Array:
    """Return half the mean squared change of each feature from one row to the next, (..., p).

    Unlike the variance, it does not grow with the length of a slow series.
    """
    xp, (series, present) = namespace(rows.like), _consecutive(rows)
    steps, pairs = series[..., 1:, :] - series[..., :-1, :], as_type(present[..., None, 1:], series)
    return (pairs @ (steps * steps))[..., 0, :] / (2 * xp.sum(pairs, axis=-1))


def block_length(correlation_of_squares: Array) -> Array:
    """Return the rows in a block, given the lag-one autocorrelation of products of the features.

    For a Gaussian series that is the square of the features' own. If it falls geometrically with the lag, pairs of
    rows in different blocks of length L account for a fraction 2 rho / ((1 - rho^2) L) of a sample covariance's
    variance.
    """
    xp = namespace(correlation_of_squares)
    rho = xp.minimum(xp.maximum(correlation_of_squares, 0.0), 1 - epsilon(correlation_of_squares) ** 0.25)
    return xp.floor(2 * rho / ((1 - rho * rho) * _DEPENDENCE_LEFT)) + 1


def longest_block(wanted: int, sizes: Sequence[int]) -> int:
    """Shorten the `wanted` length if sets of so many rows would otherwise have too few blocks to shuffle or halve."""
    return max(1, min(wanted, min(sizes) // _MIN_BLOCKS))


def block_numbers(rows: int, length: int) -> np.ndarray:
    """Number contiguous blocks from 0. If the length does not divide the rows, the oldest block is the short one."""
    return (np.arange(rows) + -rows % length) // length


def _consecutive(rows: Rows) -> tuple[Array, Array]:
    """Return the first rows that are present, (..., m, p), followed by zeros, and the mask of the former."""
    xp, present = namespace(rows.like), rows.weights > 0
    if rows.row_scale is None:
        numbers = None if rows.n <= _MAX_ROWS else positions(_MAX_ROWS, present)
        return rows.take(numbers), present[..., : min(rows.n, _MAX_ROWS)]
    numbers = xp.argsort(as_index(~present), axis=-1, stable=True)[..., : min(rows.n, _MAX_ROWS)]
    present = gather(present, numbers)
    return xp.where(present[..., None], rows.take(numbers), 0.0), present
