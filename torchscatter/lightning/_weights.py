"""Which weights the model holds: Lightning's averaging swaps them behind a callback's back."""

import contextlib
from collections.abc import Iterator
from typing import Any

from lightning.pytorch import Trainer, callbacks
from torch import nn

from .._features.state import is_ordinary


def fingerprint(module: nn.Module) -> list[float]:
    """A few values of each tensor. Training or averaging changes some of them."""
    tensors = (
        t.detach().flatten() for t in filter(is_ordinary, [*module.parameters(), *module.buffers()])
    )
    return [value for t in tensors for value in t[:: max(1, len(t) // 8)].tolist()]


@contextlib.contextmanager
def as_in_validation(trainer: Trainer) -> Iterator[None]:
    """Swap in the averaged weights, which are also those that a checkpoint holds.

    ``WeightAveraging`` offers no way to do so but its validation hooks.
    """
    kind = getattr(callbacks, "WeightAveraging", ())
    module, every = trainer.lightning_module, getattr(trainer, "callbacks", [])
    with contextlib.ExitStack() as stack:
        averaging: Any
        for averaging in (callback for callback in every if isinstance(callback, kind)):
            averaging.on_validation_epoch_start(trainer, module)
            stack.callback(averaging.on_validation_epoch_end, trainer, module)
        yield
