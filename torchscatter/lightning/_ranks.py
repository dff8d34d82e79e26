"""What the callback needs to know about other processes and their samplers."""

from typing import Any, TypeVar

import torch.distributed as dist
from torch.utils.data import DistributedSampler

_T = TypeVar("_T")


def rank() -> int:
    """This process's rank; 0 outside a distributed program."""
    return dist.get_rank() if dist.is_available() and dist.is_initialized() else 0


def from_all(value: _T) -> list[_T]:
    """Every rank's ``value``, in order of rank."""
    if not (dist.is_available() and dist.is_initialized()):
        return [value]
    values = [value] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def rows_before_padding(loader: Any) -> int | None:
    """How many rows this rank gets before its sampler repeats some to even out the ranks."""
    for owner in (loader, getattr(loader, "batch_sampler", None)):
        sampler: Any = getattr(owner, "sampler", None)
        if isinstance(sampler, DistributedSampler):
            dataset: Any = sampler.dataset
            return len(range(sampler.rank, len(dataset), sampler.num_replicas))
    return None
