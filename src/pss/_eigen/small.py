"""Functions of small, padded matrices.

All of them use `eigh`: GPUs batch it at every size, whereas they loop over QR and over SVDs wider than 32.
"""

from pss._backend.arrays import Array, epsilon, namespace, smallest_normal
from pss._backend.linalg import linalg, outer_gram, times_in_place
from pss._backend.tracing import jit_on_jax
from pss._eigen.request import Request
from pss._eigen.routes import eigenpairs, eigh
from pss._linalg.columns import (
    above_rounding,
    column_squares,
    diagonal_matrix,
    finite_or_zero,
    inverse_root,
    joint_gram,
)
from pss._linalg.masks import as_type, count, full, keep_columns, prefix_mask, sum_of
from pss._linalg.scaled_rows import RowCombinations


def safe_eigh(matrix: Array) -> tuple[Array, Array]:
    """Decompose a positive semi-definite matrix, largest first, whatever a failed member holds."""
    values, vectors = eigh(finite_or_zero(matrix))
    return namespace(values).maximum(values, 0.0), vectors


def principal_axes(rows: Array, max_axes: int | None = None, top: Array | None = None) -> tuple[Array, Array]:
    """Return the leading eigenpairs of R'R for rows R, (..., m, p), from the smaller Gram matrix.

    Eigenvalues within rounding error of zero are set to zero. With `top`, R has those rows first, and the two blocks
    are not copied into one array.
    """
    blocks = [rows] if top is None else [top, rows]
    wide = sum(block.shape[-2] for block in blocks) < rows.shape[-1]
    gram = finite_or_zero(
        joint_gram([block.mT for block in blocks]) if wide else sum_of(outer_gram(b.mT) for b in blocks)
    )
    values, vectors = _leading_eigenpairs(gram, max_axes)
    if not wide:
        return values, keep_columns(vectors, values > 0)
    # Vectors of features are computed as rows, which BLAS does faster.
    combinations = (vectors * inverse_root(values, values > 0)[..., None, :]).mT
    axes = combinations[..., -rows.shape[-2] :] @ rows
    if top is not None:
        axes += combinations[..., : top.shape[-2]] @ top
    return values, axes.mT


def scaled_principal_axes(rows: Array, column_scale: Array) -> tuple[Array, Array]:
    """Return the `principal_axes` of rows whose columns are scaled, (..., p). Wide rows are not copied."""
    if rows.shape[-2] >= rows.shape[-1]:
        return principal_axes(rows * column_scale[..., None, :])
    values, vectors = _leading_eigenpairs(finite_or_zero(RowCombinations(rows).gram(column_scale)), None)
    combinations = (vectors * inverse_root(values, values > 0)[..., None, :]).mT
    return values, times_in_place(combinations @ rows, column_scale[..., None, :]).mT


def _leading_eigenpairs(gram: Array, max_axes: int | None) -> tuple[Array, Array]:
    width = min(max_axes or gram.shape[-1], gram.shape[-1])
    values, vectors, *_ = eigenpairs(gram, Request(leading=width))
    values = values[..., :width]
    return namespace(values).where(above_rounding(values) & (values > 0), values, 0.0), vectors


def padded_eigh(matrix: Array, active: Array) -> tuple[Array, Array]:
    """Decompose a positive semi-definite matrix whose rows and columns outside `active` are zero.

    The padding is shifted below zero, so that it sorts last and cannot mix with a true eigenvalue of zero.
    """
    xp = namespace(matrix)
    shift = xp.max(xp.linalg.diagonal(matrix), axis=-1, keepdims=True)
    shifted = matrix - diagonal_matrix(xp.where(shift > 0, shift, 1.0) * as_type(~active, matrix))
    values, vectors = eigh(shifted, has_zero_rows=False)
    return xp.maximum(values, 0.0), keep_columns(vectors, prefix_mask(count(active), matrix.shape[-1]))


def padded_svd(matrix: Array, active_rows: Array, active_columns: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD (left, values, right) of a padded matrix of norm at most 1."""
    xp, width = namespace(matrix), min(matrix.shape[-2:])
    left = padded_eigh(matrix @ matrix.mT, active_rows)[1][..., :width]
    image = matrix.mT @ left
    values = xp.sqrt(column_squares(image))
    # A singular value near zero does not determine its right vector; any vector of the null space serves.
    paired = (values > epsilon(values) ** (1 / 2.5))[..., None, :]
    null_space = padded_eigh(matrix.mT @ matrix, active_columns)[1][..., :width]
    right = xp.where(paired, image / xp.where(paired, values[..., None, :], 1.0), null_space)
    active = prefix_mask(xp.minimum(count(active_rows), count(active_columns)), width)
    return keep_columns(left, active), xp.where(active, xp.minimum(values, 1.0), 0.0), keep_columns(right, active)


def square_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the SVD (left, values, right) of a square matrix."""
    if not matrix.shape[-1]:
        return matrix, full(0.0, matrix.shape[:-1], matrix), matrix
    xp, active = namespace(matrix), full(1.0, matrix.shape[:-1], matrix) > 0
    bound = xp.sqrt(xp.sum(column_squares(matrix), axis=-1, keepdims=True) + smallest_normal(matrix))
    left, values, right = padded_svd(matrix / bound[..., None], active, active)
    return left, values * bound, right


def singular_values(matrix: Array) -> Array:
    """Return the singular values of A, largest first. As eigenvalues of [[0, A], [A', 0]], small ones stay accurate."""
    xp, (*batch, rows, columns) = namespace(matrix), matrix.shape
    if not min(rows, columns):
        return full(0.0, (*batch, 0), matrix)
    top = xp.concat([full(0.0, (*batch, rows, rows), matrix), matrix], axis=-1)
    bottom = xp.concat([matrix.mT, full(0.0, (*batch, columns, columns), matrix)], axis=-1)
    values = xp.flip(linalg("eigvalsh", xp.concat([top, bottom], axis=-2)), axis=-1)
    return xp.maximum(values[..., : min(rows, columns)], 0.0)


def matrix_power(matrix: Array, exponent: float) -> Array:
    """Raise a positive semi-definite matrix to a power; a negative one leaves its null space at zero."""
    xp = namespace(matrix)
    values, vectors = eigh(matrix)
    keep = values > (30 * epsilon(matrix) * values[..., :1] if exponent < 0 else 0.0)
    powers = xp.where(keep, xp.where(keep, values, 1.0) ** exponent, 0.0)
    return (vectors * powers[..., None, :]) @ vectors.mT


@jit_on_jax
def polar(matrix: Array) -> Array:
    """Return the nearest matrix with orthonormal columns; for Gaussian entries it is uniformly distributed."""
    xp = namespace(matrix)
    rows, columns = matrix.shape[-2:]
    # A pass squares the condition number, which only a nearly square matrix has much of.
    for _ in range(0 if not columns else 1 if rows > 4 * columns + 16 else 3):
        values, vectors = eigh(matrix.mT @ matrix, has_zero_rows=False)
        floor = 10 * epsilon(matrix) * values[..., :1] + smallest_normal(matrix) ** 0.5
        matrix = matrix @ ((vectors / xp.sqrt(xp.maximum(values, floor))[..., None, :]) @ vectors.mT)
    return matrix
