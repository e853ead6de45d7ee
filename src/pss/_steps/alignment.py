"""How the spiked subspaces of two data sets lie against each other."""

from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._backend.pointwise import pointwise
from pss._linalg.masks import as_type, count, keep_columns
from pss._linalg.small import padded_svd
from pss._steps.spikes import Spikes
from pss._theory.pooling import chance_cosine

_LARGE_COSINE = 0.7
_CLEAR_OF_CHANCE = 1.25


class Alignment(NamedTuple):
    """The SVD of Q'U over the detected spikes: Q left and U right are the principal vectors."""

    left: Array  # (..., target width, pairs)
    cosines: Array  # (..., pairs)
    right: Array  # (..., background width, pairs)
    pairs: Array  # how many of them are real


def align(overlap: Array, x: Spikes, y: Spikes) -> Alignment:
    """Return the principal angles and vectors, given ``overlap = Q'U``."""
    xp = namespace(overlap)
    overlap = keep_columns(keep_columns(overlap, y.detected).mT, x.detected).mT
    left, cosines, right = padded_svd(overlap, x.detected, y.detected)
    return Alignment(left, cosines, right, xp.minimum(count(x.detected), count(y.detected)))


def lie_close(alignment: Alignment, x: Spikes, y: Spikes, p: Array) -> Array:
    """Tell whether the first cosine is large, and well beyond chance."""
    return _large(alignment.cosines[..., 0], count(x.detected), count(y.detected), p)


@pointwise
def _large(cosine: Array, rank_x: Array, rank_y: Array, p: Array) -> Array:
    chance = _CLEAR_OF_CHANCE * chance_cosine(as_type(rank_x, p), as_type(rank_y, p), p)
    return cosine > namespace(p).maximum(chance, _LARGE_COSINE)
