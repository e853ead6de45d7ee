"""The paper's Algorithm 1: the shared rank r_S and the index sets Psi, each of which depends on the other."""

from pss._backend.arrays import Array, namespace
from pss._backend.cached import positions
from pss._backend.random import stratified_normals
from pss._input.options import Options
from pss._linalg.masks import as_index, as_type, count, gather, join, pick
from pss._steps.sharing import Alignment, SharedRank, index_sets
from pss._steps.spikes import Spikes
from pss._theory import spikes as theory
from pss._theory.pooling import chance_cosine

_BOOTSTRAP_DRAWS = 1000


def margin_draws(options: Options, like: Array) -> Array | None:
    """Return the normals, (2, draws), of the bootstrap margin. One set serves every step and member of a batch."""
    return stratified_normals(2, _BOOTSTRAP_DRAWS, options.seed, like) if options.margin == "bootstrap" else None


def algorithm_one(alignment: Alignment, x: Spikes, y: Spikes, options: Options, draws: Array | None) -> SharedRank:
    """Alternate between the rank of equation (2) and the index sets of equation (3), until the sets stay the same.

    The sets depend on the rank alone, so both steps are taken once for every rank. That gives a table of the rank
    that follows each, and the iteration is a path through it, which a GPU finds without waiting for each step.

    The paper leaves two endings open. At a rank of 0 nothing is shared, and the algorithm stops. If a rank comes
    back, the algorithm would cycle for ever; it stops there, and has not converged.
    """
    xp, cosines, pairs = namespace(alignment.cosines), alignment.cosines, alignment.pairs[..., None]
    # Step 2, for each rank. Step 1 reads nothing of an index set but its largest member.
    max_psi_x = _largest_members(alignment.left, alignment, x)
    max_psi_y = _largest_members(alignment.right, alignment, y)
    # Step 1, for each pair of sets.
    cutoffs = gather(x.phi, max_psi_x) * gather(y.phi, max_psi_y)
    if options.is_set("margin"):
        cutoffs = cutoffs - _margin(max_psi_x, max_psi_y, x, y, options, draws)
    cutoffs = xp.where(pairs > 0, cutoffs, 0.0)
    if options.shared_rank is not None:
        r_s = xp.minimum(alignment.pairs, options.shared_rank)
        return SharedRank(r_s, pick(cutoffs, r_s), xp.zeros_like(r_s), r_s >= 0)
    following = xp.minimum(count(cosines[..., None, :] >= cutoffs[..., None]), pairs)

    path = _path_from_zero(following)
    before, r_s = path[..., :-1], path[..., 1:]
    # Two index sets that step 2 made are the same if their ranks are. The initial ones have a single member.
    same_rank = r_s == xp.maximum(before, 1)
    same_sets = (gather(max_psi_x, r_s) == gather(max_psi_x, before)) & (
        gather(max_psi_y, r_s) == gather(max_psi_y, before)
    )
    converged = (same_rank & same_sets) | (r_s == 0)
    steps = positions(r_s.shape[-1], r_s)
    repeated = xp.any((r_s[..., None] == r_s[..., None, :]) & (steps < steps[:, None]), axis=-1)
    last = xp.argmax(as_index(converged | repeated), axis=-1)
    return SharedRank(pick(r_s, last), pick(cutoffs, pick(before, last)), last + 1, pick(converged, last))


def _largest_members(vectors: Array, alignment: Alignment, spikes: Spikes) -> Array:
    """Return the largest position in the index set of each rank from 0, (..., pairs + 1).

    A rank of 0 has no set, so its place holds the initial one: Psi = {r}, the weakest spike.
    """
    xp, ranks = namespace(vectors), positions(alignment.cosines.shape[-1] + 1, vectors)
    sets = index_sets(vectors, alignment, spikes, ranks)
    largest = xp.max(xp.where(sets, positions(sets.shape[-1], sets), 0), axis=-1)
    return xp.where(ranks > 0, largest, count(spikes.detected)[..., None] - 1)


def _path_from_zero(following: Array) -> Array:
    """Return 0 and the entries that follow it in a table, (..., k), until one must have come back: (..., k + 1)."""
    length = following.shape[-1] + 1
    path, jump = namespace(following).zeros_like(following[..., :1]), following
    while path.shape[-1] < length:  # each round doubles both the path and the jump
        path = join([path, gather(jump, path)], core=1)
        jump = gather(jump, jump)
    return path[..., :length]


def _margin(
    max_psi_x: Array, max_psi_y: Array, x: Spikes, y: Spikes, options: Options, draws: Array | None
) -> Array | float:
    """Return the epsilon that lowers the cutoff in equation (2), as in the appendix on the choice of the margin."""
    if not isinstance(options.margin, str):
        return options.margin
    if draws is None:
        return (x.n + y.n) ** -0.5
    cutoffs = _drawn_phi(max_psi_x, x, draws[0, :]) * _drawn_phi(max_psi_y, y, draws[1, :])
    return namespace(draws).std(cutoffs, axis=-1, correction=1)


def _drawn_phi(weakest: Array, spikes: Spikes, normals: Array) -> Array:
    """Draw sample eigenvalues for the spikes at these positions, (..., k), and return their phi, (..., k, draws)."""
    spike, c, n = gather(spikes.debiased, weakest)[..., None], spikes.c[..., None], spikes.n[..., None]
    sample = theory.sample_eigenvalue(spike, c) + theory.sample_deviation(spike, c, n) * normals
    return theory.phi(theory.debias(sample, c), c)


def is_near_chance(alignment: Alignment, rank: Array, x: Spikes, y: Spikes, p: Array) -> Array:
    """Tell whether the last pair that was counted has a cosine that the unshared spikes would reach by chance."""
    weakest = pick(alignment.cosines, rank - 1)
    free_x, free_y = as_type(count(x.detected) - rank + 1, p), as_type(count(y.detected) - rank + 1, p)
    return (rank > 0) & (weakest < chance_cosine(free_x, free_y, p) * namespace(p).sqrt(1 - weakest * weakest))
