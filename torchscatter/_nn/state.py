"""What both modules promise about their stored statistics."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn


class StatisticsModule(nn.Module):
    """Keeps its buffers in float32 or better, and refuses state from a later format."""

    _version = 1

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        before = dict(self._buffers)
        super()._apply(fn, recurse)
        for name, after in self._buffers.items():
            original = before[name]
            if (
                after is not None
                and original is not None
                and after.dtype in (torch.half, torch.bfloat16)
            ):
                source = after if original.is_meta else original
                self._buffers[name] = source.to(after.device, torch.float32)
        return self

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *args: Any
    ) -> None:
        if (version := local_metadata.get("version", 1)) > self._version:
            raise RuntimeError(
                f"This {type(self).__name__} state has format {version}, but this release reads "
                f"formats up to {self._version}. Upgrade torchscatter."
            )
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)
