"""Run someone else's model over their batches, and leave it as it was."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn


@contextlib.contextmanager
def observing(model: nn.Module, *, training: bool | None) -> Iterator[None]:
    """The given mode, if any, without gradients; then each submodule gets its own mode back."""
    modes = [(part, part.training) for part in model.modules()]
    try:
        with torch.no_grad():
            if training is not None:
                model.train(training)
            yield
    finally:
        for part, mode in modes:  # parents first
            if part.training != mode:
                part.train(mode)  # adapters merge and unmerge their weights here
                part.training = mode


def inputs_of(batch: Any) -> Any:
    """The first item of a list or tuple, or else the batch itself."""
    return batch[0] if isinstance(batch, (list, tuple)) else batch
