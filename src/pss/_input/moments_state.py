"""The contents of a `Moments` as a `state_dict`, which holds only what the safe mode of `torch.load` accepts.

That mode refuses NumPy arrays, so the arrays of every backend but Torch are stored as the bytes of a `.npy` file.
"""

import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from pss._backend.arrays import AnyArray, Array, backend_name, copy_of, item_bytes, to_numpy
from pss._backend.devices import BACKENDS, prototype, saved_prototype
from pss._input.labels_json import json_from_tensor, json_to_tensor

MOMENTS_VERSION = 1
"""Of the header and the arrays, which a `state_dict` and a file have in common."""

_HEADER = "header"


def to_state_dict(header: dict[str, Any], arrays: dict[str, Array], like: Array | None) -> dict[str, Any]:
    """Return copies of the arrays, with the header beside them."""
    backend = "numpy" if like is None or backend_name(like) not in BACKENDS else backend_name(like)
    dtype = None if like is None else f"float{8 * item_bytes(like)}"
    header = header | {"version": MOMENTS_VERSION, "backend": backend, "dtype": dtype}
    if backend == "torch":
        return {_HEADER: json_to_tensor(header)} | {name: copy_of(array) for name, array in arrays.items()}
    return {_HEADER: json.dumps(header).encode()} | {name: _as_bytes(array) for name, array in arrays.items()}


def from_state_dict(state: Mapping[str, Any], device: Any) -> tuple[dict[str, Any], dict[str, AnyArray], Array]:
    """Return the header, the arrays, and an empty array of the working type on the wanted device."""
    try:
        header = json.loads(state[_HEADER]) if isinstance(state[_HEADER], bytes) else json_from_tensor(state[_HEADER])
    except ValueError as error:
        raise TypeError(f"its header cannot be read: {error}") from None
    if header["version"] > MOMENTS_VERSION:
        raise ValueError(
            f"state_dict has format version {header['version']}, newer than the {MOMENTS_VERSION} that this release of "
            "pss reads. Upgrade pss."
        )
    arrays = {name: value for name, value in state.items() if name != _HEADER}
    if header["backend"] != "torch":
        arrays = {name: np.load(io.BytesIO(value), allow_pickle=False) for name, value in arrays.items()}
        return header, arrays, saved_prototype(header["backend"], device, None, header["dtype"])
    if device is None:
        device = next(iter(arrays.values()), state[_HEADER]).device
    like = saved_prototype("torch", device, None, header["dtype"])
    # A device without float64 cannot receive it.
    widest = prototype("torch", device).dtype
    return header, {name: value.to(device, widest) for name, value in arrays.items()}, like


def _as_bytes(array: Array) -> bytes:
    with io.BytesIO() as file:
        np.save(file, to_numpy(array), allow_pickle=False)
        return file.getvalue()
