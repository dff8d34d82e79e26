"""Sums over the ranks that share a sample. All traffic is ``all_reduce``.

A process group travels by name, since operators and pickles cannot hold the object.
``None`` means that this process has all the rows, and every function is then free.
"""

import math
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from . import compat
from .inline import is_inline
from .operators import operator

_WORLD = "world"
_GROUPS: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
_T = TypeVar("_T")
Sizes = tuple[int, int, torch.dtype]  # fits, features and dtype


def group_name(sync: Any) -> str | None:
    """Translate the public ``sync`` option."""
    if isinstance(sync, bool):
        return _WORLD if sync else None
    if dist.is_available() and isinstance(sync, dist.ProcessGroup):
        if not torch.compiler.is_compiling():
            _GROUPS[sync.group_name] = sync
        return str(sync.group_name)
    raise TypeError(f"sync must be True, False or a process group, got {sync!r}.")


def if_running(group: str | None) -> str | None:
    """``group``, or ``None`` in a program that has not started torch.distributed."""
    return group if group and dist.is_available() and dist.is_initialized() else None


def _resolve(group: Any) -> Any:
    if group == _WORLD:
        return None
    found = compat.process_group(group) or _GROUPS.get(group)
    if found is None:
        raise RuntimeError(f"Process group {group!r} is gone. Build the layer again with sync=.")
    return found


def position(group: str | None) -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if group is None:
        return 0, 1
    return dist.get_rank(_resolve(group)), dist.get_world_size(_resolve(group))


def reduce(local: Tensor, group: str | None, op: str = "SUM") -> Tensor:
    """Combine ``local`` over the ranks. For use inside operators: it has no derivative."""
    if group is None:
        return local
    if op == "SUM" and is_inline() and not compat.is_plain_eager(local):
        return sum_over_ranks(local, group)
    return _all_reduce(local, group, op)


def _all_reduce(local: Tensor, group: str, op: str) -> Tensor:
    peers = _resolve(group)
    total = local.to(
        _carrier(peers, local.device), memory_format=torch.contiguous_format, copy=True
    )
    dist.all_reduce(total, getattr(dist.ReduceOp, op), group=peers)
    return total.to(local.device)


def _carrier(peers: Any, device: torch.device) -> torch.device:
    """``device`` if the group can send from it, or else one that it can: NCCL has no host."""
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(peers).split(",")]
    return device if device.type in kinds else torch.device(kinds[0])


@operator(
    "sum_over_ranks",
    lambda local, group: local.new_empty(local.shape),
    vjp=lambda at, _, cotangent: {"local": all_sum(cotangent, at.group)},
    jvp=lambda at, _, tangents: (all_sum(tangents.local, at.group),),
    differentiable=1,
    forget=["local"],
    opaque=True,
)
def sum_over_ranks(local: Tensor, group: str) -> Tensor:
    return _all_reduce(local, group, "SUM")


def all_sum(local: Tensor, group: str | None) -> Tensor:
    """The differentiable sum. Gradients are those of the sum of every rank's loss."""
    return local if group is None else sum_over_ranks(local, group)


def sum_together(group: str | None, *parts: Tensor) -> tuple[Tensor, ...]:
    """``all_sum`` of several tensors, each ``(b, ...)``, in one message."""
    if group is None:
        return parts
    totals = sum_over_ranks(torch.cat([part.flatten(1) for part in parts], 1), group)
    pieces = totals.split([math.prod(part.shape[1:]) for part in parts], 1)
    return tuple(
        t.reshape(like.shape).to(like.dtype) for t, like in zip(pieces, parts, strict=True)
    )


def row_sum(values: Tensor, group: str | None) -> Tensor:
    """Sum ``(b, n)`` values over all rows on all ranks, to ``(b, 1)``."""
    return all_sum(values.sum(-1, keepdim=True), group)


def check_together(
    check: Callable[[], tuple[Sizes, _T]], data: Any, group: str | None, weighted: bool = False
) -> _T:
    """Run input checks so that, if they fail on one rank, all raise and none hangs.

    ``check`` returns what the ranks must agree on, and the result. A compiled graph runs the
    checks once, while it is traced, and the inline mode reads nothing, so there each rank
    checks alone. ``weighted`` says whether this rank's rows have weights.
    """
    if group is None or is_inline() or torch.compiler.is_compiling():
        return check()[1]
    device = data.device if isinstance(data, Tensor) else "cpu"

    def share(culprit: int, layout: list[int]) -> list[int]:
        report = torch.tensor([culprit, *layout, *(-size for size in layout)], device=device)
        return reduce(report, group, "MAX").tolist()

    try:
        (fits, features, dtype), result = check()
    except (TypeError, ValueError):
        share(position(group)[0], [0, 0, 0, 0])
        raise
    culprit, *extremes = share(-1, [fits, features, dtype.itemsize, int(weighted)])
    if culprit >= 0:
        raise ValueError(f"Rank {culprit} was given bad input; its own error names the cause.")
    most = extremes[:4]
    least = [-size for size in extremes[4:]]
    if most[3] != least[3]:
        raise ValueError(
            "There is a sample_weight on some ranks but not on others. Pass one on every rank."
        )
    if most != least:
        raise ValueError(
            f"The ranks disagree on fits, features or dtype: this one has {fits} fits of "
            f"{features} features in {dtype}. Only the number of rows may differ."
        )
    return result
