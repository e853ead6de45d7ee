"""PyTorch modules made from a fit, and `Moments` merged across processes.

A module from a batch of fits broadcasts as the fit's own methods do: rows of shape (n, p) give a result for every
member, ``(*batch, n, ...)``, and rows of shape ``(*batch, n, p)`` go each to their own.
"""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pss._backend.arrays import Array, is_recorded, namespace, on_device_of, to_numpy
from pss._backend.precision import full_precision, torch_lowers_products
from pss._input.distributed import merge_distributed
from pss._input.labels import BatchAxis, Labels
from pss._input.labels_json import (
    batch_axes_from_json,
    batch_axes_to_json,
    json_from_tensor,
    json_to_tensor,
    labels_from_json,
    labels_to_json,
)
from pss._input.new_rows import in_given_member_order, map_rows, read_new_rows, require_matching_batch
from pss._input.user_warnings import warn
from pss._linalg.factored import scores, squared_distance, whiten_rows
from pss._linalg.masks import pad
from pss._result.anomaly_scores import Gaussian, anomaly_scores, p_values
from pss._result.covariance import Covariance, allows_missing, as_gaussian, labels_of, with_common_batch
from pss._result.fit import Fit, Subspace, anomaly_of, basis_of

__all__ = ["AnomalyScore", "Mahalanobis", "Projection", "Whitening", "merge_distributed"]

_PARTS = Gaussian._fields
_OPTIONAL = re.compile(rf"(gaps_|background\d+_)({'|'.join(_PARTS)})")
_NAMES, _BATCH_LABELS = "feature_names", "batch_labels"
_HALVES = (torch.float16, torch.bfloat16)
_MAX_DEGRADATION = 0.01  # the relative error that half precision may have brought into a distance
_Buffers = dict[str, torch.Tensor]

namespace(torch.empty(0))  # a compiler cannot trace the first look-up


