"""Heavy tails: estimate a scale for each row, and divide it out.

Under an elliptical distribution, row i is sqrt(t_i) times a Gaussian row, and one with a large t_i looks like a spike.
As in a regularised Tyler estimator, t_i is measured by the row's distance from the other rows, which the spikes barely
affect. Those distances vary among Gaussian rows too, so their logarithms are shrunk, and rows whose distances vary no
more than that are left alone.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, has_values, namespace
from pss._backend.cached import identity, positions
from pss._backend.cholesky import inverse_cholesky
from pss._backend.linalg import outer_gram
from pss._backend.tracing import jit_on_jax
from pss._eigen.routes import LARGEST_EXACT
from pss._eigen.small import safe_eigh
from pss._input.dataset import DataSet, Multipliable
from pss._input.fixed_parameters import FixedParameters
from pss._input.options import Options
from pss._input.rescaled import RescaledRows
from pss._input.rows import Rows
from pss._linalg.columns import above_rounding, finite_or_zero, inverse_root
from pss._linalg.masks import as_index, as_type, gather, join, quantiles
from pss._result.status import FAILED
from pss._steps.noise import NoiseModel, Rule
from pss._steps.spectrum import decompose, leading_axes, lift_eigenvectors

_ROUNDS = 3
_STANDARD_ERRORS = 4.0  # of the variance of the log distances, before rows count as heavy-tailed
_MIN_EXCESS = 0.1  # of that variance. With very many rows, the error of its approximation would be significant
_MIN_ROWS = 8
_MIN_SCALE = 1 / 30  # of the median. A row near the mean would otherwise take all the weight in the next mean
_FIRST_BANDWIDTH = 0.5  # in the logarithm of an eigenvalue; the first rounds leave far smaller errors
_LARGEST_EXACT_SPARSE = 1000  # the side above which the Gram matrix of sparse rows is not formed
_LEADING_DIRECTIONS = 32  # that approximate the spectrum of larger data


class _Distances(NamedTuple):
    """Each row's leave-one-out distance for a unit of its weight, and what Gaussian rows would give."""

    distances: Array  # (..., n)
    relative_variance: Callable[[], Array]  # (..., 1): of a Gaussian row's distance. Only the first round needs it


class _Scales(NamedTuple):
    """The estimate after some rounds."""

    scales: Array  # (..., n)
    gaussian_variance: Array  # (..., 1): of the log distances
    heavy: Array  # (..., 1): the first round found them too varied for Gaussian rows


def rescale_rows(
    data: DataSet,
    fixed: FixedParameters,
    options: Options,
    rule: Rule,
    noise_model: NoiseModel | None = None,
    groups: Array | None = None,
) -> Multipliable:
    """Divide a centred data set's rows by their scales. Rows with one number in `groups`, (..., n), are dependent.

    The scales are identified only up to a common factor. It is chosen to preserve the trace or, if the noise level is
    `fixed`, so that the method's `rule` estimates that level. The data are returned unscaled if their rows are not
    available, or show no heavy tails.
    """
    rows = data.all_rows()
    if rows is None or rows.n < _MIN_ROWS:
        return data
    rows = rows.with_cached_gram() if _has_exact_distances(rows) else rows
    representatives = _first_duplicates(rows) if rows.wide and _has_exact_distances(rows) else None
    estimate = _next_scales(None, rows, representatives, groups, options)
    if has_values(estimate.heavy) and not bool(namespace(rows.like).any(estimate.heavy)):
        return rows
    for _ in range(_ROUNDS - 1):
        estimate = _next_scales(estimate, rows, representatives, groups, options)
    if representatives is not None:
        for bandwidth in _bandwidths(rows):
            estimate = _refine_scales(estimate, rows, representatives, bandwidth, options.center)
    view = _with_same_trace(rows, estimate, options.center)
    if fixed.noise is None or min(rows.n - options.center, rows.p) < _MIN_ROWS:
        return view
    spectrum = decompose(view, FixedParameters(rank=fixed.rank), options, rule, noise_model=noise_model).spectrum
    xp, given = namespace(rows.like), fixed.broadcast_like(spectrum.noise)[1]
    ratio = xp.where(estimate.heavy[..., 0] & ((spectrum.status & FAILED) == 0), given / spectrum.noise, 1.0)[..., None]
    return replace(view, factors=view.factors * xp.sqrt(ratio)[..., None], trace_ratio=ratio)


