"""Vectors written in an orthonormal basis that is extended to hold them."""

from collections.abc import Callable
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace
from pss._linalg.masks import join
from pss._linalg.small import inverse_root, safe_eigh


class Extension(NamedTuple):
    """An orthonormal basis A, followed by ``(B - A overlap) @ to_outside``, which together span B too."""

    overlap: Array  # (..., a, b): A'B
    to_outside: Array  # (..., b, b); a column that would be only rounding is zero
    coordinates: Array  # (..., a + b, b): B in the extended basis

    def project(self, on_basis: Array, on_vectors: Array, times: Callable[[Array, Array], Array]) -> Array:
        """Return rows' coordinates, (..., n, a + b), from their products with A and with B."""
        return join([on_basis, times(on_vectors - times(on_basis, self.overlap), self.to_outside)])

    def expand(self, coordinates: Array) -> tuple[Array, Array]:
        """Return the coefficients on A and on B of the columns with these coordinates, (..., a + b, k)."""
        side = self.overlap.shape[-2]
        on_vectors = self.to_outside @ coordinates[..., side:, :]
        return coordinates[..., :side, :] - self.overlap @ on_vectors, on_vectors


def outside_basis(gram: Array) -> tuple[Array, Array]:
    """Orthonormalise what is left of unit vectors after a projection, dropping what is only rounding."""
    values, vectors = safe_eigh(gram)
    kept = values > epsilon(gram) ** 0.6
    return vectors * inverse_root(values, kept)[..., None, :], kept


def extend(overlap: Array, gram: Array) -> Extension:
    """Extend A to hold B, given A'B and B'B."""
    rest = gram - overlap.mT @ overlap
    to_outside, _ = outside_basis(rest)
    return Extension(overlap, to_outside, join([overlap, to_outside.mT @ rest], axis=-2))


def unit_columns(matrix: Array) -> Array:
    """Scale each column to unit length; a column of zeros stays as it is."""
    lengths = namespace(matrix).sum(matrix * matrix, axis=-2, keepdims=True)
    return matrix * inverse_root(lengths, lengths > 0)