class _Buffered(torch.nn.Module):
    """Holds a fit's arrays as buffers, whose names and shapes follow a loaded `state_dict`, since ranks differ.

    The buffers whose names start with ``gaps_`` hold the covariance that imputes missing values, if the fit allows
    them.
    """

    _labels: Labels | None = None
    _batch_labels: tuple[BatchAxis, ...] = ()
    _half: torch.dtype | None = None  # the half precision that the model around it has been given

    def __init__(self, arrays: Mapping[str, Array | None], covariance: Covariance | None) -> None:
        super().__init__()
        self._labels = None if covariance is None else labels_of(covariance)
        self._batch_labels = () if covariance is None else covariance._batch_labels
        if covariance is not None and allows_missing(covariance):
            arrays = {**arrays, **_buffers_of(covariance, "gaps_")}
        for name, array in arrays.items():
            self.register_buffer(name, _own_tensor(array))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._labels is not None:
            with suppress(TypeError):  # names that are no text, number or date cannot be kept
                destination[prefix + _NAMES] = json_to_tensor(labels_to_json(self._labels))
        if self._batch_labels:
            destination[prefix + _BATCH_LABELS] = json_to_tensor(batch_axes_to_json(self._batch_labels))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        like, blank = self.mean, not self.mean.numel()
        saved = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        _refuse_degraded(saved, prefix)
        if "mean" in saved:
            for name in [name for name in self._buffers if _OPTIONAL.fullmatch(name)]:
                delattr(self, name)
            self._labels = _read_names(saved, prefix, _NAMES, labels_from_json)
            self._batch_labels = _read_names(saved, prefix, _BATCH_LABELS, batch_axes_from_json) or ()
        # A covariance that is there in part, or a background before one that is there, is expected whole.
        groups = {match[1] for name in saved if (match := _OPTIONAL.fullmatch(name))}
        last = max((int(group[len("background") : -1]) for group in groups - {"gaps_"}), default=-1)
        groups |= {f"background{i}_" for i in range(last)}
        with torch.inference_mode(False):
            for name in (group + part for group in sorted(groups) for part in _PARTS):
                self.register_buffer(name, like.new_empty(0))
            for name in (name for name in saved if name in self._buffers):
                dtype = torch.promote_types(saved[name].dtype, torch.float32) if blank else like.dtype
                self.register_buffer(name, like.new_empty(saved[name].shape, dtype=dtype))
        arrays = {
            key: value for key, value in state_dict.items() if key not in (prefix + _NAMES, prefix + _BATCH_LABELS)
        }
        super()._load_from_state_dict(arrays, prefix, *args, **kwargs)

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Any:
        """Follow a model to any device, but not to half precision, whose range cannot hold small variances."""

        def wide(tensor: torch.Tensor) -> torch.Tensor:
            moved = fn(tensor)
            return moved if moved.dtype.itemsize >= 4 else tensor.to(moved.device, torch.float32)

        with torch.inference_mode(False):
            asked = fn(self.mean.new_empty(0, dtype=self._half)).dtype
            self._half = asked if asked in _HALVES else None
            return super()._apply(wide, recurse)

    def _through(self, function: Callable[[torch.Tensor, _Buffers], torch.Tensor], x: torch.Tensor) -> torch.Tensor:
        """Apply a formula at full precision, and answer in the type of `x`, or for half precision in the buffers'."""
        # Torch compiles anew for each shape of a module's attributes. In a plain dict, the ranks may vary.
        # Torch 2.9 sees through this, and compiles for each rank.
        buffers: _Buffers = vars(self)["_buffers"]
        mean = buffers["mean"]
        features, batched = mean.shape[-1], mean.ndim > 1
        if not features:
            raise ValueError("This module is empty. Make it from a fit, or load a state_dict into it.")
        if not isinstance(x, torch.Tensor) or x.layout != torch.strided or x.is_complex() or hasattr(x, "get_mask"):
            return self._through_table(function, x)
        if x.ndim == 0 or x.shape[-1] != features:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but its last axis must hold the fit's {features} features."
            )
        require_matching_batch(tuple(x.shape), "x", tuple(mean.shape[:-1]))
        dtype, recorded = torch.promote_types(x.dtype, mean.dtype), is_recorded(x)
        if recorded and _products_are_lowered(x.device.type):
            dtype = torch.float64  # a graph cannot switch TF32 off
        rows = (x if batched and x.ndim > 1 else x.reshape(math.prod(x.shape[:-1]), features)).to(dtype)
        with (
            nullcontext() if recorded else full_precision(rows),
            nullcontext() if x.device.type == "meta" else torch.autocast(x.device.type, enabled=False),
        ):
            result = function(rows, {name: buffer.to(dtype) for name, buffer in buffers.items()})
        if not batched:
            result = result.reshape(x.shape[:-1] + result.shape[1:])
        elif x.ndim == 1:
            result = result.squeeze(mean.ndim - 1)
        return result.to(x.dtype if x.dtype in (torch.float32, torch.float64) else mean.dtype)

    def _for_next_layer(self, result: torch.Tensor) -> torch.Tensor:
        return result if self._half is None else result.to(self._half)

    def _through_table(self, function: Callable[[torch.Tensor, _Buffers], torch.Tensor], x: Any) -> torch.Tensor:
        """Read any other table as the fit's own methods would, with its columns and batch members aligned by name."""
        like = (
            self.mean if isinstance(x, torch.Tensor) else np.empty(self.mean.shape, to_numpy(self.mean[..., :0]).dtype)
        )
        allow_missing = "gaps_mean" in self._buffers
        rows, single = read_new_rows(x, "x", like, self._labels, allow_missing, self._batch_labels)
        values = map_rows(
            lambda block: block,
            replace(rows, original_positions=rows.original_positions._replace(batch_orders=())),
            allow_missing,
        )
        values = values if isinstance(values, torch.Tensor) else torch.tensor(values.copy(), device=self.mean.device)
        result = self._through(function, values[0] if single else values)
        return in_given_member_order(
            result, rows.original_positions, core=result.ndim - max(len(rows.batch), self.mean.ndim - 1)
        )

    def extra_repr(self) -> str:
        batch = f", batch={tuple(self.mean.shape[:-1])}" if self.mean.ndim > 1 else ""
        return f"features={self.mean.shape[-1]}, rank={self.basis.shape[-1]}{batch}"


