"""Split unlabelled rows into modes, as k-means does, but with a cost that outliers cannot buy.

A row costs the logarithm of its squared distance from the nearest centre, plus a floor. However
far out it is, it gains less from a centre of its own than a group of ordinary rows does.
"""

import math

import torch
from torch import Tensor

from .._math.quantiles import quantile
from .._math.repeats import distinct_rows
from .data import Data

_ROWS_PER_MODE = 100  # These are enough for a mode to show a shape of its own.
_DISTINCT_PER_MODE = 10  # That is one for each fold, however often the rows are repeated.
_MAX_MODES = 256  # This bounds an automatic choice, since the time of a fit grows with it.
_SEARCHED = 4096  # So many rows judge the starting centres.
_CANDIDATES = 512  # So many rows are tried as starting centres.
_STEPS = 15  # Lloyd's iteration need not converge, since the modes need not be the best ones.
_ROUNDING = 1e-4  # Rows are equal if their squared distance is this share of the median one.


def find_modes(data: Data) -> Tensor:
    """``(n,)``: the mode of each row, numbered from 0 with none empty."""
    asked = data.options.modes
    count = min(data.n // _ROWS_PER_MODE, _MAX_MODES) if asked == "auto" else asked
    sample = data.in_float32(data.take(data.order[: max(_SEARCHED, _ROWS_PER_MODE * count)]))
    if asked == "auto":
        count = max(1, min(count, len(distinct_rows(sample, data.eps)) // _DISTINCT_PER_MODE))

    candidates = sample[: max(_CANDIDATES, 2 * count)]
    squares = torch.cdist(candidates, sample[: max(_SEARCHED, 8 * count)]).square_()
    # The floor is the usual squared distance to the nearest different row.
    apart = squares.where(squares > _ROUNDING * squares.median(), math.inf)
    floor = quantile(apart.amin(1), 0.5, None).nan_to_num(1.0, 1.0)
    centres = candidates[_choose(squares.add_(floor).log_(), count)]

    for _ in range(_STEPS):
        data.tick()
        distances, index = torch.cdist(sample, centres).min(1)
        weights = 1 / (distances.square() + floor).unsqueeze(1)
        sums = torch.zeros_like(centres).index_add_(0, index, sample * weights)
        totals = torch.zeros_like(sums[:, :1]).index_add_(0, index, weights)
        centres = (sums / totals)[index.unique()]
    nearest = data.map(lambda _, rows: torch.cdist(data.in_float32(rows), centres).argmin(1))
    return nearest.unique(return_inverse=True)[1]


def _choose(costs: Tensor, count: int) -> list[int]:
    """Add the best candidate in turn. Then replace each once, given all the others."""
    chosen: list[int] = []
    for _ in range(2 * count):
        if len(chosen) == count:
            chosen = chosen[1:]
        remaining = costs.minimum(costs[chosen].amin(0)) if chosen else costs
        chosen.append(int(remaining.sum(1).argmin()))
    return chosen
