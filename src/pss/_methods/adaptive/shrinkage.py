"""Steps 4 and 5: shrink the sample covariance toward one shrinkage target, and calibrate it on held-out rows.

The symbols are the manual's. B is the shrinkage target, Q the square root of the scatter matrix, F the number of folds
and s the rows in each. "Coordinates" are those of the rows after whitening by B, along the eigenvectors of their
scatter.
"""

from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.cached import positions
from pss._backend.linalg import outer_gram
from pss._eigen.small import principal_axes, safe_eigh
from pss._linalg.columns import above_rounding, finite_or_zero, inverse_root
from pss._linalg.factored import FactorProducts, times_inverse, times_inverse_at
from pss._linalg.isotonic import decreasing_variances
from pss._linalg.masks import as_index, as_type, full, gather, join
from pss._methods.adaptive import constants
from pss._methods.adaptive.feature_sample import FeatureSample
from pss._methods.adaptive.features import FeatureStatistics
from pss._methods.adaptive.folds import Folds, ScatterRoot
from pss._methods.adaptive.shrinkage_targets import ShrinkageTarget


class Shrunk(NamedTuple):
    """The estimate ``level (B + Q' mixing' mixing Q)``."""

    level: Array  # (..., 1)
    mixing: Array  # (..., r, r)
    loss: Array  # (..., 1): of a held-out row, for each feature, less a constant
    row_losses: Array  # (..., F, s): of each held-out row, for all features
    products: FactorProducts | None = None  # of B's factor and the standardised Q, if the data are very wide


class _WhitenedRows(NamedTuple):
    """The target's rows, whitened by a shrinkage target."""

    coordinates: Array  # (..., M, r)
    values: Array  # (..., r): the eigenvalues of their scatter, decreasing
    to_root: Array  # (..., r, r): takes coordinates to combinations of the rows of Q
    solved: Array  # (..., r, m): Q B^-1, standardised by B's diagonal, at the sampled features
    logdet: Array  # (..., 1): of B
    products: FactorProducts | None


class _HeldOut(NamedTuple):
    """The held-out rows, along the eigenvectors of their fold's training rows."""

    coordinates: Array  # (..., F, s, r)
    axes: Array  # (..., F, r, k): those eigenvectors, in coordinates
    along: Array  # (..., F, s, k)
    outside: Array  # (..., F, s): the squared length outside them
    fractions: Array  # (..., k): of the held-out rows, by weight, whose fold has an i-th eigenvector


class _Variances(NamedTuple):
    """The isotonic variances d_i along the eigenvectors, and d_0 outside them."""

    d_0: Array  # (..., 1)
    relative: Array  # (..., k): d_i / d_0, at least 1


def shrink(
    scatter: ScatterRoot,
    shrinkage_target: ShrinkageTarget,
    folds: Folds,
    features: FeatureStatistics,
    sample: FeatureSample,
) -> Shrunk:
    """Keep the eigenvectors of the whitened scatter, and replace its eigenvalues by cross-validated variances."""
    xp = namespace(shrinkage_target.floor)
    p = features.noise_model.p[..., None]

    # Step 4.
    whitened = _whiten(shrinkage_target, scatter, features, sample)
    held_out = _held_out_rows(whitened, folds)
    variances = _isotonic_variances(held_out, folds, p)
    relative = _interpolate_variances(variances.relative, whitened.values.shape[-1], folds, features)

    # Step 5.
    optimism = _optimism(held_out, variances, whitened, shrinkage_target, sample)
    distances = _distances(held_out, variances) + optimism
    level = variances.d_0 + xp.maximum(_mean_over_rows(optimism, folds) / p, 0.0)
    raised = level * xp.exp(constants.FOLD_DISAGREEMENT * _fold_standard_error(distances, folds.weights))

    # What step 6 compares.
    along_eigenvectors = xp.sum(held_out.fractions * xp.log(variances.relative), axis=-1, keepdims=True)
    logdet = whitened.logdet + along_eigenvectors + p * xp.log(level)
    unweighted = distances * inverse_root(folds.weights, folds.weights > 0) ** 2
    return Shrunk(
        level=raised,
        mixing=whitened.to_root * xp.sqrt(xp.maximum(relative - 1, 0.0))[..., None],
        loss=logdet / (2 * p),
        row_losses=(logdet[..., None] + unweighted / level[..., None]) / 2,
        products=whitened.products,
    )


def _whiten(
    shrinkage_target: ShrinkageTarget, scatter: ScatterRoot, features: FeatureStatistics, sample: FeatureSample
) -> _WhitenedRows:
    """Decompose Q B^-1 Q', which has the eigenvalues of the whitened scatter."""
    xp = namespace(shrinkage_target.floor)
    root = scatter.root * (shrinkage_target.diagonal**-0.5)[..., None, :]
    logdet = features.noise_model.p[..., None] * features.mean(xp.log(shrinkage_target.diagonal))
    factor, products = shrinkage_target.factor, None
    if factor is None:
        solved, gram = sample.take(root, 2), outer_gram(root)
    else:
        if sample.indices is None:
            solved, gram, of_factor = times_inverse(root, factor)
        else:
            products = FactorProducts.of(factor, root)
            solved, gram, of_factor = times_inverse_at(root, factor, products, sample.indices)
        logdet = logdet + of_factor[..., None]

    values, vectors = safe_eigh(gram)
    if products is not None:  # the Gram matrix is a difference, whose rounding must not look like a direction
        rounding = 10 * epsilon(root) * xp.sum(xp.vecdot(root, root), axis=-1, keepdims=True)
        values = xp.where(values > rounding, values, 0.0)
    coordinates = vectors * xp.sqrt(values)[..., None, :]
    if scatter.coefficients is not None:
        coordinates = scatter.coefficients @ coordinates
    to_root = (vectors * inverse_root(values, above_rounding(values))[..., None, :]).mT
    return _WhitenedRows(coordinates, values, to_root, solved, logdet, products)


