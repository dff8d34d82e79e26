"""Initialise a layer that Hugging Face's ``from_pretrained`` finds no weights for."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_MARK = "_is_hf_initialized"


class FilledWhenPretrained(nn.Module):
    """That loader builds a model on the meta device, and gives missing tensors empty memory.

    It initialises only the kinds of module that it knows. But it marks each tensor that it has
    loaded, and then each module that it is done with, which is the moment to fill the others.
    """

    reset_parameters: Callable[[], None]
    _after_loading: Callable[[], None]  # That loader does not call ``load_state_dict``.

    def __setattr__(self, name: str, value: Any) -> None:
        if name == _MARK:
            self._fill_unloaded()
            self._after_loading()
        elif self._gets_empty_memory(name, value):
            vars(self).setdefault("_unloaded", {})[name] = _count_writes(value)
        super().__setattr__(name, value)

    def _gets_empty_memory(self, name: str, value: Any) -> bool:
        if not isinstance(value, Tensor) or value.is_meta or hasattr(value, _MARK):
            return False
        return bool(getattr(getattr(self, name, None), "is_meta", False))

    @torch.no_grad()
    def _fill_unloaded(self) -> None:
        writes_when_empty = vars(self).pop("_unloaded", None)
        if not writes_when_empty:
            return
        own = dict(self.named_parameters(recurse=False)) | dict(self.named_buffers(recurse=False))
        # Keep the loaded tensors, and those that the model's own _init_weights has written to.
        kept = [
            (tensor, tensor.clone())
            for name, tensor in own.items()
            if writes_when_empty.get(name) != _count_writes(tensor)
        ]
        self.reset_parameters()
        for tensor, value in kept:
            tensor.copy_(value)

    def _load_from_state_dict(self, *args: Any, **named: Any) -> None:
        super()._load_from_state_dict(*args, **named)
        state, prefix = args[:2]
        unloaded = vars(self).get("_unloaded", {})
        for name in list(unloaded):
            if prefix + name in state:
                del unloaded[name]


def _count_writes(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version
