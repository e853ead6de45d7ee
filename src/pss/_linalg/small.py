"""Decompositions of small, padded matrices.

All of them use `eigh`: GPUs batch it at every size, whereas they loop over QR and over SVDs wider than 32.
"""

from pss._backend.arrays import Array, epsilon, namespace, smallest
from pss._backend.constants import identity, positions
from pss._backend.kernels import falling_eigh
from pss._backend.lapack import linalg
from pss._backend.pointwise import pointwise
from pss._backend.tracing import fused
from pss._linalg.masks import as_type, count, first, keep_columns


def diagonal_matrix(entries: Array) -> Array:
    """Return (..., k, k) matrices with `entries`, (..., k), on their diagonals."""
    return entries[..., None] * identity(entries.shape[-1], entries)


def column_squares(matrix: Array) -> Array:
    """Return the squared length of each column."""
    return namespace(matrix).sum(matrix * matrix, axis=-2)


@pointwise
def inverse_root(values: Array, keep: Array) -> Array:
    """Return ``values ** -0.5`` where `keep` holds and 0 elsewhere."""
    xp = namespace(values)
    return as_type(keep, values) / xp.sqrt(xp.where(keep, xp.maximum(values, smallest(values)), 1.0))


@pointwise
def finite_or_zero(x: Array) -> Array:
    """Zero what is not finite. LAPACK raises for a whole batch on one such member, which `status` reports."""
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, 0.0)


def safe_eigh(matrix: Array) -> tuple[Array, Array]:
    """Decompose a positive semi-definite matrix, largest first, whatever a failed member holds."""
    values, vectors = falling_eigh(finite_or_zero(matrix))
    return namespace(values).maximum(values, 0.0), vectors


def padded_eigh(matrix: Array, live: Array) -> tuple[Array, Array]:
    """Decompose a positive semi-definite matrix whose rows and columns outside `live` are zero.

    The padding sorts last, and so cannot mix with a live eigenvalue of zero.
    """
    xp = namespace(matrix)
    depth, side = xp.max(xp.linalg.diagonal(matrix), axis=-1)[..., None, None], matrix.shape[-1]
    values, vectors = falling_eigh(_sunk(matrix, identity(side, matrix), depth, live[..., None]))
    return xp.maximum(values, 0.0), _first_columns(vectors, positions(side, live), count(live)[..., None, None])


@pointwise
def _sunk(matrix: Array, diagonal: Array, depth: Array, live: Array) -> Array:
    return matrix - diagonal * (namespace(depth).where(depth > 0, depth, 1.0) * as_type(~live, matrix))


@pointwise
def _first_columns(matrix: Array, places: Array, columns: Array) -> Array:
    return matrix * as_type(places < columns, matrix)


def padded_svd(matrix: Array, live_rows: Array, live_columns: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD (left, values, right) of a padded matrix of norm at most 1."""
    xp = namespace(matrix)
    width = min(matrix.shape[-2:])
    left = padded_eigh(matrix @ matrix.mT, live_rows)[1][..., :width]
    image = matrix.mT @ left
    values = xp.sqrt(column_squares(image))
    spare = padded_eigh(matrix.mT @ matrix, live_columns)[1][..., :width]
    live = first(xp.minimum(count(live_rows), count(live_columns)), width)
    right = _partners(image, values[..., None, :], spare, live[..., None, :])
    return keep_columns(left, live), xp.where(live, xp.minimum(values, 1.0), 0.0), right


@pointwise
def _partners(image: Array, values: Array, spare: Array, live: Array) -> Array:
    """A singular value near zero does not determine its partner; any vector of the null space serves."""
    xp, paired = namespace(values), values > epsilon(values) ** (1 / 2.5)
    return xp.where(paired, image / xp.where(paired, values, 1.0), spare) * as_type(live, image)


def orthonormaliser(gram: Array, floor: float | None = None) -> Array:
    """Return T such that B T is an orthonormal basis of the span of B, given B'B.

    Directions whose squared length is under `floor` times the largest become zero columns, placed last.
    """
    values, vectors = falling_eigh(gram)
    floor = 30 * epsilon(gram) if floor is None else floor
    return vectors * inverse_root(values, values > floor * values[..., :1])[..., None, :]


def matrix_power(matrix: Array, exponent: float) -> Array:
    """Raise a positive semi-definite matrix to a power; a negative one leaves its null space at zero."""
    xp = namespace(matrix)
    values, vectors = falling_eigh(matrix)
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
        values, vectors = linalg("eigh", matrix.mT @ matrix)
        floor = 10 * epsilon(matrix) * values[..., -1:] + smallest(matrix) ** 0.5
        matrix = matrix @ ((vectors / xp.sqrt(xp.maximum(values, floor))[..., None, :]) @ vectors.mT)
    return matrix


def polish(coefficients: Array, gram: Array) -> Array:
    """Remove rounding from columns that are nearly orthonormal in the metric `gram`, by Newton steps."""
    for _ in range(2):
        coefficients = newton_step(coefficients, coefficients @ (coefficients.mT @ gram @ coefficients))
    return coefficients


@pointwise
def newton_step(columns: Array, image: Array) -> Array:
    """Move columns C toward orthonormality, given C C'C."""
    return 1.5 * columns - 0.5 * image


def fix_signs(basis: Array) -> Array:
    """Make the largest entry of each column positive."""
    xp = namespace(basis)
    return _signed(basis, xp.max(basis, axis=-2, keepdims=True), xp.min(basis, axis=-2, keepdims=True))


@pointwise
def _signed(basis: Array, highest: Array, lowest: Array) -> Array:
    return basis * (1 - 2 * as_type(highest < -lowest, basis))


def resolved(values: Array, largest: Array | None = None) -> Array:
    """Tell which falling eigenvalues are more than the rounding of the `largest`, by default their first."""
    return values > 100 * epsilon(values) * (values[..., :1] if largest is None else largest)
