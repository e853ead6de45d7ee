"""Find target rows that also stand in a background, whose spikes are then not independent evidence."""

from dataclasses import replace

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.random import fixed_normals
from pss._backend.tracing import fused
from pss._input.sources import Rows, Source
from pss._linalg.masks import filled, gather, join

_KEYS = 4


def shared_rows(target: Rows, backgrounds: list[Source], seed: int) -> Array:
    """Return a mask, (..., n), by comparing a few random projections of the rows."""
    directions = fixed_normals((target.p, _KEYS), seed, target.like) * target.weight.mT
    sets = [target, *(source for source in backgrounds if isinstance(source, Rows))]
    keys = [replace(source, shift=target.shift, weight=None).times(directions) for source in sets]
    return _matched(join(keys, axis=-2).mT, target.n)


@fused
def _matched(keys: Array, n: int) -> Array:
    """Sort by one key, so that equal rows become neighbours: there is no n_X x n_Y table."""
    xp = namespace(keys)
    tolerance = 200 * epsilon(keys) * xp.mean(xp.abs(keys[..., :n]), axis=-1, keepdims=True)
    order = xp.argsort(keys[..., 0, :], axis=-1)
    keys = gather(keys, order[..., None, :])
    equal = xp.all(xp.abs(keys[..., 1:] - keys[..., :-1]) <= tolerance, axis=-2)
    across = equal & ((order[..., 1:] < n) != (order[..., :-1] < n))
    edge = filled(False, (1,), across)
    matched = join([across, edge], core=1) | join([edge, across], core=1)
    return gather(matched, xp.argsort(order, axis=-1)[..., :n])
