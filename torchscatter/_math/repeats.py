"""Rows that are equal up to rounding, as those of a sample that passes a network twice are."""

import torch
from torch import Tensor


def same(rows: Tensor, others: Tensor, eps: float) -> Tensor:
    """``(n,)``. Passes through a deep network differ by up to 20 ``eps``, so 100 are allowed."""
    return (rows - others).norm(dim=1) <= 100 * eps * others.norm(dim=1)


def distinct_rows(rows: Tensor, eps: float) -> Tensor:
    """The places of one row of each kind. Sorting along a random axis brings repeats together."""
    axis = torch.randn(rows.shape[1], generator=torch.Generator().manual_seed(0), device="cpu")
    order = (rows @ axis.to(rows)).argsort()
    return torch.cat([order[:1], order[1:][~same(rows[order[1:]], rows[order[:-1]], eps)]])
