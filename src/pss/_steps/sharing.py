"""The principal angles between two spiked subspaces, the spikes that they share, and the pooled shared subspace.

As in the paper, Q and U hold the sample eigenvectors of the target's and the background's spikes, P_X and P_Y
project on them, and r_S is the shared rank. Each method chooses r_S in its own way; the rest is here.
"""

from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._backend.cached import positions
from pss._eigen.small import padded_svd
from pss._input.options import Options
from pss._linalg.masks import as_type, compact, count, decreasing_ranks, full, prefix_mask
from pss._steps.spikes import Spikes
from pss._theory.pooling import chance_cosine, optimal_weight, paired_losses, pooled_pair

_LARGE_COSINE = 0.7
_CLEAR_OF_CHANCE = 1.25


class Alignment(NamedTuple):
    """The SVD of Q'U over the detected spikes (Theorem 3). Q left and U right are the principal vectors."""

    left: Array  # (..., target width, pairs)
    cosines: Array  # (..., pairs)
    right: Array  # (..., background width, pairs)
    pairs: Array  # the number of them that are not padding


class SharedRank(NamedTuple):
    """The rank, and how it was reached."""

    rank: Array
    cutoff: Array
    iterations: Array
    converged: Array


class Pooled(NamedTuple):
    """What a target shares with one background. The shared vectors are Q on_target + U on_background."""

    decision: SharedRank
    cosines: Array
    target_shared: Array
    background_shared: Array
    alpha: Array
    on_target: Array
    on_background: Array


def align(overlap: Array, x: Spikes, y: Spikes) -> Alignment:
    """Return the principal angles and vectors, given ``overlap = Q'U``."""
    xp = namespace(overlap)
    overlap = xp.where(x.detected[..., None] & y.detected[..., None, :], overlap, 0.0)
    left, cosines, right = padded_svd(overlap, x.detected, y.detected)
    return Alignment(left, cosines, right, xp.minimum(count(x.detected), count(y.detected)))


def are_close(alignment: Alignment, x: Spikes, y: Spikes, p: Array) -> Array:
    """Tell whether the first cosine is large, and well beyond chance."""
    chance = chance_cosine(as_type(count(x.detected), p), as_type(count(y.detected), p), p)
    return alignment.cosines[..., 0] > namespace(p).maximum(_CLEAR_OF_CHANCE * chance, _LARGE_COSINE)


def index_sets(vectors: Array, alignment: Alignment, spikes: Spikes, ranks: Array) -> Array:
    """Return the index sets of equation (3), as masks (..., k, width), for each of the candidate `ranks`, (..., k).

    They hold the r_S spikes with the largest projection on the leading r_S eigenvectors of P_X + P_Y. Those are
    (z + w) / sqrt(2 + 2 s) for principal vectors z and w with the cosine s. So a spike's squared projection on each
    is its squared entry in `vectors`, the left or right singular vectors, times (1 + s) / 2.
    """
    xp, leading = namespace(vectors), positions(vectors.shape[-1], ranks) < ranks[..., None]
    projections = xp.where(leading, 1 + alignment.cosines[..., None, :], 0.0) @ (vectors * vectors).mT
    return decreasing_ranks(xp.where(spikes.detected[..., None, :], projections, -1.0)) < ranks[..., None]


def pool(alignment: Alignment, decision: SharedRank, x: Spikes, y: Spikes, options: Options) -> Pooled:
    """Return the leading r_S eigenvectors of alpha P_X + (1 - alpha) P_Y, in terms of Q and U (Section 3.3)."""
    rank, width = decision.rank, alignment.cosines.shape[-1]
    shared_x = index_sets(alignment.left, alignment, x, rank[..., None])[..., 0, :]
    shared_y = index_sets(alignment.right, alignment, y, rank[..., None])[..., 0, :]
    if options.alpha is None:
        losses = compact(x.squared_sines, shared_x)[..., :width], compact(y.squared_sines, shared_y)[..., :width]
        alpha = optimal_weight(*paired_losses(*losses))
    else:
        alpha = full(options.alpha, rank.shape, alignment.cosines)
    along_x, along_y = pooled_pair(alignment.cosines, namespace(rank).reshape(alpha, (*rank.shape, 1)))
    shared = as_type(prefix_mask(rank, width), along_x)
    return Pooled(
        decision=decision,
        cosines=alignment.cosines,
        target_shared=shared_x,
        background_shared=shared_y,
        alpha=alpha,
        on_target=alignment.left * (along_x * shared)[..., None, :],
        on_background=alignment.right * (along_y * shared)[..., None, :],
    )
