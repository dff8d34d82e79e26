"""Recompute running statistics, for use after weight averaging."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from .._features.batches import call_with
from .._features.state import observing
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
        loader: Yields inputs, mappings of keywords, or lists or tuples that start with one.
        model: If none of its norms is in training mode, ``train()`` is called for the pass.
        device: Where to move the inputs.
    """
    norms: list[Any] = [m for m in model.modules() if isinstance(m, (RobustScatter, AnyBatchNorm))]
    tracking = [n for n in norms if n.track_running_stats and n.num_batches_tracked is not None]
    saved = {n: (n.momentum, [t.clone() for t in n.buffers(recurse=False)]) for n in tracking}
    updated = set()
    try:
        for norm in tracking:
            # The first batch now has all the weight. Until it comes, eval has the old statistics.
            norm.momentum = None
            norm.num_batches_tracked.zero_()
            if not all(buffer.isfinite().all() for buffer in saved[norm][1]):
                norm.reset_running_stats()
        pass_over(loader, model, norms, device)
        updated = {norm for norm in tracking if norm.num_batches_tracked > 0}
    finally:
        for norm, (momentum, buffers) in saved.items():
            norm.momentum = momentum
            if norm not in updated:
                for buffer, value in zip(norm.buffers(recurse=False), buffers, strict=True):
                    buffer.copy_(value)


def pass_over(
    loader: Iterable[Any], model: nn.Module, norms: Iterable[nn.Module], device: Any = None
) -> None:
    """Call the model on each batch, in training mode unless one of its ``norms`` already is."""
    batch = None
    with observing(model, training=None if any(norm.training for norm in norms) else True):
        for batch in loader:
            call_with(model, batch, device)
    if batch is None:
        raise ValueError("The loader gave no batches. Pass one that is not used up.")
