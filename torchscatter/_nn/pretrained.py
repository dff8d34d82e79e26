"""Initialise a layer that Hugging Face's ``from_pretrained`` finds no weights for."""

from typing import Any

import torch
from torch import Tensor, nn

_MARK = "_is_hf_initialized"


class FilledWhenPretrained(nn.Module):
    """That loader builds a model on the meta device, and gives missing tensors empty memory.

    It initialises only the kinds of module that it knows. But it marks each tensor that it has
    loaded, and then each module that it is done with, which is the moment to fill the others.
    """

    reset_parameters: Any

    def __setattr__(self, name: str, value: Any) -> None:
        if name == _MARK and (empty := vars(self).pop("_unloaded", None)):
            own = dict(self.named_parameters(recurse=False)) | dict(
                self.named_buffers(recurse=False)
            )
            # A model's own _init_weights may have written to some.
            kept = [(t, t.clone()) for k, t in own.items() if empty.get(k) != _writes(t)]
            with torch.no_grad():
                self.reset_parameters()
                for tensor, before in kept:
                    tensor.copy_(before)
        unmarked = isinstance(value, Tensor) and not (value.is_meta or hasattr(value, _MARK))
        if unmarked and getattr(getattr(self, name, None), "is_meta", False):
            vars(self).setdefault("_unloaded", {})[name] = _writes(value)
        super().__setattr__(name, value)

    def _load_from_state_dict(self, *args: Any, **named: Any) -> None:
        super()._load_from_state_dict(*args, **named)
        for name in [k for k in vars(self).get("_unloaded", ()) if args[1] + k in args[0]]:
            del vars(self)["_unloaded"][name]


def _writes(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version
