"""What both modules promise about their stored statistics."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._options import check_format


class StatisticsModule(nn.Module):
    """Keeps the precision of its buffers, and refuses state from a later format."""

    _version = 1
    _least_dtype = torch.float32

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        before = dict(self._buffers)
        super()._apply(fn, recurse)
        for name, after in self._buffers.items():
            original = before[name]
            if after is None or original is None or not after.is_floating_point():
                continue
            if after.dtype.itemsize < self._least_dtype.itemsize:
                self._buffers[name] = original.to(after.device, self._least_dtype)
        return self

    def _check_version(self, local_metadata: dict[str, Any]) -> None:
        check_format(type(self).__name__, local_metadata.get("version", 1), self._version)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *args: Any
    ) -> None:
        self._check_version(local_metadata)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)
