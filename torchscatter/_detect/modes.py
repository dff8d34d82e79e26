"""Split unlabelled rows into cells, as k-means does, but with a cost that outliers cannot buy.

A row costs the logarithm of its squared distance from the nearest centre, plus a floor. However
far out it is, it gains less from a centre of its own than a crowd of ordinary rows does.
"""

import math

import torch
from torch import Tensor

from .._math.quantiles import quantile
from .moments import class_means

_ROWS, _CANDIDATES, _STEPS = 4096, 512, 20


def find_modes(rows: Tensor, count: int) -> Tensor:
    """The cell of each of the ``(n, p)`` rows, numbered from 0 with none empty."""
    generator = torch.Generator("cpu").manual_seed(0)
    drawn = torch.randperm(len(rows), generator=generator, device="cpu").to(rows.device)
    sample = rows[drawn[: max(_ROWS, 8 * count)]]
    candidates = sample[: max(_CANDIDATES, 2 * count)]
    squares = torch.cdist(candidates, sample).square_()
    apart = squares.where(squares > 1e-12 * squares.median(), math.inf)
    floor = quantile(apart.amin(1), 0.5, None).nan_to_num(1.0, 1.0)
    centres = candidates[_choose(squares.add_(floor).log_(), count)]
    for _ in range(_STEPS):
        distances, index = torch.cdist(sample, centres).min(1)
        centres = class_means(sample, index, 1 / (distances.square() + floor), len(centres))
        centres = centres[index.unique()]
    return torch.cdist(rows, centres).argmin(1).unique(return_inverse=True)[1]


def _choose(costs: Tensor, count: int) -> list[int]:
    """Add the best candidate in turn; then replace each once, given all the others."""
    chosen: list[int] = []
    for _ in range(2 * count):
        chosen = chosen[1:] if len(chosen) == count else chosen
        left = costs.minimum(costs[chosen].amin(0)) if chosen else costs
        chosen.append(int(left.sum(1).argmin()))
    return chosen
