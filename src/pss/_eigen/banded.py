"""Symmetric block tridiagonal matrices, held as their diagonal blocks and the blocks under those."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, constant, namespace
from pss._backend.cached import cached_indices, identity
from pss._backend.linalg import linalg
from pss._eigen.request import orthonormaliser
from pss._linalg.columns import inverse_root
from pss._linalg.masks import full, join

_DECAYS = 18  # a column is cut where it has fallen by this many factors of e; the eigenvalues err by the square


class BlockTridiagonal(NamedTuple):
    """A batch of matrices whose leading eigenvalues lie near or above the `poles`, outside the rest of the spectrum."""

    diagonal: Array  # (batch, k, b, b)
    below: Array  # (batch, k, b, b); the last block is not used
    poles: np.ndarray  # increasing
    decay_rates: np.ndarray  # from one block to the next, of an eigenvector whose eigenvalue is at each pole

    @property
    def side(self) -> int:
        return int(self.diagonal.shape[-3] * self.diagonal.shape[-1])


def block_tridiagonal(diagonal: Array, below: Array) -> Array:
    """Assemble a symmetric matrix from blocks (..., k, b, b) and the (..., k - 1, b, b) under them."""
    xp = namespace(diagonal)
    *batch, blocks, side, _ = diagonal.shape
    flat = [xp.reshape(part, (*batch, -1)) for part in (diagonal, below)]
    entries = xp.concat([*flat, full(0.0, (*batch, 1), diagonal)], axis=-1)
    matrix = xp.take(entries, cached_indices(_layout, diagonal, blocks, side), axis=-1)
    return xp.reshape(matrix, (*batch, blocks * side, blocks * side))


@functools.lru_cache(maxsize=8)
def _layout(blocks: int, side: int) -> np.ndarray:
    """Return where each entry of the matrix lies among the diagonal blocks, those under them, and a last zero."""
    numbers, at = np.arange((2 * blocks - 1) * side**2).reshape(-1, side, side), np.arange(blocks)
    grid = np.full((blocks, blocks, side, side), numbers.size)
    grid[at, at], grid[at[1:], at[:-1]], grid[at[:-1], at[1:]] = numbers[:blocks], numbers[blocks:], numbers[blocks:].mT
    return grid.swapaxes(1, 2).ravel()


def shift_blocks(blocks: Array, down: bool) -> Array:
    """Shift blocks, (..., k, b, w), by one position along their axis, and insert a zero block."""
    zero = full(0.0, (1, *blocks.shape[-2:]), blocks)
    return join([zero, blocks[..., :-1, :, :]] if down else [blocks[..., 1:, :, :], zero], axis=-3, core=3)


def banded_product(diagonal: Array, below: Array, vectors: Array) -> Array:
    """Multiply vectors in blocks, (..., k, b, w). `below` has k blocks too; its last is not used."""
    product = diagonal @ vectors
    product += shift_blocks(below @ vectors, down=True)
    product += below.mT @ shift_blocks(vectors, down=False)
    return product


def first_columns_of_inverse(diagonal: Array, below: Array) -> Array:
    """Return the first block column of the inverse, (..., k, b, b). The last block of `below` is not used.

    Cyclic reduction eliminates every other block at once, so it takes log k batched steps and not k.
    """
    xp = namespace(diagonal)
    blocks, side = diagonal.shape[-3:-1]
    if blocks == 1:
        return linalg("inv", diagonal)
    zeros = full(0.0, (1 + blocks % 2, side, side), below)
    below = join([below[..., :-1, :, :], zeros], axis=-3, core=3)
    if blocks % 2:
        diagonal = join([diagonal, identity(side, diagonal)[None, ...]], axis=-3, core=3)
    into, onward = below[..., ::2, :, :], below[..., 1::2, :, :]
    inverse = linalg("inv", diagonal[..., 1::2, :, :])
    back, forth = inverse @ into, inverse @ onward.mT
    reduced = diagonal[..., ::2, :, :] - into.mT @ back - shift_blocks(onward @ forth, down=True)
    even = first_columns_of_inverse(reduced, -(onward @ back))
    odd = -(back @ even + forth @ shift_blocks(even, down=False))
    both = xp.reshape(xp.stack([even, odd], axis=-3), (*even.shape[:-3], -1, side, side))
    return both[..., :blocks, :, :]


def project_on_krylov_space(matrix: BlockTridiagonal) -> tuple[Array, Callable[[Array], Array]]:
    """Return the matrix within a rational Krylov space, and the function that lifts vectors from there.

    Past its first block, an eigenvector with eigenvalue l lies in the span of the first block column of
    (l - B)^-1, where B is the matrix without its first block. That span varies smoothly with l, so its
    values at a few poles hold every leading eigenvector.
    """
    xp, diagonal, below = namespace(matrix.diagonal), matrix.diagonal, matrix.below
    members, blocks, band, _ = diagonal.shape
    tail = _resolvent_span(matrix)
    # The first two blocks are kept whole: the spikes' own, and the one that stands for a pole at infinity.
    head, size = 2 * band, tail.shape[-1]
    in_blocks = xp.reshape(tail, (members, blocks - 2, band, size))
    image = xp.reshape(banded_product(diagonal[:, 2:, ...], below[:, 2:, ...], in_blocks), tail.shape)
    link = join([full(0.0, (size, band), tail), tail[:, :band, :].mT @ below[:, 1, ...]])
    top = join([block_tridiagonal(diagonal[:, :2, ...], below[:, :1, ...]), link.mT])

    def lift(vectors: Array) -> Array:
        return join([vectors[:, :head, :], tail @ vectors[:, head:, :]], axis=-2)

    return join([top, join([link, tail.mT @ image])], axis=-2), lift


def _resolvent_span(matrix: BlockTridiagonal) -> Array:
    """Return an orthonormal basis of those columns, past the first two blocks."""
    xp, diagonal, below = namespace(matrix.diagonal), matrix.diagonal, matrix.below
    members, blocks, band, _ = diagonal.shape
    poles = constant(matrix.poles, diagonal)[:, None, None, None]
    # The further a pole is from the spectrum, the faster its column decays. Poles that need a similar depth are
    # batched.
    depths = [min(blocks, 2 ** math.ceil(math.log2(3 + _DECAYS / rate))) for rate in matrix.decay_rates.tolist()]
    parts = []
    for depth in sorted(set(depths), reverse=True):
        chosen = poles[depths.index(depth) : depths.index(depth) + depths.count(depth), ...]
        rest, coupling = diagonal[:, None, 1:depth, ...], below[:, None, 1:depth, ...]
        columns = first_columns_of_inverse(rest - chosen * identity(band, rest), coupling)
        columns = xp.reshape(xp.moveaxis(columns[:, :, 1:, ...], 1, -2), (members, (depth - 2) * band, -1))
        parts.append(join([columns, full(0.0, ((blocks - depth) * band, columns.shape[-1]), columns)], axis=-2))
    span = xp.concat(parts, axis=-1)
    gram = span.mT @ span
    lengths = xp.linalg.diagonal(gram)
    scale = inverse_root(lengths, lengths > 0)[..., None]
    span = span @ (scale * orthonormaliser(gram * scale * scale.mT))
    return span @ orthonormaliser(span.mT @ span)
