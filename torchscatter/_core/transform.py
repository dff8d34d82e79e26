"""Whiten and score rows with a known centre and whitener, without overflow."""

import torch
from torch import Tensor

from .matmul import matmul
from .products import dot


def _in_steps(centred: Tensor, whitener: Tensor) -> tuple[Tensor, Tensor]:
    """The whitened rows as a product: rows that are safe to square, and a size for each."""
    size = centred.detach().abs().amax(-1, keepdim=True).clamp_min(1)
    return matmul(centred / size, whitener), size


def clipped(centred: Tensor, whitener: Tensor, radius: float) -> Tensor:
    """Whiten, and pull rows that land outside ``radius`` back onto its sphere."""
    rows, size = _in_steps(centred, whitener)
    length = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows * (radius / torch.maximum(length, radius / size))


def squared_distances(centred: Tensor, whitener: Tensor) -> Tensor:
    """Squared whitened lengths, saturating below the dtype's limit. Bad rows give NaN."""
    rows, size = _in_steps(centred, whitener)
    bound = (torch.finfo(rows.dtype).max / (4 * rows.shape[-1])) ** 0.5
    rows = (rows * size).clamp(-bound, bound)
    return dot(rows, rows)


def saturate(scores: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast scores, holding those too large for ``dtype`` at its largest value."""
    return scores.clamp_max(min(torch.finfo(dtype).max, torch.finfo(scores.dtype).max)).to(dtype)
