"""A data set gathered from a stream of batches."""

import copy
import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from pss._backend.arrays import AnyArray, Array, constant, copy_of, detach, epsilon, namespace, prototype_of, to_device
from pss._backend.linalg import linalg
from pss._backend.precision import widest_precision
from pss._backend.threads import progress_bar
from pss._backend.tracing import outside_compilation
from pss._input.batches import BatchReader
from pss._input.block_matrices import BlockMatrix
from pss._input.checks import refuse_non_finite, require_features, require_same_place
from pss._input.containers import LabelledTable, unwrap
from pss._input.dataset import DataSet
from pss._input.labels import Labels, matching_order
from pss._input.labels_json import labels_from_json, labels_to_json
from pss._input.likely_mistakes import warn_of_unlikely_rows
from pss._input.moments_state import from_state_dict, to_state_dict
from pss._input.option_checks import whole_number
from pss._input.rows import Rows, float_like, rows_of
from pss._input.sampling import MAX_SAMPLED, KeptRows, merge_samples, sampling_keys, smallest_keys
from pss._input.scatter import Scatter
from pss._input.sums import Sums, with_rows
from pss._linalg.masks import as_type, full


class Moments:
    """A data set gathered batch by batch, which `pss.fit` takes as a target or a background.

    The rows are kept while there are fewer than p of them, and a p x p scatter matrix after that, beside a
    sample of 1,000 rows for the adaptive method to hold out. Everything stays on the batches' device. Sums
    and products are taken about the mean, in float64 where the device has it.

    Attributes
    ----------
    n : int
        The rows seen so far.
    p : int or None
        The features; None before the first batch.
    """

    __slots__ = ("__dict__", "__weakref__", "_lock")
    _lock: Any
    _sample: KeptRows | None = None  # also for a pickle that predates it

    def __new__(cls) -> Self:
        moments = super().__new__(cls)
        moments._lock = threading.RLock()
        return moments

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__  # each copy gets a lock of its own

    def __init__(self) -> None:
        self._like: AnyArray = None
        self._labels: Labels | None = None
        self._p: int | None = None
        self._pending: tuple[Array, ...] = ()
        self._sums: Sums | None = None
        self._mean_known = True

    @property
    def n(self) -> int:
        """The rows seen so far."""
        return sum(rows.shape[0] for rows in self._pending) + (self._sums.n if self._sums else 0)

    @property
    def p(self) -> int | None:
        """The number of features, or None before the first batch."""
        return self._p

    def __repr__(self) -> str:
        return f"Moments(n={self.n}, p={self.p}, holding {'a scatter matrix' if self._sums else 'rows'})"

    @outside_compilation
    def update(self, batch: Any) -> Self:
        """Add rows, from any thread. A batch that is refused leaves the moments as they were.

        Parameters
        ----------
        batch : array, DataFrame or sparse matrix, shape (rows, p)
            Frames are aligned by column name. The batch is neither kept nor changed.

        Returns
        -------
        Moments
            This object.
        """
        table = unwrap(batch, "batch")
        values = table.values
        if values.ndim != 2:
            raise ValueError(
                f"batch has shape {tuple(values.shape)}, but must be (rows, features). Flatten each sample, or "
                "give a single sample a leading axis."
            )
        rows = rows_of(table, "batch")
        with self._lock:
            if self._p is None:
                warn_of_unlikely_rows(rows)
            if (order := matching_order(self._labels, rows.labels, "batch", "the earlier data")) is not None:
                rows = rows.reordered(order, self._labels)
            grown = self._ready_for(rows.like, rows.p, rows.labels, "batch", (rows.n, rows.p))
            if rows.n:
                with widest_precision(grown._like):
                    grown._absorb(replace(rows, like=grown._like))
            self.__dict__ = grown.__dict__
        return self

    def merge(self, other: "Moments") -> Self:
        """Add the rows that another `Moments` has seen, leaving that one unchanged.

        Parameters
        ----------
        other : Moments
            It may be empty.

        Returns
        -------
        Moments
            This object.
        """
        if not isinstance(other, Moments):
            raise TypeError(f"other is a {type(other).__name__}, not a Moments. Add rows with update.")
        with self._lock:
            return self._merge(copy.copy(other))

    def _merge(self, other: "Moments") -> Self:
        if other._p is None:
            return self
        if self._p is None:
            self.__dict__ = dict(other.__dict__)
            return self
        other._require_mean()
        order = matching_order(self._labels, other._labels, "other", "the earlier data")
        grown = self._ready_for(other._like, other._p, other._labels, "other", (other._p,))
        pending, sums, sample = other._pending, other._sums, other._sample
        with widest_precision(grown._like):
            if order is not None:
                pending = tuple(rows[:, order] for rows in pending)
                sums = sums and sums.reordered(order)
                sample = sample and sample._replace(rows=sample.rows[:, order])
            if sums is not None:
                grown._add_pending()
                sample = sample and sample._replace(numbers=tuple(grown.n + number for number in sample.numbers))
                grown._sums = sums if grown._sums is None else grown._sums.plus(sums)
                grown._sample = merge_samples(grown._sample, sample)
            for rows in pending:
                grown._absorb(Rows("other", rows, grown._like))
        self.__dict__ = grown.__dict__
        return self

    @classmethod
    def from_covariance(cls, S: Any, n: int, *, mean: Any = None) -> Self:
        """Represent a data set of which only the sample covariance matrix is available.

        Parameters
        ----------
        S : array or DataFrame, shape (p, p)
            The sample covariance, with divisor n - 1 as in `numpy.cov`. For ``fit(center=False)``
            with no `mean`, pass ``X'X / n``.
        n : int
            The number of rows that it was computed from.
        mean : array, shape (p,), optional
            Their mean. Without it, a fit's mean is zero, and `update` and `merge` are refused.

        Returns
        -------
        Moments
        """
        n = whole_number(n, "n", minimum=2)
        table = unwrap(S, "S")
        values, labels, index = table.values, table.labels, table.index
        if (
            isinstance(values, BlockMatrix)
            or values.ndim != 2
            or values.shape[0] != values.shape[1]
            or not values.shape[0]
        ):
            raise ValueError(f"S has shape {tuple(values.shape)}, but must be a dense, square covariance matrix.")
        moments = cls()._ready_for(float_like(values), values.shape[0], labels, "S", values.shape)
        xp, given = namespace(values), None if mean is None else cls().update(_one_row(mean))
        with widest_precision(moments._like) as wide:
            matrix = xp.astype(detach(values), wide.dtype)
            _require_covariance(Rows("S", matrix, moments._like, labels, index))
            origin = full(0.0, (1, matrix.shape[0]), matrix)
            if given is not None:
                order = matching_order(labels, given._labels, "mean", "S")
                moments._ready_for(given._like, given._p, None, "mean", (given._p,))
                origin = xp.astype(given._sums.origin if given._sums else given._pending[0], wide.dtype)
                origin = origin if order is None else origin[:, order]
            moments._sums = Sums(n, origin, 0 * origin, (matrix + matrix.mT) * ((n - 1) / 2))
        moments._mean_known = mean is not None
        return moments

    @classmethod
    def from_batches(
        cls,
        batches: Iterable[Any],
        function: Callable[[Any], Any] | None = None,
        *,
        key: Any = None,
        progress: bool = False,
    ) -> Self:
        """Gather every batch of an iterable, such as a PyTorch `DataLoader`.

        Parameters
        ----------
        batches : iterable
            It yields data of shape (rows, ...), tuples such as ``(x, y)`` whose first item is the data,
            ``(sequences, padding mask)``, dicts, or lists of texts or images.
        function : callable, optional
            Applied to the data of each batch, with gradients off: an encoder, say. It returns (rows, p), or
            a dict or `ModelOutput` with just one such matrix. A padding mask goes to the parameter that is named for
            it, or to a required second one; if there is neither, a warning says so. A Hugging Face model gets a dict
            as keywords. A module is run in evaluation mode, and left as it was.
            One that is called inside a plain function gets a warning if it is training.
        key : optional
            The item to take from each dict or tuple, or ``...`` for the whole batch. Without it, a dict goes
            whole to `function`; with no function either, it must hold exactly one matrix.
        progress : bool
            Show a progress bar.

        Returns
        -------
        Moments
        """
        if hasattr(batches, "shape"):
            raise TypeError("batches is one table, not an iterable of them. Use Moments().update(table).")
        moments, reader = cls(), BatchReader(function, key)
        for number, batch in enumerate(progress_bar(batches, disable=not progress, unit="batch")):
            data = reader.rows_of(batch)
            try:
                moments.update(data)
            except (TypeError, ValueError) as error:
                raise type(error)(f"In batch {number}: {error}") from None
        return moments

    def state_dict(self) -> dict[str, Any]:
        """Return all that has been gathered, for a training checkpoint.

        Returns
        -------
        dict
            Copies, which `torch.save` and the default, safe `torch.load` accept: tensors on their device for Torch
            data, and bytes for any other. Every later release of pss loads it.
        """
        return to_state_dict(*contents_of(self))

    def load_state_dict(self, state_dict: Mapping[str, Any], *, device: Any = None) -> Self:
        """Replace the contents by a saved state, so that the stream goes on as if it had not been interrupted.

        Parameters
        ----------
        state_dict : dict
            From `state_dict`. It is neither kept nor changed.
        device : optional
            Such as ``"cuda"``. By default Torch data stay where the state's tensors are, and other data go to their
            backend's default device.

        Returns
        -------
        Moments
            This object.
        """
        try:
            loaded = moments_from(*from_state_dict(state_dict, device))
        except (KeyError, TypeError, AttributeError, IndexError) as error:
            raise ValueError(
                f"state_dict is not the state of a Moments: a part is missing or malformed ({error}). Pass what "
                "Moments.state_dict returned."
            ) from None
        with self._lock:
            self.__dict__ = loaded.__dict__
        return self

    def _ready_for(self, like: Array, p: Any, labels: Labels | None, name: str, shape: tuple[Any, ...]) -> Self:
        """Return a copy that is ready for more data of the given kind, or refuse that data."""
        self._require_mean()
        grown = copy.copy(self)
        if self._p is None:
            grown._like, grown._p = like, p
        else:
            require_same_place(like, name, self._like, "the earlier data")
            require_features(shape, name, (self._p,), "the earlier data")
            grown._like = prototype_of(like, namespace(like).result_type(self._like, like))
        grown._labels = self._labels or labels
        return grown

    def _require_mean(self) -> None:
        if not self._mean_known:
            raise ValueError("Moments without a mean cannot be combined with more rows. Pass mean= to from_covariance.")

    def _absorb(self, rows: Rows) -> None:
        """Keep short batches until they make p rows, since one long product is faster than many short."""
        xp = namespace(self._like)
        if rows.wide:
            kept = xp.concat([block for _, block in rows.blocks(columns=False)], axis=0)
            if not bool(xp.all(xp.isfinite(kept))):
                refuse_non_finite(rows)
            self._pending = (*self._pending, kept)
            if sum(part.shape[0] for part in self._pending) >= rows.p:
                self._add_pending()
        else:
            self._add_pending()  # first, so that the rows are numbered in the order in which they came
            self._add(rows)

    def _add_pending(self) -> None:
        if self._pending:
            rows, self._pending = namespace(self._like).concat(self._pending, axis=0), ()
            self._add(Rows("batch", rows, self._like))

    def _add(self, rows: Rows) -> None:
        start, self._sums = self._sums.n if self._sums else 0, with_rows(self._sums, rows)
        self._sample = _updated_sample(rows, start, self._sample)


