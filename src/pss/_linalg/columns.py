"""Matrices as lists of columns, of which some may be padding."""

import math

from pss._backend.arrays import Array, common_shape, epsilon, namespace, smallest_normal
from pss._backend.cached import identity
from pss._backend.linalg import outer_gram, sums_of_squares, times_in_place
from pss._backend.memory import block_entries
from pss._linalg.masks import as_type, join


def diagonal_matrix(entries: Array) -> Array:
    """Return (..., k, k) matrices with `entries`, (..., k), on their diagonals."""
    return entries[..., None] * identity(entries.shape[-1], entries)


def column_squares(matrix: Array) -> Array:
    """Return the squared length of each column."""
    return sums_of_squares(matrix)


def column_spans(matrix: Array, *vectors: Array) -> list[slice]:
    """Cut the columns of a wide matrix, (..., n, p), into blocks whose temporary arrays stay in the cache.

    The batch axes of `vectors`, (..., p), count too. A block is at least twice as wide as it is tall.
    """
    n, p = matrix.shape[-2:]
    members = math.prod(common_shape(matrix.shape[:-2], *(vector.shape[:-1] for vector in vectors)))
    step = math.ceil(p / max(1, p // max(2 * n, block_entries(matrix) // (members * n))))
    return [slice(start, min(start + step, p)) for start in range(0, p, step)]


def joint_gram(matrices: list[Array]) -> Array:
    """Return B'B, where B is the `matrices` side by side."""
    sets = range(len(matrices))
    blocks = {(i, j): matrices[i].mT @ matrices[j] for i in sets for j in sets if i < j}
    blocks |= {(i, i): outer_gram(matrices[i].mT) for i in sets}
    return join([join([blocks[i, j] if i <= j else blocks[j, i].mT for j in sets]) for i in sets], axis=-2)


def inverse_root(values: Array, keep: Array) -> Array:
    """Return ``values ** -0.5`` where `keep` holds and 0 elsewhere."""
    xp = namespace(values)
    return xp.where(keep, xp.maximum(values, smallest_normal(values)) ** -0.5, 0.0)


def unit_columns(matrix: Array) -> Array:
    """Scale each column to unit length; a column of zeros stays as it is."""
    lengths = column_squares(matrix)
    return matrix * inverse_root(lengths, lengths > 0)[..., None, :]


def finite_or_zero(x: Array) -> Array:
    """Replace NaN and infinity by 0, or LAPACK would raise for a whole batch because one member has failed."""
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, 0.0)


def above_rounding(values: Array) -> Array:
    """Tell which of some decreasing eigenvalues exceed the rounding error of the largest."""
    return values > 100 * epsilon(values) * values[..., :1]


def reorthonormalise(columns: Array, gram: Array | None = None, steps: int = 1) -> Array:
    """Make nearly orthonormal columns orthonormal, in the metric `gram` if given, by Newton-Schulz steps."""
    for _ in range(steps):
        products = columns.mT @ columns if gram is None else columns.mT @ gram @ columns
        columns = ((1.5 * identity(products.shape[-1], products) - 0.5 * products) @ columns.mT).mT
    return columns


def reorthonormalise_in_float32(columns: Array) -> Array:
    """Reorthonormalise float32 columns. In float64 the error is negligible, and two passes are saved."""
    return reorthonormalise(columns) if epsilon(columns) > 1e-10 else columns


def fix_signs(basis: Array) -> Array:
    """Make the largest entry of each column positive. The caller's new `basis` may be overwritten."""
    xp = namespace(basis)
    flipped = xp.max(basis, axis=-2, keepdims=True) < -xp.min(basis, axis=-2, keepdims=True)
    return times_in_place(basis, 1 - 2 * as_type(flipped, basis))
