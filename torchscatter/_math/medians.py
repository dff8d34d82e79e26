"""The differentiable median of one number a row."""

import math
from typing import Any

import torch
from torch import Tensor

from .._runtime import ranks
from .._runtime.inline import is_inline
from .._runtime.operators import operator
from .quantiles import middles


def median(
    values: Tensor, present: Tensor, group: str | None, weights: Tensor | None = None
) -> Tensor:
    """The median ``(b, 1)`` of the finite values marked present; zero if there are none.

    Its gradient falls on the one or two middle rows. In the weights it is piecewise constant.
    """
    if weights is None:
        return _median(values, present, False, group)[0]
    return _weighted_median(values, present, weights.detach(), group)[0]


def middle_shares(values: Tensor, group: str | None, weights: Tensor | None = None) -> Tensor:
    """Each row's share in the median: a half for both middle values, split among ties."""
    return _median_and_shares(values, group, weights)[1]


def digit_bits() -> int:
    """How many bits of a median the ranks find with each message.

    Three messages give all of a float32. Fixed steps send only two, so theirs are larger.
    """
    return 13 if is_inline() else 11


def _median_and_shares(
    values: Tensor, group: str | None, weights: Tensor | None, bits: int = 8
) -> tuple[Tensor, Tensor]:
    pair, hits, copies = middles(values, group, weights, bits)
    if hits is None:
        hits = values == pair
    if weights is not None:
        hits = hits * weights
    if copies is None:
        copies = hits.sum(-1, keepdim=True, dtype=values.dtype)
    shares = hits / torch.threshold(copies.to(values.dtype), 0, 1)
    return pair.mean(0), shares.mean(0)


def _fake(values: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return values.new_empty(values.shape[0], 1), values.new_empty(values.shape)


def _shares(at: Any, outputs: tuple[Tensor, ...]) -> Tensor:
    """How the median follows each value."""
    middle, exact = outputs
    if getattr(at, "spread", False):
        return _spread_shares(at, middle.detach(), exact)
    return exact


def _vjp(at: Any, outputs: tuple[Tensor, ...], cotangent: Tensor) -> dict[str, Tensor]:
    return {"values": _shares(at, outputs) * ranks.all_sum(cotangent, at.group)}


def _jvp(at: Any, outputs: tuple[Tensor, ...], d: Any) -> tuple[Tensor, ...]:
    return (ranks.row_sum(_shares(at, outputs) * d.values, at.group),)


@operator("median", _fake, vjp=_vjp, jvp=_jvp, differentiable=1)
def _median(
    values: Tensor, present: Tensor, spread: bool, group: str | None
) -> tuple[Tensor, Tensor]:
    """Only graphs exported up to release 0.3 set ``spread``."""
    middle, shares = _median_and_shares(values.where(present, math.nan), group, None, digit_bits())
    return middle.nan_to_num(0), shares


@operator("weighted_median", _fake, vjp=_vjp, jvp=_jvp, differentiable=1)
def _weighted_median(
    values: Tensor, present: Tensor, weights: Tensor, group: str | None
) -> tuple[Tensor, Tensor]:
    values = values.where(present, math.nan)
    middle, shares = _median_and_shares(values, group, weights, digit_bits())
    return middle.nan_to_num(0), shares


# What follows serves only graphs that earlier releases exported.

_SPREAD_FROM = 64  # rows


def _spread_shares(at: Any, middle: Tensor, exact: Tensor) -> Tensor:
    """The gradient of a positive median, shared among the values within a factor of two of it."""
    ratios = (at.values.detach() / middle).nan_to_num(0, 0, 0)  # An absent row has 0.
    triangle = (1 - 3 * ((ratios - 1) / (ratios + 1)).abs()).relu()
    near = triangle + 1e-9 * exact  # There may be no row within the factor.
    total, count = ranks.sum_together(
        at.group, (near * ratios).sum(1, keepdim=True), at.present.sum(1, keepdim=True)
    )
    return (near / total.detach()).where((count >= _SPREAD_FROM) & (total > 0), exact)


@operator("median_shares", lambda values, present, group: values.new_empty(values.shape))
def median_shares(values: Tensor, present: Tensor, group: str | None) -> Tensor:
    """Graphs exported by release 0.1 call this."""
    return middle_shares(values.where(present, math.nan), group)
