"""Decide how many directions two data sets share, and which spikes they belong to."""

from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._backend.random import stratified_normals
from pss._estimate.alignment import Alignment, Spikes
from pss._estimate.options import Options
from pss._linalg.masks import as_count, as_type, count, first, gather, join, order_of, pick, positions
from pss._linalg.small import column_squares
from pss._theory import spikes as theory
from pss._theory.pooling import chance_cosine

_BOOTSTRAP_DRAWS = 1000
_LARGE_COSINE = 0.7
_NEAR_CHANCE = 1.25
_DEVIATIONS = 2.5  # each of several shared pairs must pass, so each needs to pass nearly always


class SharedRank(NamedTuple):
    """The rank, and how it was reached."""

    rank: Array
    cutoff: Array
    iterations: Array
    converged: Array


def index_sets(vectors: Array, alignment: Alignment, spikes: Spikes, ranks: Array) -> Array:
    """Return the paper's index sets, masks (..., k, width), for each of the candidate `ranks`, (..., k).

    P_X + P_Y has the eigenvectors (z + w) / sqrt(2 + 2 s), so a spike's squared projection on each is its
    squared entry in `vectors`, the left or right singular vectors, times (1 + s) / 2.
    """
    xp = namespace(vectors)
    projections = vectors**2 * (1 + alignment.cosines[..., None, :])
    scores = as_type(first(ranks, vectors.shape[-1]), vectors) @ projections.mT
    return order_of(xp.where(spikes.detected[..., None, :], scores, -1.0)) < ranks[..., None]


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
    cutoffs = theory.phi(spike_x, x.c) * theory.phi(spike_y, y.c) - _margin(spike_x, spike_y, x, y, options)
    cutoffs = xp.where(alignment.pairs[..., None] > 0, cutoffs, 0.0)
    if options.shared_rank is not None:
        return given_rank(options.shared_rank, alignment, cutoffs)

    passing = count(alignment.cosines[..., None, :] >= cutoffs[..., None])
    following = xp.minimum(passing, alignment.pairs[..., None])
    # Entry 0 of the table is the start. Once there, rank 0 is an end, and doubling finds the whole path.
    path, jump = following[..., :1], xp.where(ranks == 0, 0, following)
    while path.shape[-1] < width + 2:
        path, jump = xp.concat([path, gather(jump, path)], axis=-1), gather(jump, jump)

    steps = positions(path.shape[-1], path)
    revisits = xp.any((path[..., None] == path[..., None, :]) & (steps[:, None] > steps), axis=-1)
    # The start counts as visited if the first index sets are the initial ones, the last spike of each set.
    at_start = (weakest_x[..., 1:2] == weakest_x[..., :1]) & (weakest_y[..., 1:2] == weakest_y[..., :1])
    ends = revisits | (path == 0) | ((steps == 0) & (path == 1) & at_start)
    last = xp.argmax(as_count(ends), axis=-1)
    rank = pick(path, last)
    previous = xp.where(last == 0, 0, pick(path, last - 1))
    return SharedRank(rank, pick(cutoffs, previous), last + 1, (rank == 0) | (last == 0) | (rank == previous))


def calibrated_rank(alignment: Alignment, x: Spikes, y: Spikes, p: Array, options: Options) -> SharedRank:
    """Count the principal pairs whose cosine is as large as a shared pair's would be, and beyond chance."""
    xp = namespace(alignment.cosines)
    width, p = alignment.cosines.shape[-1], p[..., None]
    reach_x, variance_x = _expected_reach(alignment.left, x)
    reach_y, variance_y = _expected_reach(alignment.right, y)
    expected = xp.sqrt(reach_x * reach_y)
    slack = xp.maximum(1 - expected**2, 0.0)
    deviation = xp.sqrt(variance_x * reach_y + variance_y * reach_x + slack**2 / p)
    taken = as_type(positions(width, expected), expected)
    free_x, free_y = (xp.maximum(as_type(count(s.detected), p)[..., None] - taken, 0.0) for s in (x, y))
    chance = (chance_cosine(free_x, free_y, p) + p**-0.5) * xp.sqrt(slack)
    bars = xp.maximum(xp.maximum(expected - _DEVIATIONS * deviation, 0.6 * expected), chance)
    real = first(alignment.pairs, width)
    bars = xp.where(real, bars, 0.0)
    cutoffs = join([bars[..., :1], bars], core=1)
    if options.shared_rank is not None:
        return given_rank(options.shared_rank, alignment, cutoffs)
    rank = count(real & (alignment.cosines >= bars))
    return SharedRank(rank, pick(cutoffs, rank), xp.ones_like(rank), rank >= 0)


def given_rank(rank: int, alignment: Alignment, cutoffs: Array) -> SharedRank:
    """Take the user's rank, as far as there are pairs; `cutoffs` holds the cutoff for each rank."""
    xp = namespace(cutoffs)
    ranks = xp.minimum(alignment.pairs, rank)
    return SharedRank(ranks, pick(cutoffs, ranks), xp.zeros_like(ranks), ranks >= 0)


def degeneracies(
    alignment: Alignment, decision: SharedRank, x: Spikes, y: Spikes, p: Array, options: Options
) -> tuple[Array, Array]:
    """Tell whether nothing is shared despite large cosines, and whether the cutoff is near chance."""
    xp, estimated = namespace(p), options.shared_rank is None
    chance = _NEAR_CHANCE * chance_cosine(as_type(count(x.detected), p), as_type(count(y.detected), p), p)
    too_high = (decision.rank == 0) & (alignment.cosines[..., 0] > xp.maximum(chance, _LARGE_COSINE))
    return too_high & estimated, (decision.rank > 0) & (decision.cutoff < chance) & estimated


def _weakest_shared(vectors: Array, alignment: Alignment, spikes: Spikes, ranks: Array) -> Array:
    """Return max(Psi) for each rank; in the place of rank 0, the algorithm's start, the last spike."""
    xp = namespace(vectors)
    sets = index_sets(vectors, alignment, spikes, ranks)
    weakest = xp.max(xp.where(sets, positions(sets.shape[-1], sets), 0), axis=-1)
    return xp.where(ranks == 0, count(spikes.detected)[..., None] - 1, weakest)


def _margin(spike_x: Array, spike_y: Array, x: Spikes, y: Spikes, options: Options) -> Array:
    if options.margin == "root_n":
        return (x.n + y.n) ** -0.5
    if options.margin != "bootstrap":
        return options.margin
    # One set of draws serves every step and member, so each member equals its own single fit.
    draws = stratified_normals(2, _BOOTSTRAP_DRAWS, options.seed, spike_x)
    cutoffs = 1.0
    for side, (spike, spikes) in enumerate([(spike_x[..., None], x), (spike_y[..., None], y)]):
        c = spikes.c[..., None]
        sample = theory.sample_eigenvalue(spike, c) + theory.sample_deviation(spike, c, spikes.n) * draws[side, :]
        cutoffs = cutoffs * theory.phi(theory.debias(sample, c), c)
    return namespace(spike_x).std(cutoffs, axis=-1, correction=1)


def _expected_reach(vectors: Array, spikes: Spikes) -> tuple[Array, Array]:
    """Return |Phi a|^2 for each principal vector a, and the variance of |Phi a|."""
    deviation = theory.phi_deviation(spikes.debiased, spikes.c, spikes.n)
    return column_squares(vectors * spikes.phi[..., None]), column_squares(vectors * deviation[..., None])
