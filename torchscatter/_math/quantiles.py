"""Order statistics of one number a row, on one rank or many. NaN marks an absent row."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime import ranks
from .._runtime.convert import to_device
from .._runtime.inline import is_inline
from .._runtime.operators import operator

SPREAD_FROM = 64  # rows; fewer keep the exact derivative, so that gradcheck can hold them to it


def quantile(values: Tensor, level: float, group: str | None) -> Tensor:
    """One of ``quantiles``."""
    return _at_levels(values, level, group)


def quantiles(values: Tensor, levels: list[float], group: str | None) -> Tensor:
    """The values nearest to ``levels``, rounding a half down, in place of the last axis."""
    return _at_levels(values, to_device(levels, values), group)


def _at_levels(values: Tensor, levels: Tensor | float, group: str | None) -> Tensor:
    if group is not None:
        count = len(levels) if isinstance(levels, Tensor) else 1
        copies = values.unsqueeze(-2).expand(*values.shape[:-1], count, -1)
        levels = levels.unsqueeze(-1) if isinstance(levels, Tensor) else levels
        return _radix_select(copies, levels, group, 8).value.squeeze(-1)
    places = _place(levels, (values == values).sum(-1, keepdim=True))
    if values.shape[-1] == 0:
        return values.new_full(places.shape, math.nan)
    return _ordered_at(values, places).gather(-1, places)


def _place(levels: Tensor | float, count: Tensor) -> Tensor:
    return ((count - 1).double() * levels + 0.499).long().clamp_min(0)


def _ordered_at(values: Tensor, places: Tensor) -> Tensor:
    """Sorted, at least at these places. Deterministic CUDA refuses ``median`` along an axis."""
    if not values.is_cpu or is_inline():
        return values.sort(-1).values
    array, wanted = values.detach().contiguous().numpy(), np.unique(places.numpy())
    return torch.from_numpy(np.partition(array, wanted) if len(wanted) == 1 else np.sort(array))


class _Selected(NamedTuple):
    value: Tensor  # (..., 1)
    hits: Tensor  # (..., n): which of this rank's rows hold it
    copies: Tensor  # (..., 1): how many do, on all ranks


def _radix_select(values: Tensor, levels: Tensor | float, group: str, bits: int) -> _Selected:
    """Find the value ``bits`` at a time from pooled histograms, so that no row travels.

    A fixed number of steps stops after three rounds, and takes the mean of what is left.
    """
    width = 8 * values.element_size()
    integers = torch.int64 if width == 64 else torch.int32

    def ordered(raw: Tensor) -> Tensor:  # its own inverse; signed order becomes float order
        return raw ^ ((raw >> (width - 1)) & torch.iinfo(integers).max)

    keys, hits = ordered(values.contiguous().view(integers)), values == values
    tops = range(width, 0, -bits)[: 3 if is_inline() and bits > 8 else None]
    for top in tops:
        size, low = min(bits, top), max(0, top - bits)
        sign = 2 ** (size - 1) if top == width else 0
        digits = (((keys >> low) + sign) & (2**size - 1)).long()
        bins = hits.unsqueeze(0).int()
        if averaging := top == tops[-1] and low > 0:
            bins = torch.stack([hits.to(values.dtype), values.where(hits, 0)])
        empty = bins.new_zeros(*bins.shape[:-1], 2**size)
        bins = ranks.reduce(empty.scatter_add(-1, digits.expand_as(bins), bins), group)
        if top == width:
            total = bins[0].sum(-1, keepdim=True)
            place, found = _place(levels, total), torch.zeros_like(total)
        below = bins[0].cumsum(-1) <= place
        digit = below.sum(-1, keepdim=True).clamp_max(2**size - 1)
        place = place - (bins[0] * below).sum(-1, keepdim=True)
        hits, found = hits & (digits == digit), found * 2**size + digit - sign
    count = bins[0].gather(-1, digit)
    value = (
        bins[1].gather(-1, digit) / count
        if averaging
        else ordered(found.to(integers)).view(values.dtype)
    )
    return _Selected(value.where(total > 0, math.nan), hits, count)


def _middles(values: Tensor, group: str | None, bits: int = 8) -> tuple[Tensor, Tensor]:
    """The median, NaN if there is none, and ``middle_shares``."""
    both = torch.stack([values, -values])
    if group is None:
        middles = quantile(both, 0.5, None)
        hits = both == middles
        count = hits.sum(-1, keepdim=True)
    else:
        middles, hits, count = _radix_select(both, 0.5, group, bits)
    low, high = middles / 2
    return low - high, (hits.to(values.dtype) / count.clamp_min(1)).mean(0)


def middle_shares(values: Tensor, group: str | None) -> Tensor:
    """Each row's share in the median: a half for both middle values, split among ties."""
    return _middles(values, group)[1]


@operator("median_shares", lambda values, present, group: values.new_empty(values.shape))
def median_shares(values: Tensor, present: Tensor, group: str | None) -> Tensor:
    """Graphs exported by release 0.1 call this."""
    return middle_shares(values.where(present, math.nan), group)


def median(values: Tensor, present: Tensor, group: str | None, spread: bool = False) -> Tensor:
    """The differentiable median of the finite values marked present; zero if there are none.

    The exact gradient is that of one or two rows, whose noise no size of batch averages out.
    ``spread`` shares it among the neighbours of a positive median, from ``SPREAD_FROM`` rows up.
    """
    return _median(values, present, spread, group)[0]


def _pooled_shares(at: Any, outputs: tuple[Tensor, ...], send: Any) -> tuple[Tensor, Tensor]:
    """How the median follows each value, and the sum over the ranks of ``send(shares)``."""
    middle, exact = outputs[0].detach(), outputs[1]
    if not at.spread:
        return exact, ranks.all_sum(send(exact), at.group)
    ratios = (at.values.detach() / middle.where(middle > 0, 1)).where(at.present, 0).clamp_max(1e6)
    # 1 at the median, falling to 0 at a half and at twice it, where there may be no row.
    near = (1 - 3 * (ratios - 1).abs() / (ratios + 1)).clamp_min(0).add(exact, alpha=1e-9)
    sums = send(exact), send(near), (near * ratios).sum(1, True), at.present.sum(1, True)
    by_exact, by_near, total, count = ranks.sum_together(at.group, *sums)
    spread = (count >= SPREAD_FROM) & (total > 0)
    total = total.detach().where(spread, 1)
    return near.where(spread, exact), by_near.where(spread, by_exact) / total


def _median_vjp(at: Any, outputs: tuple[Tensor, ...], cotangent: Tensor) -> dict[str, Tensor]:
    shares, total = _pooled_shares(at, outputs, lambda _: cotangent)
    return {"values": shares * total}


def _median_jvp(at: Any, outputs: tuple[Tensor, ...], d: Any) -> tuple[Tensor, ...]:
    return (_pooled_shares(at, outputs, lambda shares: (shares * d.values).sum(1, True))[1],)


@operator(
    "median",
    lambda values, *_: (values.new_empty(values.shape[0], 1), values.new_empty(values.shape)),
    vjp=_median_vjp,
    jvp=_median_jvp,
    differentiable=1,
)
def _median(
    values: Tensor, present: Tensor, spread: bool, group: str | None
) -> tuple[Tensor, Tensor]:
    middle, shares = _middles(values.where(present, math.nan), group, bits=11)
    return middle.nan_to_num(0), shares
