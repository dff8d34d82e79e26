"""Columns that repeat a value: flags, one-hot groups, counts, grades and sparse activations.

A core of rows may hold too few of their values, and then has no variance in some direction.
Every other row looks infinitely far from it. These measures say how much to allow instead.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.quantiles import quantile
from .._runtime import ranks

_CHANCE = 0.02  # a share of ties that rounding can make, and that is too small to matter
_WINSOR = 5  # typical departures, beyond which one counts no further


class Ties(NamedTuple):
    """Both ``(b, p)`` in float64, and zero for a column that is constant or has no ties."""

    step: Tensor  # the root mean square of the departures from the median
    share: Tensor  # of the rows that lie on the median

    def blur(self) -> Tensor:
        """The noise under which to compare rows: a whole step, once half of them are tied."""
        return self.step * (2 * self.share).clamp_max(1)

    def least_deviation(self, shortage: Tensor) -> Tensor:
        """What a mostly tied column must keep, so that a category is no odder than it is rare.

        Half its variance over all rows leaves alone a category that was kept. Under a
        ``shortage`` of rows, how often a column departs is unknown, and only how far counts.
        """
        variance = self.share * (1 - self.share) / 2
        return self.step * (variance + shortage * (1 - variance)).sqrt() * (self.share >= 0.5)


def find_ties(x: Tensor, counted: Tensor, group: str | None) -> Ties:
    """Measure the columns of ``(b, n, p)`` over the counted rows. NaN is an absent cell."""
    step, share = x.new_zeros(2, x.shape[0], x.shape[2], dtype=torch.float64)
    columns = x.mT.where(counted.unsqueeze(1), math.nan)
    middle = quantile(columns, 0.5, group)
    departures = columns.sub_(middle).abs_()
    departs = departures > 4 * torch.finfo(x.dtype).eps * middle.abs()
    count = ranks.reduce(departs.sum(2), group)
    rows = ranks.reduce((~departures.isnan()).sum(2), group)
    tied = (count > 0) & (rows - count > (_CHANCE * rows.double()).clamp_min(1))
    if tied.any():
        sizes = departures[tied].double().where(departs[tied], math.nan)
        typical = quantile(sizes, 0.5, group)
        squares = (sizes / typical).clamp_max_(_WINSOR).square_().nansum(1)
        step[tied] = typical[:, 0] * (ranks.reduce(squares, group) / count[tied]).sqrt()
        share[tied] = ((rows - count).double() / rows)[tied]
    return Ties(step, share)
