"""Bring the columns to one unit, by statistics that outliers and ties cannot spoil.

``csrc/columns.h`` is the compiled form of this file.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit import selection_constants
from .._fit.ties import Ties, find_ties
from .._kernels import native
from .._math.products import finite_rows
from .._math.quantiles import quantile
from .._solve.diagnosis import refuse_non_finite
from . import compiled

# A cell this many spreads out is an outlier by any rule. Stopping there keeps its powers finite.
_FARTHEST = 1e6
MOSTLY_TIED = 0.5  # Every column of flags has at least this share of its rows on the median.


class Columns(NamedTuple):
    """Standardised rows, and how they were made."""

    rows: Tensor  # (b, n, p): (x - origin) / spread, and zero for a row that is not counted
    origin: Tensor  # (b, p): the median
    spread: Tensor  # (b, p): the median of the nonzero departures from it; 1 if there are none
    ties: Ties  # of the standardised rows; here a constant column has the share 1


def standardise(x: Tensor, counted: Tensor, weights: Tensor | None, group: str | None) -> Columns:
    """Standardise the counted rows of ``(b, n, p)``, and raise if one of them is not finite.

    The spread is the median absolute deviation, except that it leaves out the values that equal
    the median. So it is positive even for a column that is mostly zeros.
    """
    if group is None and not native.objection(x, x.shape[2]):
        found = _standardise_natively(x, counted, weights)
        if found is not None:
            return found
    if x.shape[1] or group is not None:
        refuse_non_finite(finite_rows(x) | ~counted, group)
    by_column = None if weights is None else weights.unsqueeze(1)
    values = x.mT.where(counted.unsqueeze(1), math.nan)
    origin = quantile(values, 0.5, group, by_column).nan_to_num(0)
    offsets = values.sub_(origin)
    departs = offsets.abs() > 4 * torch.finfo(x.dtype).eps * origin.abs()  # More than rounding.
    spread = quantile(offsets.abs().where(departs, math.nan), 0.5, group, by_column)
    constant = spread.isnan().squeeze(2)
    spread = spread.nan_to_num(1)
    rows = offsets.masked_fill_(~departs, 0).div_(spread).clamp_(-_FARTHEST, _FARTHEST).mT
    step, share = find_ties(rows, counted, group, weights)
    ties = Ties(step, share.masked_fill(constant, 1))
    return Columns(rows.contiguous(), origin.squeeze(2), spread.squeeze(2), ties)


def _standardise_natively(x: Tensor, counted: Tensor, weights: Tensor | None) -> Columns | None:
    rows = torch.empty_like(x, memory_format=torch.contiguous_format)
    results = compiled.run(
        "standardise",
        x,
        "origin column_spread tie_step tie_share",
        into={"y": rows.mT.unsqueeze(1)},
        mask=counted,
        mass=weights,
        farthest=_FARTHEST,
        chance=selection_constants.CHANCE,
        winsor=selection_constants.WINSOR,
    )
    if results is None:
        return None
    origin, spread, step, share = results
    return Columns(rows, origin, spread, Ties(step, share))
