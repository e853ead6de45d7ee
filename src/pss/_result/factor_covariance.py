"""A covariance whose low-rank part is held as a factor, as the adaptive method makes it for rough data."""

from dataclasses import dataclass
from typing import Any, ClassVar

from pss._backend.arrays import Array, has_values, namespace
from pss._backend.linalg import outer_gram
from pss._backend.precision import full_precision, outside_inference_mode
from pss._backend.tracing import fused, pytree
from pss._eigen.small import principal_axes
from pss._linalg.columns import column_squares, polish
from pss._linalg.factored import inverse_core_root, least_squares
from pss._linalg.masks import count, filled
from pss._result.covariance import Covariance


@pytree
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FactorCovariance(Covariance):
    """A `Covariance` whose low-rank part is held as F F', for a factor F that is not orthogonal.

    Solves, distances and the determinant need only a Cholesky factor. `basis` and `excess` cost an
    eigendecomposition, so they are found when they are first read.
    """

    basis: ClassVar[Any] = property(lambda self: self._eigenpairs()[1])  # type: ignore[misc]
    excess: ClassVar[Any] = property(lambda self: self._eigenpairs()[0])  # type: ignore[misc]
    _factor: Array  # F, (..., p, k)
    _core_root: Array  # R, (..., k, k), with R'R = (I + F'F)^-1

    def _eigenpairs(self) -> tuple[Array, Array]:
        if (pairs := self.__dict__.get("_found")) is not None:
            return pairs
        with outside_inference_mode(), full_precision(self.mean):
            excess, basis = _diagonalised(self._factor)
            if excess.ndim == 1 and has_values(excess):  # a single fit has no padding
                width = int(count(excess > 0))
                excess, basis = excess[:width], basis[:, :width]
        if has_values(excess):  # a tracer must not outlive its trace
            self.__dict__["_found"] = excess, basis
        return excess, basis

    def _low_rank(self) -> tuple[Array, Array]:
        return self._factor, filled(1.0, self._factor.shape[-1:], self._factor)

    def _white_logdet(self) -> Array:
        xp = namespace(self._core_root)
        return -2 * xp.sum(xp.log(xp.linalg.diagonal(self._core_root)), axis=-1)

    def _white_times(self, rows: Array, power: int) -> Array:
        xp = namespace(rows)
        if power == 1:
            return rows + xp.matmul(xp.matmul(rows, self._factor), self._factor.mT)
        return least_squares(rows, self._factor, self._core_root)[0]

    def _white_inverse_drop(self) -> Array:
        return self._factor @ self._core_root.mT

    def _squared_distance(self, rows: Array) -> Array:
        white = (rows - self.mean[..., None, :]) * (self.noise**-0.5)[..., None, :]
        return sum(column_squares(part.mT) for part in least_squares(white, self._factor, self._core_root))


def from_factor(noise: Array, factor: Array, mean: Array) -> Covariance:
    """Return ``N^(1/2) (I + factor factor') N^(1/2)``, for a factor of shape (..., p, k)."""
    core_root = inverse_core_root(outer_gram(factor.mT))
    return FactorCovariance(noise=noise, mean=mean, _factor=factor, _core_root=core_root)  # type: ignore[call-arg]


@fused
def _diagonalised(factor: Array) -> tuple[Array, Array]:
    excess, basis = principal_axes(factor.mT)
    return excess, polish(basis)