def _updated_sample(rows: Rows, start: int, earlier: KeptRows | None) -> KeptRows | None:
    """Return the sample once `rows`, numbered from `start`, have joined the stream."""
    keys = sampling_keys(start + np.arange(rows.n))
    chosen = smallest_keys(keys)
    if earlier is not None and len(earlier.keys) == MAX_SAMPLED:
        chosen = chosen[keys[chosen] < earlier.keys[-1]]
    if not len(chosen):
        return earlier
    taken = rows.take(to_device(chosen, rows.like))
    return merge_samples(earlier, KeptRows(taken, tuple(keys[chosen].tolist()), tuple((start + chosen).tolist())))


def source_of(moments: Moments, name: str) -> DataSet:
    """Return the data set for `pss.fit`."""
    whole = copy.copy(moments)
    if whole.n == 0:
        raise ValueError(f"{name} is a Moments with no rows. Add some with update or from_batches.")
    with widest_precision(whole._like):
        if whole._sums is None:
            return Rows(name, namespace(whole._like).concat(whole._pending, axis=0), whole._like, whole._labels)
        whole._add_pending()
        covariance, mean = whole._sums.covariance_and_mean()
    sample = whole._sample or KeptRows(None, ())
    numbers = to_device(np.array(sample.numbers), whole._like) if sample.numbers else None
    known_mean = mean if whole._mean_known else None
    return Scatter(name, covariance, known_mean, whole._sums.n, whole._like, whole._labels, sample.rows, numbers)


