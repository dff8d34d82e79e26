"""Whiten the packed rows of a native fit: clip, scale, shift and unpack in one pass."""

import math
from typing import Any

import torch
from torch import Tensor

from .._fit import transform
from .._kernels import native
from .._math import roots
from .choice import decline
from .layout import Frame
from .native_fit import DeclinedError, NativeFit, is_first_order, new_packed, pull_back
from .request import Output


def whiten_natively(
    fit: NativeFit, frame: Frame, mask: Tensor | None, output: Output
) -> Tensor | None:
    """The layer's output, unless the scatter is too ill-conditioned for the kernels' root."""
    affine = (None, None) if output.weight is None or output.bias is None else output[-2:]
    tensors = fit.packed, fit.scatter, fit.scale, *affine, mask
    try:
        return _Whitening.apply(*tensors, frame, output._replace(weight=None, bias=None))
    except DeclinedError:
        decline("the columns differ too much in size")
        return None


def _run(
    routine: str, frame: Frame, output: Output, saved: tuple[Any, ...], **more: Any
) -> list[int]:
    packed, scatter, scale, weight, mask, values, vectors = saved
    return native.run(
        routine,
        frame.fits,
        frame.tiling,
        inner=frame.inner,
        packed=packed.contiguous(),
        scatter=scatter.contiguous(),
        scale=scale,
        weight=_by_fit(weight, packed),
        mask=native.dense(mask, torch.bool),
        values=values,
        vectors=native.dense(vectors, torch.float64),
        radius=output.radius or math.inf,
        **more,
    )


def _by_fit(parameter: Tensor | None, packed: Tensor) -> Tensor | None:
    return (
        parameter
        if parameter is None
        else native.dense(parameter.reshape(len(packed), -1), packed.dtype)
    )


class _Whitening(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *args: Any) -> Tensor:
        packed, scatter, scale, weight, bias, mask, frame, output = args
        values = vectors = None
        if output.method == "zca":
            values, columns = torch.linalg.eigh(scatter.double())
            vectors = columns.mT
        saved = packed, scatter, scale, weight, mask, values, vectors
        result: Tensor = frame.new_like(packed)
        if any(
            _run("whiten", frame, output, saved, y=frame.view(result), bias=_by_fit(bias, packed))
        ):
            raise DeclinedError
        ctx.frame, ctx.output = frame, output
        ctx.save_for_backward(*saved)
        return result

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Any, ...]:
        saved, frame, output = ctx.saved_tensors, ctx.frame, ctx.output
        packed, scatter, scale, weight, mask = saved[:5]
        if is_first_order(g):
            found = {
                "g_packed": new_packed(packed, frame),
                "g_scatter": packed.new_empty(scatter.shape),
                "g_scale": packed.new_empty(scale.shape),
                "g_weight": packed.new_empty(scatter.shape[:2]),
                "g_bias": packed.new_empty(scatter.shape[:2]),
            }
            _run(
                "whiten_backward",
                frame,
                output,
                saved,
                g_y=frame.view(g.resolve_neg().to(packed.dtype)),
                bias=None,
                **found,
            )
            *by_fit, g_weight, g_bias = found.values()
            affine = (None, None) if weight is None else (g_weight.flatten(), g_bias.flatten())
            return *by_fit, *affine, None, None, None

        def whiten(
            packed: Tensor, scatter: Tensor, scale: Tensor, weight: Any, bias: Any
        ) -> list[Tensor]:
            affine = output._replace(weight=weight, bias=bias).affine(frame.fits, packed.dtype)
            whitener = roots.whitener(scatter, output.method) * scale.rsqrt().unsqueeze(2)
            white = transform.whitened(frame.tiling.unpack(packed), whitener, output.radius, affine)
            return [frame.restore(white if mask is None else white.where(mask.unsqueeze(2), 0))]

        # The value of the bias makes no difference to any gradient.
        bias = None if weight is None else torch.zeros_like(weight, requires_grad=True)
        return *pull_back(whiten, [packed, scatter, scale, weight, bias], [g]), None, None, None
