"""`Moments` merged across the processes of `torch.distributed`."""

from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from pss._backend.arrays import AnyArray, backend_name, to_numpy
from pss._input.moments import Moments, map_moments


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

    def describe(array: AnyArray) -> _Slot:
        own.append(array.contiguous() if isinstance(array, torch.Tensor) else torch.from_numpy(to_numpy(array).copy()))
        return _Slot(tuple(array.shape), own[-1].dtype, own[-1].device.type, backend_name(array))

    outlines: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(outlines, map_moments(moments, describe), group)
    if any(outline.p is not None and outline._like.backend not in ("torch", "numpy") for outline in outlines):
        raise TypeError("moments must hold Torch tensors or NumPy arrays. Convert the batches.")

    # Shards are sent one at a time and merged in rank order: memory stays flat, and all ranks agree exactly.
    merged = Moments()
    for rank, outline in zip(dist.get_process_group_ranks(group or dist.group.WORLD), outlines, strict=True):

        def exchange(slot: _Slot, rank: int = rank) -> AnyArray:
            sending, carrier = rank == dist.get_rank(), _carrier(slot.device, group)
            tensor = own.pop(0).to(carrier) if sending else torch.empty(slot.shape, dtype=slot.dtype, device=carrier)
            if tensor.numel():
                dist.broadcast(tensor, rank, group)
            tensor = tensor.to(_destination(slot.device, moments))
            return tensor if slot.backend == "torch" else tensor.numpy()

        merged.merge(map_moments(outline, exchange))
    return merged


def _destination(kind: str, own: Moments) -> Any:
    """Return where a shard from this kind of device must go: to this rank's device, which may be `cuda:1`."""
    like = own._like
    return like.device if isinstance(like, torch.Tensor) and like.device.type == kind else kind


def _carrier(device: str, group: Any) -> str:
    """Return the kind of device that the group can send from: NCCL alone takes nothing from the host."""
    kinds = [
        entry.partition(":")[0] for entry in str(dist.get_backend_config(group)).split(",")
    ]  # "cpu:gloo,cuda:nccl"
    return device if device in kinds else kinds[0]
