"""Whiten the packed rows of a native fit: clip, scale, shift and unpack in one pass."""

import math
from typing import Any, NamedTuple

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
    has_affine = output.weight is not None and output.bias is not None
    weight = output.weight if has_affine else None
    bias = output.bias if has_affine else None
    options = output._replace(weight=None, bias=None)  # Autograd must see those as arguments.
    try:
        return _Whitening.apply(
            fit.packed, fit.scatter, fit.scale, weight, bias, mask, frame, options
        )
    except DeclinedError as reason:
        decline(str(reason))
        return None


class _Saved(NamedTuple):
    """The tensors that whitening and its gradient both need."""

    packed: Tensor
    scatter: Tensor
    scale: Tensor
    weight: Tensor | None  # (features,), or a colouring: (groups, p, p)
    mask: Tensor | None
    values: Tensor | None  # For ZCA, the eigenvalues of the scatter.
    vectors: Tensor | None  # Its eigenvectors, as rows.

    @property
    def has_colouring(self) -> bool:
        return self.weight is not None and self.weight.ndim == 3

    def arguments(self, frame: Frame, output: Output) -> dict[str, Any]:
        """By the names that the kernels use."""
        return self._asdict() | {
            "weight": None if self.has_colouring else _by_fit(self.weight, frame),
            "colouring": self.weight if self.has_colouring else None,
            "radius": math.inf if output.radius is None else output.radius,
        }


def _by_fit(parameter: Tensor | None, frame: Frame) -> Tensor | None:
    return None if parameter is None else parameter.reshape(frame.fits, -1)


class _Whitening(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        packed: Tensor,
        scatter: Tensor,
        scale: Tensor,
        weight: Tensor | None,
        bias: Tensor | None,
        mask: Tensor | None,
        frame: Frame,
        output: Output,
    ) -> Tensor:
        values = None
        vectors = None
        if output.method == "zca":
            values, columns = torch.linalg.eigh(scatter.double())
            vectors = columns.mT
        saved = _Saved(packed, scatter, scale, weight, mask, values, vectors)
        result = frame.new_rows()
        statuses, _ = frame.call.run(
            "whiten",
            "",
            {"y": frame.view(result)},
            bias=_by_fit(bias, frame),
            **saved.arguments(frame, output),
        )
        if any(statuses):
            raise DeclinedError("the columns differ too much in size")
        ctx.frame = frame
        ctx.output = output
        ctx.save_for_backward(*saved)
        return result

    @staticmethod
    def backward(ctx: Any, g_y: Tensor) -> tuple[Tensor | None, ...]:
        saved = _Saved(*ctx.saved_tensors)
        no_gradients = (None, None, None)  # For the mask, the frame and the options.
        if is_first_order(g_y):
            try:
                return *_gradients_by_kernel(saved, ctx.frame, ctx.output, g_y), *no_gradients
            except DeclinedError as reason:
                decline(str(reason))
        return *_gradients_by_torch(saved, ctx.frame, ctx.output, g_y), *no_gradients


def _gradients_by_kernel(
    saved: _Saved, frame: Frame, output: Output, g_y: Tensor
) -> list[Tensor | None]:
    """Those of the packed rows, the scatter, the scale, the weight and the bias."""
    g_packed = frame.new_packed()
    wanted = "g_scatter g_scale g_bias g_weight"
    if saved.has_colouring:
        wanted += " g_colouring"
    g_scatter, g_scale, g_bias, *g_weights = run(
        "whiten_backward",
        frame,
        wanted,
        {"g_packed": g_packed},
        g_y=frame.view(g_y),
        bias=None,
        **saved.arguments(frame, output),
    )
    if saved.weight is None:
        return [g_packed, g_scatter, g_scale, None, None]
    return [g_packed, g_scatter, g_scale, g_weights[-1].view_as(saved.weight), g_bias.flatten()]


def _gradients_by_torch(
    saved: _Saved, frame: Frame, output: Output, g_y: Tensor
) -> list[Tensor | None]:
    """The same, in a form that can be differentiated or mapped."""

    def whiten(
        packed: Tensor, scatter: Tensor, scale: Tensor, weight: Tensor | None, bias: Tensor | None
    ) -> list[Tensor]:
        white = transform.whitened(
            frame.tiling.unpack(packed),
            roots.whitener(scatter, output.method),
            output.radius,
            output._replace(weight=weight, bias=bias).affine(frame.fits, packed.dtype),
            scale=scale,
        )
        if saved.mask is not None:
            white = white.where(saved.mask.unsqueeze(2), 0)
        return [frame.restore(white)]

    bias = None
    if saved.weight is not None:  # The value of the bias makes no difference to any gradient.
        bias = saved.weight.new_zeros(frame.shape[frame.dim], requires_grad=True)
    return pull_back(whiten, [saved.packed, saved.scatter, saved.scale, saved.weight, bias], [g_y])
