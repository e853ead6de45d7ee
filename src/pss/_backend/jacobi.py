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
    rows, moves = xp.broadcast_to(eye, (members, full, full)), index_table(_moves, matrix, 2 * pairs)

    def turned(x: Array, turns: Array, order: Array) -> Array:
        in_pairs = turns.mT @ xp.reshape(x, (members, pairs, LARGEST_BATCHED, full))
        return xp.take(xp.reshape(in_pairs, (members, full, full)), order, axis=-2)

    for number in range(solves(side)):
        order = moves[number % moves.shape[0], :]
        cuts = (slice(start, start + LARGEST_BATCHED) for start in range(0, full, LARGEST_BATCHED))
        turns = eigh(xp.stack([matrix[:, cut, cut] for cut in cuts], axis=1))[1]
        matrix, rows = turned(turned(matrix, turns, order).mT, turns, order), turned(rows, turns, order)
    values = xp.linalg.diagonal(matrix)
    settled = xp.all(xp.abs(matrix * (1 - eye)) <= 20 * epsilon(matrix) * size)
    rising = xp.argsort(values, axis=-1)[:, full - side :]
    rows = xp.take_along_axis(rows, xp.broadcast_to(rising[..., None], (members, side, full)), axis=-2)
    return xp.take_along_axis(values, rising, axis=-1), rows[..., :side].mT, settled


def _moves(blocks: int) -> np.ndarray:
    """Return how to reseat the rows after each round of a tournament in which every block meets every other.

    In each pair the lower block sits first and gets the lower eigenvalues, so a sorted matrix stays as it is.
    """
    others = np.arange(1, blocks)
    circles = [np.append(0, np.roll(others, turn)) for turn in range(blocks - 1)]
    seats = [np.sort(np.column_stack([c, c[::-1]])[: blocks // 2]).ravel() for c in circles]
    moves = np.array([np.argsort(now)[then] for now, then in zip(seats, [*seats[1:], seats[0]], strict=True)])
    return (_BLOCK * moves[..., None] + np.arange(_BLOCK)).reshape(blocks - 1, -1)
