"""The matrix product for all code outside operators.

A backward pass, or a compiled graph, runs long after the call that made it, under whatever
autocast and TF32 settings then hold. As an operator, the product shields itself there too.
"""

from typing import Any

import torch
from torch import Tensor

from .._runtime import compat
from .._runtime.operators import operator
from .._runtime.precision import product


def _vjp(at: Any, _: tuple[Tensor, ...], cotangent: Tensor) -> dict[str, Any]:
    return {
        "left": lambda: bmm(cotangent, at.right.mT),
        "right": lambda: bmm(at.left.mT, cotangent),
    }


def _jvp(at: Any, _: tuple[Tensor, ...], d: Any) -> tuple[Tensor, ...]:
    return (bmm(d.left, at.right) + bmm(at.left, d.right),)


@operator(
    "bmm",
    lambda left, right: left.new_empty(*left.shape[:2], right.shape[2]),
    vjp=_vjp,
    jvp=_jvp,
    differentiable=1,
    forget=["outputs"],
)
def bmm(left: Tensor, right: Tensor) -> Tensor:
    """``torch.bmm``, at the full precision of its operands."""
    return product(left, right)


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, for matrices or batches of them that broadcast.

    An exported graph gets the standard operator, so that any runtime can run it.
    """
    if compat.is_exporting() or torch.jit.is_tracing():
        return left @ right
    if left.ndim == right.ndim == 3 and left.shape[0] == right.shape[0]:
        return bmm(left, right)
    if right.ndim == 2:
        flat = bmm(left.flatten(0, -2).unsqueeze(0), right.unsqueeze(0))
        return flat.view(*left.shape[:-1], right.shape[1])
    fits = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    flat = bmm(*(t.expand(*fits, -1, -1).flatten(0, -3) for t in (left, right)))
    return flat.view(*fits, *flat.shape[1:])
