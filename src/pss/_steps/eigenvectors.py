"""Turn the eigenvectors of a wide data set's Gram matrix into vectors of features."""

import numpy as np

from pss._backend.arrays import Array, namespace
from pss._backend.constants import table
from pss._backend.tracing import fused
from pss._input.rows import Rows
from pss._linalg.masks import first, join
from pss._linalg.small import finite_or_zero, inverse_root

_PROBES = 6


def lift_eigenvectors(rows: Rows, values: Array, vectors: Array, rank: Array, center: bool) -> tuple[Array, ...]:
    """Return the eigenvectors, the mean and a rough variance of each feature, from one pass over the rows."""
    centring = center and rows.mean is None
    lifted = rows.lift(_coefficients(values, vectors, rank, rows.n - center, centring))
    vectors, offset, variances = _unpack(lifted)
    return vectors, rows.unshifted(offset) if centring else rows.mean, variances


@fused
def _coefficients(values: Array, vectors: Array, rank: Array, divisor: int, centring: bool) -> Array:
    """Return the combinations of rows that give the eigenvectors, random probes, and the mean."""
    xp, (rows, width) = namespace(vectors), vectors.shape[-2:]
    scale = inverse_root(values[..., :width] * divisor, first(rank, width))
    combinations = vectors * scale[..., None, :]
    if centring:
        combinations = combinations - xp.mean(combinations, axis=-2, keepdims=True)
    return join([combinations, table(_probes_and_mean, scale, rows, divisor, centring)])


def _probes_and_mean(rows: int, divisor: int, centring: bool) -> np.ndarray:
    probes = np.random.default_rng(0).standard_normal((rows, _PROBES)) / (_PROBES * divisor) ** 0.5
    return np.column_stack([probes - centring * probes.mean(axis=0), np.full(rows, 1 / rows)])


@fused
def _unpack(lifted: Array) -> tuple[Array, Array, Array]:
    xp = namespace(lifted)
    probes = lifted[..., -1 - _PROBES : -1]
    return finite_or_zero(lifted[..., : -1 - _PROBES]), lifted[..., -1] + 0, xp.sum(probes * probes, axis=-1)
