"""A median of log lengths whose gradient is spread over the rows.

The median ``t`` of values ``v_i`` solves ``sum_i w_i sign(v_i - t) = 0``. This M-estimate rounds
the sign off, to

    psi(d) = sinh(d) / sqrt(sinh(d)^2 + width^2)

``psi`` is odd, rises, and is bounded, so the root is unique and breaks down only when half the
weight does. The rows within a few widths of the root share its gradient. The tails of ``psi`` are
exponential in a log length, so a row's gradient vanishes as its length goes to zero or infinity.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._math.medians import digit_bits
from .._math.quantiles import middles
from .._runtime import ranks
from .._runtime.operators import operator

_LONGEST_MOVE = 0.5  # Newton's step where all rows are in the tails of psi.
_UNCHECKED_STEPS = 4  # Ordinary data needs about so many, so a device need not wait before them.
_MOST_STEPS = 100  # Bisection alone would have used up the digits of float64 by then.


def _psi(offsets: Tensor, width: float) -> tuple[Tensor, Tensor]:
    """``psi`` at the offsets from the root, and its derivative over ``width^2``."""
    bound = 0.4 * math.log(torch.finfo(offsets.dtype).max)  # It keeps the squares finite.
    offsets = offsets.clamp(-bound, bound)
    sines = offsets.sinh()
    squares = sines.square() + width**2
    inverse = squares.rsqrt()
    return sines * inverse, offsets.cosh() * inverse / squares


def _mass(present: Tensor, weights: Tensor | None) -> Tensor:
    return present if weights is None else present * weights


def _nonzero(total: Tensor) -> Tensor:
    """A sum of slopes that can be divided by. It is zero only if there are no rows."""
    return torch.threshold(total, 0, 1)


def _vjp(at: Any, outputs: tuple[Tensor, ...], cotangent: Tensor) -> dict[str, Any]:
    psi, slopes = _psi(at.values - outputs[0], at.width)
    slopes = slopes * _mass(at.present, at.weights)
    total, cotangent = ranks.sum_together(at.group, slopes.sum(1, keepdim=True), cotangent)
    total = _nonzero(total)
    return {
        "values": slopes / total * cotangent,
        "weights": lambda: psi * at.present * (cotangent / (total * at.width**2)),
    }


def _jvp(at: Any, outputs: tuple[Tensor, ...], d: Any) -> tuple[Tensor, ...]:
    psi, slopes = _psi(at.values - outputs[0], at.width)
    slopes = slopes * _mass(at.present, at.weights)
    moves = slopes * d.values
    if at.weights is not None:
        moves = moves + psi * at.present * d.weights / at.width**2
    return (ranks.row_sum(moves, at.group) / _nonzero(ranks.row_sum(slopes, at.group)),)


def _fake(values: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return values.new_empty(values.shape[0], 1), values.new_empty(values.shape[0], 1)


@operator("smooth_median", _fake, vjp=_vjp, jvp=_jvp, differentiable=1)
def smooth_median(
    values: Tensor,
    present: Tensor,
    weights: Tensor | None,
    width: float,
    tol: float,
    max_iter: int,
    group: str | None,
) -> tuple[Tensor, Tensor]:
    """The root ``(b, 1)`` for finite ``(b, n)`` values, and an estimate of its error.

    Newton's method starts from the median. Without any rows that are present, the root is zero.
    """
    pair = middles(values.where(present, math.nan), group, weights, digit_bits()).values
    root = pair.mean(0).nan_to_num(0)
    mass = _mass(present, weights)
    if tol > 0:
        root, error = _converge(values.double(), mass, root.double(), width, tol, group)
        return root.to(values.dtype), error.to(values.dtype)
    # Each of Newton's steps squares the error, so a third as many as the scatter takes will do.
    for _ in range(max(2, max_iter // 3)):
        move = _newton_move(values, mass, root, width, group)
        root = root + move
    return root, move.square()


def _newton_move(
    values: Tensor, mass: Tensor, root: Tensor, width: float, group: str | None
) -> Tensor:
    sums = (torch.stack(_psi(values - root, width)) * mass).sum(-1, keepdim=True)
    excess, slope = ranks.reduce(sums, group)
    return (excess / (_nonzero(slope) * width**2)).clamp(-_LONGEST_MOVE, _LONGEST_MOVE)


def _converge(
    values: Tensor, mass: Tensor, root: Tensor, width: float, tol: float, group: str | None
) -> tuple[Tensor, Tensor]:
    """Newton's method, which bisects instead where a step would leave the bracket of the root."""
    low = torch.full_like(root, -math.inf)
    high = torch.full_like(root, math.inf)
    for step in range(1, _MOST_STEPS + 1):
        move = _newton_move(values, mass, root, width, group)
        low = root.where(move > 0, low)
        high = root.where(move < 0, high)
        room = high - low
        move = move.where(move.abs() < room, move.sign() * room / 2)
        root = root + move
        if step >= _UNCHECKED_STEPS and not (move.abs() > tol).any():
            break
    return root, move.abs()