def _has_exact_distances(rows: Rows) -> bool:
    """Tell whether the distances come from the whole Gram matrix."""
    return min(rows.n, rows.p) <= (_LARGEST_EXACT_SPARSE if rows.cheap_products else LARGEST_EXACT)


@jit_on_jax
def lengths_show_heavy_tails(lengths: Array, eigenvalues: Array, weights: Array, center: bool) -> Array:
    """Test the rows' squared lengths, (..., n), which are their distances under an infinite ridge, to (...)."""
    xp = namespace(lengths)
    lengths, eigenvalues, fractions = (x / _total(x) for x in (lengths, eigenvalues, weights))
    variance = _relative_variance(lengths, _total(eigenvalues**2), fractions * float(center), lengths)
    logs = finite_or_zero(xp.log(lengths / (fractions * (1 - fractions * float(center)))))
    return _exceeds_gaussian(_weighted_variance(logs, fractions), variance, fractions)[..., 0]


@jit_on_jax
def _next_scales(
    last: _Scales | None, rows: Rows, representatives: Array | None, groups: Array | None, options: Options
) -> _Scales:
    xp, weights = namespace(rows.like), rows.weights
    if representatives is not None:  # a duplicate would be predicted perfectly from its duplicates
        weights = xp.where(representatives == positions(rows.n, weights), weights, 0.0)
    present, fractions = weights > 0, weights / _total(weights)
    scales = xp.ones_like(weights) if last is None else last.scales
    view = RescaledRows.of(rows, xp.where(present, scales**-0.5, 0.0), options.center)
    if not _has_exact_distances(rows):
        distances, variance = _from_leading_directions(view, options)
    else:
        distances, variance = _from_row_gram(view, groups) if rows.wide else _from_scatter(view)

    raw_scales = finite_or_zero(scales * distances)
    (median,) = quantiles(raw_scales, present, 0.5)
    logs = xp.log(xp.maximum(finite_or_zero(raw_scales / median), _MIN_SCALE))
    variance_of_logs = _weighted_variance(logs, fractions)
    gaussian = variance() if last is None else last.gaussian_variance
    heavy = _exceeds_gaussian(variance_of_logs, gaussian, fractions) if last is None else last.heavy
    scales = xp.exp(xp.where(heavy & (variance_of_logs > gaussian), 1 - gaussian / variance_of_logs, 0.0) * logs)
    return _Scales(scales if representatives is None else gather(scales, representatives), gaussian, heavy)


def _bandwidths(rows: Rows) -> Iterator[float]:
    """Yield the bandwidths for `_refine_scales`, each a quarter of the last, down to twice the bulk's width."""
    bandwidth, bulk_width = _FIRST_BANDWIDTH, 4 * math.sqrt(rows.n / (rows.original_p or rows.p))
    while bandwidth >= 2 * bulk_width:
        yield bandwidth
        bandwidth /= 4


@jit_on_jax
def _refine_scales(last: _Scales, rows: Rows, representatives: Array, bandwidth: float, center: bool) -> _Scales:
    """Correct the scales of very wide data, whose bulk is so narrow that an error of a percent would be a spike.

    The ridge lets a little of each spike into the distances. The eigenvalues near the median are free of spikes, and
    their mean, weighted by a row's squared entries in their eigenvectors, is the factor by which its scale is wrong.
    """
    xp = namespace(rows.like)
    present = (rows.weights > 0) & (representatives == positions(rows.n, representatives))
    factors = inverse_root(last.scales * rows.weights, present)  # uneven weights would widen the bulk
    values, vectors = safe_eigh(_in_ridge_units(RescaledRows.of(rows, factors, center))[0])
    nonzero = above_rounding(values)
    logs = xp.log(xp.where(nonzero, values / quantiles(values, nonzero, 0.5)[0], 1.0))
    kernel = xp.where(nonzero, xp.exp(-((logs / bandwidth) ** 2)), 0.0)
    total, weight = ((vectors**2 @ x[..., None])[..., 0] for x in (kernel * logs, kernel))
    scales = last.scales * xp.exp(xp.where(last.heavy, total / xp.maximum(weight, epsilon(weight) ** 0.5), 0.0))
    return last._replace(scales=gather(scales, representatives))


