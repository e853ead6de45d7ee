"""A covariance whose factor is left in its parts, so that the members of a batch share the background's rows."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

from pss._backend.arrays import Array, has_values, without_broadcasting
from pss._backend.precision import full_precision, outside_inference_mode
from pss._backend.tracing import first_columns, from_fields, jit_on_jax, map_arrays, pytree
from pss._linalg.factored import inverse_core_root
from pss._linalg.scaled_rows import RowCombinations, ScaledRows
from pss._linalg.stacked_factor import StackedFactor
from pss._result.covariance import Covariance, static_fields, with_fields
from pss._result.factor_covariance import FactorCovariance, with_core_root


@pytree
class StackedCovariance(FactorCovariance):
    """A `FactorCovariance` that multiplies by the parts of its factor, and forms the factor only when that is read.

    Every array has all the batch's axes, but those of the background's rows are broadcast and take no memory. Files and
    pickles hold the formed factor, so that the parts are free to change.
    """

    _parts: StackedFactor

    _CORE_AXES: ClassVar[dict[str, int]] = {"noise": 1, "mean": 1, "_core_root": 2}

    def __getattr__(self, name: str) -> Array:
        if name != "_factor":
            return super().__getattr__(name)
        with outside_inference_mode(), full_precision(self.mean):
            factor = _form(self._as_operator())
        if has_values(factor):  # a tracer must not outlive its trace
            vars(self)["_factor"] = factor
        return factor

    def __reduce__(self) -> tuple[Any, ...]:
        plain = with_core_root(self.noise, self.mean, self._factor, self._core_root)
        return FactorCovariance.__new__, (FactorCovariance,), vars(plain) | static_fields(self)

    def _pytree_fields(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays, static = super()._pytree_fields()
        return arrays | {"_parts": self._parts}, static

    def _as_operator(self) -> StackedFactor:
        shared = map_arrays(lambda x: without_broadcasting(x, core=2), self._parts.background.unscaled)
        return with_shared_rows(self._parts, shared)

    def _white_diagonal_excess(self) -> Array:
        with full_precision(self.mean):
            return self._as_operator().row_squares()

    def _truncate(self, width: int) -> Self:
        """Only the target's rows are cut. The background's are shared, so cutting them would save nothing."""
        parts, of_background = self._parts, self._parts.background.row_scale.shape[-1]
        width = max(width, of_background + 1)
        if width >= self._width() or parts.directions is None:
            return self
        parts = parts._replace(
            target=parts.target[..., : width - of_background, :], directions=parts.directions[..., :width, :]
        )
        root = first_columns(first_columns(self._core_root, width).mT, width).mT
        return with_fields(with_parts(self.noise, self.mean, parts, root), **static_fields(self))


@jit_on_jax
def _form(parts: StackedFactor) -> Array:
    return parts.dense()


def from_stacked_factor(noise: Array, factor: StackedFactor, mean: Array) -> Covariance:
    """Return ``N^(1/2) (I + factor factor') N^(1/2)``."""
    return with_parts(noise, mean, factor._replace(known=None), inverse_core_root(factor.gram()))


def with_parts(noise: Array, mean: Array, parts: StackedFactor, core_root: Array) -> Any:
    """Return the covariance of a factor whose triangular root is known."""
    return from_fields(StackedCovariance, {"noise": noise, "mean": mean, "_parts": parts, "_core_root": core_root})


def with_shared_rows(parts: StackedFactor, shared: Any) -> StackedFactor:
    """Return the parts with other unscaled rows of the background."""
    return parts._replace(background=parts.background._replace(unscaled=shared))


def cast_parts(parts: StackedFactor, cast: Callable[[Array, int], Array]) -> StackedFactor:
    """Apply `cast` to each array, with the number of its axes that follow the batch's."""
    (unscaled, row_scale, column_scale), target, directions, stretches, _ = parts
    shared: RowCombinations = map_arrays(lambda x: cast(x, 2), unscaled)
    background = ScaledRows(shared, cast(row_scale, 1), cast(column_scale, 1))
    assert directions is not None
    assert stretches is not None
    return StackedFactor(background, cast(target, 2), cast(directions, 2), cast(stretches, 1))
