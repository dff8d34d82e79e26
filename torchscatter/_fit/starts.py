"""Search a tiny sample for its tightest core, as the minimum covariance determinant does.

With a few rows for each column, a small cluster can hide from every view of a single start.
"""

import math

import torch
from torch import Tensor

from .._math.roots import inverse_cholesky
from .kept import kept_moments

_STARTS, _STEPS = 300, 3


def is_tiny(n: int, p: int) -> bool:
    """Whether a search is cheap, and its core still has over two rows for each column."""
    return 3 * p < n <= 60


def is_handful(n: int, p: int) -> bool:
    """Whether the core is final: so few rows would find almost any other plausible."""
    return 3 * p < n <= 24


def tightest_core(rows: Tensor, kept: Tensor, blur: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """The ``share`` of the ``(n, p)`` rows whose covariance has the least volume.

    Only ``kept`` rows may join it, since a far, tight cluster has a small volume too. The
    distances of a handful are each from the core that the other rows would have.
    """
    n, p = rows.shape
    generator = torch.Generator("cpu").manual_seed(0)
    draws = torch.rand(_STARTS, n, generator=generator, dtype=rows.dtype, device="cpu")
    # Drawn by rank of length, so that the order of the rows does not matter.
    draws = draws.to(rows.device)[:, _places(rows.norm(dim=1))]

    def search(absent: Tensor, count: int) -> tuple[Tensor, Tensor]:
        return _concentrate(
            rows, _places(draws + absent) <= p, absent, math.ceil(share * count), blur
        )

    core, distances = search(~kept, n)
    if is_handful(n, p):
        each = torch.eye(n, dtype=torch.bool, device=rows.device).unsqueeze(1)
        distances = search(~kept | each, n - 1)[1].diagonal()
    return core, distances


def _places(values: Tensor) -> Tensor:
    return values.argsort(stable=True).argsort()


def _concentrate(
    rows: Tensor, kept: Tensor, absent: Tensor, size: int, blur: Tensor
) -> tuple[Tensor, Tensor]:
    """Take C-steps from each start, ``(..., starts, n)``. Give the best core, and its distances."""
    for step in range(_STEPS + 1):
        _, _, centred, covariance = kept_moments(rows, kept.flatten(0, -2))
        covariance.diagonal(0, -2, -1).add_(blur + 1e-5 / rows.shape[1])
        factor = inverse_cholesky(covariance)
        distances = (centred @ factor).square().sum(-1).nan_to_num(math.inf).view(kept.shape)
        if step < _STEPS:
            kept = _places(distances.masked_fill(absent, math.inf)).lt(size) & ~absent
    tightness = factor.diagonal(0, -2, -1).log().sum(-1).nan_to_num(-math.inf)
    best = tightness.view(kept.shape[:-1]).argmax(-1)[..., None, None]
    return kept.take_along_dim(best, -2).squeeze(-2), distances.take_along_dim(best, -2).squeeze(-2)
