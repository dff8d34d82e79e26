"""A matrix product whose gradient autocast cannot narrow.

Switching autocast off around a forward pass does not cover its backward pass, which may
run, or be compiled, with autocast on.
"""

from typing import Any

import torch
from torch import Tensor

from .primitive import without_autocast


class _Matmul(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(left: Tensor, right: Tensor) -> Tensor:
        if left.ndim == right.ndim == 3 and left.shape[0] == right.shape[0]:
            return torch.bmm(left, right)  # never a view, so callers may add to it in place
        return left @ right

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (left, right), (to_left, to_right) = ctx.saved_tensors, ctx.needs_input_grad
        with without_autocast(cotangent):
            return (
                cotangent @ right.mT if to_left else None,
                left.mT @ cotangent if to_right else None,
            )

    @staticmethod
    def jvp(ctx: Any, d_left: Tensor, d_right: Tensor) -> Tensor:
        left, right = ctx.saved_tensors
        tangent: Tensor = d_left @ right + left @ d_right
        return tangent


@torch.compiler.allow_in_graph
def matmul(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, for matrices or batches of them."""
    if not torch.is_grad_enabled() or torch.jit.is_tracing():
        return left @ right
    product: Tensor = _Matmul.apply(left, right)
    return product
