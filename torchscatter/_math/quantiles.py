"""Order statistics of one number a row, on one rank or many. NaN marks an absent row."""

import math

import numpy as np
import torch
from torch import Tensor

from .._runtime import ranks
from .._runtime.convert import to_device
from .._runtime.operators import operator

SPREAD_FROM = 64  # rows; fewer keep the exact derivative, so that gradcheck can hold them to it


def quantile(values: Tensor, level: float, group: str | None) -> Tensor:
    """One of ``quantiles``."""
    return quantiles(values, [level], group)


def quantiles(values: Tensor, levels: list[float], group: str | None) -> Tensor:
    """The values nearest to ``levels``, rounding a half down, in place of the last axis."""
    count = ranks.reduce((~values.isnan()).sum(-1, keepdim=True), group)
    places = (to_device(levels, values) * (count - 1) + 0.499).long().clamp_min(0)
    if group is None:
        if values.shape[-1] == 0:
            return values.new_full(places.shape, math.nan)
        return _sorted(values).gather(-1, places)
    copies = values.unsqueeze(-2).expand(*places.shape, -1)
    return _radix_select(copies, places.unsqueeze(-1), group).squeeze(-1).where(count > 0, math.nan)


def _sorted(values: Tensor) -> Tensor:
    """Deterministic CUDA refuses ``median`` along an axis, and NumPy's sort is as fast."""
    if values.is_cpu:
        return torch.from_numpy(np.sort(values.detach().contiguous().numpy()))
    return values.sort(-1).values


def _radix_select(values: Tensor, place: Tensor, group: str) -> Tensor:
    """Find the value a byte at a time from pooled histograms, so that no row travels."""
    width = 8 * values.element_size()
    integers = torch.int64 if width == 64 else torch.int32

    def ordered(bits: Tensor) -> Tensor:  # its own inverse; signed order becomes float order
        return bits ^ ((bits >> (width - 1)) & torch.iinfo(integers).max)

    keys = ordered(values.contiguous().view(integers))
    candidate = ~values.isnan()
    found = torch.zeros_like(place)
    for shift in range(width - 8, -1, -8):
        sign = 128 if shift == width - 8 else 0
        digits = (((keys >> shift) + sign) & 255).long()
        histogram = digits.new_zeros(*values.shape[:-1], 256, dtype=torch.int32)
        histogram = ranks.reduce(histogram.scatter_add_(-1, digits, candidate.int()), group)
        below = histogram.cumsum(-1) <= place
        digit = below.sum(-1, keepdim=True)
        place = place - (histogram * below).sum(-1, keepdim=True)
        candidate &= digits == digit
        found = found * 256 + digit - sign
    return ordered(found.to(integers)).view(values.dtype)


def middle_shares(values: Tensor, group: str | None) -> Tensor:
    """Each row's share in the median: a half for both middle values, split among ties."""
    both = torch.stack([values, -values])
    hits = (both == quantile(both, 0.5, group)).to(values.dtype)
    return (hits / ranks.reduce(hits.sum(-1, keepdim=True), group).clamp_min(1)).mean(0)


@operator("median_shares", lambda values, present, group: values.new_empty(values.shape))
def median_shares(values: Tensor, present: Tensor, group: str | None) -> Tensor:
    return middle_shares(values.where(present, math.nan), group)


def median(values: Tensor, present: Tensor, group: str | None) -> Tensor:
    """The differentiable median of the finite values marked present; zero if there are none."""
    return ranks.row_sum(median_shares(values, present, group) * values, group)


def spread_median(values: Tensor, present: Tensor, count: Tensor, group: str | None) -> Tensor:
    """The median of ``count`` positive values, with a gradient that its neighbours share.

    The exact gradient is that of one or two rows, whose noise no size of batch averages out.
    """
    shares = median_shares(values, present, group)
    middle = ranks.row_sum(shares * values.detach(), group)
    ratios = (values / middle.where(middle > 0, 1)).where(present, 0).clamp_max(1e6)
    shares = torch.where(count >= SPREAD_FROM, spread_shares(shares, ratios.detach()), shares)
    total = ranks.row_sum(shares * ratios, group)
    total = total.where(total > 0, 1)
    return middle * (total / total.detach())


def spread_shares(exact: Tensor, ratios: Tensor) -> Tensor:
    """1 at the median, falling to 0 at a half and at twice it, where there may be no row."""
    return (1 - 3 * (ratios - 1).abs() / (ratios + 1)).clamp_min(0) + 1e-9 * exact