def _read_names(saved: _Buffers, prefix: str, key: str, from_json: Callable[[Any], Any]) -> Any:
    """Return the names that a state holds under this key, or None if it has none."""
    try:
        return from_json(json_from_tensor(saved[key])) if key in saved else None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise RuntimeError(
            f"{prefix}{key} holds text as numbers, and arithmetic on the state, such as averaging checkpoints, has "
            "changed it. Copy this key from one of the checkpoints, or delete it."
        ) from None


def _refuse_degraded(saved: _Buffers, prefix: str) -> None:
    """Refuse a state that has been through half precision, if that has changed what it computes."""
    for group in {name.removesuffix("mean") for name in saved if name.endswith("mean")}:
        parts = {part: saved[group + part] for part in _PARTS if group + part in saved}
        for half in _HALVES:
            if _has_been_in(half, parts) and _is_degraded_by(half, parts):
                raise RuntimeError(
                    f"The state of {prefix.rstrip('.') or 'this module'} has been stored in {half}, and half precision "
                    "cannot hold its covariance. Save this module's state in float32, as its own .half() leaves it."
                )


def _has_been_in(half: torch.dtype, parts: _Buffers) -> bool:
    """Tell whether the numbers are of this type, or were before they were widened again."""
    if any(x.is_meta for x in parts.values()):
        return False
    if parts["mean"].dtype in _HALVES:
        return parts["mean"].dtype == half
    rounded = all(bool(((x.to(half) == x) | x.isnan()).all()) for x in parts.values())
    # Round numbers, such as a user's own identity matrix, were never harmed.
    return rounded and any(bool((x.frexp().mantissa * 64).frac().nan_to_num(1.0, 1.0).any()) for x in parts.values())


def _is_degraded_by(half: torch.dtype, parts: _Buffers) -> bool:
    limits, wide = torch.finfo(half), {name: x.float() for name, x in parts.items()}
    if any(bool(x.isinf().any()) for x in wide.values()):
        return True
    if "noise" not in wide or "excess" not in wide:
        return False
    # The rounding of the mean and of the basis shows in a distance as so much more variance, over the noise.
    squares = (wide["mean"] ** 2 / wide["noise"]).mean(-1) + wide["excess"].sum(-1) / wide["mean"].shape[-1]
    underflow = limits.tiny * limits.eps > _MAX_DEGRADATION * wide["noise"]
    return bool(underflow.any() or (limits.eps**2 / 12 * squares > _MAX_DEGRADATION).any())


class Projection(_Buffered):
    """`Fit.transform` as a module: (..., p) to (..., k).

    Parameters
    ----------
    fit : Fit, optional
        From any backend. Leave it out to load a `state_dict` afterwards.
    onto, components
        As in `Fit.transform`.
    """

    def __init__(self, fit: Fit | None = None, onto: Subspace = "distinct", components: int | None = None) -> None:
        if fit is None:
            super().__init__(dict.fromkeys(("mean", "basis")), None)
            return
        basis = basis_of(_require_fit(fit), onto, components)
        if not to_numpy(basis).any():
            warn(f"The fit's {onto} subspace is empty, so this Projection has no output. Try onto='contrast'.")
        super().__init__({"mean": fit.covariance.mean, "basis": basis}, fit.covariance)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the centred scores."""
        projected = self._through(
            lambda rows, buffers: scores(_impute(rows, buffers), buffers["mean"], buffers["basis"]), x
        )
        return self._for_next_layer(projected)


class _OfCovariance(_Buffered):
    def __init__(self, fit: Fit | Covariance | None = None) -> None:
        covariance = fit.covariance if isinstance(fit, Fit) else fit
        if covariance is not None and not isinstance(covariance, Covariance):
            raise TypeError(f"fit is a {type(fit).__name__}. Pass the result of pss.fit, or one of its covariances.")
        if covariance is not None and covariance.shape[:-1] != tuple(covariance.mean.shape):
            covariance = with_common_batch(covariance)  # the module reads its batch axes from the mean
        super().__init__(dict.fromkeys(_PARTS) if covariance is None else _buffers_of(covariance), covariance)


class Whitening(_OfCovariance):
    """`Covariance.whiten` as a module: (..., p) to (..., p).

    Parameters
    ----------
    fit : Fit or Covariance, optional
        From any backend. Leave it out to load a `state_dict` afterwards.
    """

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the whitened samples."""
        return self._for_next_layer(
            self._through(lambda rows, buffers: whiten_rows(_impute(rows, buffers), *_model(buffers)), x)
        )


