"""Whiten the packed rows of a native fit: clip, scale, shift and unpack in one pass."""

import math
from typing import Any

import torch
from torch import Tensor

from .._fit import transform
from .._kernels.gate import DeclinedError
from .._math import roots
from .choice import decline
from .layout import Frame
from .native_fit import NativeFit, is_first_order, pull_back, run
from .request import Output


def whiten_natively(
    fit: NativeFit, frame: Frame, mask: Tensor | None, output: Output
) -> Tensor | None:
    """The layer's output, unless the scatter is too ill-conditioned for the kernels' root."""
    affine = (None, None) if output.weight is None or output.bias is None else output[-2:]
    tensors = fit.packed, fit.scatter, fit.scale, *affine, mask
    try:
        return _Whitening.apply(*tensors, frame, output._replace(weight=None, bias=None))
    except DeclinedError as reason:
        decline(str(reason))
        return None


def _inputs(frame: Frame, output: Output, saved: tuple[Any, ...]) -> dict[str, Any]:
    """What whitening and its gradient are both told."""
    names = "packed", "scatter", "scale", "weight", "mask", "values", "vectors"
    inputs = dict(zip(names, saved, strict=True))
    full = (weight := inputs["weight"]) is not None and weight.ndim == 3
    return inputs | {
        "weight": None if full else _by_fit(weight, frame),
        "colouring": weight if full else None,
        "radius": math.inf if output.radius is None else output.radius,
    }


def _by_fit(parameter: Tensor | None, frame: Frame) -> Tensor | None:
    return parameter if parameter is None else parameter.reshape(frame.fits, -1)


class _Whitening(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *args: Any) -> Tensor:
        packed, scatter, scale, weight, bias, mask, frame, output = args
        values = vectors = None
        if output.method == "zca":
            values, columns = torch.linalg.eigh(scatter.double())
            vectors = columns.mT
        saved = packed, scatter, scale, weight, mask, values, vectors
        result: Tensor = frame.new_rows()
        inputs = _inputs(frame, output, saved) | {"bias": _by_fit(bias, frame)}
        if any(frame.call.run("whiten", "", {"y": frame.view(result)}, **inputs)[0]):
            raise DeclinedError("the columns differ too much in size")
        ctx.frame, ctx.output = frame, output
        ctx.save_for_backward(*saved)
        return result

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Any, ...]:
        saved, frame, output = ctx.saved_tensors, ctx.frame, ctx.output
        packed, scatter, scale, weight, mask = saved[:5]
        if is_first_order(g):
            into = {"g_packed": frame.new_packed()}
            inputs = _inputs(frame, output, saved) | {"g_y": frame.view(g), "bias": None}
            wanted = "g_scatter g_scale g_bias g_weight"
            wanted += "" if inputs["colouring"] is None else " g_colouring"
            try:
                g_scatter, g_scale, g_bias, *_, g_weight = run(
                    "whiten_backward", frame, wanted, into, **inputs
                )
                affine = (
                    (None, None) if weight is None else (g_weight.view_as(weight), g_bias.flatten())
                )
                return into["g_packed"], g_scatter, g_scale, *affine, None, None, None
            except DeclinedError as reason:
                decline(str(reason))

        def whiten(
            packed: Tensor, scatter: Tensor, scale: Tensor, weight: Any, bias: Any
        ) -> list[Tensor]:
            affine = output._replace(weight=weight, bias=bias).affine(frame.fits, packed.dtype)
            whitener = roots.whitener(scatter, output.method) * scale.rsqrt().unsqueeze(2)
            white = transform.whitened(frame.tiling.unpack(packed), whitener, output.radius, affine)
            return [frame.restore(white if mask is None else white.where(mask.unsqueeze(2), 0))]

        # The value of the bias makes no difference to any gradient.
        bias = (
            None if weight is None else weight.new_zeros(frame.shape[frame.dim], requires_grad=True)
        )
        return *pull_back(whiten, [packed, scatter, scale, weight, bias], [g]), None, None, None
