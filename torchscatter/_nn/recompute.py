"""Recompute running statistics, for use after weight averaging."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from .batchnorm import BATCH_NORMS
from .layer import RobustScatter
from .passes import inputs_of, observing


@torch.no_grad()
def update_running_stats(
    loader: Iterable[Any], model: nn.Module, device: torch.device | str | None = None
) -> None:
    """Set the statistics of every RobustScatter and BatchNorm to their average over a pass.

    It stands in for ``torch.optim.swa_utils.update_bn``, which knows only BatchNorm. A frozen
    layer keeps its statistics, and so do all if the pass fails.

    Args:
        loader: Yields inputs, or lists or tuples that start with one.
        model: It runs in training mode; each module's mode is then restored.
        device: Where to move the inputs.
    """
    layers = [m for m in model.modules() if isinstance(m, (RobustScatter, *BATCH_NORMS))]
    layers = [layer for layer in layers if layer.track_running_stats]  # the others are frozen
    settings = [(layer, layer.momentum) for layer in layers]
    saved = [(buffer, buffer.clone()) for layer in layers for buffer in layer.buffers()]
    try:
        for layer in layers:
            layer.reset_running_stats()
            layer.momentum = None
        inputs = None
        with observing(model, training=True):
            for inputs in map(inputs_of, loader):
                model(inputs if device is None else inputs.to(device))
        if inputs is None:
            raise ValueError("The loader gave no batches. Pass one that is not used up.")
    except BaseException:
        for buffer, value in saved:
            buffer.copy_(value)
        raise
    finally:
        for layer, momentum in settings:
            layer.momentum = momentum
