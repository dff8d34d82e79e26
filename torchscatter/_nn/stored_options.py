"""The options that a layer's state dict carries, because what was learnt holds only with them.

Every layer notes its ``method`` in the state dict's metadata. A layer with a colouring also has a
buffer, which survives formats without metadata, such as safetensors. Other layers have none, so
their keys are those of format 1.
"""

from typing import Any

import torch
from torch import Tensor, nn

from .._math import roots

_BUFFER = "matched_options"
_AUTOMATIC = -1  # The buffer's number for an automatic ridge.


class StoredOptions(nn.Module):
    """Loading restores the method. It also restores what ``convert_batchnorm`` chose."""

    affine: bool | str
    method: str
    reweight: bool | None
    ridge: float | str
    center: Tensor | str | None
    steps: int | None
    learn_alpha: bool
    matched_options: Tensor | None

    @property
    def _can_reweight(self) -> bool:
        return self.steps is None and not self.learn_alpha

    def _register_matched_options(self, like: Tensor) -> None:
        if self.affine != "full":
            # This is no empty buffer, since the export of torch 2.6 miscounts those.
            self.matched_options = None
            return
        vars(self).pop(_BUFFER, None)
        # The flags are floats, so that weight averaging keeps them.
        self.register_buffer(_BUFFER, like.new_empty(4))

    def _flags(self, method: str) -> Tensor:
        ridge = _AUTOMATIC if isinstance(self.ridge, str) else self.ridge
        flags = [roots.METHODS.index(method), self.reweight is True, self.center is None, ridge]
        return torch.tensor(flags, dtype=torch.float32, device="cpu")

    def _record_options(self) -> None:
        if self.matched_options is not None:
            with torch.inference_mode(self.matched_options.is_inference()):
                self.matched_options.copy_(self._flags(self.method))

    def _after_loading(self) -> None:
        """Take on the options in the buffer. Those that only training uses yield to the user's."""
        if self.matched_options is None or self.matched_options.is_meta:
            return
        *flags, ridge = self.matched_options.tolist()
        method_index, reweights, has_no_center = map(round, flags)
        self.method = roots.METHODS[method_index]
        if reweights and self.reweight is None and self._can_reweight:
            self.reweight = True
        if has_no_center and isinstance(self.center, str):
            self.center = None
        if ridge >= 0 and self.ridge == "auto":
            self.ridge = float(f"{ridge:.6g}")  # The buffer's further digits are rounding.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        metadata = getattr(destination, "_metadata", {})
        if prefix[:-1] in metadata:
            metadata[prefix[:-1]]["method"] = self.method

    def _load_from_state_dict(self, *args: Any, **named: Any) -> None:
        state, prefix, metadata = args[:3]
        method = metadata.get("method", self.method)  # Format 1 did not record it.
        key = prefix + _BUFFER
        colouring = state.get(prefix + "colouring")
        if self.matched_options is not None and colouring is not None and key not in state:
            state[key] = self._flags(method).to(colouring.device, self.matched_options.dtype)
        super()._load_from_state_dict(*args, **named)
        if key in state and self.matched_options is not None:
            # With assign=True the buffer is the caller's tensor, which must not be written to.
            if metadata.get("assign_to_params_buffers"):
                self.matched_options = self.matched_options.clone()
            self._after_loading()
        elif method != self.method and any(name.startswith(prefix) for name in state):
            self.method = method
