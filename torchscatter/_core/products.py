"""The two products that every step is made of, and where nearly all the time goes."""

import torch
from torch import Tensor


def gram(rows: Tensor, weights: Tensor) -> Tensor:
    """``sum_i weights_i rows_i rows_i'``."""
    return torch.bmm((rows * weights.unsqueeze(-1)).mT, rows)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner product of each pair of rows."""
    return (left * right).sum(-1)


def quadratic(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows_i' matrix rows_i`` for each row."""
    return dot(torch.bmm(rows, matrix), rows)


def identity(like: Tensor) -> Tensor:
    """The identity matrix as wide as ``like``."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def trace(matrix: Tensor) -> Tensor:
    """The trace, keeping one axis."""
    return matrix.diagonal(0, -2, -1).sum(-1, keepdim=True)


def symmetric(matrix: Tensor) -> Tensor:
    """The symmetric part."""
    return (matrix + matrix.mT) / 2


def lengths(rows: Tensor) -> Tensor:
    """Euclidean norms that are right even where the squares overflow or underflow."""
    peak = rows.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return torch.linalg.vector_norm(rows / peak, dim=-1) * peak.squeeze(-1)