def _weighted_variance(logs: Array, fractions: Array) -> Array:
    """Return the unbiased weighted variance, (..., 1)."""
    return _total(fractions * (logs - _total(fractions * logs)) ** 2) / (1 - _total(fractions * fractions))


def _exceeds_gaussian(variance_of_logs: Array, relative_variance: Array, fractions: Array) -> Array:
    """A chi-square with the relative variance v has a logarithm whose variance is just under exp(v) - 1."""
    xp, inverse_rows = namespace(variance_of_logs), _total(fractions * fractions)
    margin = xp.exp(_STANDARD_ERRORS * xp.sqrt(2 * inverse_rows)) + _MIN_EXCESS
    expected = xp.expm1(relative_variance) + (100 * epsilon(variance_of_logs)) ** 2
    return (variance_of_logs > margin * expected) & (inverse_rows * (_MIN_ROWS - 0.5) < 1)


def _in_ridge_units(view: RescaledRows) -> tuple[Array, Array]:
    """Return the Gram matrix over the ridge, and the ridge, (..., 1), which is the mean squared length of a row."""
    xp, gram = namespace(view.like), view.gram(True)[0]
    ridge = _total(xp.linalg.diagonal(gram)) / _total(as_type(view.factors[..., 0] > 0, gram))
    return finite_or_zero(gram / ridge[..., None]), ridge  # a member that has failed gets zeros


def _from_row_gram(view: RescaledRows, groups: Array | None) -> _Distances:
    """Predict each row from the others by ridge regression, and measure what is left against what noise would leave.

    Row i of `contrasts` is the combination of rows that gives this residual. With u the direction of the mean, they are
    (G + I)^-1 - u u', each up to a factor. Leaving a whole group out divides them by the group's block of that matrix.
    """
    xp, u, weights = namespace(view.like), view.mean_direction, view.rows.weights[..., None]
    gram, _ = _in_ridge_units(view)
    eye = identity(view.n, gram)
    contrasts = _inverse(gram + eye) - u * u.mT
    apart = 1 - eye
    if groups is not None:
        apart = as_type(groups[..., None] != groups[..., None, :], gram)
        contrasts = _inverse(contrasts * (1 - apart) + epsilon(gram) ** 0.5 * eye) @ contrasts
    images = contrasts @ gram
    squares = xp.vecdot(images, contrasts)
    distances = finite_or_zero(squares / ((contrasts * contrasts) @ weights)[..., 0])

    def relative_variance() -> Array:
        products = (images - contrasts * (distances[..., None] * weights).mT) @ contrasts.mT
        pairs = (squares[..., None, :] @ apart @ squares[..., None])[..., 0]
        return 2 * xp.sum(apart * products * products, axis=(-2, -1))[..., None] / pairs

    return _Distances(distances, relative_variance)


def _inverse(matrix: Array) -> Array:
    return outer_gram(inverse_cholesky(matrix).mT)


def _from_scatter(view: RescaledRows) -> _Distances:
    """With more rows than features, use the ridge Mahalanobis distance, which follows from a row's leverage."""
    xp = namespace(view.like)
    scatter, ridge = _in_ridge_units(view)
    root = inverse_cholesky(scatter + identity(view.p, scatter))
    whitener, offset = root.mT * ridge[..., None] ** -0.5, view.offset().mT
    parts = []
    for span, block in view.rows.blocks(columns=False):
        white = (view.factors[..., span, :] * block - view.mean_direction[..., span, :] * offset) @ whitener
        parts.append(xp.vecdot(white, white))
    leverages = join(parts, core=1)
    return _from_leverages(
        view, leverages, leverages, xp.sum((root @ scatter @ root.mT) ** 2, axis=(-2, -1))[..., None]
    )


