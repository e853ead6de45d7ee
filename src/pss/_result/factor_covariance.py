"""A covariance whose low-rank part is stored as a factor, as in the adaptive method's whole-spectrum estimate."""

from typing import Any, ClassVar, Self

from pss._backend.arrays import Array, has_values, item_bytes, namespace
from pss._backend.cholesky import logdet_from_root
from pss._backend.linalg import outer_gram
from pss._backend.precision import outside_inference_mode, widest_precision
from pss._backend.tracing import first_columns, from_fields, jit_on_jax, pytree
from pss._eigen.small import principal_axes
from pss._linalg.columns import column_squares, reorthonormalise
from pss._linalg.factored import DenseFactor, Factor, inverse_core_root, least_squares
from pss._linalg.masks import as_type, count, full, sum_of
from pss._result.covariance import Covariance, last_nonzero, static_fields, with_fields


@pytree
class FactorCovariance(Covariance):
    """A `Covariance` whose low-rank part is stored as F F', for a factor F that is not orthogonal.

    Solves, distances and the determinant need only a Cholesky factor. `basis` and `excess` cost an
    eigendecomposition, so they are found when they are first read. Its fields are those of any covariance.
    """

    _factor: Array  # F, (..., p, k)
    _core_root: Array  # R, (..., k, k), with R'R = (I + F'F)^-1

    _CORE_AXES: ClassVar[dict[str, int]] = {"noise": 1, "mean": 1, "_factor": 2, "_core_root": 2}

    def __new__(cls, *arrays: Any, **fields: Any) -> Any:
        """`dataclasses.replace` calls the class with a basis, and gets the plain covariance that has it."""
        return Covariance(*arrays, **fields) if arrays or fields else super().__new__(cls)

    def __getattr__(self, name: str) -> Array:
        if name not in ("excess", "basis"):
            raise AttributeError(f"'Covariance' object has no attribute {name!r}")
        pairs = vars(self).get("_found") or _eigenpairs_of(self._factor)
        if has_values(pairs["excess"]):  # a tracer must not outlive its trace
            vars(self)["_found"] = pairs
        return pairs[name]

    def _pytree_fields(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {name: getattr(self, name) for name in self._CORE_AXES}, static_fields(self)

    def _width(self) -> int:
        return int(self._core_root.shape[-1])

    def _as_operator(self) -> Factor:
        return DenseFactor(self._factor)

    def _white_factor(self) -> Array:
        return self._factor

    def _truncate(self, width: int) -> Self:
        if width >= self._width():
            return self
        root = first_columns(first_columns(self._core_root, width).mT, width).mT
        return with_fields(self, _factor=first_columns(self._factor, width), _core_root=root)

    def _used_width(self) -> Array:
        """A column of padding leaves a 1 on the diagonal of the root."""
        return last_nonzero(namespace(self._core_root).linalg.diagonal(self._core_root) - 1)

    def _low_rank(self) -> tuple[Array, Array]:
        return self._factor, full(1.0, self._factor.shape[-1:], self._factor)

    def _largest_excess(self) -> Array:
        xp = namespace(self._core_root)
        return xp.min(xp.linalg.diagonal(self._core_root), axis=-1) ** -2 - 1

    def _white_logdet(self) -> Array:
        return -logdet_from_root(self._core_root)

    def _white_times(self, rows: Array, power: int) -> Array:
        factor = self._as_operator()
        if power == 1:
            return rows + factor.combinations(factor.products_with(rows))
        # In float32 each pass gains only a few digits. A distance is a minimum, and has the square of this error.
        return least_squares(rows, factor, self._core_root, passes=4 if item_bytes(self.mean) == 4 else 2)[0]

    def _white_inverse_drop(self) -> Array:
        return column_squares(self._core_root @ self._factor.mT)

    def _squared_distance(self, rows: Array) -> Array:
        white = (rows - self.mean[..., None, :]) * (self.noise**-0.5)[..., None, :]
        parts = least_squares(white, self._as_operator(), self._core_root, passes=2)
        return sum_of(column_squares(part.mT) for part in parts)


@jit_on_jax
def from_factor(noise: Array, factor: Array, mean: Array) -> Covariance:
    """Return ``N^(1/2) (I + factor factor') N^(1/2)``, for a factor of shape (..., p, k)."""
    return with_core_root(noise, mean, factor, inverse_core_root(outer_gram(factor.mT)))


def with_core_root(noise: Array, mean: Array, factor: Array, core_root: Array) -> Covariance:
    """Return the covariance of a factor whose triangular root is known."""
    return from_fields(FactorCovariance, {"noise": noise, "mean": mean, "_factor": factor, "_core_root": core_root})


def _eigenpairs_of(factor: Array) -> dict[str, Array]:
    """Decompose in the widest float: float32 would lose every direction that is far under the largest."""
    with outside_inference_mode(), widest_precision(factor) as wide:
        excess, basis = (as_type(x, factor) for x in _diagonalise(as_type(factor, wide)))
        if excess.ndim == 1 and has_values(excess):  # a single fit has no padding
            width = int(count(excess > 0))
            excess, basis = excess[:width], basis[:, :width]
    return {"excess": excess, "basis": basis}


@jit_on_jax
def _diagonalise(factor: Array) -> tuple[Array, Array]:
    excess, basis = principal_axes(factor.mT)
    return excess, reorthonormalise(basis)
