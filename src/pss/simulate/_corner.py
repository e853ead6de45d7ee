"""The leading sample eigenpairs of Gaussian data, from the corner of a band matrix that has their distribution.

Householder steps that fix the first b features reduce p x n data to a lower band matrix L with independent
entries (Bloemendal and Virag, 2016). LL'/n is block tridiagonal and has the sample eigenvalues; its leading
eigenvectors die out within a corner whose side grows as the cube root of the size.
"""

import math
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, constant, namespace
from pss._backend.random import Streams
from pss._backend.tracing import jit_on_jax
from pss._eigen.banded import BlockTridiagonal, banded_product, shift_blocks
from pss._eigen.request import Request
from pss._eigen.routes import eigenpairs, largest_dense_band
from pss._linalg.columns import column_squares, diagonal_matrix
from pss._theory.bulk import tracy_widom_scale
from pss._theory.spikes import bulk_edge

_NARROWEST_BAND = 4
_POLES = 11


class Corner(NamedTuple):
    """The shape of the corner for one data set."""

    band: int
    blocks: int
    n: int
    p: int


class Leading(NamedTuple):
    """Sample eigenpairs. The first entries of a vector are its overlaps with the true eigenvectors."""

    values: Array  # (..., k)
    vectors: Array  # (..., side, k)
    residuals: Array  # (..., k): |S v - l v| in the whole matrix, which bounds the error of l


def corner_for(spikes: int, n: int, p: int) -> Corner:
    """Choose a corner that holds the spikes and the eigenvalues at the bulk's edge."""
    band = min(max(spikes, _NARROWEST_BAND), p)
    wanted = math.ceil(5 * (min(n, p) / band) ** (1 / 3)) + 1
    return Corner(band, min(wanted, math.ceil(min(p, n + band) / band)), n, p)


def corner_entries(corner: Corner, on_a_cpu: bool) -> int:
    """Return roughly how many numbers one replication holds at its peak."""
    side = corner.band * corner.blocks
    return 6 * side**2 if side <= largest_dense_band(on_a_cpu) else 12 * _POLES * side * corner.band


def decomposed_side(corner: Corner) -> int:
    """Return the side of the dense matrix that stands for the corner on a GPU."""
    side = corner.band * corner.blocks
    return side if side <= largest_dense_band(on_a_cpu=False) else (2 + _POLES) * corner.band


def draw_leading(spikes: tuple[float, ...], corner: Corner, width: int, streams: Streams) -> Leading:
    """Draw the first `width` sample eigenpairs."""
    band, blocks, n, p = corner
    index = np.arange(blocks * band).reshape(blocks, band)
    chi = streams.chisquare(np.stack([n - index, p - band - index])) ** 0.5
    normal = streams.normal(blocks, band, band)
    scale = np.ones(blocks * band)
    scale[: len(spikes)] = np.sqrt(spikes)
    # Entries outside the p x n matrix are zero.
    columns = (index < n)[:, None, :] / math.sqrt(n)
    on_diagonal = (scale.reshape(index.shape) * (index < p))[:, :, None] * columns
    under_diagonal = (index + band < p)[:, :, None] * columns
    diagonal, below = _products(chi, normal, constant(on_diagonal, chi), constant(under_diagonal, chi))
    return _with_residuals(diagonal, below, *_leading_pairs(diagonal, below, corner, width))


@jit_on_jax
def _products(chi: Array, normal: Array, on_diagonal: Array, under_diagonal: Array) -> tuple[Array, Array]:
    """Return the blocks of LL'/n. The last block under the diagonal couples the corner to the rest."""
    xp = namespace(chi)
    lower = (xp.tril(normal, k=-1) + diagonal_matrix(chi[:, 0, ...])) * on_diagonal
    upper = (xp.triu(normal, k=1) + diagonal_matrix(chi[:, 1, ...])) * under_diagonal
    return lower @ lower.mT + shift_blocks(upper @ upper.mT, down=True), upper @ lower.mT


@jit_on_jax
def _leading_pairs(diagonal: Array, below: Array, corner: Corner, width: int) -> tuple[Array, Array]:
    """Decompose the corner. Its leading eigenvalues lie from just under the bulk's edge outwards."""
    ratio, unit = corner.p / corner.n, tracy_widom_scale(corner.n, corner.p)
    offsets = np.geomspace(3 * unit, 4 * math.sqrt(ratio), _POLES) - 8 * unit
    decay_rates = np.arccosh(1 + np.maximum(offsets, 1e-12) / (2 * math.sqrt(ratio)))
    pairs = eigenpairs(
        BlockTridiagonal(diagonal, below, bulk_edge(ratio) + offsets, decay_rates), Request(leading=width)
    )
    return pairs.values[:, :width], pairs.vectors


@jit_on_jax
def _with_residuals(diagonal: Array, below: Array, values: Array, vectors: Array) -> Leading:
    xp = namespace(vectors)
    in_blocks = xp.reshape(vectors, (*diagonal.shape[:-1], -1))
    inside = xp.reshape(banded_product(diagonal, below, in_blocks), vectors.shape) - vectors * values[:, None, :]
    beyond = below[:, -1, ...] @ in_blocks[:, -1, ...]
    return Leading(values, vectors, xp.sqrt(column_squares(inside) + column_squares(beyond)))
