"""Let an optimiser resume from a checkpoint in which ``alpha_logit`` had no axis.

It has one now, because ``fully_shard`` refuses scalar parameters. The layer can reshape its
own stored value, but the optimiser's moments are loaded elsewhere, and only a hook meets them.
"""

import functools
import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

_WAITING: weakref.WeakSet[Any] = weakref.WeakSet()
_COUNTERS = ("step", "eta", "mu", "mu_product")  # Scalars, whatever the parameter's shape.


def expect_scalar_state(layer: nn.Module) -> None:
    """Reshape the optimiser's state for the layer's ``alpha_logit`` before its next step."""
    _WAITING.add(layer)
    _watch_optimisers()


@functools.cache
def _watch_optimisers() -> None:
    register_optimizer_step_pre_hook(_reshape_state)


@torch.compiler.disable
def _reshape_state(optimiser: torch.optim.Optimizer, *_: object) -> None:
    for layer in [layer for layer in _WAITING if layer.alpha_logit in optimiser.state]:
        _WAITING.remove(layer)
        state = optimiser.state[layer.alpha_logit]
        for key, value in state.items():
            if isinstance(value, Tensor) and value.ndim == 0 and key not in _COUNTERS:
                state[key] = value.reshape(1)
