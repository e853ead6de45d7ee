"""Find the rows in what a loader yields, and in what an encoder makes of that."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np

from pss._backend.arrays import is_array
from pss._backend.encoders import evaluating, watching_for_training
from pss._input.padding_masks import (
    MaskRoute,
    find_padding_mask,
    keywords_for,
    mask_in_mapping,
    route_in_tuple,
    warn_of_unused_lengths,
)
from pss._input.user_warnings import warn

_CHANNELS = (1, 3, 4)


class BatchReader:
    """Reads all batches of a loader in the layout of the first, since a short last batch can be ambiguous."""

    def __init__(self, function: Callable[..., Any] | None, key: Any) -> None:
        self._function, self._key = function, key
        self._reading: str | None = None
        self._mask: MaskRoute | None = None
        self._watched = False

    def rows_of(self, batch: Any) -> Any:
        """Return the table, (rows, p), of one batch."""
        data, samples = batch, None
        if self._key is not None:
            data = batch if self._key is ... else _item(batch, self._key)
        elif isinstance(batch, tuple | list) and batch:
            self._reading = self._reading or self._choose(batch)
            data = batch if self._reading == "samples" else batch[0]
            samples = len(batch) if self._reading == "samples" and not _is_row(batch[0]) else None
        if self._function is None:
            return _only_matrix(data, "batches yields dicts", "Name the data with key=.")
        if not self._watched and isinstance(batch, Mapping) and data is not batch:
            self._mask = mask_in_mapping(batch, self._key, self._function)
        # Watching slows every call, so only the first batch is watched.
        watch = nullcontext() if self._watched else watching_for_training(self._warn_of_training)
        with evaluating(self._function), watch:
            output = self._encode(self._function, data, batch)
        self._watched = True
        remedy = "Make function return the one that you mean, pooled to (rows, features)."
        rows = _only_matrix(output, "function returns a mapping", remedy, pooled=True)
        if samples is not None and len(getattr(rows, "shape", ())) == 2 and rows.shape[0] < samples:
            warn(f"function made {rows.shape[0]} rows of a list of {samples} samples. Check that none is lost.")
        return rows

    def _encode(self, function: Callable[..., Any], data: Any, batch: Any) -> Any:
        if self._mask is not None:
            field, keyword = self._mask
            return function(data, batch[field]) if keyword is None else function(data, **{keyword: batch[field]})
        if isinstance(data, Mapping) and getattr(function, "main_input_name", None) in data:  # a Hugging Face model
            return function(**keywords_for(function, data))
        return function(data)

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
        if (field := find_padding_mask(batch)) is not None:
            self._mask = route_in_tuple(field, self._function)
            return "first"
        warn_of_unused_lengths(batch, self._function)
        if not all(hasattr(item, "shape") for item in batch):
            same_type = all(type(item) is type(first) for item in batch) or all(hasattr(item, "mode") for item in batch)
            single = not isinstance(first, tuple | list) and not (isinstance(first, Mapping) and len(batch) <= 2)
            return "samples" if same_type and single else "first"
        shapes = [tuple(item.shape) for item in batch]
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
        contents = f"the keys {list(batch)}" if isinstance(batch, Mapping) else f"a {type(batch).__name__}"
        raise ValueError(f"key={key!r} is not in the batch, which holds {contents}. Name the data's key.") from None


def _is_row(item: Any) -> bool:
    if isinstance(item, np.ndarray):
        return item.ndim < 2 and item.dtype.kind in "biuf"
    return isinstance(item, tuple | list) and bool(item) and isinstance(item[0], int | float)


def _only_matrix(data: Any, what: str, remedy: str, pooled: bool = False) -> Any:
    """Return the data, or a mapping's one matrix. A vector for each token has no one right pooling."""
    if not isinstance(data, Mapping):
        return _squeeze_pooled_axes(data)
    shapes = {name: tuple(_squeeze_pooled_axes(value).shape) for name, value in data.items() if hasattr(value, "shape")}
    matrices = [name for name, shape in shapes.items() if len(shape) == 2 and "mask" not in str(name)]
    if "pooler_output" in matrices and "logits" not in matrices:  # a small image's last feature map is 1 x 1 too
        matrices = ["pooler_output"]
    if len(matrices) != 1 or "input_ids" in matrices or (pooled and any(len(shape) == 3 for shape in shapes.values())):
        raise ValueError(f"{what} with the keys {list(data)}, of the shapes {list(shapes.values())}. {remedy}")
    return _squeeze_pooled_axes(data[matrices[0]])


def _squeeze_pooled_axes(data: Any) -> Any:
    """Drop the two axes of length 1 that a convolutional network's pooling leaves."""
    return data[:, :, 0, 0] if is_array(data) and tuple(data.shape[2:]) == (1, 1) else data
