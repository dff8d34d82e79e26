"""Keep a forward pass that only this rank runs from waiting for the other ranks."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode  # The documented home of this class.


def has_other_ranks() -> bool:
    """Return whether this process is one of several in ``torch.distributed``."""
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


class _RefuseCollectives(TorchDispatchMode):
    def __torch_dispatch__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> Any:
        if "c10d" in getattr(func, "namespace", ""):
            raise RuntimeError(f"{func} would wait for ranks that do not run this pass.")
        return func(*args, **(kwargs or {}))


def refusing_collectives() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which a collective operation raises, and does not hang."""
    return _RefuseCollectives() if has_other_ranks() else contextlib.nullcontext()
