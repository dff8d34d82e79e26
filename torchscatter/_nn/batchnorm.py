"""Put the layer in the place of a model's BatchNorms."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from .. import _options
from .colouring import match_norms
from .layer import RobustScatter

BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_LAZY = (nn.LazyBatchNorm1d, nn.LazyBatchNorm2d, nn.LazyBatchNorm3d)
_GROUP_SIZE = 16  # A batch of 64 rows still has four for each feature.


def convert_batchnorm(
    model: nn.Module, *, data: Iterable[Any] | None = None, **options: Any
) -> nn.Module:
    """Replace every ``BatchNorm1d``, ``2d``, ``3d`` and ``SyncBatchNorm`` by ``RobustScatter``.

    Each new layer takes over the very same weight and bias, so optimisers and frozen
    parameters stay as they were, and the running mean and variance, momentum, device, dtype,
    mode and process group. If a layer cannot be converted, the model is left unchanged. A model
    without any of these norms gives a warning.

    Args:
        model: It is changed in place.
        data: A few clean batches of the training size, of any kind that ``extract_features``
            takes. The layers then get ``affine="full"``, set so that the network computes what it
            did: in eval exactly, with no row of ``data`` clipped, and in training up to the noise
            of a batch. Where ``reweight=True`` or ``center=None`` clearly lessens that noise, as
            after a ReLU, a layer gets them. One with dead features gets a fixed ``ridge``. Options
            that you have set stay as they are. A layer's ``repr`` shows what it got, and
            a warning names any layer whose noise stays large. Without ``data`` the function is
            kept in eval alone, clipping aside.
        **options: For each ``RobustScatter``. ``group_size`` is an upper limit here, 16 by
            default: a layer takes its largest divisor within it. ``None`` means no groups.
            ``affine="full"`` builds what ``data`` builds, to load a checkpoint into. With
            either, ``method`` is ``"cholesky"`` by default.

    Returns:
        ``model``, or its replacement if it is itself a BatchNorm.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 8), torch.nn.BatchNorm1d(8)).eval()
        >>> x = torch.randn(256, 8)
        >>> before = model(x)
        >>> model = ts.convert_batchnorm(model, data=x.split(128))
        >>> type(model[1]).__name__, torch.allclose(model(x), before, atol=1e-4)
        ('RobustScatter', True)
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.")
    for name in ("num_features", "output", "dim", "affine"):
        if name in options and (name, options[name]) != ("affine", "full"):
            raise ValueError(f"{name} is set by each BatchNorm. Leave it out.")
    if data is not None or "affine" in options:
        options = {"affine": "full", "method": "cholesky"} | options
    layers: dict[Any, RobustScatter] = {
        module: _replacement(name or "The model", module, dict(options))
        for name, module in model.named_modules()
        if isinstance(module, BATCH_NORMS + _LAZY)
    }
    if not layers:
        _warn_of_nothing_to_convert(model)
    elif data is not None:
        layers = match_norms(model, layers, data, given=options)
    elif any(map(_is_trained, layers)):
        warnings.warn(
            "The network has been trained, and its next training step will whiten features that "
            "the next layers expect correlated. Pass data=batches to keep what it has learnt, "
            "unless you are about to load a converted checkpoint.",
            stacklevel=2,
        )
    for name, module in list(model.named_modules(remove_duplicate=False)):
        if name and module in layers:
            parent, _, child = name.rpartition(".")
            setattr(model.get_submodule(parent), child, layers[module])
    return layers.get(model, model)


def _warn_of_nothing_to_convert(model: nn.Module) -> None:
    kinds = {type(module).__name__ for module in model.modules()}
    others = sorted(kind for kind in kinds if "Norm" in kind or kind == "RobustScatter")
    found = f" It has {', '.join(others)}, which convert_batchnorm leaves alone." if others else ""
    warnings.warn(
        "Nothing was converted: the model has no BatchNorm1d, BatchNorm2d, BatchNorm3d or "
        f"SyncBatchNorm.{found} Put RobustScatter in place yourself.",
        stacklevel=3,
    )


def _is_trained(norm: Any) -> bool:
    initial_values = (norm.running_mean, 0), (norm.running_var, 1), (norm.bias, 0)
    return any(
        tensor is not None and not tensor.is_meta and (tensor != value).any()
        for tensor, value in initial_values
    )


def _check_convertible(name: str, norm: nn.Module) -> None:
    if isinstance(norm, _LAZY):
        raise ValueError(f"{name} is lazy, and has no size yet. Run the model once first.")
    has_plain_forward = any(type(norm).forward is plain.forward for plain in BATCH_NORMS)
    if not has_plain_forward or norm._modules:
        raise TypeError(
            f"{name} is a {type(norm).__name__}, which does more than a BatchNorm. Split it "
            "into a plain BatchNorm and the rest, or convert only other parts of the model."
        )


def _group_size(width: int, limit: int | None) -> int:
    """The largest divisor of the width that is within the limit."""
    limit = width if limit is None else _options.count("group_size", limit)
    return max(size for size in range(1, min(width, limit) + 1) if width % size == 0)


@torch.no_grad()
def _replacement(name: str, norm: Any, options: dict[str, Any]) -> RobustScatter:
    _check_convertible(name, norm)
    width = norm.num_features
    size = _group_size(width, options.pop("group_size", _GROUP_SIZE))
    tracked = norm.running_mean is not None
    like = next((t for t in (norm.weight, norm.running_mean) if t is not None), torch.empty(0))
    defaults = {
        "affine": norm.affine,
        "momentum": norm.momentum,
        "track_running_stats": tracked,
        "device": like.device,
        "dtype": like.dtype,
    }
    if isinstance(norm, nn.SyncBatchNorm):
        defaults["sync"] = norm.process_group or True
    layer = RobustScatter(width, group_size=None if size == width else size, **defaults | options)

    for parameter in (layer.weight, layer.bias, layer.colouring):
        if parameter is not None:
            parameter.requires_grad_(norm.affine and norm.weight.requires_grad)
    if norm.affine:
        layer.weight = norm.weight
        no_bias = nn.Parameter(torch.zeros_like(like), requires_grad=False)
        layer.bias = no_bias if norm.bias is None else norm.bias
    if tracked and layer.track_running_stats:
        variances = norm.running_var.to(layer.running_covariance) + norm.eps
        layer.running_location.copy_(norm.running_mean.view(-1, size))
        layer.running_covariance.copy_(variances.view(-1, size).diag_embed())
        layer.num_batches_tracked.copy_(norm.num_batches_tracked)
        layer.track_running_stats = options.get("track_running_stats", norm.track_running_stats)
    return layer.to(options.get("device"), options.get("dtype")).train(norm.training)
