"""Search a tiny sample for its tightest core, as the minimum covariance determinant does.

With a few rows for each column, a small cluster can hide from every view of a single start. The
search is FastMCD's (Rousseeuw and Van Driessen, 1999): start from random sets of ``p + 1`` rows,
and repeatedly replace each set by the rows that are nearest to its fit.
"""

import math

import torch
from torch import Tensor

from .._math.moments import centred_moments
from .._math.roots import inverse_cholesky

_STARTS = 300  # With a fifth of outliers, some dozens of these are clean at up to 8 columns.
_STEPS = 3  # FastMCD compares its starts after two.
_RIDGE = 1e-5  # Of a row's usual squared length, so that a start has a factor.

_MOST_ROWS_SEARCHED = 60  # Beyond this, one start finds the core, and a search is slow.
_MOST_ROWS_IN_A_HANDFUL = 24
_ROWS_PER_COLUMN = 3  # A core of three quarters then has over two rows for each column.


def is_tiny(n: int, p: int) -> bool:
    """Whether a search is cheap, and there are enough rows for it to mean something."""
    return _ROWS_PER_COLUMN * p < n <= _MOST_ROWS_SEARCHED


def is_handful(n: int, p: int) -> bool:
    """Whether the core is final: so few rows would find almost any other plausible."""
    return _ROWS_PER_COLUMN * p < n <= _MOST_ROWS_IN_A_HANDFUL


def search(rows: Tensor, kept: Tensor, blur: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """The ``share`` of the ``(n, p)`` rows with the least covariance volume, and distances from it.

    Only ``kept`` rows may join the core, since a far, tight cluster has a small volume too.
    ``blur`` is added to the variances.
    """
    return _search(rows, ~kept, math.ceil(share * len(rows)), blur)


def tightest_core(rows: Tensor, kept: Tensor, blur: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """``search``, but in a handful each distance is from the core that the other rows have."""
    n, p = rows.shape
    core, distances = search(rows, kept, blur, share)
    if is_handful(n, p):
        left_out = torch.eye(n, dtype=torch.bool, device=rows.device).unsqueeze(1)
        _, by_row = _search(rows, ~kept | left_out, math.ceil(share * (n - 1)), blur)
        distances = by_row.diagonal()
    return core, distances


def _order_indices(values: Tensor) -> Tensor:
    """Each value's index in ascending order."""
    return values.argsort(stable=True).argsort()


def _search(rows: Tensor, barred: Tensor, size: int, blur: Tensor) -> tuple[Tensor, Tensor]:
    """The best core of ``size`` rows, and its distances, for each ``(..., 1, n)`` barred set."""
    n, p = rows.shape
    generator = torch.Generator("cpu").manual_seed(0)
    draws = torch.rand(_STARTS, n, generator=generator, dtype=rows.dtype, device="cpu")
    # The draws go to the rows by length, so that the order of the rows does not matter.
    draws = draws.to(rows.device)[:, _order_indices(rows.norm(dim=1))]
    kept = _order_indices(draws + barred) <= p

    for step in range(_STEPS + 1):
        _, _, centred, covariance = centred_moments(rows, kept.flatten(0, -2))
        covariance.diagonal(0, -2, -1).add_(blur + _RIDGE / p)
        factor = inverse_cholesky(covariance)
        distances = (centred @ factor).square().sum(-1).nan_to_num(math.inf).view(kept.shape)
        if step < _STEPS:
            nearest = _order_indices(distances.masked_fill(barred, math.inf)) < size
            kept = nearest & ~barred
    tightness = factor.diagonal(0, -2, -1).log().sum(-1).nan_to_num(-math.inf)
    best = tightness.view(kept.shape[:-1]).argmax(-1)[..., None, None]
    return kept.take_along_dim(best, -2).squeeze(-2), distances.take_along_dim(best, -2).squeeze(-2)
