"""Recognise a padding mask among the fields of a batch, and find the encoder's parameter that takes it.

If the mask is dropped, the padding affects every row. So a mask that cannot be passed on always gets a warning.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pss._backend.arrays import is_array, namespace, to_numpy
from pss._input.user_warnings import warn

_Parameter = inspect.Parameter


class MaskRoute(NamedTuple):
    """Where the mask is in each batch, and how the encoder takes it."""

    field: Any  # a position in a tuple, or a key of a dict
    keyword: str | None  # None for the second positional argument


def find_padding_mask(batch: Sequence[Any]) -> int | None:
    """Return the position of the field that looks like a padding mask for the first."""
    return next((i for i in range(1, len(batch)) if _is_padding_mask(batch[i], batch[0])), None)


def route_in_tuple(field: int, function: Callable[..., Any] | None) -> MaskRoute | None:
    """Return how to pass the mask at this position of a tuple, or warn that it cannot be passed."""
    others = _later_parameters(function)
    if (
        field == 1
        and others
        and others[0].default is _Parameter.empty
        and others[0].kind is not _Parameter.KEYWORD_ONLY
    ):
        return MaskRoute(field, None)
    if (route := _route_by_name(field, others)) is None:
        warn(
            "batches yields what looks like (ids, mask) or (sequences, padding mask), but only the first is being "
            "used, since no parameter of function is named for the mask. Give a function of two arguments, or pass "
            "key=... for the whole batch, or key=0 to confirm that the first field is enough."
        )
    return route


def mask_in_mapping(batch: Mapping[Any, Any], key: Any, function: Callable[..., Any]) -> MaskRoute | None:
    """Return how to pass the mask that a dict holds beside the data at `key`, or warn that it cannot be passed."""
    fields = [
        name for name in batch if name != key and "mask" in str(name) and _is_padding_mask(batch[name], batch[key])
    ]
    if not fields:
        return None
    others = _later_parameters(function)
    same_name = [name for name in fields if name in [parameter.name for parameter in others]]
    route = MaskRoute(same_name[0], same_name[0]) if same_name else _route_by_name(fields[0], others)
    if route is None:
        warn(
            f"batches yields the padding mask {fields[0]!r}, but function gets only {key!r}, since none of its "
            "parameters is named for the mask. Leave key out, and give a function of the whole dict."
        )
    return route


def warn_of_unused_lengths(batch: Sequence[Any], function: Callable[..., Any] | None) -> None:
    """Lengths look like class labels, so they are never passed on, but an encoder that can take them gets a warning."""
    names = [parameter.name for parameter in _later_parameters(function) if "len" in parameter.name]
    if names and any(is_array(item) and item.ndim == 1 and "int" in str(item.dtype) for item in batch[1:]):
        warn(
            f"function has the parameter {names[0]!r}, and batches yields a field that may be the lengths of padded "
            "sequences, but only the first field is being used. Pass key=... and a function of the whole batch, or "
            "key=0 to confirm that the first field is enough."
        )


def keywords_for(model: Any, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields that a Hugging Face model takes. Through ``**kwargs`` it gets its input, masks and ids."""
    parameters = _parameters(model)
    names = {parameter.name for parameter in parameters}
    if any(parameter.kind is _Parameter.VAR_KEYWORD for parameter in parameters):
        names |= {model.main_input_name, *(name for name in fields if "mask" in name or name.endswith("_ids"))}
    return {name: value for name, value in fields.items() if name in names}


def _route_by_name(field: Any, parameters: list[_Parameter]) -> MaskRoute | None:
    """An encoder may take several masks, of which the one for padding has one of two conventional names."""
    named = [parameter for parameter in parameters if "mask" in parameter.name]
    named = [one for one in named if "padding" in one.name or one.name == "attention_mask"] or named
    if len(named) != 1:
        return None
    if named[0].kind is _Parameter.POSITIONAL_ONLY:
        return MaskRoute(field, None) if named[0] is parameters[0] else None
    return MaskRoute(field, named[0].name)


def _is_padding_mask(mask: Any, data: Any) -> bool:
    """Tell whether `mask` has a 0 or a 1 for each position of each sequence, or each pixel of each image."""
    if not (is_array(mask) and is_array(data)) or min(mask.ndim, data.ndim) < 2 or mask.shape[0] != data.shape[0]:
        return False
    axes = tuple(size for size in mask.shape[1:] if size != 1)
    is_token_mask = data.ndim == 2 and "int" in str(data.dtype) and tuple(mask.shape) == tuple(data.shape)
    is_pixel_mask = data.ndim == 4 and axes == tuple(data.shape[2:])
    if not (is_token_mask or is_pixel_mask or (len(axes) == 1 and axes[0] in data.shape[1:])):
        return False
    xp = namespace(mask)
    values = to_numpy(xp.astype(mask, xp.float32)).reshape(mask.shape[0], *axes)
    if not np.isin(values, (0, 1)).all():
        return False
    # Padding is one run at an end of each axis, which tells it from one-hot labels and from segmentations.
    changes = (np.count_nonzero(np.diff(values, axis=axis), axis=axis) for axis in range(1, values.ndim))
    return is_token_mask or all(count.max() <= 1 for count in changes)


def _later_parameters(function: Callable[..., Any] | None) -> list[_Parameter]:
    """Return the named parameters after the first."""
    variable = _Parameter.VAR_POSITIONAL, _Parameter.VAR_KEYWORD
    return [parameter for parameter in _parameters(function)[1:] if parameter.kind not in variable]


def _parameters(function: Any) -> list[_Parameter]:
    try:
        return list(inspect.signature(getattr(function, "forward", function)).parameters.values())
    except (TypeError, ValueError):
        return []
