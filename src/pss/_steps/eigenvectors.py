"""Turn the eigenvectors of a wide data set's Gram matrix into vectors of features."""

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.random import fixed_normals
from pss._backend.tracing import fused
from pss._input.rows import Rows
from pss._linalg.masks import count, filled, first, join
from pss._linalg.small import finite_or_zero, inverse_root


def lift_eigenvectors(rows: Rows, values: Array, vectors: Array, rank: Array, center: bool) -> tuple[Array, ...]:
    """Return the eigenvectors, the mean and the number of constant features, from one pass over the rows."""
    centring = center and rows.mean is None
    vectors, offset, constant = _unpack(rows.lift(_coefficients(values, vectors, rank, rows.n - center, centring)))
    return vectors, rows.unshifted(offset) if centring else rows.mean, constant


@fused
def _coefficients(values: Array, vectors: Array, rank: Array, divisor: int, centring: bool) -> Array:
    """Return the combinations of rows that give the eigenvectors, a random probe, and the mean."""
    xp, (rows, width) = namespace(vectors), vectors.shape[-2:]
    scale = inverse_root(values[..., :width] * divisor, first(rank, width))
    combinations = join([vectors * scale[..., None, :], fixed_normals((rows, 1), 0, scale)])
    if centring:
        combinations = combinations - xp.mean(combinations, axis=-2, keepdims=True)
    return join([combinations, filled(1 / rows, (rows, 1), scale)])


@fused
def _unpack(lifted: Array) -> tuple[Array, Array, Array]:
    xp = namespace(lifted)
    probe = xp.abs(lifted[..., -2])
    constant = count(probe <= 100 * epsilon(lifted) * xp.mean(probe, axis=-1, keepdims=True))
    return finite_or_zero(lifted[..., :-2]), lifted[..., -1] + 0, constant
