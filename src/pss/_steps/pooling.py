"""From a shared rank to the shared subspace: index sets, the pooling weight, and the pooled directions."""

from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._linalg.masks import compact, filled, first, keep_columns
from pss._steps.alignment import Alignment
from pss._steps.index_sets import SharedRank, index_sets
from pss._steps.options import Options
from pss._steps.spikes import Spikes
from pss._theory.pooling import optimal_weight, paired_losses, pooled_pair


class Pooled(NamedTuple):
    """What a target shares with one background. The shared vectors are Q on_target + U on_background."""

    decision: SharedRank
    cosines: Array
    pairs: Array
    target_shared: Array
    background_shared: Array
    alpha: Array
    on_target: Array
    on_background: Array


def pool(alignment: Alignment, decision: SharedRank, x: Spikes, y: Spikes, options: Options) -> Pooled:
    """Return the leading eigenvectors of alpha P_X + (1 - alpha) P_Y, in terms of Q and U."""
    rank, width = decision.rank, alignment.cosines.shape[-1]
    shared_x = index_sets(alignment.left, alignment, x, rank[..., None])[..., 0, :]
    shared_y = index_sets(alignment.right, alignment, y, rank[..., None])[..., 0, :]
    if options.alpha is None:
        losses = compact(x.squared_sines, shared_x)[..., :width], compact(y.squared_sines, shared_y)[..., :width]
        alpha = optimal_weight(*paired_losses(*losses))
    else:
        alpha = filled(options.alpha, rank.shape, alignment.cosines)
    along_x, along_y = pooled_pair(alignment.cosines, namespace(rank).reshape(alpha, (*rank.shape, 1)))
    shared = first(rank, width)
    return Pooled(
        decision,
        alignment.cosines,
        alignment.pairs,
        shared_x,
        shared_y,
        alpha,
        keep_columns(alignment.left * along_x[..., None, :], shared),
        keep_columns(alignment.right * along_y[..., None, :], shared),
    )
