"""Find target rows that also stand in a background, whose directions are then not independent evidence."""

from pss._adaptive.folds import Folds, times
from pss._adaptive.noise_levels import Features
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.random import fixed_normals
from pss._backend.tracing import fused
from pss._input.rows import Rows
from pss._input.scatter import Source
from pss._linalg.masks import filled, gather, join

_KEYS = 4


@fused
def weigh_held_out(
    mean: Array, features: Features, folds: Folds, backgrounds: list[Source], seed: int
) -> tuple[Array, Array]:
    """Return each held-out row's share in a score, (..., F, s), and the backgrounds' independence.

    That falls from 1 to 0 as the share of rows that stand in a background rises to a half. Such rows are not
    scored, while the backgrounds count at all.
    """
    xp, weights = namespace(mean), folds.weights / namespace(mean).sum(folds.weights, axis=(-2, -1), keepdims=True)
    others = [source for source in backgrounds if isinstance(source, Rows)]
    if not others:
        return weights, filled(1.0, tuple(weights.shape[:-2]), weights)
    repeated = _repeated(mean, features, folds, others, seed)
    fresh = xp.where(repeated, 0.0, weights)
    share = xp.sum(fresh, axis=(-2, -1), keepdims=True)
    independence = xp.where(xp.any(repeated, axis=(-2, -1)), xp.maximum(2 * share[..., 0, 0] - 1, 0.0), 1.0)
    return xp.where(share > 0.5, fresh / share, weights), independence


def _repeated(mean: Array, features: Features, folds: Folds, backgrounds: list[Rows], seed: int) -> Array:
    """Return a mask, (..., F, s), by comparing a few random projections of the rows."""
    xp, scale = namespace(mean), (features.variances**-0.5)[..., None]
    directions = fixed_normals((mean.shape[-1], _KEYS), seed, mean)
    # Directions that sum to zero show a row of equal entries, such as a holiday's returns. It is no observation.
    directions = (directions - scale.mT @ directions / xp.sum(scale, axis=-2, keepdims=True)) * scale
    own = xp.reshape(keys := times(folds.rows, directions), (*keys.shape[:-3], -1, _KEYS))
    n, origin = own.shape[-2], mean[..., None, :]
    size = xp.mean(xp.abs(own), axis=-2, keepdims=True) + xp.sqrt(origin**2 @ directions**2) / 20
    tolerance = 200 * epsilon(own) * size
    blank = xp.all(xp.abs(own + origin @ directions) <= tolerance, axis=-1)
    own = xp.where(xp.reshape(folds.weights, (*folds.weights.shape[:-2], n, 1)) > 0, own, xp.nan)
    theirs = []
    for source in backgrounds:
        assert source.mean is not None
        projected = source.times(directions)
        projected = projected if source.row_scale is None else projected / source.row_scale
        theirs.append(projected + (source.mean[..., None, :] - origin) @ directions)

    # Sorted by one key, equal rows are neighbours: there is no n_X x n_Y table.
    stacked = join([own, *theirs], axis=-2).mT
    order = xp.argsort(stacked[..., 0, :], axis=-1)
    stacked = gather(stacked, order[..., None, :])
    equal = xp.all(xp.abs(stacked[..., 1:] - stacked[..., :-1]) <= tolerance.mT, axis=-2)
    across, edge = equal & ((order[..., 1:] < n) != (order[..., :-1] < n)), filled(False, (1,), equal)
    matched = join([across, edge], core=1) | join([edge, across], core=1)
    matched = gather(matched, xp.argsort(order, axis=-1)[..., :n]) & ~blank
    return xp.reshape(matched, (*matched.shape[:-1], *folds.weights.shape[-2:]))
