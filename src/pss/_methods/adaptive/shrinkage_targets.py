"""Step 3: the shrinkage target. It is either diagonal, or includes the backgrounds' eigenvectors."""

from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.linalg import outer_gram
from pss._eigen.small import safe_eigh
from pss._linalg.columns import above_rounding, column_squares, finite_or_zero
from pss._linalg.isotonic import decreasing_variances
from pss._linalg.masks import as_index, as_type, count, full, gather, join, quantiles
from pss._linalg.scaled_rows import ScaledRows
from pss._methods.adaptive import constants
from pss._methods.adaptive.background import JointAxes
from pss._methods.adaptive.features import FeatureStatistics, fences
from pss._methods.adaptive.folds import Folds, ScatterRoot


class ShrinkageTarget(NamedTuple):
    """The matrix D^(1/2) (I + F'F) D^(1/2), where D is `floor` times the shrunk variances of all rows."""

    shrunk_variances: Array  # (..., F + 1, p)
    floor: Array  # (..., 1)
    factor: ScaledRows | None  # F, (..., K, p); None if the matrix is diagonal

    @property
    def diagonal(self) -> Array:
        return self.floor * self.shrunk_variances[..., -1, :]


def transferred_shrinkage_target(
    scatter: ScatterRoot, folds: Folds, features: FeatureStatistics, shrunk_variances: Array, theirs: JointAxes
) -> tuple[ShrinkageTarget, Array]:
    """Return the backgrounds' eigenvectors with the target's isotonic variances along them, and a loss penalty."""
    xp = namespace(shrunk_variances)
    whole = shrunk_variances[..., -1, :]
    # Clip outlying variance ratios. A feature with an outlier in either set would otherwise dominate every direction.
    limits = fences(whole, theirs.levels, features.varies)
    expected = whole / limits.median
    their_levels = xp.minimum(xp.maximum(theirs.levels, expected / limits.factor), expected * limits.factor)

    variances = _variances_along(theirs, their_levels, scatter, folds, features)
    variances, floor = variances[..., :-1], variances[..., -1:]
    excess = xp.where(above_rounding(theirs.values), xp.maximum(variances - floor, 0.0), 0.0)
    excess = excess / xp.sqrt(1 + excess / constants.SOFTENED_ABOVE)
    # Outside those directions the target's own variances are more accurate. They are scaled to the same geometric mean.
    floor = floor * xp.exp(features.mean(xp.log(their_levels / whole)))
    factor = ScaledRows(theirs.vectors, xp.sqrt(excess), xp.sqrt(their_levels / (floor * whole)))
    return ShrinkageTarget(shrunk_variances, floor, factor), _other_units_penalty(limits.spread)


def _other_units_penalty(spread: Array) -> Array:
    """Return what is added to the held-out loss, (..., 1), if the backgrounds' columns seem to be in other units.

    Their matrix is then far too large for some features, and even a small weight on it does harm in a blend.
    """
    xp = namespace(spread)
    return constants.OTHER_UNITS_PENALTY * xp.log(xp.maximum(spread / constants.SAME_UNITS, 1.0))


def _variances_along(
    theirs: JointAxes, levels: Array, scatter: ScatterRoot, folds: Folds, features: FeatureStatistics
) -> Array:
    """Return the target's isotonic variances along the vectors and then outside them, (..., K + 1), over its mean one.

    A strong direction that the backgrounds lack would inflate all of these variances, and hide the small ones. So the
    rows are first replaced by linear combinations without such directions. Step 4 restores them.
    """
    xp = namespace(levels)
    p = features.noise_model.p[..., None]
    root = scatter.root * (levels**-0.5)[..., None, :]
    gram = outer_gram(root)
    inside = theirs.vectors.products_with(root)
    active = above_rounding(theirs.values)
    unexplained = _total(folds.unexplained / levels)
    whole = _total(xp.linalg.diagonal(gram)) + unexplained

    # Whiten by the backgrounds. Their smallest eigenvalues are too small by chance, so those are raised to a floor.
    (floor,) = quantiles(theirs.values, active, 0.25)
    removed = xp.sqrt(1 - floor / xp.maximum(theirs.values, floor))
    mixing = _without_spikes(gram - outer_gram(inside * removed[..., None, :]), 10 * epsilon(whole) * whole, folds)
    mixing = mixing if scatter.coefficients is None else scatter.coefficients @ mixing

    # Rows that also occur in a background lie in its span whatever the target is like, so they do not count.
    scored = xp.reshape(folds.scored, (*folds.scored.shape[:-2], -1))
    counted = join([scored, full(1.0, (mixing.shape[-2] - scored.shape[-1],), scored)], core=1)
    mixing = mixing * counted[..., None]
    along = column_squares(mixing @ inside)
    weights = as_type(active, root)
    rest = _total(xp.vecdot(mixing @ gram, mixing)) + unexplained - _total(along)
    return decreasing_variances(along, weights, rest, p - _total(weights), whole) * (p / whole)


def _without_spikes(gram: Array, rounding: Array, folds: Folds) -> Array:
    """Return the matrix, (..., r, r), that mixes whitened rows with this Gram matrix so that no spike is left."""
    xp = namespace(gram)
    values, vectors = safe_eigh(gram)
    # The reference is the upper quartile of the eigenvalues. Replicates add only small eigenvalues, so with groups its
    # index must be less than their number.
    rank = as_type(count(values > rounding), values)[..., None]
    index = rank / 4 if folds.groups is None else xp.minimum(rank / 4, folds.groups - 2)
    ratios = finite_or_zero(values / (constants.DISTINCT_ABOVE * gather(values, as_index(index))))
    kept = (1 + ratios**constants.DISTINCT_STEEPNESS) ** -0.5
    return (vectors * kept[..., None, :]) @ vectors.mT


def _total(values: Array) -> Array:
    return namespace(values).sum(values, axis=-1, keepdims=True)
