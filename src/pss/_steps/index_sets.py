"""A shared rank, and the spikes that it belongs to."""

from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._backend.constants import positions
from pss._backend.pointwise import pointwise
from pss._linalg.masks import as_type, order_of, pick
from pss._steps.alignment import Alignment
from pss._steps.spikes import Spikes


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
    counted = _within(positions(vectors.shape[-1], ranks), ranks[..., None], alignment.cosines[..., None, :])
    scores = counted @ (vectors * vectors).mT
    return order_of(namespace(vectors).where(spikes.detected[..., None, :], scores, -1.0)) < ranks[..., None]


@pointwise
def _within(pairs: Array, rank: Array, cosines: Array) -> Array:
    return as_type(pairs < rank, cosines) * (1 + cosines)


def given_rank(rank: int, alignment: Alignment, cutoffs: Array) -> SharedRank:
    """Take the user's rank, as far as there are pairs; `cutoffs` holds the cutoff for each rank."""
    xp = namespace(cutoffs)
    ranks = xp.minimum(alignment.pairs, rank)
    return SharedRank(ranks, pick(cutoffs, ranks), xp.zeros_like(ranks), ranks >= 0)
