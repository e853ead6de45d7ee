"""PyTorch modules made from a fit, and `Moments` merged across processes.

A module from a batch of fits broadcasts as the fit's own methods do: rows of shape (n, p) give a result for every
member, ``(*batch, n, ...)``, and rows of shape ``(*batch, n, p)`` go each to their own.
"""

import math
import re
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch

from pss._backend.arrays import Array, namespace, to_numpy
from pss._backend.precision import full_precision, torch_lowers_products
from pss._distributed import merge_distributed
from pss._input.labels import Labels
from pss._input.points import map_rows, read_points
from pss._input.suspicions import warn
from pss._linalg.factored import anomaly_scores, conformal_p_value, filled_in, scores, squared_distance, whiten_rows
from pss._result.covariance import Covariance, labels_of, parts_of, scores_gaps
from pss._result.fit import Fit, anomaly_of, basis_of

__all__ = ["AnomalyScore", "Mahalanobis", "Projection", "Whitening", "merge_distributed"]

_PARTS = ("mean", "noise", "basis", "excess")
_OPTIONAL = re.compile(rf"(gaps_|background\d+_)({'|'.join(_PARTS)})")
_Buffers = dict[str, torch.Tensor]

namespace(torch.empty(0))  # a compiler cannot trace the first look-up


class _Buffered(torch.nn.Module):
    """Holds a fit's arrays as buffers, whose names and shapes follow a loaded `state_dict`, since ranks differ.

    The covariance that fills gaps is there only if the fit allows them.
    """

    _labels: Labels | None = None

    def __init__(self, arrays: dict[str, Array], fills: Covariance | None) -> None:
        super().__init__()
        self._labels = None if fills is None else labels_of(fills)
        if fills is not None and scores_gaps(fills):
            arrays = arrays | _named(fills, "gaps_")
        for name, array in arrays.items():
            self.register_buffer(name, _own_tensor(array))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        like, blank = self.mean, not self.mean.numel()
        saved = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        if "mean" in saved:
            for name in [name for name in self._buffers if _OPTIONAL.fullmatch(name)]:
                delattr(self, name)
            self._labels = None  # a state_dict holds no names
        # A covariance that is there in part, or a background before one that is there, is expected whole.
        groups = {found[1] for name in saved if (found := _OPTIONAL.fullmatch(name))}
        last = max((int(group[len("background") : -1]) for group in groups - {"gaps_"}), default=-1)
        groups |= {f"background{i}_" for i in range(last)}
        with torch.inference_mode(False):
            for name in (group + part for group in sorted(groups) for part in _PARTS):
                self.register_buffer(name, like.new_empty(0))
            for name in (name for name in saved if name in self._buffers):
                value = saved[name]
                self.register_buffer(name, like.new_empty(value.shape, dtype=value.dtype if blank else like.dtype))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Any:
        """Follow a model to any device, but not to half precision, whose range cannot hold small variances."""

        def wide(tensor: torch.Tensor) -> torch.Tensor:
            moved = fn(tensor)
            return moved if moved.dtype.itemsize >= 4 else tensor.to(moved.device, torch.float32)

        with torch.inference_mode(False):
            return super()._apply(wide, recurse)

    def _through(self, function: Callable[[torch.Tensor, _Buffers], torch.Tensor], x: torch.Tensor) -> torch.Tensor:
        """Apply a formula at full precision, and answer in the type of `x`, as the next layer expects."""
        features, batched = self.mean.shape[-1], self.mean.ndim > 1
        if not features:
            raise ValueError("This module is empty. Make it from a fit, or load a state_dict into it.")
        if not isinstance(x, torch.Tensor) or x.layout != torch.strided or x.is_complex() or hasattr(x, "get_mask"):
            x = self._read(x)
        if x.ndim == 0 or x.shape[-1] != features:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but its last axis must hold the fit's {features} features."
            )
        dtype, compiling = torch.promote_types(x.dtype, self.mean.dtype), torch.compiler.is_compiling()
        if compiling and _products_are_lowered(x.device.type):
            dtype = torch.float64  # a graph cannot switch TF32 off
        rows = (x if batched and x.ndim > 1 else x.reshape(math.prod(x.shape[:-1]), features)).to(dtype)
        with (
            nullcontext() if compiling else full_precision(rows),
            nullcontext() if x.device.type == "meta" else torch.autocast(x.device.type, enabled=False),
        ):
            result = function(rows, {name: buffer.to(dtype) for name, buffer in self._buffers.items()})
        if not batched:
            result = result.reshape(x.shape[:-1] + result.shape[1:])
        elif x.ndim == 1:
            result = result.squeeze(self.mean.ndim - 1)
        return result.to(x.dtype if x.dtype in (torch.float32, torch.float64) else self.mean.dtype)

    def _read(self, x: Any) -> torch.Tensor:
        """Read any other table as the fit's own methods would, with its columns aligned by name."""
        like = (
            self.mean if isinstance(x, torch.Tensor) else np.empty(self.mean.shape, to_numpy(self.mean[..., :0]).dtype)
        )
        gaps = "gaps_mean" in self._buffers
        rows, single = read_points(x, "x", like, self._labels, gaps)
        values = map_rows(lambda block: block, rows, int(gaps))
        values = values if isinstance(values, torch.Tensor) else torch.tensor(values.copy(), device=self.mean.device)
        return values[0] if single else values

    def extra_repr(self) -> str:
        batch = f", batch={tuple(self.mean.shape[:-1])}" if self.mean.ndim > 1 else ""
        return f"features={self.mean.shape[-1]}, rank={self.basis.shape[-1]}{batch}"


