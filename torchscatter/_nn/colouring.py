"""Set a layer's statistics and colouring so that it computes what a BatchNorm did.

In training, whitening by a batch's robust covariance and colouring by their mean cancel, up to
the noise of a batch. In eval they cancel exactly. A BatchNorm's running statistics need not be
those of the data, so the layer's are moved away from the data's by as much.
"""

import contextlib
import copy
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._math import chi_square, roots
from .layer import RobustScatter
from .recompute import pass_over

# Deep features have far heavier tails than chi-square, and a trained network relies on them. So
# clipping starts at a multiple of the longest row in most samples, which garbage cannot raise.
_MOST_SAMPLES, _CLIP_MARGIN = 0.8, 3.0


class _Measured:
    """What a BatchNorm's inputs are like, to it and to the layer that will replace it."""

    def __init__(self, layer: RobustScatter) -> None:
        self.probe = probe = copy.deepcopy(layer).train()
        probe.weight = probe.bias = probe.colouring = probe.clip = None
        probe.affine = False
        self.moments: list[Tensor] = []
        self.longest: list[Tensor] = []
        self.statistics: list[tuple[Tensor, Tensor]] = []

    def __call__(self, norm: Any, args: tuple[Tensor, ...]) -> None:
        (x,), layout = args, self.probe._layout
        white, found = self.probe._by_batch(x, None)
        self.statistics.append((found.location, found.covariance))
        lengths = white.float().unflatten(1, (layout.groups, layout.size)).square().sum(2).sqrt()
        self.longest.append(lengths.flatten(1).amax(1))
        variance, mean = torch.var_mean(x.double().transpose(0, 1).flatten(1), 1, correction=0)
        if not norm.training and norm.running_mean is not None:  # the model keeps it frozen
            variance, mean = norm.running_var, norm.running_mean
        self.moments.append(torch.stack([mean, variance + norm.eps]).double())


@torch.no_grad()
def match_norms(model: nn.Module, layers: Mapping[Any, RobustScatter], data: Iterable[Any]) -> None:
    """Pass ``data`` through the model as it is, and set the layer that is to replace each norm."""
    measured = {norm: _Measured(layer) for norm, layer in layers.items()}
    with contextlib.ExitStack() as undo:
        for buffer in model.buffers():
            undo.callback(buffer.copy_, buffer.clone())
        for norm, measure in measured.items():
            undo.push(norm.register_forward_pre_hook(measure))
        pass_over(data, model, layers, next((t.device for t in model.parameters()), None))
    if not all(
        torch.cat(found.moments).isfinite().all() for found in measured.values() if found.moments
    ):
        raise ValueError("data gives features that are not finite. Leave out the batches that do.")
    for norm, found in measured.items():
        if found.moments:
            _match(norm, layers[norm], found)
    if unused := sum(not found.moments for found in measured.values()):
        warnings.warn(
            f"data never reached {unused} of the BatchNorms, so they keep their function in eval "
            "alone. Pass batches that do.",
            stacklevel=4,
        )


def _match(norm: Any, layer: RobustScatter, found: _Measured) -> None:
    assert layer.colouring is not None
    assert layer.weight is not None
    assert layer.bias is not None
    shape = layer._layout.groups, layer._layout.size
    location, covariance = (
        torch.stack(parts).double().mean(0) for parts in zip(*found.statistics, strict=True)
    )
    mean, variance = torch.stack(found.moments).mean(0).view(2, *shape)
    offset = (location - mean) / variance.sqrt()  # the robust centre is not the mean
    if norm.running_mean is not None and layer.running_covariance is not None:
        running = (norm.running_var.double() + norm.eps).view(shape)
        ratios = (running / variance).sqrt()
        covariance, variance = covariance * ratios.unsqueeze(1) * ratios.unsqueeze(2), running
        location = norm.running_mean.view(shape) + offset * running.sqrt()
    if layer.running_covariance is not None:
        layer.running_location.copy_(location)
        layer.running_covariance.copy_(covariance)
    root = roots.factorise(covariance, layer.method).mT @ covariance  # W^-1, as W' C W = I
    layer.colouring.copy_(root / variance.sqrt().unsqueeze(1))
    layer.bias.add_(layer.weight * offset.flatten().to(layer.bias))
    if layer.clip is not None:
        reach = _CLIP_MARGIN * torch.cat(found.longest).quantile(_MOST_SAMPLES)
        layer.clip_factor.copy_(
            (reach / chi_square.quantile(layer.clip, shape[1]) ** 0.5).clamp_min(1)
        )
