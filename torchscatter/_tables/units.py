"""The unit in which each column of a table is measured."""

import math

import torch
from torch import Tensor

from .._math.quantiles import quantile

_EMBEDDING_WIDTH = 128
_WINSOR = 20  # typical deviations, beyond which a value counts no further


def column_units(centred: Tensor, rounding: Tensor, standardize: bool | str) -> Tensor:
    """What to divide each column of ``centred``, ``(n, p)`` about its medians, by.

    A column's spread is its mean absolute deviation, since the median one is zero for
    sparse and binary columns; winsorising keeps a gross outlier from setting it. Deviations
    within ``rounding`` count as none. A constant column borrows the median spread.
    """
    deviations = centred.abs().where(centred.abs() > rounding, math.nan)
    typical = quantile(deviations.T, 0.5, None).squeeze(1)
    observed = (~centred.isnan()).sum(0)
    spread = (deviations.clamp(max=_WINSOR * typical) / observed).nansum(0)
    # Where most rows agree, that would shrink with the share of the others, not with its root.
    share = (~deviations.isnan()).sum(0).to(spread.dtype) / observed
    live = spread > 0
    if not live.any():
        return torch.ones_like(spread)
    common = spread[live].median()
    units = (spread / (2 * share).clamp_max(1).sqrt()).where(live, common)

    if standardize == "auto":
        low, high = typical.nanquantile(typical.new_tensor([0.1, 0.9]))
        if len(units) >= _EMBEDDING_WIDTH and high <= 30 * low:
            ratio = typical / typical.nanmedian()
            units = units.where((ratio > 1e2) | (ratio < 1e-4), common)
    elif not standardize:
        units = common.expand_as(units)
    # A column of rounding noise must stay under the ridge, or it would be whitened up.
    return units.where(live, units.maximum(1e4 * centred.abs().nan_to_num_(0).amax(0)))
