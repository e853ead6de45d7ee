"""Turn the eigenvectors of a data set's Gram matrix into vectors of features."""

from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, namespace
from pss._backend.cached import cached_constant
from pss._backend.tracing import jit_on_jax
from pss._input.dataset import Multipliable
from pss._input.rows import Rows
from pss._input.scatter import Scatter
from pss._linalg.columns import finite_or_zero, inverse_root
from pss._linalg.masks import join

_PROBES = 6


class FeatureVectors(NamedTuple):
    """Eigenvectors of the sample covariance. Wide data need a pass over their rows, which finds the rest too."""

    vectors: Array  # (..., p, k)
    mean: Array | None = None
    variances: Array | None = None  # (..., p): randomised estimates


def to_feature_space(data: Multipliable, values: Array, vectors: Array, center: bool) -> FeatureVectors:
    """Lift eigenvectors of the smaller side. `values` are the covariance's; a column of zeros stays one."""
    if isinstance(data, Scatter) or not data.wide:
        return FeatureVectors(vectors)
    centring = center and data.mean is None
    lifted = _unpack(data.lift(_coefficients(values, vectors, data.n - center, centring)))
    if not centring:
        return lifted._replace(mean=data.mean)
    assert lifted.mean is not None
    assert isinstance(data, Rows)
    return lifted._replace(mean=data.unshifted(lifted.mean))


def vectors_to_feature_space(centred: Multipliable, values: Array, vectors: Array, center: bool) -> Array:
    """Lift the eigenvectors alone. Those of a member that has failed may not be finite."""
    if isinstance(centred, Scatter) or not centred.wide:
        return vectors
    return centred.lift(_unit_combinations(values, vectors, centred.n - center))


def _unit_combinations(values: Array, vectors: Array, divisor: int) -> Array:
    values = values[..., : vectors.shape[-1]]
    return vectors * inverse_root(values * divisor, values > 0)[..., None, :]


@jit_on_jax
def _coefficients(values: Array, vectors: Array, divisor: int, centring: bool) -> Array:
    """Return the combinations of rows that give the eigenvectors, random probes, and the mean."""
    xp, combinations = namespace(vectors), _unit_combinations(values, vectors, divisor)
    if centring:
        combinations = combinations - xp.mean(combinations, axis=-2, keepdims=True)
    return join([combinations, cached_constant(_probes_and_mean, combinations, vectors.shape[-2], divisor, centring)])


def _probes_and_mean(rows: int, divisor: int, centring: bool) -> np.ndarray:
    probes = np.random.default_rng(0).standard_normal((rows, _PROBES)) / (_PROBES * divisor) ** 0.5
    return np.column_stack([probes - centring * probes.mean(axis=0), np.full(rows, 1 / rows)])


@jit_on_jax
def _unpack(lifted: Array) -> FeatureVectors:
    xp = namespace(lifted)
    probes = lifted[..., -1 - _PROBES : -1]
    mean = lifted[..., -1] + 0  # a copy, so that a fit does not keep the whole block alive
    return FeatureVectors(finite_or_zero(lifted[..., : -1 - _PROBES]), mean, xp.sum(probes * probes, axis=-1))