class Mahalanobis(_OfCovariance):
    """`Covariance.mahalanobis` as a module: (..., p) to squared distances, (...).

    Parameters
    ----------
    fit : Fit or Covariance, optional
        From any backend. Leave it out to load a `state_dict` afterwards.
    """

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the squared distances from the mean."""
        return self._through(lambda rows, buffers: squared_distance(_impute(rows, buffers), *_model(buffers)), x)


class AnomalyScore(_Buffered):
    """`Fit.anomaly_score` as a module: (..., p) to scores, (...).

    Parameters
    ----------
    fit : Fit, optional
        By the adaptive method, from any backend. Leave it out to load a `state_dict` afterwards.
    """

    def __init__(self, fit: Fit | None = None) -> None:
        if fit is None:
            super().__init__(dict.fromkeys((*_PARTS, "scores", "weights")), None)
            return
        model = anomaly_of(_require_fit(fit), "AnomalyScore")
        arrays = _buffers_of(model.covariances[0]) | {"scores": model.scores, "weights": model.weights}
        for i, covariance in enumerate(model.covariances[1:]):
            arrays |= _buffers_of(covariance, f"background{i}_")
        super().__init__(arrays, model.covariances[0])

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the scores; high is unusual."""
        return self._through(lambda rows, buffers: anomaly_scores(rows, _models(buffers), "gaps_mean" in buffers), x)

    def p_value(self, x: torch.Tensor) -> torch.Tensor:
        """Return `Fit.p_value` of samples, (..., p); low is unusual."""
        return self._through(
            lambda rows, buffers: p_values(
                rows, _models(buffers), "gaps_mean" in buffers, buffers["scores"], buffers["weights"]
            ),
            x,
        )


def _models(buffers: _Buffers) -> list[Gaussian]:
    """Return the target's model, and then each background's."""
    prefixes = ["", *(name[:-4] for name in buffers if name.startswith("background") and name.endswith("mean"))]
    return [_model(buffers, prefix) for prefix in prefixes]


def _model(buffers: _Buffers, prefix: str = "") -> Gaussian:
    return Gaussian(
        buffers[prefix + "mean"], buffers[prefix + "noise"], buffers[prefix + "basis"], buffers[prefix + "excess"]
    )


def _impute(rows: torch.Tensor, buffers: _Buffers) -> torch.Tensor:
    return _model(buffers, "gaps_").impute(rows) if "gaps_mean" in buffers else rows


def _buffers_of(covariance: Covariance, prefix: str = "") -> dict[str, Array]:
    parts = as_gaussian(covariance)
    if (
        prefix
    ):  # Torch compiles widths of 0 and 1 apart, and several covariances would exceed its limit of recompilations
        width = (max(parts.excess.shape[-1], 2),)
        with on_device_of(parts.mean):
            parts = parts._replace(basis=pad(parts.basis, width), excess=pad(parts.excess, width))
    return {prefix + name: part for name, part in zip(_PARTS, parts, strict=True)}


def _require_fit(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit is a {type(fit).__name__}. Pass the result of pss.fit.")
    return fit


def _own_tensor(array: Array | None) -> torch.Tensor:
    """Copy, so that loading a `state_dict` never writes into the fit, to a tensor that autograd may use."""
    with torch.inference_mode(False):
        if isinstance(array, torch.Tensor):
            return array.detach().clone(memory_format=torch.contiguous_format)
        return torch.empty(0) if array is None else torch.from_numpy(to_numpy(array).copy())


@torch.compiler.assume_constant_result
def _products_are_lowered(device: str) -> bool:
    return torch_lowers_products(device)