def _held_out_rows(whitened: _WhitenedRows, folds: Folds) -> _HeldOut:
    xp = namespace(whitened.values)
    rows = folds.held_out(whitened.coordinates)
    values, axes = principal_axes(folds.training_rows(whitened.coordinates))
    # If the training rows are duplicates of one row, their eigenvalues are only rounding error.
    seen = as_type(values > 100 * epsilon(values) * whitened.values[..., None, :1], values)
    along = (rows @ axes) * seen[..., None, :]
    outside = xp.maximum(xp.vecdot(rows, rows) - xp.vecdot(along, along), 0.0)
    fold_weights = xp.sum(folds.weights, axis=-1, keepdims=True)
    fractions = xp.sum(fold_weights * seen, axis=-2) / xp.sum(fold_weights, axis=-2)
    return _HeldOut(rows, axes, along, outside, fractions)


def _isotonic_variances(held_out: _HeldOut, folds: Folds, p: Array) -> _Variances:
    """The variance along the i-th eigenvector is that of held-out rows along their fold's i-th (Lam, 2016)."""
    xp = namespace(p)
    squares = xp.sum(held_out.along**2, axis=(-3, -2)) / xp.sum(folds.weights, axis=(-2, -1))[..., None]
    rest = _mean_over_rows(held_out.outside, folds)
    rank = xp.sum(held_out.fractions, axis=-1, keepdims=True)
    d = decreasing_variances(squares, held_out.fractions, rest, p - rank, xp.sum(squares, axis=-1, keepdims=True))
    d_0 = d[..., -1:]
    return _Variances(d_0, xp.maximum(d[..., :-1] / d_0, 1.0))


def _interpolate_variances(relative: Array, width: int, folds: Folds, features: FeatureStatistics) -> Array:
    """Interpolate the folds' variances, in units of d_0, to the more numerous eigenvectors of all rows."""
    xp = namespace(relative)
    n = features.noise_model.n[..., None]
    p = features.noise_model.p[..., None]
    has_rows = as_type(xp.any(folds.by_fold(folds.root_weights[..., None])[..., 0] > 0, axis=-1), n)
    training_dof = xp.vecdot(folds.dof[..., :-1, 0], has_rows) / xp.sum(has_rows, axis=-1)
    fraction = training_dof[..., None] / folds.dof[..., -1, :]
    fold_positions = as_type(positions(width, n), n) * finite_or_zero(xp.minimum(fraction * n, p) / xp.minimum(n, p))

    logs = join([xp.log(relative), full(0.0, (1,), n)], core=1)
    below = xp.floor(fold_positions)
    low = gather(logs, as_index(below))
    high = gather(logs, as_index(below) + 1)
    return xp.exp(low + (fold_positions - below) * (high - low))


def _distances(held_out: _HeldOut, variances: _Variances) -> Array:
    """Return each held-out row's squared distance, (..., F, s), under its fold's estimate over d_0."""
    inside = held_out.along**2 / variances.relative[..., None, None, :]
    return namespace(inside).sum(inside, axis=-1) + held_out.outside


def _optimism(
    held_out: _HeldOut,
    variances: _Variances,
    whitened: _WhitenedRows,
    shrinkage_target: ShrinkageTarget,
    sample: FeatureSample,
) -> Array:
    """Return the downward bias, (..., F, s), of each held-out row's squared distance.

    The variances u on the diagonal of B were estimated with the held-out rows too. The bias is at most sum(e^2 (u /
    u_fold - 1)), where e is the row times the inverse of its fold's estimate.
    """
    absorbed = held_out.along * (1 - 1 / variances.relative)[..., None, None, :]
    in_coordinates = held_out.coordinates - absorbed @ held_out.axes.mT
    e = _times(_times(in_coordinates, whitened.to_root), whitened.solved)
    e *= e
    u = sample.take(shrinkage_target.shrunk_variances, 2)
    return (e @ sample.weighted(u[..., -1:, :] / u[..., :-1, :] - 1, 2)[..., None])[..., 0]


def _mean_over_rows(weighted: Array, folds: Folds) -> Array:
    """Average values, (..., F, s), that already hold their rows' weights, to (..., 1)."""
    xp = namespace(weighted)
    return (xp.sum(weighted, axis=(-2, -1)) / xp.sum(folds.weights, axis=(-2, -1)))[..., None]


def _times(rows: Array, matrix: Array) -> Array:
    """Multiply the rows of every fold, (..., F, s, r), by one matrix, in one product."""
    xp = namespace(rows)
    product = xp.reshape(rows, (*rows.shape[:-3], -1, rows.shape[-1])) @ matrix
    return xp.reshape(product, (*product.shape[:-2], *rows.shape[-3:-1], -1))


def _fold_standard_error(distances: Array, weights: Array) -> Array:
    """Return the relative standard error, (..., 1), of the mean held-out distance, from its spread between folds."""
    xp = namespace(distances)
    sums = xp.sum(distances, axis=-1)
    sizes = xp.sum(weights, axis=-1)
    residuals = sums / xp.sum(sums, axis=-1, keepdims=True) - sizes / xp.sum(sizes, axis=-1, keepdims=True)
    folds = xp.sum(as_type(sizes > 0, sizes), axis=-1, keepdims=True)
    variance = xp.sum(residuals**2, axis=-1, keepdims=True) * folds / xp.maximum(folds - 1, 1.0)
    return finite_or_zero(xp.sqrt(variance))
