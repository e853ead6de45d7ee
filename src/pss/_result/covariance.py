"""A covariance matrix that is stored as a diagonal plus a low-rank part."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from pss._backend.arrays import (
    AnyArray,
    Array,
    as_scalar,
    common_shape,
    has_values,
    is_array,
    namespace,
    on_device_of,
    prototype_of,
    to_numpy,
)
from pss._backend.cached import identity, positions
from pss._backend.linalg import read_counts
from pss._backend.memory import require_memory
from pss._backend.precision import full_precision, is_recorded_with_tf32, outside_inference_mode
from pss._backend.random import Streams
from pss._backend.tracing import STATIC, first_columns, from_fields, jit_on_jax, map_arrays, pytree
from pss._input.batch_labels import labels_at
from pss._input.containers import is_instance, unwrap
from pss._input.labels import BatchAxis, Labels, data_frame, matching_order
from pss._input.new_rows import like_input, map_rows, read_new_rows
from pss._input.option_checks import batch_index, positive_number, whole_number
from pss._input.rows import Rows
from pss._linalg.conditional import ImputedRows, condition_on_observed
from pss._linalg.factored import factor_of, squared_distance, times_matrix_power, whiten_rows
from pss._linalg.masks import as_type, full
from pss._result.anomaly_scores import Gaussian

AnyCovariance = TypeVar("AnyCovariance", bound="Covariance")
Result = TypeVar("Result")


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """A positive definite matrix ``N^(1/2) (I + basis diag(excess) basis') N^(1/2)``, with ``N = diag(noise)``.

    Every method but `dense`, `precision` and `to_frame` takes O(p k) time and memory for each vector. Methods that
    take samples subtract `mean` first, so pass them raw rows. They are differentiable in their argument.
    Instances come from `pss.fit` and `pss.estimate_covariance`. After ``missing="estimate"``, a sample may have NaN
    for a missing value: its distance and density are those of its observed entries. ``covariance * 252`` scales the
    matrix, and keeps the mean. ``covariance[i]`` is a member of a batch, without padding; slices give smaller batches.

    Attributes
    ----------
    noise : array, shape (..., p) or (..., 1)
        The noise variance of each feature, or of all.
    basis : array, shape (..., p, k)
        Orthonormal columns; padding columns are zero.
    excess : array, shape (..., k)
        The variance along each column, over the noise, less 1.
    mean : array, shape (..., p)
        The data's column means; zero after ``fit(center=False)``.
    """

    noise: AnyArray
    basis: AnyArray
    excess: AnyArray
    mean: AnyArray
    _labels: Labels | None = field(default=None, metadata=STATIC)
    _scores_gaps: bool = field(default=False, metadata=STATIC)
    _batch_labels: tuple[BatchAxis, ...] = field(default=(), metadata=STATIC)
    _stream: int = field(default=0, metadata=STATIC)  # of `sample`; the truth of a simulation has one of its own

    _CORE_AXES: ClassVar[dict[str, int]] = {"noise": 1, "basis": 2, "excess": 1, "mean": 1}  # of each array it holds

    __array_ufunc__ = None  # makes NumPy leave ``x @ covariance`` to us
    __pandas_priority__ = 5000

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that `dense` would return, (..., p, p)."""
        batch = common_shape(*(getattr(self, name).shape[:-core] for name, core in self._CORE_AXES.items()))
        return (*batch, self.mean.shape[-1], self.mean.shape[-1])

    def __repr__(self) -> str:
        if not is_array(self.mean):  # JAX puts placeholders in pytrees
            return "Covariance(...)"
        rank = min(self.shape[-1], self._width())
        return f"Covariance(shape={self.shape}, rank={rank}, dtype={self.mean.dtype})"

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Refuse, but for pandas' ``w @ covariance``, which never defers to `__rmatmul__` and drops w's names."""
        caller = getattr(inspect.currentframe(), "f_back", None)  # without frames, this refuses as for any other caller
        left = caller.f_locals.get("self") if caller and caller.f_code.co_name == "dot" else None
        if not is_instance(left, "pandas", "Series", "DataFrame") or not isinstance(self.mean, np.ndarray):
            raise TypeError("A Covariance is held in factored form. Call .dense() for the p x p matrix.")
        order = matching_order(unwrap(left, "x").labels, self._labels, "the fit", "x")
        return self.dense() if order is None else self.dense()[np.ix_(order, order)]

    def __getitem__(self, index: Any) -> Self:
        """Return a member of a batch, or a smaller batch."""
        with outside_inference_mode(), full_precision(self.mean):
            index = batch_index(index, self.shape[:-2], self.mean)
            labels = labels_at(self._batch_labels, self.shape[:-2], index)
            member = with_fields(members_at(with_common_batch(self), index), _batch_labels=labels)
            single = member.mean.ndim == 1 and has_values(member.mean)
            return member._truncate(*read_counts([member._used_width()])) if single else member

    def __matmul__(self, b: Any) -> AnyArray:
        """Multiply a vector, (p,), or columns, (..., p, k)."""
        return self._times_columns(b, 1)

    def __rmatmul__(self, x: Any) -> AnyArray:
        """Multiply a vector, (p,), or rows, (..., k, p), from the right."""
        return self._times_rows(x, "x", 1)

    def __mul__(self, factor: Any) -> Self:
        """Multiply the matrix by a positive number, such as the trading days in a year."""
        factor = positive_number(factor, "The factor of a Covariance")
        with on_device_of(self.noise):
            return with_fields(self, noise=self.noise * factor)

    __rmul__ = __mul__

    def solve(self, b: Any) -> AnyArray:
        """Solve ``covariance @ x = b``.

        Parameters
        ----------
        b : array, shape (p,) or (..., p, k)

        Returns
        -------
        array, shape (..., p) or (..., p, k)
        """
        return self._times_columns(b, -1)

    def logdet(self) -> AnyArray:
        """Log of the determinant.

        Returns
        -------
        array, shape (...)
        """
        xp = namespace(self.noise)
        with on_device_of(self.noise):
            return self.shape[-1] * xp.mean(xp.log(self.noise), axis=-1) + self._white_logdet()

    def diagonal(self) -> AnyArray:
        """Variance of each feature.

        Returns
        -------
        array, shape (..., p)
        """
        with on_device_of(self.noise):
            return self.noise * (1 + self._white_diagonal_excess())

    def mahalanobis(self, x: Any) -> AnyArray:
        """Squared Mahalanobis distance from `mean`, as in scikit-learn.

        Parameters
        ----------
        x : array, frame or sparse matrix, shape (p,) or (..., n, p)

        Returns
        -------
        array, shape (...) or (..., n)
        """
        rows, single = read_samples(x, self)
        distances = map_imputed(lambda block: self._squared_distance(block)[..., None], rows, self)
        return as_scalar(like_input(distances, rows, single, None)[..., 0])

    def log_prob(self, x: Any) -> AnyArray:
        """Log density of the Gaussian with this covariance and `mean`.

        Parameters
        ----------
        x : array, frame or sparse matrix, shape (p,) or (..., n, p)

        Returns
        -------
        array, shape (...) or (..., n)
        """
        rows, single = read_samples(x, self)

        def density(block: Array) -> Array:
            block, observed, change = self._impute(block) if self._scores_gaps else (block, rows.p, 0.0)
            normaliser = self.logdet()[..., None] + (change + observed * math.log(2 * math.pi))
            return -(self._squared_distance(block) + normaliser)[..., None] / 2

        densities = map_rows(density, rows, self._scores_gaps, row_entries(self))
        return as_scalar(like_input(densities, rows, single, None)[..., 0])

    def whiten(self, x: Any) -> AnyArray:
        """Centre samples and map them to unit covariance, staying in the features' own axes.

        Parameters
        ----------
        x : array, frame or sparse matrix, shape (p,) or (..., n, p)

        Returns
        -------
        array or frame, shape (..., p) or (..., n, p)
        """
        rows, single = read_samples(x, self)
        require_room_for(rows, self, "whiten")
        white = map_imputed(lambda block: whiten_rows(block, *as_gaussian(self)), rows, self)
        return like_input(white, rows, single, _columns(rows))

    def sample(self, n: int, *, seed: int = 0) -> AnyArray:
        """Draw from the Gaussian with this covariance and `mean`, on this backend and device.

        Parameters
        ----------
        n : int
            The number of rows.
        seed : int
            The same seed gives the same rows on the same backend. The truth of a simulation samples from a stream of
            its own, so it never repeats the rows that were simulated.

        Returns
        -------
        array, shape (..., n, p)
        """
        shape = (*self.shape[:-2], whole_number(n, "n"), self.shape[-1])
        require_memory(shape, self.mean, f"sample({n})", "Draw fewer rows at a time.")
        seed = whole_number(seed, "seed")
        if self._stream:
            seed = int(np.random.SeedSequence([self._stream, seed]).generate_state(1, np.uint64)[0])
        with full_precision(self.mean):
            white = Streams(seed, [0], self.mean).normal(*shape)[0, ...]
            return (
                self.mean[..., None, :]
                + times_matrix_power(white, self.basis, self.excess, 0.5) * self.noise[..., None, :] ** 0.5
            )

    def min_variance_weights(self) -> Any:
        """Weights of the global minimum-variance portfolio. They sum to 1, and may be negative.

        Returns
        -------
        array, shape (..., p)
            After a fit to pandas or AnnData, a Series; to Polars, a frame of `feature` and `weight`.
        """
        xp = namespace(self.mean)
        with full_precision(self.mean):
            weights = times_power(self, full(1.0, (1, self.shape[-1]), self.mean), -1)[..., 0, :]
            weights = weights / xp.sum(weights, axis=-1, keepdims=True)
        named = self._labels is not None and isinstance(weights, np.ndarray) and weights.ndim == 1
        return self._labels.series(weights, "weight") if self._labels and named else weights

    def dense(self) -> AnyArray:
        """Form the covariance matrix.

        Returns
        -------
        array, shape (..., p, p)

        Raises
        ------
        MemoryError
            At once, with the size, if it cannot fit.
        """
        return self._dense(1, "dense()")

    def precision(self) -> AnyArray:
        """Form the inverse of the covariance matrix.

        Returns
        -------
        array, shape (..., p, p)

        Raises
        ------
        MemoryError
            At once, with the size, if it cannot fit.
        """
        return self._dense(-1, "precision()")

    def to_frame(self) -> Any:
        """Form the matrix of a single fit as a pandas frame, on the host.

        Returns
        -------
        DataFrame, shape (p, p)
            Both axes have the features' names, or their positions if the data had no names.
        """
        if len(self.shape) > 2:
            raise ValueError(f"to_frame needs a single fit, but this is a batch of {self.shape[:-2]}. Take fit[i].")
        if not has_values(self.mean):
            raise ValueError("to_frame needs values, but this covariance is being traced. Return it from jit first.")
        names = None if self._labels is None else replace(self._labels, library="pandas").axis()
        return data_frame("pandas", to_numpy(self._dense(1, "to_frame()")), names, names)

    # Only the methods from here to `_used_width` depend on how the low-rank part is stored. They work at unit noise.

    def _low_rank(self) -> tuple[Array, Array]:
        """Return columns C, (..., p, k), and weights w such that the matrix is I + C diag(w) C'."""
        return self.basis, self.excess

    def _width(self) -> int:
        """Return the number of those columns, k."""
        return int(self.basis.shape[-1])

    def _white_diagonal_excess(self) -> Array:
        """Return the diagonal of the low-rank part, (..., p)."""
        columns, weights = self._low_rank()
        return namespace(columns).sum(columns**2 * weights[..., None, :], axis=-1)

    def _white_factor(self) -> Array:
        """Return F, (..., p, k), such that the matrix is I + F F'."""
        return factor_of(self.basis, self.excess)

    def _truncate(self, width: int) -> Self:
        """Return the covariance without the padding that follows so many columns."""
        return with_fields(self, basis=first_columns(self.basis, width), excess=first_columns(self.excess, width))

    def _largest_excess(self) -> Array:
        """Return the largest eigenvalue of the low-rank part, (...), or a lower bound of its order."""
        return namespace(self.excess).max(self.excess, axis=-1)

    def _white_logdet(self) -> Array:
        xp = namespace(self.excess)
        return xp.sum(xp.log1p(self.excess), axis=-1)

    def _white_times(self, rows: Array, power: int) -> Array:
        return times_matrix_power(rows, self.basis, self.excess, power)

    def _white_inverse_drop(self) -> Array:
        """Return d, (..., p), such that the diagonal of the inverse is 1 - d."""
        return (self.basis**2 @ (self.excess / (1 + self.excess))[..., None])[..., 0]

    def _squared_distance(self, rows: Array) -> Array:
        return squared_distance(rows, *as_gaussian(self))

    def _used_width(self) -> Array:
        """Return how many columns of a single covariance come before its padding."""
        return last_nonzero(self._low_rank()[1])

    def _impute(self, rows: Array) -> ImputedRows:
        return condition_on_observed(rows, self.mean, self.noise, self._white_factor())

    def _times_rows(self, x: Any, name: str, power: int) -> AnyArray:
        rows, single = read_new_rows(x, name, self.mean, self._labels, batch_axes=self._batch_labels)
        product = map_rows(lambda block: times_power(self, block, power), rows, False, row_entries(self, False))
        if rows.labels is not None and single and product.ndim == 2:
            return rows.labels.series(product[0], "value")
        return like_input(product, rows, single, _columns(rows))

    def _times_columns(self, b: Any, power: int) -> Array:
        shape = tuple(b.shape if hasattr(b, "shape") else np.shape(b))
        if shape[-2:][:1] != self.shape[-1:]:
            raise ValueError(f"b has shape {shape}, but must be ({self.shape[-1]},) or (..., {self.shape[-1]}, k).")
        if len(shape) == 1:
            return self._times_rows(b, "b", power)
        if is_instance(b, "pandas", "DataFrame") or is_instance(b, "scipy.sparse", "spmatrix", "sparray"):
            return self._times_rows(b.T, "b", power).T
        if is_instance(b, "xarray", "DataArray"):
            product = self._times_rows(b.transpose(..., b.dims[-1], b.dims[-2]), "b", power)
            return product.T if is_instance(product, "pandas", "DataFrame") else product.mT
        flipped = b.mT if is_array(b) else np.asarray(b).mT.tolist()
        return self._times_rows(flipped, "b", power).mT

    def _dense(self, power: int, what: str) -> Array:
        require_memory(self.shape, self.mean, what, "Use @, solve, diagonal or logdet, which never form it.")
        xp = namespace(self.mean)
        like = prototype_of(self.mean, xp.float64) if is_recorded_with_tf32(self.mean) else self.mean
        with full_precision(like):
            matrix = times_power(self, identity(self.shape[-1], like), power)
            return as_type(xp.multiply(matrix + matrix.mT, 0.5), self.mean)


def _columns(rows: Rows) -> Any:
    return None if rows.labels is None else rows.labels.axis()


@jit_on_jax
def last_nonzero(weights: Array) -> Array:
    """Return how many entries of a vector come before its trailing zeros."""
    xp, numbers = namespace(weights), positions(weights.shape[-1] + 1, weights)
    return xp.max(xp.where(weights != 0, numbers[1:], 0)) if weights.shape[-1] else numbers[0]


def with_fields(covariance: AnyCovariance, **values: Any) -> AnyCovariance:
    """Return a copy with other attributes. `dataclasses.replace` would compute the basis of a `FactorCovariance`."""
    return from_fields(type(covariance), vars(covariance) | values)


def with_common_batch(covariance: AnyCovariance) -> AnyCovariance:
    """Give every array all the batch axes. A user may have built a covariance with, say, a batch of means alone."""
    xp, batch, arrays = namespace(covariance.mean), covariance.shape[:-2], {}
    for name, core in covariance._CORE_AXES.items():
        if tuple((array := getattr(covariance, name)).shape[:-core]) != batch:
            arrays[name] = xp.broadcast_to(array, (*batch, *array.shape[-core:]))
    return with_fields(covariance, **arrays) if arrays else covariance


def members_at(result: Result, index: tuple[Any, ...]) -> Result:
    """Index the batch axes of every array of a fit or a covariance, by what `batch_index` has returned."""
    if index and not isinstance(index[0], int | slice):
        return map_arrays(lambda x: namespace(x).take(x, index[0], axis=0), result)
    return map_arrays(lambda x: as_scalar(x[(*index, ...)]), result)


def as_gaussian(covariance: Covariance) -> Gaussian:
    """Return the arrays. This finds the basis of a covariance that is stored as a factor."""
    return Gaussian(covariance.mean, covariance.noise, covariance.basis, covariance.excess)


def times_power(covariance: Covariance, rows: Array, power: int) -> Array:
    """Multiply rows, (..., n, p), by the matrix or its inverse."""
    root = (covariance.noise ** (power / 2))[..., None, :]
    return covariance._white_times(rows * root, power) * root


def read_samples(x: Any, covariance: Covariance) -> tuple[Rows, bool]:
    """Return the samples to score as rows, and whether they were a single vector."""
    return read_new_rows(x, "x", covariance.mean, covariance._labels, covariance._scores_gaps, covariance._batch_labels)


def row_entries(covariance: Covariance, allow_missing: bool = True) -> int:
    """Return the size of the working memory for scoring one row. Imputing missing values takes far more."""
    members, p, width = math.prod(covariance.shape[:-2]), covariance.shape[-1], covariance._width()
    return members * (p * (1 + width) if allow_missing and covariance._scores_gaps else p + width)


def require_room_for(rows: Rows, covariance: Covariance, what: str) -> None:
    """Refuse a dense result, with the shape of the rows for each member, that cannot fit."""
    shape = (*common_shape(rows.batch, covariance.shape[:-2]), rows.n, rows.p)
    require_memory(shape, rows.like, what, "Pass fewer rows at a time.")


def impute(rows: Array, covariance: Covariance) -> Array:
    """Return the rows with their missing values, where those are allowed, at their conditional means."""
    return covariance._impute(rows).rows if covariance._scores_gaps else rows


def map_imputed(function: Callable[[AnyArray], AnyArray], rows: Rows, covariance: Covariance) -> AnyArray:
    """Apply a function to the rows after imputing their missing values."""
    allow_missing = covariance._scores_gaps
    return map_rows(lambda block: function(impute(block, covariance)), rows, allow_missing, row_entries(covariance))


def labels_of(covariance: Covariance) -> Labels | None:
    """Return the names of the features, if the data had any."""
    return covariance._labels


def allows_missing(covariance: Covariance) -> bool:
    """Tell whether NaN marks a missing value in the rows that it scores."""
    return covariance._scores_gaps


def with_input_format(
    covariance: Covariance, labels: Labels | None, allow_missing: bool, batch_axes: tuple[BatchAxis, ...]
) -> Covariance:
    """Return the covariance with the feature names, batch labels and `missing` option by which it reads new rows."""
    return with_fields(covariance, _labels=labels, _scores_gaps=allow_missing, _batch_labels=batch_axes)


def static_fields(covariance: Covariance) -> dict[str, Any]:
    """Return the fields that are not arrays."""
    return {one.name: getattr(covariance, one.name) for one in fields(Covariance) if one.metadata == STATIC}
