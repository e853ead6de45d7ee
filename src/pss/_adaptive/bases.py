"""Step 3: the matrix that the target is shrunk against. It is diagonal, or holds the backgrounds' eigenvectors too."""

from typing import NamedTuple

from pss._adaptive import constants
from pss._adaptive.background import JointAxes
from pss._adaptive.features import Features, fences
from pss._adaptive.folds import Folds, ScatterRoot
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.linalg import outer_gram
from pss._eigen.small import safe_eigh
from pss._linalg.columns import column_squares, finite_or_zero, resolved
from pss._linalg.isotonic import falling_variances
from pss._linalg.masks import as_count, as_type, count, filled, gather, join, quantiles
from pss._linalg.scaled_rows import ScaledRows, stacked_product


class Base(NamedTuple):
    """The matrix D^(1/2) (I + F'F) D^(1/2), where D is `floor` times the units of all rows."""

    units: Array  # (..., F + 1, p)
    floor: Array  # (..., 1)
    factor: ScaledRows | None  # F, (..., K, p); None for a diagonal base

    @property
    def diagonal(self) -> Array:
        return self.floor * self.units[..., -1, :]


def borrowed_base(
    scatter: ScatterRoot, folds: Folds, features: Features, units: Array, theirs: JointAxes
) -> tuple[Base, Array]:
    """Return the backgrounds' eigenvectors, with the target's monotone variances along them, and their handicap."""
    xp = namespace(units)
    whole = units[..., -1, :]
    # A feature that is out of line, such as one with a wild value in either set, would rule every direction.
    line = fences(whole, theirs.units, features.live)
    expected = whole / line.median
    their_units = xp.minimum(xp.maximum(theirs.units, expected / line.reach), expected * line.reach)

    variances = _variances_along(theirs, their_units, scatter, folds, features)
    variances, floor = variances[..., :-1], variances[..., -1:]
    excess = xp.where(resolved(theirs.values), xp.maximum(variances - floor, 0.0), 0.0)
    excess = excess / xp.sqrt(1 + excess / constants.SOFTENED_ABOVE)
    # Outside those directions the target's own units serve better, at the same geometric mean.
    floor = floor * xp.exp(features.mean(xp.log(their_units / whole)))
    factor = ScaledRows(theirs.vectors.mT, xp.sqrt(excess), xp.sqrt(their_units / (floor * whole)))
    return Base(units, floor, factor), _units_handicap(line.spread)


def _units_handicap(spread: Array) -> Array:
    """Return what is added to the held-out loss, (..., 1), if the backgrounds' columns seem to be in other units.

    Their matrix is then far too large for some features, and even a small share of it does harm in a blend.
    """
    xp = namespace(spread)
    return constants.OTHER_UNITS_HANDICAP * xp.log(xp.maximum(spread / constants.SAME_UNITS, 1.0))


def _variances_along(theirs: JointAxes, units: Array, scatter: ScatterRoot, folds: Folds, features: Features) -> Array:
    """Return the target's monotone variances along the vectors and then outside them, (..., K + 1), over its mean one.

    A strong direction that the backgrounds lack would leak into every one of these, and bury the small ones. So the
    rows are first mixed in a way that leaves such directions out. Step 4 restores them.
    """
    xp = namespace(units)
    p = features.law.p[..., None]
    root = scatter.root * (units**-0.5)[..., None, :]
    gram = outer_gram(root)
    inside = stacked_product(root, theirs.vectors)
    live = resolved(theirs.values)
    unexplained = _total(folds.unexplained / units)
    whole = _total(xp.linalg.diagonal(gram)) + unexplained

    # Whiten by the backgrounds. Their smallest eigenvalues are too small by chance, so those are raised to a floor.
    (floor,) = quantiles(theirs.values, live, 0.25)
    removed = xp.sqrt(1 - floor / xp.maximum(theirs.values, floor))
    mixing = _without_spikes(gram - outer_gram(inside * removed[..., None, :]), 10 * epsilon(whole) * whole, folds)
    mixing = mixing if scatter.coefficients is None else scatter.coefficients @ mixing

    # Rows that stand in a background lie in its span whatever the target is like, so they do not count.
    scored = xp.reshape(folds.scored, (*folds.scored.shape[:-2], -1))
    counted = join([scored, filled(1.0, (mixing.shape[-2] - scored.shape[-1],), scored)], core=1)
    mixing = mixing * counted[..., None]
    along = column_squares(mixing @ inside)
    weights = as_type(live, root)
    rest = _total(xp.vecdot(mixing @ gram, mixing)) + unexplained - _total(along)
    return falling_variances(along, weights, rest, p - _total(weights), whole) * (p / whole)


def _without_spikes(gram: Array, rounding: Array, folds: Folds) -> Array:
    """Return the matrix, (..., r, r), that mixes whitened rows with this Gram matrix so that no spike is left."""
    xp = namespace(gram)
    values, vectors = safe_eigh(gram)
    # The yardstick is the upper quartile. Replicates add only small eigenvalues, so it is one that the groups span.
    rank = as_type(count(values > rounding), values)[..., None]
    place = rank / 4 if folds.groups is None else xp.minimum(rank / 4, folds.groups - 2)
    ratios = finite_or_zero(values / (constants.DISTINCT_ABOVE * gather(values, as_count(place))))
    kept = (1 + ratios**constants.DISTINCT_STEEPNESS) ** -0.5
    return (vectors * kept[..., None, :]) @ vectors.mT


def _total(values: Array) -> Array:
    return namespace(values).sum(values, axis=-1, keepdims=True)
