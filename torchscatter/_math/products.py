"""The differentiable products that derivatives are made of.

In an ordinary backward pass nothing records them, so they take the tiled kernels and work
in place. A fresh ``n x p`` temporary can cost as much as a product.
"""

import torch
from torch import Tensor

from .._runtime.compat import is_plain_eager
from .._runtime.inline import is_inline
from .._runtime.precision import full_precision
from . import tiled
from .matmul import bmm

_WIDEST_LU = 64  # well under the 151 unknowns from which MKL's LU takes threads of its own


def _unrecorded(rows: Tensor, *others: Tensor) -> bool:
    if torch.is_grad_enabled() or torch.compiler.is_compiling() or is_inline() or rows.ndim != 3:
        return False
    return is_plain_eager(rows, *others) and rows.numel() >= 2**16


def gram(rows: Tensor, weights: Tensor) -> Tensor:
    """``sum_i weights_i rows_i rows_i'``."""
    if _unrecorded(rows, weights):
        with full_precision:
            return tiled.gram(rows, weights.unsqueeze(-1))
    return bmm((rows * weights.unsqueeze(-1)).mT, rows)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner product of each pair of rows."""
    if _unrecorded(left, right):
        return tiled.dot(left, right).squeeze(-1)
    return (left * right).sum(-1)


def quadratic(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows_i' matrix rows_i`` for each row."""
    if _unrecorded(rows, matrix):
        with full_precision:
            return tiled.quadratic(rows, matrix).squeeze(-1)
    return dot(bmm(rows, matrix), rows)


def combine(
    spare: Tensor, first: Tensor | None, rows: Tensor, second: Tensor, factor: float = 1
) -> Tensor:
    """``first_i spare_i + factor second_i rows_i``, with 1 for ``None``. It may reuse ``spare``."""
    in_place = _unrecorded(spare, rows, second)
    if first is not None:
        spare = spare.mul_(first.unsqueeze(-1)) if in_place else spare * first.unsqueeze(-1)
    return (spare.addcmul_ if in_place else spare.addcmul)(rows, second.unsqueeze(-1), value=factor)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """``matrix^-1 right``, unchecked. After ``set_num_threads``, a batch of wide LUs can hang."""
    if matrix.is_cpu and matrix.shape[-1] > _WIDEST_LU:
        rotation, upper = torch.linalg.qr(matrix)
        return torch.linalg.solve_triangular(upper, rotation.mT @ right, upper=True)
    return torch.linalg.solve_ex(matrix, right).result


def identity(like: Tensor) -> Tensor:
    """The identity matrix as wide as ``like``."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def trace(matrix: Tensor) -> Tensor:
    """The trace, keeping one axis."""
    return matrix.diagonal(0, -2, -1).sum(-1, keepdim=True)


def symmetric(matrix: Tensor) -> Tensor:
    """The symmetric part."""
    return (matrix + matrix.mT) / 2


def finite_rows(rows: Tensor) -> Tensor:
    """Which rows are finite throughout, in a quarter of the time of ``isfinite``."""
    return rows.detach().abs().amax(-1) < torch.inf


def lengths(rows: Tensor) -> Tensor:
    """Euclidean norms that are right even where the squares overflow or underflow."""
    peak = rows.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return torch.linalg.vector_norm(rows / peak, dim=-1) * peak.squeeze(-1)