def _from_leading_directions(view: RescaledRows, options: Options) -> _Distances:
    """For large data, damp the leading directions one by one, and all others as much as the last of those."""
    xp, lengths = namespace(view.like), view.row_squares()
    values, axes = leading_axes(view, _LEADING_DIRECTIONS, options)
    squares = view.times(finite_or_zero(lift_eigenvectors(view, values, axes, options.center))) ** 2
    values = xp.sum(squares, axis=-2)
    ridge, last = _total(lengths) / view.n, xp.min(values, axis=-1, keepdims=True)
    leading = (squares @ (1 / (values + ridge))[..., None])[..., 0]
    rest = xp.maximum(lengths - xp.sum(squares, axis=-1), 0.0) / (last + ridge)
    # No eigenvalue of the rest exceeds the last, and their squares are at least those of white noise.
    of_rest = xp.maximum(
        _total(rest) * last / (last + ridge), _total(rest * rest) + _total(rest) ** 2 / (view.original_p or view.p)
    )
    return _from_leverages(view, leading + rest, leading, _total((values / (values + ridge)) ** 2) + of_rest)


def _from_leverages(view: RescaledRows, in_sample: Array, leverages: Array, squared_norm: Array) -> _Distances:
    """Turn `in_sample` distances, the diagonal of a matrix with this `squared_norm`, into leave-one-out ones."""
    u_squared = view.mean_direction[..., 0] ** 2
    remainders = 1 - leverages - u_squared
    return _Distances(
        in_sample / (remainders * view.rows.weights),
        lambda: _relative_variance(in_sample, squared_norm, u_squared, in_sample * remainders),
    )


def _relative_variance(diagonal: Array, squared_norm: Array, u_squared: Array, sizes: Array) -> Array:
    """For Gaussian rows, a quadratic form x'Ax has twice the variance of x'Ay for two independent rows.

    Those are the entries off the diagonal of a matrix of which the `diagonal` and the `squared_norm` are known.
    Centring has removed its eigenvalue along u, which is put back first. The products of `sizes` normalise them.
    """
    xp = namespace(diagonal)
    typical = _total(diagonal) / (_total(as_type(diagonal > 0, diagonal)) - _total(u_squared))
    off_diagonal = squared_norm + typical**2 * _total(u_squared) - _total((diagonal + typical * u_squared) ** 2)
    off_diagonal = xp.maximum(off_diagonal, 100 * epsilon(diagonal) * squared_norm)
    return 2 * off_diagonal / (_total(sizes) ** 2 - _total(sizes * sizes))


@jit_on_jax
def _first_duplicates(rows: Rows) -> Array:
    """Return, (..., n), the number of the first row that is parallel to each. An absent row gets its own."""
    xp, gram = namespace(rows.like), rows.gram(True)[0]
    lengths = xp.sqrt(xp.linalg.diagonal(gram))[..., None]
    parallel = (gram > (1 - 100 * epsilon(gram)) * lengths * lengths.mT) | (identity(rows.n, gram) > 0)
    return xp.argmax(as_index(parallel), axis=-1)


@jit_on_jax
def _with_same_trace(rows: Rows, estimate: _Scales, center: bool) -> RescaledRows:
    xp, view = namespace(rows.like), RescaledRows.of(rows, estimate.scales**-0.5, center)
    if rows.wide and _has_exact_distances(rows):
        before, after = (_total(xp.linalg.diagonal(one.gram(center)[0])) for one in (rows, view))
    else:
        before, after = _total(rows.column_squares()), _total(view.column_squares())
    growth = xp.where(after > 0, xp.sqrt(before / after), 1.0)
    return replace(view, factors=view.factors * growth[..., None], heavy_tailed=estimate.heavy[..., 0])


def _total(values: Array) -> Array:
    return namespace(values).sum(values, axis=-1, keepdims=True)