def map_moments(moments: Moments, function: Callable[[AnyArray], AnyArray]) -> Moments:
    """Return a copy with `function` applied to every array, always in the same order."""
    result, sums, sample = copy.copy(moments), moments._sums, moments._sample
    result._like = None if moments._like is None else function(moments._like)
    result._pending = tuple(function(rows) for rows in moments._pending)
    result._sums = sums and Sums(sums.n, function(sums.origin), function(sums.first), function(sums.second))
    result._sample = sample and sample._replace(rows=function(sample.rows))
    return result


def contents_of(moments: Moments) -> tuple[dict[str, Any], dict[str, Array], Array | None]:
    """Return a header that JSON can hold, the arrays by name, and an empty array of the working type."""
    now = copy.copy(moments)
    sums, sample, arrays = now._sums, now._sample, {}
    header: dict[str, Any] = {
        "p": now._p,
        "labels": now._labels and labels_to_json(now._labels),
        "mean_known": now._mean_known,
    }
    header["has_rows"] = bool(now._pending)
    if now._pending:
        with widest_precision(now._like):
            arrays["rows"] = namespace(now._like).concat(now._pending, axis=0)
    if sums is not None:
        header["summed_rows"] = sums.n
        arrays |= {"origin": sums.origin, "sums": sums.first, "products": sums.second}
    if sample is not None:
        header |= {"sample_keys": sample.keys, "sample_numbers": sample.numbers}
        arrays["sample"] = sample.rows
    return header, arrays, now._like


