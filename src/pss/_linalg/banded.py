"""Symmetric block tridiagonal matrices, held as their diagonal blocks and the blocks under those."""

import functools

import numpy as np

from pss._backend.arrays import Array, namespace
from pss._backend.constants import identity, index_table
from pss._backend.lapack import linalg
from pss._linalg.masks import filled, join


def block_tridiagonal(diagonal: Array, below: Array) -> Array:
    """Assemble a symmetric matrix from blocks (..., k, b, b) and the (..., k - 1, b, b) under them."""
    xp = namespace(diagonal)
    *batch, blocks, side, _ = diagonal.shape
    flat = [xp.reshape(part, (*batch, -1)) for part in (diagonal, below)]
    entries = xp.concat([*flat, filled(0.0, (*batch, 1), diagonal)], axis=-1)
    matrix = xp.take(entries, index_table(_layout, diagonal, blocks, side), axis=-1)
    return xp.reshape(matrix, (*batch, blocks * side, blocks * side))


@functools.lru_cache(maxsize=8)
def _layout(blocks: int, side: int) -> np.ndarray:
    """Return where each entry of the matrix lies among the diagonal blocks, those under them, and a last zero."""
    numbers, at = np.arange((2 * blocks - 1) * side**2).reshape(-1, side, side), np.arange(blocks)
    grid = np.full((blocks, blocks, side, side), numbers.size)
    grid[at, at], grid[at[1:], at[:-1]], grid[at[:-1], at[1:]] = numbers[:blocks], numbers[blocks:], numbers[blocks:].mT
    return grid.swapaxes(1, 2).ravel()


def shifted(blocks: Array, down: bool) -> Array:
    """Move blocks, (..., k, b, w), one place along their axis; a zero block fills the gap."""
    zero = filled(0.0, (1, *blocks.shape[-2:]), blocks)
    return join([zero, blocks[..., :-1, :, :]] if down else [blocks[..., 1:, :, :], zero], axis=-3, core=3)


def banded_product(diagonal: Array, below: Array, vectors: Array) -> Array:
    """Multiply vectors in blocks, (..., k, b, w). `below` has k blocks too; its last is not used."""
    product = diagonal @ vectors
    product += shifted(below @ vectors, down=True)
    product += below.mT @ shifted(vectors, down=False)
    return product


def first_columns_of_inverse(diagonal: Array, below: Array) -> Array:
    """Return the first block column of the inverse, (..., k, b, b). The last block of `below` is not used.

    Cyclic reduction eliminates every other block at once, so it takes log k batched steps and not k.
    """
    xp = namespace(diagonal)
    blocks, side = diagonal.shape[-3:-1]
    if blocks == 1:
        return linalg("inv", diagonal)
    zeros = filled(0.0, (1 + blocks % 2, side, side), below)
    below = join([below[..., :-1, :, :], zeros], axis=-3, core=3)
    if blocks % 2:
        diagonal = join([diagonal, identity(side, diagonal)[None, ...]], axis=-3, core=3)
    into, onward = below[..., ::2, :, :], below[..., 1::2, :, :]
    inverse = linalg("inv", diagonal[..., 1::2, :, :])
    back, forth = inverse @ into, inverse @ onward.mT
    reduced = diagonal[..., ::2, :, :] - into.mT @ back - shifted(onward @ forth, down=True)
    even = first_columns_of_inverse(reduced, -(onward @ back))
    odd = -(back @ even + forth @ shifted(even, down=False))
    both = xp.reshape(xp.stack([even, odd], axis=-3), (*even.shape[:-3], -1, side, side))
    return both[..., :blocks, :, :]
