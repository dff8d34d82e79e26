"""The map from a user's rows to ones whose columns are comparable."""

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from .._math.products import dot
from .._math.quantiles import quantile, quantiles
from .._runtime import compat

_EMBEDDING_WIDTH = 128  # Tables are seldom so wide, and encoders seldom narrower.
_ALIKE = 30  # The middle 80% of an embedding's columns lie within this factor in spread.
_TOO_WIDE = 1e2  # An embedding's column is rescaled if it is so many times the median one.
_TOO_NARROW = 1e-4
_WINSOR = 20  # Beyond so many typical deviations a value counts no further.
_RARE = 0.1  # A column that is active more rarely is scaled as if it were active this often.
_LEAST_LENGTH_SPREAD = 1e-3  # Rows that come at one length differ by rounding alone.
_NOISE_MARGIN = 1e4  # It keeps a column of rounding noise under the ridge.


class Units(NamedTuple):
    """Rows may be brought to unit length first. Then each column is shifted and divided."""

    pivot: Tensor  # (p,): what is subtracted from each column
    unit: Tensor  # (p,): what each column is divided by
    length: Tensor | None  # (2,): the centre and spread of the log length, if rows are normalised

    def apply(self, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        """The scaled rows, and the standard score of each log length."""
        lengths = None
        if self.length is not None:
            rows, log_lengths = _normalised(rows)
            lengths = (log_lengths - self.length[0]) / self.length[1]
        rows = (rows - self.pivot.to(rows.dtype)) / self.unit.to(rows.dtype)
        bound = 1e100 if rows.dtype == torch.float64 else 1e12  # No square may overflow.
        return rows if compat.is_exporting() else rows.clamp(-bound, bound), lengths


class _Spreads(NamedTuple):
    """Measures of each column, ``(p,)``. Each is NaN for a constant column."""

    typical: Tensor  # the median of the deviations that are not zero
    mean: Tensor  # the winsorised mean absolute deviation
    share: Tensor  # of the rows that deviate
    size: Tensor  # the larger of ``typical`` and the median's own size


def fit_units(
    rows: Tensor,
    eps: float,
    normalize: bool,
    standardize: bool | str,
    embedding: bool | None = None,
) -> tuple[Units, bool]:
    """The units of these rows, and whether they are an embedding.

    Args:
        rows: ``(n, p)``, with NaN for a missing value.
        eps: The resolution at which they came.
        normalize: Whether to bring them to unit length.
        standardize: True, False or ``"auto"``, as in the detector.
        embedding: Whether they are one, if the user has said so.
    """
    length = None
    if normalize:
        rows, log_lengths = _normalised(rows)
        low, middle, high = quantiles(log_lengths, [0.25, 0.5, 0.75], None)
        spread = (high - low) / (2 * special.ndtri(0.75))
        length = torch.stack([middle, spread.clamp_min(_LEAST_LENGTH_SPREAD)])
        standardize = standardize is True
    pivot = quantile(rows.T, 0.5, None).squeeze(1).nan_to_num(0)
    centred = rows - pivot
    spreads = _spreads(centred, pivot, eps)
    varies = ~spreads.mean.isnan()
    if not varies.any():
        return Units(pivot, torch.ones_like(pivot), length), normalize
    if embedding is None:
        embedding = standardize is not True and _looks_like_embedding(spreads)

    common = spreads.mean[varies].median()
    # Where most rows agree, the mean deviation shrinks with the share of the others, but a
    # standard deviation only with its root. Even that would blow up a column that is rarely active.
    sparse_scales = spreads.mean / spreads.share * (spreads.share.clamp_min(_RARE) / 2).sqrt()
    scales = spreads.mean.where(spreads.share >= 0.5, sparse_scales)
    scales = scales.where(varies, common)
    if standardize is False:
        scales = common.expand_as(scales)
    elif standardize == "auto" and embedding:
        ratios = spreads.typical / spreads.typical.nanmedian()
        # A saturated unit hardly varies either, but its values have an ordinary size.
        is_narrow = spreads.size < _TOO_NARROW * spreads.typical.nanmedian()
        scales = scales.where((ratios > _TOO_WIDE) | is_narrow, common)
    noise = centred.abs().nan_to_num_(0).amax(0)
    scales = scales.where(varies, scales.maximum(_NOISE_MARGIN * noise))
    return Units(pivot, scales, length), embedding or normalize


def _normalised(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The rows at unit length, and the logarithms of their lengths. A zero row stays zero."""
    peaks = rows.detach().abs().amax(1, keepdim=True)
    peaks = peaks.where(peaks > 0, 1)
    rows = rows / peaks  # Now no square overflows.
    lengths = dot(rows, rows).unsqueeze(1).clamp_min(1e-30).sqrt()
    return rows / lengths, (lengths.log() + peaks.log()).squeeze(1)


def _spreads(centred: Tensor, pivot: Tensor, eps: float) -> _Spreads:
    """Measure ``(n, p)`` rows about their medians. Deviations within rounding count as none.

    The mean absolute deviation is used since the median one is zero for sparse and binary columns.
    Winsorising keeps a gross outlier from setting it.
    """
    deviations = centred.abs().where(centred.abs() > 4 * eps * pivot.abs(), math.nan)
    typical = quantile(deviations.T, 0.5, None).squeeze(1)
    observed = (~centred.isnan()).sum(0)
    mean = (deviations.clamp(max=_WINSOR * typical) / observed).nansum(0)
    share = (~deviations.isnan()).sum(0).to(mean.dtype) / observed
    return _Spreads(typical, mean.where(mean > 0, math.nan), share, typical.maximum(pivot.abs()))


def _looks_like_embedding(spreads: _Spreads) -> bool:
    """Whether the columns are many, and alike by any of three measures.

    Where about half a column is zeros its typical deviation is erratic, and where more, its mean.
    Where units saturate, as after a tanh, only their sizes are alike.
    """
    measures = torch.stack([spreads.typical, spreads.mean, spreads.size], 1)
    low, high = measures.nanquantile(measures.new_tensor([0.1, 0.9]), 0)
    return len(measures) >= _EMBEDDING_WIDTH and bool((high <= _ALIKE * low).any())
