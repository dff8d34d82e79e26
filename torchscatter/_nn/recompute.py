"""Recompute running statistics, for use after weight averaging."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from .._features.calling import ModelCaller
from .._features.state import eager, observing
from .._runtime.compat import AnyBatchNorm
from .layer import RobustScatter


@torch.no_grad()
def update_running_stats(
    loader: Iterable[Any], model: nn.Module, device: torch.device | str | None = None
) -> None:
    """Set the statistics of every RobustScatter and BatchNorm to their average over a pass.

    It stands in for ``torch.optim.swa_utils.update_bn``, which knows only BatchNorm. A layer that
    is frozen, stays in eval or is never called keeps its statistics. So do all if the pass fails.

    Args:
        loader: Yields batches of any kind that ``extract_features`` takes.
        model: It is changed in place. If none of its norms is in training mode, ``train()`` is
            called for the pass.
        device: Where to move the batches. By default they go to the model's device.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> layer = ts.RobustScatter(2)
        >>> ts.update_running_stats((torch.randn(2000, 2) + 5).split(200), layer)
        >>> layer.running_location.round()
        tensor([[5., 5.]])
    """
    norms: list[Any] = [
        module for module in model.modules() if isinstance(module, (RobustScatter, AnyBatchNorm))
    ]
    tracking = [
        norm for norm in norms if norm.track_running_stats and norm.num_batches_tracked is not None
    ]
    momenta = {norm: norm.momentum for norm in tracking}
    saved = {norm: [buffer.clone() for buffer in norm.buffers(recurse=False)] for norm in tracking}
    updated = set()
    try:
        for norm in tracking:
            # The first batch now has all the weight. Until it comes, eval has the old statistics.
            norm.momentum = None
            norm.num_batches_tracked.zero_()
            if not all(buffer.isfinite().all() for buffer in saved[norm]):
                norm.reset_running_stats()
        pass_over(loader, model, ModelCaller(model, device), norms)
        updated = {norm for norm in tracking if norm.num_batches_tracked > 0}
    finally:
        for norm in tracking:
            norm.momentum = momenta[norm]
            if norm not in updated:
                for buffer, value in zip(norm.buffers(recurse=False), saved[norm], strict=True):
                    buffer.copy_(value)


def pass_over(
    loader: Iterable[Any],
    model: nn.Module,
    call: ModelCaller,
    norms: Iterable[nn.Module],
    training: bool = True,
) -> None:
    """Call the model on each batch, in the given mode and without compiled code.

    If one of its ``norms`` is in training mode already, the others are taken to be frozen on
    purpose, and a training pass leaves every mode as it is.
    """
    keep_modes = training and any(norm.training for norm in norms)
    is_empty = True
    with eager, observing(model, training=None if keep_modes else training):
        for batch in loader:
            call(batch)
            is_empty = False
    if is_empty:
        raise ValueError("The loader gave no batches. Pass one that is not used up.")
