"""Steps 4 and 5: shrink the target against one base, and calibrate the result on held-out rows.

The symbols are the manual's. B is the base, Q the root of the target's scatter, F the folds and s the rows in each.
"Coordinates" are those of rows that B has whitened, along the eigenvectors of all of them.
"""

from typing import NamedTuple

from pss._adaptive import constants
from pss._adaptive.bases import Base
from pss._adaptive.features import Features
from pss._adaptive.folds import Folds, ScatterRoot
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.constants import positions
from pss._backend.linalg import outer_gram
from pss._eigen.small import principal_axes, safe_eigh
from pss._linalg.columns import finite_or_zero, inverse_root, resolved
from pss._linalg.factored import times_inverse
from pss._linalg.isotonic import falling_variances
from pss._linalg.masks import as_count, as_type, filled, gather, join


class Shrunk(NamedTuple):
    """The estimate ``level (B + Q' mixing' mixing Q)``."""

    level: Array  # (..., 1)
    mixing: Array  # (..., r, r)
    loss: Array  # (..., 1): of a held-out row, for each feature, less a constant
    row_losses: Array  # (..., F, s): of each held-out row, for all features


class _Whitened(NamedTuple):
    """The target's rows, whitened by a base."""

    coordinates: Array  # (..., M, r)
    values: Array  # (..., r): the eigenvalues of their scatter, falling
    to_root: Array  # (..., r, r): takes coordinates to combinations of the rows of Q
    solved: Array  # (..., r, p): Q B^-1, in the units of B's diagonal
    logdet: Array  # (..., 1): of B


class _HeldOut(NamedTuple):
    """The held-out rows, along the eigenvectors of their fold's training rows."""

    coordinates: Array  # (..., F, s, r)
    axes: Array  # (..., F, r, k): those eigenvectors, in coordinates
    along: Array  # (..., F, s, k)
    outside: Array  # (..., F, s): the squared length outside them
    shares: Array  # (..., k): of the held-out rows, by weight, whose fold has an i-th eigenvector


class _Variances(NamedTuple):
    """The monotone variances d_i along the eigenvectors, and d_0 outside them."""

    d_0: Array  # (..., 1)
    relative: Array  # (..., k): d_i / d_0, at least 1


def shrink(scatter: ScatterRoot, base: Base, folds: Folds, features: Features) -> Shrunk:
    """Keep the target's eigenvectors against the base, and give them the variances of held-out rows."""
    xp = namespace(base.floor)
    p = features.law.p[..., None]

    # Step 4.
    whitened = _whitened_by(base, scatter, features)
    held_out = _held_out_rows(whitened, folds)
    variances = _monotone_variances(held_out, folds, p)
    relative = _stretched(variances.relative, whitened.values.shape[-1], folds, features)

    # Step 5.
    optimism = _optimism(held_out, variances, whitened, base)
    distances = _distances(held_out, variances) + optimism
    level = variances.d_0 + xp.maximum(_mean_over_rows(optimism, folds) / p, 0.0)
    raised = level * xp.exp(constants.FOLD_DISAGREEMENT * _disagreement(distances, folds.weights))

    # What step 6 compares.
    along_eigenvectors = xp.sum(held_out.shares * xp.log(variances.relative), axis=-1, keepdims=True)
    logdet = whitened.logdet + along_eigenvectors + p * xp.log(level)
    unweighted = distances * inverse_root(folds.weights, folds.weights > 0) ** 2
    return Shrunk(
        level=raised,
        mixing=whitened.to_root * xp.sqrt(xp.maximum(relative - 1, 0.0))[..., None],
        loss=logdet / (2 * p),
        row_losses=(logdet[..., None] + unweighted / level[..., None]) / 2,
    )


def _whitened_by(base: Base, scatter: ScatterRoot, features: Features) -> _Whitened:
    """Decompose Q B^-1 Q', which has the eigenvalues of the whitened scatter."""
    xp = namespace(base.floor)
    root = scatter.root * (base.diagonal**-0.5)[..., None, :]
    logdet = features.law.p[..., None] * features.mean(xp.log(base.diagonal))
    if base.factor is None:
        solved, gram = root, outer_gram(root)
    else:
        solved, gram, of_factor = times_inverse(root, base.factor)
        logdet = logdet + of_factor[..., None]

    values, vectors = safe_eigh(gram)
    coordinates = vectors * xp.sqrt(values)[..., None, :]
    if scatter.coefficients is not None:
        coordinates = scatter.coefficients @ coordinates
    to_root = (vectors * inverse_root(values, resolved(values))[..., None, :]).mT
    return _Whitened(coordinates, values, to_root, solved, logdet)


