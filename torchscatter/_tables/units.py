"""The map from a user's rows to ones whose columns are comparable."""

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from .._math.products import dot
from .._math.quantiles import quantile, quantiles
from .._runtime import compat

_EMBEDDING_WIDTH = 128  # tables are seldom so wide, and encoders seldom narrower
_WINSOR = 20  # typical deviations, beyond which a value counts no further
_LEAST_LENGTH_SPREAD = 1e-3  # rows that come at one length differ by rounding alone


class Units(NamedTuple):
    """Rows may be brought to unit length first. Then each column is shifted and divided."""

    pivot: Tensor  # (p,)
    unit: Tensor  # (p,): what each column is divided by
    length: Tensor | None  # (2,): the centre and spread of the log length, if rows are normalised

    def apply(self, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        """The scaled rows, and the standard score of each log length."""
        lengths = None
        if self.length is not None:
            rows, logs = _normalised(rows)
            lengths = (logs - self.length[0]) / self.length[1]
        rows = (rows - self.pivot.to(rows.dtype)) / self.unit.to(rows.dtype)
        bound = 1e100 if rows.dtype == torch.float64 else 1e12  # so that no square overflows
        return rows if compat.is_exporting() else rows.clamp(-bound, bound), lengths


def fit_units(
    rows: Tensor, eps: float, normalize: bool, standardize: bool | str
) -> tuple[Units, bool]:
    """The units of rows that came at resolution ``eps``, and whether they are an embedding."""
    length = None
    if normalize:
        rows, logs = _normalised(rows)
        low, middle, high = quantiles(logs, [0.25, 0.5, 0.75], None)
        spread = (high - low) / (2 * special.ndtri(0.75))
        length = torch.stack([middle, spread.clamp_min(_LEAST_LENGTH_SPREAD)])
        standardize = standardize is True
    pivot = quantile(rows.T, 0.5, None).squeeze(1).nan_to_num(0)
    unit, embedding = _column_units(rows - pivot, 4 * eps * pivot.abs(), standardize)
    return Units(pivot, unit, length), embedding or normalize


def _normalised(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The rows at unit length, and the logarithms of their lengths. A zero row stays zero."""
    peak = rows.detach().abs().amax(1, keepdim=True)
    rows = rows / (peak := peak.where(peak > 0, 1))
    lengths = dot(rows, rows).unsqueeze(1).clamp_min(1e-30).sqrt()
    return rows / lengths, (lengths.log() + peak.log()).squeeze(1)


def _column_units(
    centred: Tensor, rounding: Tensor, standardize: bool | str
) -> tuple[Tensor, bool]:
    """What to divide each column by, and whether the columns are those of an embedding.

    ``centred`` is ``(n, p)``, about its medians.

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
        return torch.ones_like(spread), False
    common = spread[live].median()
    units = (spread / (2 * share).clamp_max(1).sqrt()).where(live, common)

    # Where about half a column is zeros, its typical deviation is erratic; where more, its spread.
    measures = torch.stack([typical, spread.where(live, math.nan)], 1)
    low, high = measures.nanquantile(typical.new_tensor([0.1, 0.9]), 0)
    alike = bool((high <= 30 * low).any())
    embedding = alike and standardize is not True and len(units) >= _EMBEDDING_WIDTH
    if embedding and standardize == "auto":
        ratio = typical / typical.nanmedian()
        units = units.where((ratio > 1e2) | (ratio < 1e-4), common)
    elif not standardize:
        units = common.expand_as(units)
    # A column of rounding noise must stay under the ridge, or it would be whitened up.
    units = units.where(live, units.maximum(1e4 * centred.abs().nan_to_num_(0).amax(0)))
    return units, embedding
