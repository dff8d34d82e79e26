"""The main axes of some rows, without a full eigendecomposition."""

import torch
from torch import Tensor

_POWER_STEPS = 2  # the iteration need not converge, since weak axes count for little


def main_rows(rows: Tensor, count: int) -> Tensor:
    """At most ``count`` rows with nearly the same scatter, by randomised subspace iteration.

    It is exact if ``count`` reaches their rank (Halko, Martinsson and Tropp, 2011).
    """
    if len(rows) <= count:
        return rows
    generator, p = torch.Generator("cpu").manual_seed(0), rows.shape[1]
    found = torch.randn(count, p, generator=generator, device="cpu", dtype=torch.float32)
    for _ in range(1 if count >= p else 1 + _POWER_STEPS):
        found = torch.linalg.qr(rows @ found.to(rows).T).Q.T @ rows
    return found


def main_axes(rows: Tensor, count: int) -> Tensor:
    """``(p, count)``: an orthonormal basis of ``main_rows``."""
    return torch.linalg.qr(main_rows(rows, count).T).Q
