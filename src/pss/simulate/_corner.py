"""The leading sample eigenpairs of Gaussian data, from the corner of a band matrix that has their law.

Householder steps that fix the first b features reduce p x n data to a lower band matrix L with independent
entries (Bloemendal and Virag, 2016). LL'/n is block tridiagonal and has the sample eigenvalues; its leading
eigenvectors die out within a corner whose side grows as the cube root of the size.
"""

import math
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, constant, namespace
from pss._backend.constants import identity
from pss._backend.kernels import eigensystem
from pss._backend.random import Streams
from pss._backend.tracing import fused
from pss._linalg.banded import banded_product, block_tridiagonal, first_columns_of_inverse, shifted
from pss._linalg.masks import filled, join
from pss._linalg.small import column_squares, diagonal_matrix, inverse_root, orthonormaliser
from pss._theory.bulk import tracy_widom_scale
from pss._theory.spikes import bulk_edge

_NARROWEST_BAND = 4
_LARGEST_DENSE = 300
_POLES = 11
_DECAYS = 18  # a column is cut where it has fallen by this many factors of e; the eigenvalues err by the square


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


def corner_entries(corner: Corner) -> int:
    """Return roughly how many numbers one replication holds at its peak."""
    side = corner.band * corner.blocks
    return 6 * side**2 if side <= _LARGEST_DENSE else 12 * _POLES * side * corner.band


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
    solve = _dense_pairs if blocks * band <= _LARGEST_DENSE else _projected_pairs
    return _with_residuals(diagonal, below, *solve(diagonal, below, corner, width))


@fused
def _products(chi: Array, normal: Array, on_diagonal: Array, under_diagonal: Array) -> tuple[Array, Array]:
    """Return the blocks of LL'/n. The last block under the diagonal couples the corner to the rest."""
    xp = namespace(chi)
    lower = (xp.tril(normal, k=-1) + diagonal_matrix(chi[:, 0, ...])) * on_diagonal
    upper = (xp.triu(normal, k=1) + diagonal_matrix(chi[:, 1, ...])) * under_diagonal
    return lower @ lower.mT + shifted(upper @ upper.mT, down=True), upper @ lower.mT


@fused
def _dense_pairs(diagonal: Array, below: Array, corner: Corner, width: int) -> tuple[Array, Array]:
    values, leading = eigensystem(block_tridiagonal(diagonal, below[:, :-1, ...]))
    return values[:, :width], leading(width)


@fused
def _projected_pairs(diagonal: Array, below: Array, corner: Corner, width: int) -> tuple[Array, Array]:
    """Solve within a rational Krylov space, in time linear in the corner's side.

    Past its first block, an eigenvector with eigenvalue l lies in the span of the first block column of
    (l - B)^-1, where B is the matrix without its first block. That span varies smoothly with l, so its
    values at a few poles, spread from the bulk's edge outwards, hold every leading eigenvector.
    """
    xp, (band, blocks, n, p) = namespace(diagonal), corner
    count, unit = diagonal.shape[0], tracy_widom_scale(n, p)
    distances = np.geomspace(3 * unit, 4 * math.sqrt(p / n), _POLES)
    gaps = distances - 8 * unit
    poles = constant(bulk_edge(p / n) + gaps, diagonal)[:, None, None, None]
    # The further out a pole lies, the sooner its column dies out. Poles that need a like depth go together.
    decay = np.arccosh(1 + np.maximum(gaps, 1e-12) / (2 * math.sqrt(p / n)))
    depths = [min(blocks, 2 ** math.ceil(math.log2(3 + _DECAYS / rate))) for rate in decay.tolist()]
    parts = []
    for depth in sorted(set(depths), reverse=True):
        chosen = poles[depths.index(depth) : depths.index(depth) + depths.count(depth), ...]
        rest, coupling = diagonal[:, None, 1:depth, ...], below[:, None, 1:depth, ...]
        columns = first_columns_of_inverse(rest - chosen * identity(band, rest), coupling)
        columns = xp.reshape(xp.moveaxis(columns[:, :, 1:, ...], 1, -2), (count, (depth - 2) * band, -1))
        parts.append(join([columns, filled(0.0, ((blocks - depth) * band, columns.shape[-1]), columns)], axis=-2))
    tail = xp.concat(parts, axis=-1)
    gram = tail.mT @ tail
    scale = inverse_root(lengths := xp.linalg.diagonal(gram), lengths > 0)[..., None]
    tail = tail @ (scale * orthonormaliser(gram * scale * scale.mT))
    tail = tail @ orthonormaliser(tail.mT @ tail)

    # The first two blocks are kept whole: the spikes' own, and the one that stands for a pole at infinity.
    head, size = 2 * band, _POLES * band
    in_blocks = xp.reshape(tail, (count, blocks - 2, band, size))
    image = xp.reshape(banded_product(diagonal[:, 2:, ...], below[:, 2:, ...], in_blocks), tail.shape)
    link = join([filled(0.0, (size, band), tail), tail[:, :band, :].mT @ below[:, 1, ...]])
    top = join([block_tridiagonal(diagonal[:, :2, ...], below[:, :1, ...]), link.mT])
    values, leading = eigensystem(join([top, join([link, tail.mT @ image])], axis=-2))
    vectors = leading(width)
    return values[:, :width], join([vectors[:, :head, :], tail @ vectors[:, head:, :]], axis=-2)


@fused
def _with_residuals(diagonal: Array, below: Array, values: Array, vectors: Array) -> Leading:
    xp = namespace(vectors)
    in_blocks = xp.reshape(vectors, (*diagonal.shape[:-1], -1))
    inside = xp.reshape(banded_product(diagonal, below, in_blocks), vectors.shape) - vectors * values[:, None, :]
    beyond = below[:, -1, ...] @ in_blocks[:, -1, ...]
    return Leading(values, vectors, xp.sqrt(column_squares(inside) + column_squares(beyond)))
