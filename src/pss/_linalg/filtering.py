"""A few eigenvectors to full precision, once every eigenvalue is known.

Where a backend has no partial eigensolver, the eigenvalues alone cost about half of a full decomposition.
They say which Chebyshev polynomial, and of what degree, leaves only the leading vectors standing.
"""

import math

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.kernels import Eigensystem, eigensystem, eigenvalues_are_cheap, falling_eigh
from pss._backend.lapack import linalg
from pss._backend.random import fixed_normals
from pss._linalg.small import column_squares, orthonormaliser

_SPARE = 6
_KERNEL_WIDTH = 12  # of MKL's products; a block of another width can take twice as long
_SAMPLED = 4


def exact_eigensystem(matrix: Array) -> Eigensystem:
    """Return what `eigensystem` does, by filtering where that is faster."""
    if not eigenvalues_are_cheap(matrix) or not _looks_spiked(matrix):
        return eigensystem(matrix)
    values = namespace(matrix).flip(linalg("eigvalsh", matrix))

    def leading(k: int) -> Array:
        vectors = _filtered(matrix, values, k)
        return eigensystem(matrix)[1](k) if vectors is None else vectors

    return values, leading


def _looks_spiked(matrix: Array) -> bool:
    """Guess from a small corner whether few vectors will be wanted: its bulk is then narrow."""
    side = matrix.shape[-1] // _SAMPLED
    values = linalg("eigvalsh", matrix[:side, :side])
    return bool(values[-side // 8] < 2.2 * values[side // 2])


def _filtered(matrix: Array, values: Array, k: int) -> Array:
    """Return the leading `k` vectors, or None if that would not pay or they fail their check."""
    xp, side, eps = namespace(matrix), matrix.shape[-1], epsilon(matrix)
    block = math.ceil((k + _SPARE) / _KERNEL_WIDTH) * _KERNEL_WIDTH
    if 8 * block > side or (half := float(values[block]) / 2) <= 0:
        return None
    # The polynomial stays within 1 up to eigenvalue `block`, and grows at these rates for each degree above it.
    fastest, slowest = (math.acosh(max(float(values[i]) / half - 1, 1 + eps)) for i in (0, k - 1))
    degree, stride = (
        math.ceil(math.log(float(values[k - 1] / values[0]) / eps + 1) / slowest),
        int(-0.4 * math.log(eps) / fastest),
    )
    if degree * block > 2 * side or not stride:
        return None

    # Torch multiplies thin columns nearly twice as fast as thin rows.
    previous = fixed_normals((side, block), 0, matrix)
    vectors = matrix @ previous / half - previous
    for step in range(1, degree):
        if step % stride == 0:
            # The recurrence is linear, so it survives mixing both of its terms alike.
            mixing = orthonormaliser(vectors.mT @ vectors)
            vectors, previous = vectors @ mixing, previous @ mixing
        vectors, previous = (matrix @ vectors - half * vectors) * (2 / half) - previous, vectors
    for _ in range(2):
        vectors = vectors @ orthonormaliser(vectors.mT @ vectors)
    image = matrix @ vectors
    turn = falling_eigh(vectors.mT @ image)[1][:, :k]
    vectors, image = vectors @ turn, image @ turn
    residuals = xp.sqrt(column_squares(image - values[:k] * vectors))
    sound = xp.all(residuals <= 300 * eps * values[0]) & xp.all(column_squares(vectors) > 0.5)
    return vectors if bool(sound) else None
