"""Columns that repeat a value: flags, one-hot groups, counts, grades and sparse activations.

A core of rows may hold too few of their values, and then has no variance in some direction.
Every other row looks infinitely far from it. These measures say how much variance to allow.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels import native
from .._kernels.gate import DeclinedError
from .._math.quantiles import quantile
from .._runtime import ranks
from . import native_selection
from .selection_constants import CHANCE, WINSOR


class Ties(NamedTuple):
    """Both are ``(b, p)`` in float64, and zero for a column that is constant or has no ties."""

    step: Tensor  # The root mean square of the departures from the median.
    share: Tensor  # The share of the rows that lie on the median.

    def blur(self) -> Tensor:
        """The jitter under which to compare rows: a whole step, once half of them are tied."""
        return self.step * (2 * self.share).clamp_max(1)

    def least_deviation(self, shortage: Tensor) -> Tensor:
        """What a mostly tied column must keep, so that a category is no odder than it is rare.

        Half its variance over all rows leaves alone a category that was kept. Under a
        ``shortage`` of rows, how often a column departs is unknown, and only how far counts.
        """
        variance = self.share * (1 - self.share) / 2
        deviation = self.step * (variance + shortage * (1 - variance)).sqrt()
        return deviation.where(self.share >= 0.5, 0)


def find_ties(x: Tensor, counted: Tensor, group: str | None, weights: Tensor | None = None) -> Ties:
    """Measure the columns of ``(b, n, p)`` over the counted rows. NaN is a missing value."""
    if group is None and not native.objection(x, 1):
        try:
            return Ties(*native_selection.column_ties(x, counted, weights))
        except DeclinedError:
            pass
    by_column = None if weights is None else weights.unsqueeze(1).expand(x.mT.shape)
    columns = x.mT.where(counted.unsqueeze(1), math.nan)
    middle = quantile(columns, 0.5, group, by_column)
    departures = columns.sub_(middle).abs_()
    departs = departures > 4 * torch.finfo(x.dtype).eps * middle.abs()  # More than rounding.
    present = ~departures.isnan()

    departing = _total(departs, by_column, group)
    whole = _total(present, by_column, group)
    on_median = whole - departing
    repeated = _total(present & ~departs, None, group) > 1
    tied = (departing > 0) & repeated & (on_median > CHANCE * whole)
    step = torch.zeros_like(whole)
    if tied.any():
        sizes = departures[tied].double().where(departs[tied], math.nan)
        tied_weights = None if by_column is None else by_column[tied]
        typical = quantile(sizes, 0.5, group, tied_weights)
        squares = (sizes / typical).clamp_max_(WINSOR).square_().nan_to_num_(0)
        step[tied] = typical[:, 0] * (_total(squares, tied_weights, group) / departing[tied]).sqrt()
    return Ties(step, (on_median / whole).where(tied, 0))


def _total(values: Tensor, weights: Tensor | None, group: str | None) -> Tensor:
    """The weighted sum along the last axis and over the ranks, in float64."""
    if weights is not None:
        values = values * weights.double()
    return ranks.reduce(values.sum(-1).double(), group)
