"""Order statistics of one number a row, on one rank or many.

NaN marks an absent row. Weights, where they are given, are not negative and broadcast against the
values. A row with a whole weight counts as so many copies of it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime import ranks
from .._runtime.convert import to_device
from .._runtime.inline import is_inline

# Two groups of rows balance if their shares of the weight differ by no more than the rounding of
# float32. Otherwise, rescaling the weights could move a median to the next row.
BALANCE = 2.0**-23

_JUST_UNDER_HALF = 0.499  # Adding it before truncation rounds to the nearest, and a half down.


def quantile(
    values: Tensor, level: float, group: str | None, weights: Tensor | None = None
) -> Tensor:
    """One of ``quantiles``."""
    return quantiles(values, [level], group, weights)


def quantiles(
    values: Tensor, levels: list[float], group: str | None, weights: Tensor | None = None
) -> Tensor:
    """The values nearest to ``levels``, rounding a half down, in place of the last axis.

    With weights, Kish's effective sample size stands for the number of rows, so equal weights
    give the same result as none.
    """
    if weights is not None:
        return _weighted_quantiles(values, levels, group, weights)
    if group is None:
        return _select(values, lambda count, send: _index(send(levels), count))
    copies = values.unsqueeze(-2).expand(*values.shape[:-1], len(levels), -1)
    column = to_device(levels, values).unsqueeze(-1)
    return _radix_select(copies, column, group).value.squeeze(-1)


def _index(levels: Any, count: Any) -> Any:
    """Where a quantile is among ``count`` sorted values, before truncation."""
    return (count - 1) * levels + _JUST_UNDER_HALF


def _weighted_quantiles(
    values: Tensor, levels: list[float], group: str | None, weights: Tensor
) -> Tensor:
    weights = _present_weights(values, weights)
    sums = torch.stack([weights.sum(-1, keepdim=True), weights.square().sum(-1, keepdim=True)])
    total, squares = ranks.reduce(sums, group)
    size = (total.square() / squares).nan_to_num(1.0)
    shares = _index(to_device(levels, values), size) / size
    if group is None:
        return _select_by_weight(values, weights, shares)
    copies = values.unsqueeze(-2).expand(*values.shape[:-1], len(levels), -1)
    found = _radix_select(copies, shares.unsqueeze(-1), group, weights=weights.unsqueeze(-2))
    return found.value.squeeze(-1)


def _present_weights(values: Tensor, weights: Tensor) -> Tensor:
    """The weights in the shape of the values, in float64, with zero for an absent row."""
    return weights.detach().double().where(~values.isnan(), 0)


class Middles(NamedTuple):
    """The lower and the upper middle value, which are NaN if there are no rows."""

    values: Tensor  # (2, ..., 1)
    hits: Tensor | None  # (2, ..., n): which of this rank's rows hold them, if ranks share the rows
    copies: Tensor | None  # (2, ..., 1): how many rows do, or how much weight, on all ranks


def middles(
    values: Tensor, group: str | None, weights: Tensor | None = None, bits: int = 8
) -> Middles:
    """The two values whose mean is the median. Ranks find ``bits`` of them with each message."""
    if weights is not None:
        weights = _present_weights(values, weights)
    if group is not None:
        level = 0.5 if weights is None else 0.5 - BALANCE
        both = torch.stack([values, -values])  # The upper middle is the lower one of the negatives.
        found = _radix_select(both, level, group, bits, weights)
        found.value[1].neg_()
        return Middles(found.value, found.hits, found.copies)
    if weights is None:
        pair = _select(values, _both_middles)
    else:
        shares = torch.linspace(
            0.5 - BALANCE, 0.5 + BALANCE, 2, dtype=torch.float64, device=values.device
        )
        pair = _select_by_weight(values, weights, shares)
    return Middles(pair.movedim(-1, 0).unsqueeze(-1), None, None)


def _both_middles(count: Any, _: Any) -> Any:
    join = torch.cat if isinstance(count, Tensor) else np.concatenate
    return join([count - 1, count], -1) / 2


def _select(values: Tensor, indices: Callable[..., Any]) -> Tensor:
    """The sorted values at ``indices(count, send)``, which are truncated to whole numbers.

    ``send`` makes an array of a list. On the CPU it is NumPy's, which takes a fifth of the time.
    Deterministic CUDA refuses ``median`` along an axis, so the values are sorted.
    """
    if values.shape[-1] == 0:
        values = torch.nn.functional.pad(values, (0, 1), value=math.nan)
    if not values.is_cpu or is_inline():
        count = (values == values).sum(-1, keepdim=True, dtype=torch.float64)
        wanted = indices(count, lambda levels: to_device(levels, values))
        return values.sort(-1).values.gather(-1, wanted.long())
    array = np.array(values.detach().numpy(), order="C")
    absent = np.isnan(array)
    if not absent.any():
        absent = absent[..., :1]
    wanted = indices(array.shape[-1] - absent.sum(-1, keepdims=True), np.array).astype(int)
    if wanted.size and wanted.min() == wanted.max():
        array.partition(wanted.flat[0])
    else:
        array.sort()
    return torch.from_numpy(np.take_along_axis(array, wanted, -1))


def _select_by_weight(values: Tensor, weights: Tensor, shares: Tensor) -> Tensor:
    """The least values at which the cumulative weight exceeds ``shares`` of the whole."""
    if values.shape[-1] == 0:
        values = torch.nn.functional.pad(values, (0, 1), value=math.nan)
        weights = torch.nn.functional.pad(weights, (0, 1))
    if values.is_cpu and not is_inline():
        order = torch.from_numpy(np.argsort(values.detach().contiguous().numpy()))
    else:
        order = values.argsort(-1)
    cumulative = weights.gather(-1, order).cumsum(-1)
    total = cumulative[..., -1:]
    indices = torch.searchsorted(cumulative.contiguous(), (shares * total).contiguous(), right=True)
    found = values.gather(-1, order.gather(-1, indices.clamp_max(values.shape[-1] - 1)))
    return found.where(total > 0, math.nan)


class _Selected(NamedTuple):
    value: Tensor  # (..., 1)
    hits: Tensor  # (..., n): which of this rank's rows hold it
    copies: Tensor  # (..., 1): how many do, or how much weight, on all ranks


def _radix_select(
    values: Tensor, levels: Tensor | float, group: str, bits: int = 8, weights: Tensor | None = None
) -> _Selected:
    """Find a quantile ``bits`` at a time from pooled histograms, so that no row travels.

    With ``weights``, the levels are shares of the total weight. With fixed steps and wide digits
    it stops after two rounds, and takes the mean of the values that are left.
    """
    width = 8 * values.element_size()
    integers = torch.int64 if width == 64 else torch.int32

    def ordered(raw: Tensor) -> Tensor:
        """Map the bits of floats to integers in the same order, or back again."""
        return raw ^ ((raw >> (width - 1)) & torch.iinfo(integers).max)

    keys = ordered(values.contiguous().view(integers))
    hits = values == values
    top_bits = range(width, 0, -bits)
    if is_inline() and bits > 8:
        top_bits = top_bits[:2]
    for top in top_bits:
        size = min(bits, top)
        low = max(0, top - bits)
        sign = 2 ** (size - 1) if top == width else 0
        digits = (((keys >> low) + sign) & (2**size - 1)).long()
        averaging = top == top_bits[-1] and low > 0
        if averaging:
            entries = torch.stack([hits.to(values.dtype), values.where(hits, 0)])
        else:
            entries = hits.unsqueeze(0).int()
        if weights is not None:
            entries = entries * weights
        empty = entries.new_zeros(*entries.shape[:-1], 2**size)
        bins = ranks.reduce(empty.scatter_add(-1, digits.expand_as(entries), entries), group)
        cumulative = bins[0].cumsum(-1)
        if top == width:
            total = cumulative[..., -1:]
            rest = _index(levels, total.double()).long() if weights is None else levels * total
            prefix = torch.zeros_like(total, dtype=torch.int64)
        if weights is not None:  # Rounding must not carry the search past the last row.
            rest = rest.minimum(cumulative[..., -1:] * (1 - 1e-12))
        below = cumulative <= rest
        digit = below.sum(-1, keepdim=True).clamp_max(2**size - 1)
        rest = (rest - (bins[0] * below).sum(-1, keepdim=True)).clamp_min(0)
        hits = hits & (digits == digit)
        prefix = prefix * 2**size + digit - sign
    copies = bins[0].gather(-1, digit)
    if averaging:
        value = (bins[1].gather(-1, digit) / copies).to(values.dtype)
    else:
        value = ordered(prefix.to(integers)).view(values.dtype)
    return _Selected(value.where(total > 0, math.nan), hits, copies)
