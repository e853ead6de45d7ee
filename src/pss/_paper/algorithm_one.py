"""The paper's Algorithm 1: the shared rank, from a cutoff on the cosines that depends on the rank in turn."""

from pss._backend.arrays import Array, namespace
from pss._backend.constants import positions
from pss._backend.pointwise import pointwise
from pss._linalg.masks import as_count, as_type, count, gather, pick
from pss._paper.margin import margin
from pss._steps.alignment import Alignment
from pss._steps.index_sets import SharedRank, given_rank, index_sets
from pss._steps.options import Options
from pss._steps.spikes import Spikes
from pss._theory import spikes as theory
from pss._theory.pooling import chance_cosine


def algorithm_one(alignment: Alignment, x: Spikes, y: Spikes, options: Options) -> SharedRank:
    """Run the paper's Algorithm 1.

    The index sets depend on the rank alone, so the algorithm is a map from ranks to ranks. Tabulating the
    map lets a whole batch follow it with no loop over values.
    """
    xp = namespace(alignment.cosines)
    width = alignment.cosines.shape[-1]
    ranks = positions(width + 1, alignment.cosines)
    weakest_x = _weakest_shared(alignment.left, alignment, x, ranks)
    weakest_y = _weakest_shared(alignment.right, alignment, y, ranks)
    spike_x, spike_y = gather(x.debiased, weakest_x), gather(y.debiased, weakest_y)
    lowered = margin(spike_x, spike_y, x, y, options)
    cutoffs = _cutoffs(spike_x, x.c, spike_y, y.c, lowered, alignment.pairs[..., None])
    if options.shared_rank is not None:
        return given_rank(options.shared_rank, alignment, cutoffs)

    passing = count(alignment.cosines[..., None, :] >= cutoffs[..., None])
    following = xp.minimum(passing, alignment.pairs[..., None])
    # Entry 0 of the table is the start. Once there, rank 0 is an end, and doubling finds the whole path.
    path, jump = following[..., :1], xp.where(ranks == 0, 0, following)
    while path.shape[-1] < width + 2:
        path, jump = xp.concat([path, gather(jump, path)], axis=-1), gather(jump, jump)

    steps = positions(path.shape[-1], path)
    revisits = xp.any(_revisits(path[..., None], path[..., None, :], steps[:, None], steps), axis=-1)
    ends = _ends(
        revisits, path, steps, weakest_x[..., :1], weakest_x[..., 1:2], weakest_y[..., :1], weakest_y[..., 1:2]
    )
    last = xp.argmax(ends, axis=-1)
    rank = pick(path, last)
    previous, iterations, converged = _ending(rank, pick(path, last - 1), last)
    return SharedRank(rank, pick(cutoffs, previous), iterations, converged)


@pointwise
def _cutoffs(spike_x: Array, c_x: Array, spike_y: Array, c_y: Array, lowered: Array, pairs: Array) -> Array:
    return namespace(spike_x).where(pairs > 0, theory.phi(spike_x, c_x) * theory.phi(spike_y, c_y) - lowered, 0.0)


@pointwise
def _revisits(rank: Array, other_rank: Array, step: Array, other_step: Array) -> Array:
    return (rank == other_rank) & (step > other_step)


@pointwise
def _ends(
    revisits: Array, path: Array, steps: Array, start_x: Array, one_x: Array, start_y: Array, one_y: Array
) -> Array:
    # The start counts as visited if the first index sets are the initial ones, the last spike of each set.
    at_start = (one_x == start_x) & (one_y == start_y)
    return as_count(revisits | (path == 0) | ((steps == 0) & (path == 1) & at_start))


@pointwise
def _ending(rank: Array, before: Array, last: Array) -> tuple[Array, Array, Array]:
    """Return the rank whose cutoff gave the result, the steps taken, and whether they settled."""
    return namespace(last).where(last == 0, 0, before), last + 1, (rank == 0) | (last == 0) | (rank == before)


def rests_on_chance(alignment: Alignment, rank: Array, x: Spikes, y: Spikes, p: Array) -> Array:
    """Tell whether the last pair that was counted has a cosine that the unshared spikes would reach by chance."""
    return _under_chance(pick(alignment.cosines, rank - 1), rank, count(x.detected), count(y.detected), p)


@pointwise
def _under_chance(weakest: Array, rank: Array, rank_x: Array, rank_y: Array, p: Array) -> Array:
    chance = chance_cosine(as_type(rank_x - rank + 1, p), as_type(rank_y - rank + 1, p), p)
    return (rank > 0) & (weakest < chance * namespace(p).sqrt(1 - weakest * weakest))


def _weakest_shared(vectors: Array, alignment: Alignment, spikes: Spikes, ranks: Array) -> Array:
    """Return max(Psi) for each rank; in the place of rank 0, the algorithm's start, the last spike."""
    xp = namespace(vectors)
    sets = index_sets(vectors, alignment, spikes, ranks)
    weakest = xp.max(xp.where(sets, positions(sets.shape[-1], sets), 0), axis=-1)
    return xp.where(ranks == 0, count(spikes.detected)[..., None] - 1, weakest)
