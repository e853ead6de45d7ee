"""Matrices as lists of columns, of which some may be padding."""

from pss._backend.arrays import Array, epsilon, namespace, smallest
from pss._backend.constants import identity
from pss._backend.linalg import outer_gram, sums_of_squares, times_in_place
from pss._linalg.masks import as_type, join


def diagonal_matrix(entries: Array) -> Array:
    """Return (..., k, k) matrices with `entries`, (..., k), on their diagonals."""
    return entries[..., None] * identity(entries.shape[-1], entries)


def column_squares(matrix: Array) -> Array:
    """Return the squared length of each column."""
    return sums_of_squares(matrix)


def joint_gram(matrices: list[Array]) -> Array:
    """Return B'B, where B is the `matrices` side by side."""
    sets = range(len(matrices))
    blocks = {(i, j): matrices[i].mT @ matrices[j] for i in sets for j in sets if i < j}
    blocks |= {(i, i): outer_gram(matrices[i].mT) for i in sets}
    return join([join([blocks[i, j] if i <= j else blocks[j, i].mT for j in sets]) for i in sets], axis=-2)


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
        columns = ((1.5 * identity(products.shape[-1], products) - 0.5 * products) @ columns.mT).mT
    return columns


def polish_in_float32(columns: Array) -> Array:
    """Polish columns whose rounding would show. In float64 it does not, which saves two passes over them."""
    return polish(columns) if epsilon(columns) > 1e-10 else columns


def fix_signs(basis: Array) -> Array:
    """Make the largest entry of each column positive. The caller's new `basis` may be overwritten."""
    xp = namespace(basis)
    flipped = xp.max(basis, axis=-2, keepdims=True) < -xp.min(basis, axis=-2, keepdims=True)
    return times_in_place(basis, 1 - 2 * as_type(flipped, basis))
