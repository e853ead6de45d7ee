"""Block Jacobi iteration, for libraries whose GPU eigensolver takes a batch at once only up to a side of 32."""

from collections.abc import Callable

import numpy as np

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.constants import identity, index_table

LARGEST_BATCHED = 32
_BLOCK = LARGEST_BATCHED // 2
_SWEEPS = 8


def solves(side: int) -> int:
    """Return how many batched decompositions `block_jacobi` makes."""
    return _SWEEPS * (2 * -(-side // LARGEST_BATCHED) - 1)


def block_jacobi(matrix: Array, eigh: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, Array, Array]:
    """Return the rising eigenvalues and the eigenvectors of (b, m, m), and whether all have converged."""
    xp, (members, side, _) = namespace(matrix), matrix.shape
    pairs = -(-side // LARGEST_BATCHED)
    full = pairs * LARGEST_BATCHED
    eye, size = identity(full, matrix), xp.sqrt(xp.sum(matrix * matrix, axis=(-2, -1), keepdims=True))
    # The padding is diagonal and lies below every eigenvalue, so it sorts first and mixes with nothing.
    padding = eye[:, side:] @ eye[side:, :] * xp.where(size > 0, -2 * size, -1.0)
    matrix = eye[:, :side] @ matrix @ eye[:side, :] + padding
    rows, order = xp.broadcast_to(eye, (members, full, full)), index_table(_next_round, matrix, 2 * pairs)

    def turned(x: Array, turns: Array) -> Array:
        in_pairs = turns.mT @ xp.reshape(x, (members, pairs, LARGEST_BATCHED, full))
        return xp.take(xp.reshape(in_pairs, (members, full, full)), order, axis=-2)

    for _ in range(solves(side)):
        cuts = (slice(start, start + LARGEST_BATCHED) for start in range(0, full, LARGEST_BATCHED))
        turns = eigh(xp.stack([matrix[:, cut, cut] for cut in cuts], axis=1))[1]
        matrix, rows = turned(turned(matrix, turns).mT, turns), turned(rows, turns)
    values = xp.linalg.diagonal(matrix)
    settled = xp.all(xp.abs(matrix * (1 - eye)) <= 20 * epsilon(matrix) * size)
    rising = xp.argsort(values, axis=-1)[:, full - side :]
    rows = xp.take_along_axis(rows, xp.broadcast_to(rising[..., None], (members, side, full)), axis=-2)
    return xp.take_along_axis(values, rising, axis=-1), rows[..., :side].mT, settled


def _next_round(blocks: int) -> np.ndarray:
    """Seat the blocks for the next round of a tournament in which neighbours meet, and each meets every other."""
    seats = np.arange(blocks)
    circle = np.concatenate([seats[2::2], seats[:0:-2]])
    seats[circle] = np.roll(circle, 1)
    return (_BLOCK * seats[:, None] + np.arange(_BLOCK)).ravel()
