"""Matrices as lists of columns, of which some may be padding."""

from pss._backend.arrays import Array, epsilon, namespace, smallest
from pss._backend.constants import identity
from pss._linalg.masks import as_type


def diagonal_matrix(entries: Array) -> Array:
    """Return (..., k, k) matrices with `entries`, (..., k), on their diagonals."""
    return entries[..., None] * identity(entries.shape[-1], entries)


def column_squares(matrix: Array) -> Array:
    """Return the squared length of each column."""
    return namespace(matrix).sum(matrix * matrix, axis=-2)


def inverse_root(values: Array, keep: Array) -> Array:
    """Return ``values ** -0.5`` where `keep` holds and 0 elsewhere."""
    xp = namespace(values)
    return xp.where(keep, xp.maximum(values, smallest(values)) ** -0.5, 0.0)


def unit_columns(matrix: Array) -> Array:
    """Scale each column to unit length; a column of zeros stays as it is."""
    lengths = column_squares(matrix)
    return matrix * inverse_root(lengths, lengths > 0)[..., None, :]


def finite_or_zero(x: Array) -> Array:
    """Zero what is not finite. LAPACK raises for a whole batch on one such member, which `status` reports."""
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, 0.0)


def resolved(values: Array) -> Array:
    """Tell which falling eigenvalues are more than the rounding of the first."""
    return values > 100 * epsilon(values) * values[..., :1]


def polish(columns: Array, gram: Array | None = None, steps: int = 1) -> Array:
    """Remove rounding from columns that are nearly orthonormal, in the metric `gram` if given, by Newton's method."""
    for _ in range(steps):
        products = columns.mT @ columns if gram is None else columns.mT @ gram @ columns
        columns = 1.5 * columns - 0.5 * (columns @ products)
    return columns


def polish_in_float32(columns: Array) -> Array:
    """Polish columns whose rounding would show. In float64 it does not, which saves two passes over them."""
    return polish(columns) if epsilon(columns) > 1e-10 else columns


def fix_signs(basis: Array) -> Array:
    """Make the largest entry of each column positive."""
    xp = namespace(basis)
    flipped = xp.max(basis, axis=-2, keepdims=True) < -xp.min(basis, axis=-2, keepdims=True)
    return basis * (1 - 2 * as_type(flipped, basis))
