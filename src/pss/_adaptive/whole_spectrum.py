"""Steps 4 to 6: the covariance of data whose spectrum falls slowly, from the whole of the backgrounds' spectrum.

The target is shrunk against a base. One base is diagonal, and gives the *own* estimate. The other holds the
backgrounds' eigenvectors, and gives the *transferred* one. Held-out rows say how to blend the two.
"""

import functools
from typing import NamedTuple

from pss._adaptive import constants
from pss._adaptive.background import Background, joint_axes, joint_pattern
from pss._adaptive.bases import Base, borrowed_base
from pss._adaptive.features import Features
from pss._adaptive.folds import Folds, Partition, ScatterRoot
from pss._adaptive.units import choose_units
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.constants import positions
from pss._backend.linalg import outer_gram
from pss._backend.tracing import fused
from pss._eigen.small import principal_axes, safe_eigh
from pss._linalg.columns import finite_or_zero, inverse_root, resolved
from pss._linalg.factored import inverse_core_root
from pss._linalg.isotonic import falling_variances
from pss._linalg.masks import as_count, as_type, filled, gather, join


class Shrunk(NamedTuple):
    """The estimate ``level (base + Q' mixing' mixing Q)``, where Q is the root of the target's scatter."""

    level: Array  # (..., 1)
    mixing: Array  # (..., r, r)
    loss: Array  # (..., 1): of a held-out row, for each feature, less a constant
    row_losses: Array  # (..., F, s): of each held-out row, for all features


class WholeSpectrum(NamedTuple):
    """The blend, ``N^(1/2) (I + factor factor') N^(1/2)``."""

    noise: Array  # N, (..., p)
    factor: Array  # (..., p, k)
    own_weight: Array  # (..., 1)
    own_noise: Array  # (..., p): the diagonal of the own estimate
    gain: Array  # (..., 2): what the backgrounds added to a held-out row's log-likelihood, and its standard error


@fused
def whole_spectrum(
    partition: Partition, features: Features, kurtosis: Array, backgrounds: list[Background]
) -> WholeSpectrum:
    """Blend the own and the transferred estimate."""
    folds, xp = partition.folds, namespace(kurtosis)
    scatter = ScatterRoot.of(folds, features)
    # One useless background would spoil what they give together, so each of several also stands alone.
    sources = [backgrounds] if backgrounds else []
    sources += [[one] for one in backgrounds if len(backgrounds) > 1]
    units = choose_units(folds, features, kurtosis, [joint_pattern(source) for source in sources])
    own_base = Base(units.own, filled(1.0, (1,), kurtosis), None)
    own = shrink(scatter, own_base, folds, features)
    own_noise = own.level * own_base.diagonal
    if not backgrounds:
        factor = (own.mixing @ scatter.root) / xp.sqrt(own_base.diagonal)[..., None, :]
        return WholeSpectrum(own_noise, factor.mT, xp.ones_like(own.level), own_noise, filled(0.0, (2,), own_noise))

    def transfer(source: list[Background], borrowed_units: Array) -> tuple[Base, Shrunk]:
        base = borrowed_base(scatter, folds, features, borrowed_units, joint_axes(source))
        return base, shrink(scatter, base, folds, features)

    base, transferred = functools.reduce(_better, map(transfer, sources, units.borrowed))

    # Step 6. A smooth weight, so that no small change in the data tips the answer from one estimate to the other.
    lead = (own.loss + constants.OWN_HANDICAP - transferred.loss) / constants.BLEND_WIDTH
    weight = xp.where(xp.isfinite(lead), (1 + xp.tanh(lead / 2)) / 2, 0.0) * partition.independence[..., None]
    mine, theirs = (1 - weight) * own.level, xp.where(weight > 0, weight * transferred.level, 0.0)
    noise = mine * own_base.diagonal + theirs * base.diagonal
    both = join([xp.sqrt(mine)[..., None] * own.mixing, xp.sqrt(theirs)[..., None] * transferred.mixing], axis=-2)
    values, vectors = safe_eigh(both.mT @ both)
    of_target = ((vectors * xp.sqrt(values)[..., None, :]).mT @ scatter.root) / xp.sqrt(noise)[..., None, :]
    of_backgrounds = base.factor * xp.sqrt(theirs * base.diagonal / noise)[..., None, :]
    factor = join([of_backgrounds, of_target], axis=-2).mT
    return WholeSpectrum(noise, factor, 1 - weight, own_noise, _gain(own, transferred, folds))


