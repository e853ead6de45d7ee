"""Find the rows in what a loader yields, and in what an encoder makes of that."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np

from pss._backend.arrays import is_array
from pss._backend.encoders import evaluating, watching_for_training
from pss._input.suspicions import warn

_CHANNELS = (1, 3, 4)


class BatchReader:
    """Reads every batch of one loader in the way that the first shows: a short last one may look like anything."""

    def __init__(self, function: Callable[..., Any] | None, key: Any) -> None:
        self._function, self._key = function, key
        self._reading: str | None = None
        self._watched = False

    def rows_of(self, batch: Any) -> Any:
        """Return the table, (rows, p), of one batch."""
        arguments: tuple[Any, ...] = (batch,)
        samples = None
        if self._key is not None:
            arguments = (batch if self._key is ... else _item(batch, self._key),)
        elif isinstance(batch, tuple | list) and batch:
            self._reading = self._reading or self._choose(batch)
            arguments = {"first": (batch[0],), "masked": tuple(batch[:2]), "samples": (batch,)}[self._reading]
            samples = len(batch) if self._reading == "samples" and not _is_row(batch[0]) else None
        if self._function is None:
            return _only_matrix(arguments[0], "batches yields dicts", "Name the data with key=.")
        # Watching slows every call, so only the first batch is watched.
        watch = nullcontext() if self._watched else watching_for_training(self._warn_of_training)
        with evaluating(self._function), watch:
            output = _call(self._function, arguments)
        self._watched = True
        remedy = "Make function return the one that you mean, pooled to (rows, features)."
        rows = _only_matrix(output, "function returns a mapping", remedy, pooled=True)
        if samples is not None and len(getattr(rows, "shape", ())) == 2 and rows.shape[0] < samples:
            warn(f"function made {rows.shape[0]} rows of a list of {samples} samples. Check that none is lost.")
        return rows

    def _warn_of_training(self, layer: str) -> None:
        if not self._watched:
            self._watched = True
            warn(
                f"function runs {layer} in training mode, which makes its rows random or changes the encoder's own "
                "statistics. Call .eval() on the encoder first."
            )

    def _choose(self, batch: Any) -> str:
        """Tell the fields of a batch, such as (x, y), from a list of samples."""
        first = batch[0]
        if _is_row(first):
            return "samples"
        if not all(hasattr(item, "shape") for item in batch):
            alike = all(type(item) is type(first) for item in batch) or all(hasattr(item, "mode") for item in batch)
            single = not isinstance(first, tuple | list) and not (isinstance(first, Mapping) and len(batch) <= 2)
            return "samples" if alike and single else "first"
        shapes = [tuple(item.shape) for item in batch]
        if len(batch) > 1 and len(shapes[0]) == 2 and shapes[0] == shapes[1] and _is_masked(*batch[:2]):
            if self._function is not None and _takes_two(self._function):
                return "masked"
            warn(
                "batches yields what looks like (ids, mask), but only the ids are being used. Give a function of two "
                "arguments, or pass key=... for the whole batch, or key=0 for the ids alone."
            )
            return "first"
        if len({(len(shape), str(getattr(item, "dtype", ""))) for shape, item in zip(shapes, batch, strict=True)}) > 1:
            return "first"
        image = len(shapes[0]) == 3 and (shapes[0][0] in _CHANNELS or shapes[0][-1] in _CHANNELS)
        if len({shape[:1] for shape in shapes}) > 1 or (len(batch) > 2 and (image or len(shapes[0]) == 1)):
            return "samples"
        if image or (len(batch) > 1 and len(set(shapes)) == 1) or len(batch) > 3:
            warn(
                f"batches yields {len(batch)} arrays of the shapes {shapes[:3]}, which may be fields such as (x, y) or "
                "samples. Only the first is being used. Pass key=0 to confirm that, or key=... for the whole batch."
            )
        return "first"


def _item(batch: Any, key: Any) -> Any:
    try:
        return batch[key]
    except (KeyError, IndexError, TypeError):
        found = f"the keys {list(batch)}" if isinstance(batch, Mapping) else f"a {type(batch).__name__}"
        raise ValueError(f"key={key!r} is not in the batch, which holds {found}. Name the data's key.") from None


def _is_row(item: Any) -> bool:
    if isinstance(item, np.ndarray):
        return item.ndim < 2 and item.dtype.kind in "biuf"
    return isinstance(item, tuple | list) and bool(item) and isinstance(item[0], int | float)


def _is_masked(ids: Any, mask: Any) -> bool:
    return is_array(ids) and is_array(mask) and "int" in str(ids.dtype) and bool(((mask == 0) | (mask == 1)).all())


def _takes_two(function: Callable[..., Any]) -> bool:
    try:
        parameters = list(inspect.signature(getattr(function, "forward", function)).parameters.values())
    except (TypeError, ValueError):
        return False
    positional = [one for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 1 and (positional[1].default is inspect.Parameter.empty or "mask" in positional[1].name)


def _call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    data = arguments[0]
    if isinstance(data, Mapping) and getattr(function, "main_input_name", None) in data:  # a Hugging Face model
        accepted = inspect.signature(getattr(function, "forward", function)).parameters
        return function(**{name: value for name, value in data.items() if name in accepted})
    return function(*arguments)


def _only_matrix(data: Any, what: str, remedy: str, pooled: bool = False) -> Any:
    """Return the data, or a mapping's one matrix. A vector for each token has no one right pooling."""
    if not isinstance(data, Mapping):
        return _squeezed(data)
    shapes = {name: tuple(_squeezed(value).shape) for name, value in data.items() if hasattr(value, "shape")}
    matrices = [name for name, shape in shapes.items() if len(shape) == 2 and "mask" not in str(name)]
    if "pooler_output" in matrices and "logits" not in matrices:  # a small image's last feature map is 1 x 1 too
        matrices = ["pooler_output"]
    if len(matrices) != 1 or "input_ids" in matrices or (pooled and any(len(shape) == 3 for shape in shapes.values())):
        raise ValueError(f"{what} with the keys {list(data)}, of the shapes {list(shapes.values())}. {remedy}")
    return _squeezed(data[matrices[0]])


def _squeezed(data: Any) -> Any:
    """Drop the two axes of length 1 that a convolutional network's pooling leaves."""
    return data[:, :, 0, 0] if is_array(data) and tuple(data.shape[2:]) == (1, 1) else data
