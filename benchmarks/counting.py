"""What a device would have to do: operators to launch, reads to wait for, messages to send."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any
from unittest import mock

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import torchscatter as ts

_READS = {
    "_local_scalar_dense",
    "item",
    "is_nonzero",
    "nonzero",
    "equal",
    "masked_select",
    "_unique2",
}
_READS |= {"linalg_eigh", "_linalg_eigh", "_linalg_svd", "linalg_svd", "_linalg_check_errors"}
_FREE = {
    "empty",
    "new_empty",
    "empty_like",
    "empty_strided",
    "_unsafe_view",
    "scalar_tensor",
    "device",
}


@dataclasses.dataclass
class Counts:
    operators: int = 0  # those that compute: no views, and no bare allocations
    reads: int = 0
    own: int = 0  # calls of torchscatter:: operators
    collectives: int = 0


class _Counting(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op.namespace == "aten":
            with self:  # inside the library's operators, composite ones arrive whole
                result = op.decompose(*args, **kwargs or {})
                if result is not NotImplemented:
                    return result
        if not (op.is_view or op._opname in _FREE):
            self.counts.operators += 1
        if op._opname in _READS:
            self.counts.reads += 1
        if op.namespace == "torchscatter":
            self.counts.own += 1
        if op.namespace == "c10d":
            self.counts.collectives += 1
        return op(*args, **kwargs or {})


def count(call: Callable[[], object], hidden: bool = True) -> Counts:
    """Run ``call`` by the route that a GPU takes. ``hidden`` lets it run as if nobody watched."""
    counts = Counts()

    def reading(name: str) -> Any:
        method = getattr(Tensor, name)

        def read(tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
            counts.reads += 1
            return method(tensor, *args, **kwargs)

        return mock.patch.object(Tensor, name, read)

    with contextlib.ExitStack() as stack:
        for context in (ts.use_backend("torch"), reading("tolist"), _Counting(counts)):
            stack.enter_context(context)
        if hidden:
            stack.enter_context(mock.patch("torch._C._len_torch_dispatch_stack", return_value=0))
        call()
    return counts