def _better(best: tuple[Base, Shrunk], rival: tuple[Base, Shrunk]) -> tuple[Base, Shrunk]:
    """Return, for each member of a batch, the one with the lower held-out loss. The rival's base is no wider."""
    (base, shrunk), (rival_base, rival_shrunk) = best, rival
    xp, wins = namespace(shrunk.loss), rival_shrunk.loss < shrunk.loss
    assert base.factor is not None
    assert rival_base.factor is not None
    lacking = base.factor.shape[-2] - rival_base.factor.shape[-2], base.factor.shape[-1]
    rival_factor = join([rival_base.factor, filled(0.0, lacking, base.factor)], axis=-2)
    return (
        Base(
            units=xp.where(wins[..., None], rival_base.units, base.units),
            floor=xp.where(wins, rival_base.floor, base.floor),
            factor=xp.where(wins[..., None], rival_factor, base.factor),
        ),
        Shrunk(
            level=xp.where(wins, rival_shrunk.level, shrunk.level),
            mixing=xp.where(wins[..., None], rival_shrunk.mixing, shrunk.mixing),
            loss=xp.where(wins, rival_shrunk.loss, shrunk.loss),
            row_losses=xp.where(wins[..., None], rival_shrunk.row_losses, shrunk.row_losses),
        ),
    )


def shrink(scatter: ScatterRoot, base: Base, folds: Folds, features: Features) -> Shrunk:
    """Steps 4 and 5: keep the target's eigenvectors against the base, and give them the variances of held-out rows."""
    xp, p = namespace(base.floor), features.law.p[..., None]
    root = scatter.root / xp.sqrt(base.diagonal)[..., None, :]
    solved, base_logdet = root, p * features.mean(xp.log(base.diagonal))
    if base.factor is not None:  # Woodbury's identity
        inverse = inverse_core_root(outer_gram(base.factor))
        solved = root - ((root @ base.factor.mT) @ inverse.mT @ inverse) @ base.factor
        base_logdet = base_logdet - 2 * xp.sum(xp.log(xp.linalg.diagonal(inverse)), axis=-1, keepdims=True)

    # The rows, whitened by the base, in the basis of their own eigenvectors.
    values, vectors = safe_eigh(solved @ root.mT)
    to_root = (vectors * inverse_root(values, resolved(values))[..., None, :]).mT
    coordinates = vectors * xp.sqrt(values)[..., None, :]
    if scatter.coefficients is not None:
        coordinates = scatter.coefficients @ coordinates

    # The variance along the i-th eigenvector is that of held-out rows along their fold's i-th (Lam, 2016).
    held, weights = folds.held_out(coordinates), folds.weights
    fold_values, axes = principal_axes(folds.trained_on(coordinates))
    # Training rows that are copies of one row leave only rounding, on the scale of all rows.
    seen = as_type(fold_values > 100 * epsilon(values) * values[..., None, :1], values)
    along = (held @ axes) * seen[..., None, :]
    outside = xp.maximum(xp.vecdot(held, held) - xp.vecdot(along, along), 0.0)
    rows = xp.sum(weights, axis=(-2, -1))[..., None]
    counts = xp.sum(xp.sum(weights, axis=-1, keepdims=True) * seen, axis=-2) / rows
    rank = xp.sum(counts, axis=-1, keepdims=True)
    totals, rest = xp.sum(along * along, axis=(-3, -2)) / rows, xp.sum(outside, axis=(-2, -1))[..., None] / rows
    variances = falling_variances(totals, counts, rest, p - rank, xp.sum(totals, axis=-1, keepdims=True))
    level = variances[..., -1:]
    relative = xp.maximum(variances[..., :-1] / level, 1.0)

    # Step 5. The held-out rows had a part in the units. In their fold's own units, their distances would be larger
    # by at most sum(e^2 (units / fold's units - 1)), where e is the row times the inverse of its fold's estimate.
    pulls = held - (along * (1 - 1 / relative)[..., None, None, :]) @ axes.mT
    errors = _times(_times(pulls, to_root), solved)
    errors *= errors
    optimism = (errors @ (base.units[..., -1:, :] / base.units[..., :-1, :] - 1)[..., None])[..., 0]
    distances = xp.sum(along * along / relative[..., None, None, :], axis=-1) + outside
    added = xp.maximum(xp.sum(optimism, axis=(-2, -1))[..., None] / (rows * p), 0.0)
    level = level + added
    volume = base_logdet + xp.sum(counts * xp.log(relative), axis=-1, keepdims=True) + p * xp.log(level)
    row_distances = (distances + optimism) * inverse_root(weights, weights > 0) ** 2
    raised = level * xp.exp(constants.FOLD_DISAGREEMENT * _disagreement(distances + optimism, weights))

    stretched = _stretched(relative, coordinates.shape[-1], folds, features)
    return Shrunk(
        level=raised,
        mixing=to_root * xp.sqrt(xp.maximum(stretched - 1, 0.0))[..., None],
        loss=volume / (2 * p),
        row_losses=(volume[..., None] + row_distances / level[..., None]) / 2,
    )


