"""Whiten the packed rows of a native fit: clip, scale, shift and unpack in one pass."""

import math
from typing import Any

import torch
from torch import Tensor

from .._fit import transform
from .._kernels import native
from .layout import Frame
from .native_fit import is_first_order, new_packed, pull_back
from .request import Output


def whiten_natively(
    packed: Tensor, whitener: Tensor, frame: Frame, mask: Tensor | None, output: Output
) -> Tensor:
    """The layer's output, by a ``(b, p, p)`` whitener."""
    weight, bias = output.affine(frame.fits, packed.dtype) or (None, None)
    result: Tensor = _Whitening.apply(packed, whitener, weight, bias, mask, frame, output.radius)
    return result


def _arguments(
    packed: Tensor,
    whitener: Tensor,
    weight: Any,
    bias: Any,
    mask: Any,
    frame: Frame,
    radius: float | None,
) -> dict[str, Any]:
    return {
        "packed": packed.contiguous(),
        "whitener": native.dense(whitener, packed.dtype),
        "weight": None
        if weight is None
        else native.dense(weight.reshape(frame.fits, -1), packed.dtype),
        "bias": None if bias is None else native.dense(bias.reshape(frame.fits, -1), packed.dtype),
        "mask": native.dense(mask, torch.bool),
        "radius": math.inf if radius is None else radius,
        "inner": frame.inner,
    }


class _Whitening(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *args: Any) -> Tensor:
        packed, whitener, weight, _, mask, ctx.frame, ctx.radius = args
        result: Tensor = ctx.frame.new_like(packed)
        native.run(
            "whiten",
            ctx.frame.fits,
            ctx.frame.tiling,
            y=ctx.frame.view(result),
            **_arguments(*args),
        )
        ctx.save_for_backward(packed, whitener, weight, mask)
        return result

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Any, ...]:
        (packed, whitener, weight, mask), frame = ctx.saved_tensors, ctx.frame
        if is_first_order(g):
            g_packed, g_whitener = new_packed(packed, frame), packed.new_empty(whitener.shape)
            g_weight, g_bias = (packed.new_empty(whitener.shape[:2]) for _ in range(2))
            native.run(
                "whiten_backward",
                frame.fits,
                frame.tiling,
                g_y=frame.view(g.resolve_neg().to(packed.dtype)),
                g_packed=g_packed,
                g_whitener=g_whitener,
                g_weight=g_weight,
                g_bias=g_bias,
                **_arguments(packed, whitener, weight, None, mask, frame, ctx.radius),
            )
            g_affine = [None if weight is None else t.view_as(weight) for t in (g_weight, g_bias)]
            return g_packed, g_whitener, *g_affine, None, None, None

        def whiten(packed: Tensor, whitener: Tensor, weight: Any, bias: Any) -> list[Tensor]:
            affine = None if weight is None else (weight, bias)
            white = transform.whitened(frame.tiling.unpack(packed), whitener, ctx.radius, affine)
            return [frame.restore(white if mask is None else white.where(mask.unsqueeze(2), 0))]

        bias = None if weight is None else torch.zeros_like(weight)
        return *pull_back(whiten, [packed, whitener, weight, bias], [g]), None, None, None
