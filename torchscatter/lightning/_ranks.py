"""What the callback needs to know about other processes."""

from typing import TypeVar

import torch.distributed as dist

_T = TypeVar("_T")


def size() -> int:
    """The number of ranks; 1 outside a distributed program."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    """This process's rank."""
    return dist.get_rank() if size() > 1 else 0


def from_all(value: _T) -> list[_T]:
    """Every rank's ``value``, in order of rank."""
    values = [value] * size()
    if len(values) > 1:
        dist.all_gather_object(values, value)
    return values