def moments_from(header: dict[str, Any], arrays: Mapping[str, AnyArray], like: Array | None) -> Moments:
    """Undo `contents_of` on the device of `like`. The arrays, from NumPy or already on that device, are copied."""
    moments, p = Moments(), header["p"]
    if p is None or like is None:
        return moments

    def restore(name: str, rows: int | None, like: Array) -> Array:
        array = arrays[name]
        if array.ndim != 2 or array.shape[1] != p or rows not in (None, array.shape[0]):
            raise TypeError(f"{name} has the shape {tuple(array.shape)}, for {p} features")
        return constant(array, like) if isinstance(array, np.ndarray) else copy_of(as_type(array, like))

    moments._like, moments._p, moments._mean_known = like, p, header["mean_known"]
    moments._labels = header["labels"] and labels_from_json(header["labels"])
    with widest_precision(like) as wide:
        if header["has_rows"]:
            moments._pending = (restore("rows", None, like),)
        if "summed_rows" in header:
            parts = (restore(name, rows, wide) for name, rows in [("origin", 1), ("sums", 1), ("products", p)])
            moments._sums = Sums(header["summed_rows"], *parts)
        if keys := header.get("sample_keys"):
            sample = restore("sample", len(keys), like)
            moments._sample = KeptRows(sample, tuple(keys), tuple(header["sample_numbers"]))
    return moments


def _one_row(mean: Any) -> LabelledTable:
    vector = unwrap(mean, "mean")
    if vector.values.ndim != 1:
        raise ValueError(f"mean has shape {tuple(vector.values.shape)}, but must be a vector of the features' means.")
    return LabelledTable(vector.values[None, :], vector.labels)


def _require_covariance(rows: Rows) -> None:
    xp, matrix = namespace(rows.like), rows.data
    if not bool(xp.all(xp.isfinite(matrix))):
        refuse_non_finite(rows)
    tolerance = max(1e-6, 100 * epsilon(rows.like))
    if float(xp.max(xp.abs(matrix - matrix.mT))) > tolerance * float(xp.max(xp.abs(matrix))):
        raise ValueError("S is not symmetric, so it is not a covariance matrix. To pass rows, use update.")
    values = linalg("eigvalsh", matrix)
    if float(values[0]) < -tolerance * float(values[-1]):
        raise ValueError(
            f"S has the negative eigenvalue {float(values[0]):.3g}, so it is not a sample covariance matrix. "
            "Compute it from complete rows."
        )