class Projection(_Buffered):
    """`Fit.transform` as a module: (..., p) to (..., k).

    Parameters
    ----------
    fit : Fit, optional
        From any backend. Leave it out to load a `state_dict` afterwards.
    onto, components
        As in `Fit.transform`.
    """

    def __init__(self, fit: Fit | None = None, onto: str = "distinct", components: int | None = None) -> None:
        if fit is None:
            super().__init__(dict.fromkeys(("mean", "basis")), None)
            return
        basis = basis_of(_require_fit(fit), onto, components)
        if not to_numpy(basis).any():
            warn(f"The fit's {onto} subspace is empty, so this Projection has no output. Try onto='contrast'.")
        super().__init__({"mean": fit.covariance.mean, "basis": basis}, fit.covariance)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the centred scores."""
        return self._through(lambda rows, held: scores(_filled(rows, held), held["mean"], held["basis"]), x)


class _OfCovariance(_Buffered):
    def __init__(self, fit: Fit | Covariance | None = None) -> None:
        covariance = fit.covariance if isinstance(fit, Fit) else fit
        if covariance is not None and not isinstance(covariance, Covariance):
            raise TypeError(f"fit is a {type(fit).__name__}. Pass the result of pss.fit, or one of its covariances.")
        super().__init__(dict.fromkeys(_PARTS) if covariance is None else _named(covariance), covariance)


class Whitening(_OfCovariance):
    """`Covariance.whiten` as a module: (..., p) to (..., p).

    Parameters
    ----------
    fit : Fit or Covariance, optional
        From any backend. Leave it out to load a `state_dict` afterwards.
    """

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the whitened samples."""
        return self._through(lambda rows, held: whiten_rows(_filled(rows, held), *_model(held)), x)


class Mahalanobis(_OfCovariance):
    """`Covariance.mahalanobis` as a module: (..., p) to squared distances, (...).

    Parameters
    ----------
    fit : Fit or Covariance, optional
        From any backend. Leave it out to load a `state_dict` afterwards.
    """

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the squared distances from the mean."""
        return self._through(lambda rows, held: squared_distance(_filled(rows, held), *_model(held)), x)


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
        arrays = _named(model.covariances[0]) | {"scores": model.scores, "weights": model.weights}
        for i, covariance in enumerate(model.covariances[1:]):
            arrays |= _named(covariance, f"background{i}_")
        super().__init__(arrays, model.covariances[0])

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the scores; high is unusual."""
        return self._through(_anomaly_scores, x)

    def p_value(self, x: torch.Tensor) -> torch.Tensor:
        """Return `Fit.p_value` of samples, (..., p); low is unusual."""
        return self._through(
            lambda rows, held: conformal_p_value(_anomaly_scores(rows, held), held["scores"], held["weights"]), x
        )


def _anomaly_scores(rows: torch.Tensor, held: _Buffers) -> torch.Tensor:
    prefixes = ["", *(name[:-4] for name in held if name.startswith("background") and name.endswith("mean"))]
    return anomaly_scores(rows, [_model(held, prefix) for prefix in prefixes], "gaps_mean" in held)


def _model(held: _Buffers, prefix: str = "") -> tuple[Array, Array, Array, Array]:
    return held[prefix + "mean"], held[prefix + "noise"], held[prefix + "basis"], held[prefix + "excess"]


def _filled(rows: torch.Tensor, held: _Buffers) -> torch.Tensor:
    return filled_in(rows, _model(held, "gaps_"), True) if "gaps_mean" in held else rows


def _named(covariance: Covariance, prefix: str = "") -> dict[str, Array]:
    return {prefix + name: part for name, part in zip(_PARTS, parts_of(covariance), strict=True)}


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