def _held_out_rows(whitened: _Whitened, folds: Folds) -> _HeldOut:
    xp = namespace(whitened.values)
    held = folds.held_out(whitened.coordinates)
    values, axes = principal_axes(folds.trained_on(whitened.coordinates))
    # Training rows that are copies of one row leave only rounding, on the scale of all rows.
    seen = as_type(values > 100 * epsilon(values) * whitened.values[..., None, :1], values)
    along = (held @ axes) * seen[..., None, :]
    outside = xp.maximum(xp.vecdot(held, held) - xp.vecdot(along, along), 0.0)
    fold_weights = xp.sum(folds.weights, axis=-1, keepdims=True)
    shares = xp.sum(fold_weights * seen, axis=-2) / xp.sum(fold_weights, axis=-2)
    return _HeldOut(held, axes, along, outside, shares)


def _monotone_variances(held_out: _HeldOut, folds: Folds, p: Array) -> _Variances:
    """The variance along the i-th eigenvector is that of held-out rows along their fold's i-th (Lam, 2016)."""
    xp = namespace(p)
    squares = xp.sum(held_out.along**2, axis=(-3, -2)) / xp.sum(folds.weights, axis=(-2, -1))[..., None]
    rest = _mean_over_rows(held_out.outside, folds)
    rank = xp.sum(held_out.shares, axis=-1, keepdims=True)
    d = falling_variances(squares, held_out.shares, rest, p - rank, xp.sum(squares, axis=-1, keepdims=True))
    d_0 = d[..., -1:]
    return _Variances(d_0, xp.maximum(d[..., :-1] / d_0, 1.0))


def _stretched(relative: Array, width: int, folds: Folds, features: Features) -> Array:
    """Spread a fold's falling variances, in units of d_0, over the more numerous eigenvectors of all rows."""
    xp = namespace(relative)
    n = features.law.n[..., None]
    p = features.law.p[..., None]
    has_rows = as_type(xp.any(folds.held(folds.roots[..., None])[..., 0] > 0, axis=-1), n)
    trained_on = xp.vecdot(folds.freedom[..., :-1, 0], has_rows) / xp.sum(has_rows, axis=-1)
    share = trained_on[..., None] / folds.freedom[..., -1, :]
    places = as_type(positions(width, n), n) * finite_or_zero(xp.minimum(share * n, p) / xp.minimum(n, p))

    logs = join([xp.log(relative), filled(0.0, (1,), n)], core=1)
    below = xp.floor(places)
    low = gather(logs, as_count(below))
    high = gather(logs, as_count(below) + 1)
    return xp.exp(low + (places - below) * (high - low))


def _distances(held_out: _HeldOut, variances: _Variances) -> Array:
    """Return each held-out row's squared distance, (..., F, s), under its fold's estimate over d_0."""
    inside = held_out.along**2 / variances.relative[..., None, None, :]
    return namespace(inside).sum(inside, axis=-1) + held_out.outside


def _optimism(held_out: _HeldOut, variances: _Variances, whitened: _Whitened, base: Base) -> Array:
    """Return how much further, (..., F, s), each held-out row would be if it had had no part in the units u.

    That is at most sum(e^2 (u / fold's u - 1)), where e is the row times the inverse of its fold's estimate.
    """
    absorbed = held_out.along * (1 - 1 / variances.relative)[..., None, None, :]
    in_coordinates = held_out.coordinates - absorbed @ held_out.axes.mT
    e = _times(_times(in_coordinates, whitened.to_root), whitened.solved)
    e *= e
    return (e @ (base.units[..., -1:, :] / base.units[..., :-1, :] - 1)[..., None])[..., 0]


def _mean_over_rows(weighted: Array, folds: Folds) -> Array:
    """Average values, (..., F, s), that already hold their rows' weights, to (..., 1)."""
    xp = namespace(weighted)
    return (xp.sum(weighted, axis=(-2, -1)) / xp.sum(folds.weights, axis=(-2, -1)))[..., None]


def _times(rows: Array, matrix: Array) -> Array:
    """Multiply the rows of every fold, (..., F, s, r), by one matrix, in one product."""
    xp = namespace(rows)
    product = xp.reshape(rows, (*rows.shape[:-3], -1, rows.shape[-1])) @ matrix
    return xp.reshape(product, (*product.shape[:-2], *rows.shape[-3:-1], -1))


def _disagreement(distances: Array, weights: Array) -> Array:
    """Return the relative standard error, (..., 1), of the mean held-out distance, from its spread between folds."""
    xp = namespace(distances)
    sums = xp.sum(distances, axis=-1)
    sizes = xp.sum(weights, axis=-1)
    residuals = sums / xp.sum(sums, axis=-1, keepdims=True) - sizes / xp.sum(sizes, axis=-1, keepdims=True)
    folds = xp.sum(as_type(sizes > 0, sizes), axis=-1, keepdims=True)
    variance = xp.sum(residuals**2, axis=-1, keepdims=True) * folds / xp.maximum(folds - 1, 1.0)
    return finite_or_zero(xp.sqrt(variance))
