"""Functions of small, padded matrices.

All of them use `eigh`: GPUs batch it at every size, whereas they loop over QR and over SVDs wider than 32.
"""

from pss._backend.arrays import Array, epsilon, namespace, smallest
from pss._backend.linalg import linalg, outer_gram
from pss._backend.tracing import fused
from pss._eigen.problem import Request
from pss._eigen.routes import eigenpairs, eigh
from pss._linalg.columns import column_squares, diagonal_matrix, finite_or_zero, inverse_root, joint_gram, resolved
from pss._linalg.masks import added, as_type, count, filled, first, keep_columns


def safe_eigh(matrix: Array) -> tuple[Array, Array]:
    """Decompose a positive semi-definite matrix, largest first, whatever a failed member holds."""
    values, vectors = eigh(finite_or_zero(matrix))
    return namespace(values).maximum(values, 0.0), vectors


def principal_axes(rows: Array, most: int | None = None, above: Array | None = None) -> tuple[Array, Array]:
    """Return the leading eigenpairs of R'R for rows R, (..., m, p), from the smaller side. Mere rounding is zero.

    With `above`, R has those rows first, and the two are not copied into one array.
    """
    xp, blocks = namespace(rows), [rows] if above is None else [above, rows]
    wide = sum(block.shape[-2] for block in blocks) < rows.shape[-1]
    gram = finite_or_zero(
        joint_gram([block.mT for block in blocks]) if wide else added(outer_gram(b.mT) for b in blocks)
    )
    width = min(most or gram.shape[-1], gram.shape[-1])
    values, vectors, *_ = eigenpairs(gram, Request(leading=width))
    values = xp.maximum(values[..., :width], 0.0)
    live = resolved(values)
    if not wide:
        return xp.where(live, values, 0.0), keep_columns(vectors, live)
    # Vectors of features are computed as rows, which BLAS does faster.
    combinations = (vectors * inverse_root(values, live)[..., None, :]).mT
    axes = combinations[..., -rows.shape[-2] :] @ rows
    if above is not None:
        axes += combinations[..., : above.shape[-2]] @ above
    return xp.where(live, values, 0.0), axes.mT


def padded_eigh(matrix: Array, live: Array) -> tuple[Array, Array]:
    """Decompose a positive semi-definite matrix whose rows and columns outside `live` are zero.

    The padding is sunk below zero, so that it sorts last and cannot mix with a live eigenvalue of zero.
    """
    xp = namespace(matrix)
    depth = xp.max(xp.linalg.diagonal(matrix), axis=-1, keepdims=True)
    sunk = matrix - diagonal_matrix(xp.where(depth > 0, depth, 1.0) * as_type(~live, matrix))
    values, vectors = eigh(sunk, has_zero_rows=False)
    return xp.maximum(values, 0.0), keep_columns(vectors, first(count(live), matrix.shape[-1]))


def padded_svd(matrix: Array, live_rows: Array, live_columns: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD (left, values, right) of a padded matrix of norm at most 1."""
    xp, width = namespace(matrix), min(matrix.shape[-2:])
    left = padded_eigh(matrix @ matrix.mT, live_rows)[1][..., :width]
    image = matrix.mT @ left
    values = xp.sqrt(column_squares(image))
    # A singular value near zero does not determine its right vector; any vector of the null space serves.
    paired = (values > epsilon(values) ** (1 / 2.5))[..., None, :]
    null_space = padded_eigh(matrix.mT @ matrix, live_columns)[1][..., :width]
    right = xp.where(paired, image / xp.where(paired, values[..., None, :], 1.0), null_space)
    live = first(xp.minimum(count(live_rows), count(live_columns)), width)
    return keep_columns(left, live), xp.where(live, xp.minimum(values, 1.0), 0.0), keep_columns(right, live)


def square_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the SVD (left, values, right) of a square matrix."""
    if not matrix.shape[-1]:
        return matrix, filled(0.0, matrix.shape[:-1], matrix), matrix
    xp, live = namespace(matrix), filled(1.0, matrix.shape[:-1], matrix) > 0
    bound = xp.sqrt(xp.sum(column_squares(matrix), axis=-1, keepdims=True) + smallest(matrix))
    left, values, right = padded_svd(matrix / bound[..., None], live, live)
    return left, values * bound, right


def singular_values(matrix: Array) -> Array:
    """Return the singular values of A, largest first. As eigenvalues of [[0, A], [A', 0]], small ones stay accurate."""
    xp, (*batch, rows, columns) = namespace(matrix), matrix.shape
    if not min(rows, columns):
        return filled(0.0, (*batch, 0), matrix)
    top = xp.concat([filled(0.0, (*batch, rows, rows), matrix), matrix], axis=-1)
    bottom = xp.concat([matrix.mT, filled(0.0, (*batch, columns, columns), matrix)], axis=-1)
    values = xp.flip(linalg("eigvalsh", xp.concat([top, bottom], axis=-2)), axis=-1)
    return xp.maximum(values[..., : min(rows, columns)], 0.0)


def matrix_power(matrix: Array, exponent: float) -> Array:
    """Raise a positive semi-definite matrix to a power; a negative one leaves its null space at zero."""
    xp = namespace(matrix)
    values, vectors = eigh(matrix)
    keep = values > (30 * epsilon(matrix) * values[..., :1] if exponent < 0 else 0.0)
    powers = xp.where(keep, xp.where(keep, values, 1.0) ** exponent, 0.0)
    return (vectors * powers[..., None, :]) @ vectors.mT


@fused
def polar(matrix: Array) -> Array:
    """Return the nearest matrix with orthonormal columns; for Gaussian entries it is uniformly distributed."""
    xp = namespace(matrix)
    rows, columns = matrix.shape[-2:]
    # A pass squares the condition number, which only a nearly square matrix has much of.
    for _ in range(0 if not columns else 1 if rows > 4 * columns + 16 else 3):
        values, vectors = eigh(matrix.mT @ matrix, has_zero_rows=False)
        floor = 10 * epsilon(matrix) * values[..., :1] + smallest(matrix) ** 0.5
        matrix = matrix @ ((vectors / xp.sqrt(xp.maximum(values, floor))[..., None, :]) @ vectors.mT)
    return matrix
