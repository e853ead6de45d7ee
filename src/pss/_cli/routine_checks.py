"""Each linear algebra routine that the library calls on a device, on matrices whose answer is known by construction.

Libraries choose other algorithms for one matrix than for a stack, and for small sides than for large ones.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pss._backend.arrays import Array, item_bytes, namespace, to_device
from pss._backend.cholesky import cholesky_solve, inverse_cholesky, solve_with_logdet
from pss._backend.linalg import linalg, outer_gram
from pss._backend.precision import full_precision
from pss._cli.comparison import Comparison
from pss._eigen.routes import eigh

_SHAPES = ((300,), (6, 20), (3, 60))  # batch axes, then the side


class _Matrices:
    """Symmetric matrices with given eigenvalues, (..., side), in decreasing order."""

    def __init__(self, eigenvalues: np.ndarray, padding: int = 0) -> None:
        side = eigenvalues.shape[-1]
        vectors = np.linalg.qr(np.random.default_rng(0).standard_normal((*eigenvalues.shape, side)))[0]
        unpadded = [(0, 0)] * (eigenvalues.ndim - 1)
        self.eigenvalues = np.pad(eigenvalues, [*unpadded, (0, padding)])
        self.vectors = np.pad(vectors, [*unpadded, (0, padding), (0, padding)])
        self.matrix = self.power(1)
        self.identity = np.broadcast_to(np.eye(side + padding), self.matrix.shape)

    def power(self, exponent: int) -> np.ndarray:
        return np.asarray((self.vectors * self.eigenvalues[..., None, :] ** exponent) @ self.vectors.mT)


def routine_checks(like: Array) -> list[Comparison]:
    """Return a comparison for each routine."""
    distinct = [_Matrices(np.broadcast_to(np.geomspace(20.0, 1.0, shape[-1]), shape)) for shape in _SHAPES]
    zero = [_Matrices(np.zeros(shape)) for shape in _SHAPES]
    # Ranks that differ across a batch leave rows of zeros.
    padded = [_Matrices(np.broadcast_to([5.0, 3.0, 1.0], (*shape[:-1], 3)), shape[-1] - 3) for shape in _SHAPES]
    tied = [_Matrices(np.broadcast_to(np.repeat([4.0, 1.0], shape[-1] // 2), shape)) for shape in _SHAPES]

    def check(
        name: str,
        cases: list[_Matrices],
        routine: Callable[[Array], list[Array]],
        answer: Callable[[_Matrices], list[np.ndarray]],
    ) -> Comparison:
        limit = 1e-10 if item_bytes(like) == 8 else 1e-4
        return Comparison(name, partial(_apply, routine, cases), limit, lambda _: [x for c in cases for x in answer(c)])

    return [
        check("matrix product", distinct, lambda a: [a @ a, outer_gram(a)], lambda case: [case.power(2)] * 2),
        check("eigh", distinct, _eigendecomposition, _known_eigendecomposition),
        check("eigh, zero matrices", zero + padded, _eigendecomposition, _known_eigendecomposition),
        check("eigh, tied eigenvalues", tied, _eigendecomposition, _known_eigendecomposition),
        check("eigvalsh", distinct + zero + tied, _eigenvalues, lambda case: [case.eigenvalues]),
        check("Cholesky inverse", distinct, _inverse_from_cholesky, lambda case: [case.power(-1)]),
        check("Cholesky solve", distinct, partial(_solution, cholesky_solve), _known_solution),
        check("solve and logdet", distinct[1:], partial(_solution, solve_with_logdet), _known_solution),
        check("inverse", distinct[1:], lambda a: [linalg("inv", a)], lambda case: [case.power(-1)]),
    ]


def _apply(routine: Callable[[Array], list[Array]], cases: list[_Matrices], like: Array) -> list[Array]:
    with full_precision(like):
        return [result for case in cases for result in routine(to_device(case.matrix, like))]


def _eigendecomposition(matrix: Array) -> list[Array]:
    """Return what does not depend on the choice of eigenvectors."""
    values, vectors = eigh(matrix)
    return [values, (vectors * values[..., None, :]) @ vectors.mT, vectors.mT @ vectors]


def _known_eigendecomposition(case: _Matrices) -> list[np.ndarray]:
    return [case.eigenvalues, case.matrix, case.identity]


def _eigenvalues(matrix: Array) -> list[Array]:
    return [namespace(matrix).flip(linalg("eigvalsh", matrix), axis=-1)]


def _inverse_from_cholesky(matrix: Array) -> list[Array]:
    root = inverse_cholesky(matrix)
    return [root.mT @ root]


def _solution(solve: Callable[[Array, Array], tuple[Array, Array]], matrix: Array) -> list[Array]:
    return list(solve(matrix, matrix @ matrix[..., :3]))


def _known_solution(case: _Matrices) -> list[np.ndarray]:
    return [case.matrix[..., :3], np.asarray(np.log(case.eigenvalues).sum(axis=-1))]
