"""The paper's Algorithm 1: the shared rank r_S and the index sets Psi, each of which depends on the other."""

from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._backend.constants import positions
from pss._backend.random import stratified_normals
from pss._backend.tracing import repeat
from pss._linalg.masks import as_count, as_type, count, gather, pick
from pss._steps.options import Options
from pss._steps.sharing import Alignment, SharedRank, index_sets
from pss._steps.spikes import Spikes
from pss._theory import spikes as theory
from pss._theory.pooling import chance_cosine

_BOOTSTRAP_DRAWS = 1000


class _Iterate(NamedTuple):
    """The state of the algorithm. Step 1 reads nothing of an index set but its largest member."""

    max_psi_x: Array
    max_psi_y: Array
    ranks_seen: Array  # (..., candidates)
    result: SharedRank
    stopped: Array


def algorithm_one(alignment: Alignment, x: Spikes, y: Spikes, options: Options) -> SharedRank:
    """Alternate between the rank of equation (2) and the index sets of equation (3), until the sets stay the same.

    The paper leaves two endings open. At a rank of 0 nothing is shared, and the algorithm stops. If a rank comes
    back, the algorithm would cycle for ever; it stops there, and has not converged.
    """
    xp, cosines = namespace(alignment.cosines), alignment.cosines
    phi_x, phi_y = x.phi, y.phi
    candidates = positions(cosines.shape[-1] + 1, cosines)
    # The sets of step 2 depend on the rank alone, so they are found for every rank before the loop.
    max_psi_x_at = _largest_member(index_sets(alignment.left, alignment, x, candidates))
    max_psi_y_at = _largest_member(index_sets(alignment.right, alignment, y, candidates))

    def cutoff_at(max_psi_x: Array, max_psi_y: Array) -> Array:
        cutoff = pick(phi_x, max_psi_x) * pick(phi_y, max_psi_y)
        if options.is_set("margin"):
            cutoff = cutoff - _margin(max_psi_x, max_psi_y, x, y, options)
        return xp.where(alignment.pairs > 0, cutoff, 0.0)

    def iteration(previous: _Iterate) -> _Iterate:
        # Step 1: update the shared rank.
        cutoff = cutoff_at(previous.max_psi_x, previous.max_psi_y)
        r_s = xp.minimum(count(cosines >= cutoff[..., None]), alignment.pairs)
        # Step 2: update the shared index sets.
        max_psi_x, max_psi_y = pick(max_psi_x_at, r_s), pick(max_psi_y_at, r_s)

        # Two index sets that step 2 made are the same if their ranks are. The initial ones have a single member.
        unchanged = (
            (r_s == previous.result.rank) & (max_psi_x == previous.max_psi_x) & (max_psi_y == previous.max_psi_y)
        )
        converged = xp.where(previous.stopped, previous.result.converged, unchanged | (r_s == 0))
        stopped = converged | pick(previous.ranks_seen, r_s)
        return _Iterate(
            # A member of a batch that has stopped keeps its sets, and so repeats its last step.
            max_psi_x=xp.where(stopped, previous.max_psi_x, max_psi_x),
            max_psi_y=xp.where(stopped, previous.max_psi_y, max_psi_y),
            ranks_seen=previous.ranks_seen | (candidates == r_s[..., None]),
            result=SharedRank(r_s, cutoff, previous.result.iterations + as_count(~previous.stopped), converged),
            stopped=stopped,
        )

    # Initialise: Psi_X = {r_X} and Psi_Y = {r_Y}, the weakest spikes. Here positions count from 0.
    last_x, last_y = count(x.detected) - 1, count(y.detected) - 1
    zero, no = xp.zeros_like(alignment.pairs), alignment.pairs < 0
    if options.shared_rank is not None:
        r_s = xp.minimum(alignment.pairs, options.shared_rank)
        max_psi_x = xp.where(r_s > 0, pick(max_psi_x_at, r_s), last_x)
        max_psi_y = xp.where(r_s > 0, pick(max_psi_y_at, r_s), last_y)
        return SharedRank(r_s, cutoff_at(max_psi_x, max_psi_y), zero, ~no)
    start = _Iterate(last_x, last_y, candidates < 0, SharedRank(zero + 1, None, zero, no), no)
    # Every iteration but the last brings a new rank, which bounds the paper's `maxiter`.
    maxiter = candidates.shape[-1]
    return repeat(iteration, start, lambda state: state.stopped, maxiter, options.reads_freely(cosines)).result


def _largest_member(sets: Array) -> Array:
    xp = namespace(sets)
    return xp.max(xp.where(sets, positions(sets.shape[-1], sets), 0), axis=-1)


def _margin(max_psi_x: Array, max_psi_y: Array, x: Spikes, y: Spikes, options: Options) -> Array:
    """Return the epsilon that lowers the cutoff in equation (2), as in the appendix on the choice of the margin."""
    if options.margin == "root_n":
        return (x.n + y.n)[..., 0] ** -0.5
    if options.margin != "bootstrap":
        return options.margin
    # One set of draws serves every step and member, so each member equals its own single fit.
    draws = stratified_normals(2, _BOOTSTRAP_DRAWS, options.seed, x.debiased)
    cutoffs = 1.0
    for side, (weakest, spikes) in enumerate([(max_psi_x, x), (max_psi_y, y)]):
        spike, c = gather(spikes.debiased, weakest[..., None]), spikes.c
        sample = theory.sample_eigenvalue(spike, c) + theory.sample_deviation(spike, c, spikes.n) * draws[side, :]
        cutoffs = cutoffs * theory.phi(theory.debias(sample, c), c)
    return namespace(draws).std(cutoffs, axis=-1, correction=1)


def rests_on_chance(alignment: Alignment, rank: Array, x: Spikes, y: Spikes, p: Array) -> Array:
    """Tell whether the last pair that was counted has a cosine that the unshared spikes would reach by chance."""
    weakest = pick(alignment.cosines, rank - 1)
    free_x, free_y = as_type(count(x.detected) - rank + 1, p), as_type(count(y.detected) - rank + 1, p)
    return (rank > 0) & (weakest < chance_cosine(free_x, free_y, p) * namespace(p).sqrt(1 - weakest * weakest))
