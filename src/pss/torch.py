"""PyTorch modules made from a fit, and `Moments` merged across processes."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from pss._backend.arrays import Array, backend_name, to_numpy
from pss._input.moments import Moments, moved
from pss._linalg.factored import scores, squared_distance, whiten_rows
from pss._result.covariance import Covariance, parts_of
from pss._result.fit import Fit, basis_of

__all__ = ["Mahalanobis", "Projection", "Whitening", "merge_distributed"]


class _Buffered(torch.nn.Module):
    """Holds a fit's arrays as buffers, whose shapes follow a loaded `state_dict`, since ranks differ."""

    def __init__(self, arrays: dict[str, Array]) -> None:
        super().__init__()
        for name, array in arrays.items():
            self.register_buffer(name, torch.empty(0) if array is None else _own_tensor(array))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        blank = not self.mean.numel()
        for name, buffer in list(self.named_buffers(recurse=False)):
            if (saved := state_dict.get(prefix + name)) is not None:
                setattr(self, name, buffer.new_empty(saved.shape, dtype=saved.dtype if blank else buffer.dtype))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _rows(self, x: torch.Tensor) -> torch.Tensor:
        """Return `x` as a matrix, in the wider of its own type and the buffers'."""
        features = self.mean.shape[0]
        if not features:
            raise ValueError("This module is empty. Make it from a fit, or load a state_dict into it.")
        if x.ndim == 0 or x.shape[-1] != features:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but its last axis must hold the fit's {features} features."
            )
        return x.reshape(-1, features).to(torch.promote_types(x.dtype, self.mean.dtype))

    def _through(self, function: Any, x: torch.Tensor) -> torch.Tensor:
        """Apply a formula at full precision, and answer in the type of `x`, as the next layer expects."""
        rows = self._rows(x)
        with torch.autocast(x.device.type, enabled=False) if x.device.type != "meta" else nullcontext():
            result = function(rows, *(buffer.to(rows.dtype) for buffer in self.buffers(recurse=False)))
        result = result.reshape(x.shape[:-1] + result.shape[1:])
        return result.to(x.dtype) if x.dtype in (torch.float32, torch.float64) else result

    def extra_repr(self) -> str:
        return f"features={self.mean.shape[0]}, rank={self.basis.shape[-1]}"


class Projection(_Buffered):
    """`Fit.transform` as a module: (..., p) to (..., k).

    Parameters
    ----------
    fit : Fit, optional
        A single fit from any backend. Leave it out to load a `state_dict` afterwards.
    onto, components
        As in `Fit.transform`.
    """

    def __init__(self, fit: Fit | None = None, onto: str = "distinct", components: int | None = None) -> None:
        if fit is not None and not isinstance(fit, Fit):
            raise TypeError(f"fit is a {type(fit).__name__}. Pass the result of pss.fit.")
        mean = _covariance_parts(fit)["mean"]
        super().__init__({"mean": mean, "basis": None if fit is None else basis_of(fit, onto, components)})

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the centred scores."""
        return self._through(scores, x)


class Whitening(_Buffered):
    """`Covariance.whiten` as a module: (..., p) to (..., p).

    Parameters
    ----------
    fit : Fit or Covariance, optional
        A single fit from any backend. Leave it out to load a `state_dict` afterwards.
    """

    def __init__(self, fit: Fit | Covariance | None = None) -> None:
        super().__init__(_covariance_parts(fit))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the whitened samples."""
        return self._through(whiten_rows, x)


class Mahalanobis(_Buffered):
    """`Covariance.mahalanobis` as a module: (..., p) to squared distances, (...).

    Parameters
    ----------
    fit : Fit or Covariance, optional
        A single fit from any backend. Leave it out to load a `state_dict` afterwards.
    """

    def __init__(self, fit: Fit | Covariance | None = None) -> None:
        super().__init__(_covariance_parts(fit))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the squared distances from the mean."""
        return self._through(squared_distance, x)


def _covariance_parts(fit: Fit | Covariance | None) -> dict[str, Array]:
    names = ("mean", "noise", "basis", "excess")
    if fit is None:
        return dict.fromkeys(names)
    covariance = fit.covariance if isinstance(fit, Fit) else fit
    if not isinstance(covariance, Covariance):
        raise TypeError(f"fit is a {type(fit).__name__}. Pass the result of pss.fit, or one of its covariances.")
    if covariance.mean.ndim > 1:
        raise ValueError(f"fit is a batch of {covariance.shape[:-2]}, but a module holds one. Fit one member.")
    return dict(zip(names, parts_of(covariance), strict=True))


def _own_tensor(array: Array) -> torch.Tensor:
    """Copy, so that loading a `state_dict` never writes into the fit."""
    if isinstance(array, torch.Tensor):
        return array.detach().clone(memory_format=torch.contiguous_format)
    return torch.from_numpy(to_numpy(array).copy())


class _Slot(NamedTuple):
    """What another process must know of an array to receive it."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: str
    backend: str


def merge_distributed(moments: Moments, group: Any = None) -> Moments:
    """Merge the `Moments` of every `torch.distributed` rank. Each rank must call it, and gets the whole.

    Parameters
    ----------
    moments : Moments
        This rank's shard, of Torch or NumPy data. It may be empty, and is left unchanged. With NCCL, call
        `torch.cuda.set_device` first.
    group : ProcessGroup, optional

    Returns
    -------
    Moments
    """
    if not isinstance(moments, Moments):
        raise TypeError(f"moments is a {type(moments).__name__}. Gather this rank's rows in a pss.Moments first.")
    if not dist.is_available() or not dist.is_initialized():
        raise RuntimeError("torch.distributed is not initialised. Call init_process_group first.")
    own: list[torch.Tensor] = []

    def describe(array: Array) -> _Slot:
        own.append(array.contiguous() if isinstance(array, torch.Tensor) else _own_tensor(array))
        return _Slot(tuple(array.shape), own[-1].dtype, own[-1].device.type, backend_name(array))

    outlines: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(outlines, moved(moments, describe), group)
    if any(outline.p is not None and outline._like.backend not in ("torch", "numpy") for outline in outlines):
        raise TypeError("moments must hold Torch tensors or NumPy arrays. Convert the batches.")

    # Shards are sent one at a time and merged in rank order: memory stays flat, and all ranks agree exactly.
    merged = Moments()
    for rank, outline in zip(dist.get_process_group_ranks(group or dist.group.WORLD), outlines, strict=True):

        def exchange(slot: _Slot, rank: int = rank) -> Array:
            sending = rank == dist.get_rank()
            tensor = own.pop(0) if sending else torch.empty(slot.shape, dtype=slot.dtype, device=slot.device)
            if tensor.numel():
                dist.broadcast(tensor, rank, group)
            return tensor if slot.backend == "torch" else tensor.numpy()

        merged.merge(moved(outline, exchange))
    return merged
