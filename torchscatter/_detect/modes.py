"""Split unlabelled rows into cells, as k-means does, but with a cost that outliers cannot buy.

A row costs the logarithm of its squared distance from the nearest centre, plus a floor. However
far out it is, it gains less from a centre of its own than a crowd of ordinary rows does.
"""

import math

import torch
from torch import Tensor

from .._math.quantiles import quantile
from .._math.repeats import distinct_rows
from .data import Data

_ROWS_A_MODE = 100  # enough for a mode to show a shape of its own
_DISTINCT_A_MODE = 10  # one for each fold, however often they are repeated
_MAX_MODES = 256  # of an automatic choice; the time of a fit grows with them
_SEARCHED, _CANDIDATES = 4096, 512  # rows, and the starting centres tried among them
_STEPS = 15  # of Lloyd's iteration; the cells need not be the best ones


def find_modes(data: Data) -> Tensor:
    """The cell of each row, numbered from 0 with none empty."""
    count = data.options.modes or min(data.n // _ROWS_A_MODE, _MAX_MODES)
    sample = data.in_float32(data.take(data.order[: max(_SEARCHED, _ROWS_A_MODE * count)]))
    if data.options.modes is None:
        count = max(1, min(count, len(distinct_rows(sample, data.eps)) // _DISTINCT_A_MODE))
    candidates = sample[: max(_CANDIDATES, 2 * count)]
    squares = torch.cdist(candidates, sample[: max(_SEARCHED, 8 * count)]).square_()
    apart = squares.where(squares > 1e-4 * squares.median(), math.inf)
    floor = quantile(apart.amin(1), 0.5, None).nan_to_num(1.0, 1.0)
    centres = candidates[_choose(squares.add_(floor).log_(), count)]
    for _ in range(_STEPS):
        data.tick()
        distances, index = torch.cdist(sample, centres).min(1)
        weights = 1 / (distances.square() + floor).unsqueeze(1)
        sums = torch.zeros_like(centres).index_add_(0, index, sample * weights)
        totals = torch.zeros_like(sums[:, :1]).index_add_(0, index, weights)
        centres = (sums / totals)[index.unique()]
    nearest = data.map(lambda _, x: torch.cdist(data.in_float32(x), centres).argmin(1))
    return nearest.unique(return_inverse=True)[1]


def _choose(costs: Tensor, count: int) -> list[int]:
    """Add the best candidate in turn; then replace each once, given all the others."""
    chosen: list[int] = []
    for _ in range(2 * count):
        chosen = chosen[1:] if len(chosen) == count else chosen
        left = costs.minimum(costs[chosen].amin(0)) if chosen else costs
        chosen.append(int(left.sum(1).argmin()))
    return chosen
