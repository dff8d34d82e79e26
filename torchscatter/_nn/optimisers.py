"""Let an optimiser resume from a checkpoint in which ``alpha_logit`` had no axis.

It has one now, because ``fully_shard`` refuses scalar parameters. The layer can reshape its
own stored value, but the optimiser's moments are loaded elsewhere, and only a hook meets them.
"""

import functools

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

_WAITING = WeakIdKeyDictionary()
_COUNTERS = ("step", "eta", "mu", "mu_product")  # scalars whatever the parameter's shape


def expect_scalar_state(parameter: nn.Parameter) -> None:
    """Reshape the optimiser's state for ``parameter`` before its next step."""
    _WAITING[parameter] = None
    _watch_optimisers()


@functools.cache
def _watch_optimisers() -> None:
    register_optimizer_step_pre_hook(_reshape_state)


@torch.compiler.disable
def _reshape_state(optimiser: torch.optim.Optimizer, *_: object) -> None:
    for parameter in [p for p in _WAITING if p in optimiser.state]:
        del _WAITING[parameter]
        state = optimiser.state[parameter]
        for key, value in state.items():
            if isinstance(value, Tensor) and value.ndim == 0 and key not in _COUNTERS:
                state[key] = value.reshape(parameter.shape)
