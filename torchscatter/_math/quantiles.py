"""Order statistics of one number a row, on one rank or many. NaN marks an absent row."""

import math
from collections.abc import Callable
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
    return quantiles(values, [level], group)


def quantiles(values: Tensor, levels: list[float], group: str | None) -> Tensor:
    """The values nearest to ``levels``, rounding a half down, in place of the last axis."""
    if group is not None:
        copies = values.unsqueeze(-2).expand(*values.shape[:-1], len(levels), -1)
        return _radix_select(copies, to_device(levels, values)[:, None], group, 8).value.squeeze(-1)
    return _select(values, lambda count, send: _place(send(levels), count))


def _place(levels: Any, count: Any) -> Any:
    return (count - 1) * levels + 0.499


def _select(values: Tensor, places: Callable[..., Any]) -> Tensor:
    """The values at ``places(count, send)`` of their order, rounded toward zero.

    ``send`` makes an array of a list. On the CPU it is NumPy's, which takes a fifth of the time.
    Deterministic CUDA refuses ``median`` along an axis, so the values are sorted.
    """
    if values.shape[-1] == 0:
        values = torch.nn.functional.pad(values, (0, 1), value=math.nan)
    if not values.is_cpu or is_inline():
        count = (values == values).sum(-1, keepdim=True, dtype=torch.float64)
        at = places(count, lambda levels: to_device(levels, values))
        return values.sort(-1).values.gather(-1, at.long())
    array = np.array(values.detach().numpy(), order="C")
    absent = np.isnan(array)
    absent = absent if absent.any() else absent[..., :1]
    at = places(array.shape[-1] - absent.sum(-1, keepdims=True), np.array).astype(int)
    array.partition(at.flat[0]) if at.size and at.min() == at.max() else array.sort()
    return torch.from_numpy(np.take_along_axis(array, at, -1))


class _Selected(NamedTuple):
    value: Tensor  # (..., 1)
    hits: Tensor  # (..., n): which of this rank's rows hold it
    copies: Tensor  # (..., 1): how many do, on all ranks


def _radix_select(values: Tensor, levels: Tensor | float, group: str, bits: int) -> _Selected:
    """Find the value ``bits`` at a time from pooled histograms, so that no row travels.

    A fixed number of steps stops after two rounds, and takes the mean of what is left.
    """
    width = 8 * values.element_size()
    integers = torch.int64 if width == 64 else torch.int32

    def ordered(raw: Tensor) -> Tensor:  # its own inverse; signed order becomes float order
        return raw ^ ((raw >> (width - 1)) & torch.iinfo(integers).max)

    keys, hits = ordered(values.contiguous().view(integers)), values == values
    tops = range(width, 0, -bits)[: 2 if is_inline() and bits > 8 else None]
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
            place, found = _place(levels, total.double()).long(), 0 * total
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
    if group is not None:
        middles, hits, count = _radix_select(torch.stack([values, -values]), 0.5, group, bits)
        middles[1].neg_()
    else:
        middles = _select(values, _both_middles).movedim(-1, 0).unsqueeze(-1)
        hits = values == middles
        count = hits.sum(-1, keepdim=True, dtype=values.dtype)
    return middles.mean(0), (hits / count.to(values.dtype).clamp_min(1)).mean(0)


def _both_middles(count: Any, _: Any) -> Any:
    return (torch.cat if isinstance(count, Tensor) else np.concatenate)([count - 1, count], -1) / 2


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


def _shares(at: Any, outputs: tuple[Tensor, ...], *others: Tensor) -> tuple[Tensor, ...]:
    """How the median follows each value, and the sums of ``others`` over the ranks."""
    middle, exact = outputs[0].detach(), outputs[1]
    if not at.spread:
        return exact, *(ranks.all_sum(other, at.group) for other in others)
    ratios = (at.values.detach() / middle).nan_to_num(0, 0, 0)  # an absent row has 0
    # 1 at the median, falling to 0 at a half and at twice it, where there may be no row.
    near = torch.rsub(((ratios - 1) / (ratios + 1)).abs(), 1, alpha=3).relu().add(exact, alpha=1e-9)
    sums = (near * ratios).sum(1, True), at.present.sum(1, True), *others
    total, count, *summed = ranks.sum_together(at.group, *sums)
    return (near / total.detach()).where((count >= SPREAD_FROM) & (total > 0), exact), *summed


def _median_vjp(at: Any, outputs: tuple[Tensor, ...], cotangent: Tensor) -> dict[str, Tensor]:
    return {"values": torch.mul(*_shares(at, outputs, cotangent))}


def _median_jvp(at: Any, outputs: tuple[Tensor, ...], d: Any) -> tuple[Tensor, ...]:
    return (ranks.row_sum(_shares(at, outputs)[0] * d.values, at.group),)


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
    middle, shares = _middles(
        values.where(present, math.nan), group, bits=13 if is_inline() else 11
    )
    return middle.nan_to_num(0), shares