def _times(rows: Array, matrix: Array) -> Array:
    """Multiply the rows of every fold, (..., F, s, r), by one matrix, in one product."""
    xp = namespace(rows)
    product = xp.reshape(rows, (*rows.shape[:-3], -1, rows.shape[-1])) @ matrix
    return xp.reshape(product, (*product.shape[:-2], *rows.shape[-3:-1], -1))


def _stretched(variances: Array, width: int, folds: Folds, features: Features) -> Array:
    """Spread a fold's falling variances, in units of the floor, over the more numerous eigenvectors of all rows."""
    xp, n, p = namespace(variances), features.law.n[..., None], features.law.p[..., None]
    share = xp.mean(folds.freedom[..., :-1, 0], axis=-1, keepdims=True) / folds.freedom[..., -1, :]
    places = as_type(positions(width, n), n) * finite_or_zero(xp.minimum(share * n, p) / xp.minimum(n, p))
    logs, below = join([xp.log(variances), filled(0.0, (1,), n)], core=1), xp.floor(places)
    low, high = gather(logs, as_count(below)), gather(logs, as_count(below) + 1)
    return xp.exp(low + (places - below) * (high - low))


def _disagreement(distances: Array, weights: Array) -> Array:
    """Return the relative standard error, (..., 1), of the mean held-out distance, from its spread between folds."""
    xp = namespace(distances)
    sums, sizes = xp.sum(distances, axis=-1), xp.sum(weights, axis=-1)
    residuals = sums / xp.sum(sums, axis=-1, keepdims=True) - sizes / xp.sum(sizes, axis=-1, keepdims=True)
    folds = xp.sum(as_type(sizes > 0, sizes), axis=-1, keepdims=True)
    return finite_or_zero(xp.sqrt(xp.sum(residuals**2, axis=-1, keepdims=True) * folds / xp.maximum(folds - 1, 1.0)))


def _gain(own: Shrunk, transferred: Shrunk, folds: Folds) -> Array:
    """Return the mean and the standard error, (..., 2), of what the backgrounds saved on a held-out row."""
    xp, saved = namespace(own.loss), own.row_losses - transferred.row_losses
    shares = folds.weights / xp.sum(folds.weights, axis=(-2, -1), keepdims=True)
    mean = xp.sum(shares * saved, axis=(-2, -1))
    variance = xp.sum(shares * (saved - mean[..., None, None]) ** 2, axis=(-2, -1))
    rows = 1 / xp.sum(shares * shares, axis=(-2, -1))
    return xp.stack([mean, xp.sqrt(variance / xp.maximum(rows - 1, 1.0))], axis=-1)
