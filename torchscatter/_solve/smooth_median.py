"""A median of squared lengths whose gradient is spread over the rows.

The median ``t`` of values ``v_i`` solves ``sum_i w_i sign(q_i - 1) = 0``, with ``q_i = v_i / t``.
This M-estimate of scale rounds the sign off, to

    psi(q) = (q - 1) / sqrt((q - 1)^2 + width^2 q)

``psi`` rises from -1 to 1 and is odd in ``log q``, so the root is unique, and breaks down only
when half the weight does. The rows within a few widths of the root share its gradient. As ``psi``
is smooth at ``q = 0``, a row next to the centre gets no large one.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._math.matmul import bmm
from .._math.medians import digit_bits
from .._math.quantiles import middles
from .._runtime import ranks
from .._runtime.inline import is_inline
from .._runtime.operators import operator
from .._runtime.precision import product

_FACTOR = 2  # One of Newton's steps moves the root by at most this factor.
_MOST_STEPS = 100  # Bisection alone would have used up the digits of float64 by then.


def _largest_ratio(dtype: torch.dtype) -> float:
    """Beyond it ``psi`` is 1 to rounding, and up to it the square of a ratio is finite."""
    return float(torch.finfo(dtype).max ** 0.4)


class _Linearisation:
    """The root follows the values by ``sum_i slopes_i dv_i / sum_i slopes_i q_i``."""

    def __init__(self, at: Any, root: Tensor) -> None:
        self.at = at
        self.root = root
        # A square that overflows gives a slope of zero, as it should.
        self.ratios = (at.values / root).clamp_max(torch.finfo(root.dtype).max)
        squares = _squared_denominator(self.ratios, self.ratios - 1, at.width)
        # This is w_i psi'(q_i), but for a factor of width^2 / 2.
        self.slopes = (self.ratios + 1) * squares.pow(-1.5)
        if at.weights is not None:
            self.slopes = self.slopes * at.weights
        self.own_total = bmm(self.slopes.unsqueeze(1), self.ratios.unsqueeze(2)).squeeze(2)

    def by_weight(self) -> Tensor:
        """What a row's weight adds to the numerator."""
        ratios = self.ratios.clamp_max(_largest_ratio(self.root.dtype))
        psi = (ratios - 1) * _squared_denominator(ratios, ratios - 1, self.at.width).rsqrt()
        return psi * self.at.present * (self.root * (2 / self.at.width**2))


def _squared_denominator(ratios: Tensor, offsets: Tensor, width: float) -> Tensor:
    return offsets.square().add(ratios, alpha=width**2)


def _vjp(at: Any, outputs: tuple[Tensor, ...], cotangent: Tensor) -> dict[str, Any]:
    lin = _Linearisation(at, outputs[0])
    total, cotangent = ranks.sum_together(at.group, lin.own_total, cotangent)
    gain = cotangent / torch.threshold(total, 0, 1)  # The total is zero if there are no rows.
    return {"values": lin.slopes * gain, "weights": lambda: lin.by_weight() * gain}


def _jvp(at: Any, outputs: tuple[Tensor, ...], d: Any) -> tuple[Tensor, ...]:
    lin = _Linearisation(at, outputs[0])
    moves = lin.slopes * d.values
    if at.weights is not None:
        moves = moves + lin.by_weight() * d.weights
    move, total = ranks.sum_together(at.group, moves.sum(1, keepdim=True), lin.own_total)
    return (move / torch.threshold(total, 0, 1),)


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
    """The root ``(b, 1)`` for ``(b, n)`` values, and an estimate of its relative error.

    The values must be constant and zero where they are not ``present``. Newton's method starts
    from the median. If there are no rows, or the dtype cannot hold the root, the result is the
    dtype's least positive number, which no fit accepts as its scale.
    """
    pair = _middle_values(values.where(present, math.nan), weights, group)
    start = pair.sqrt().prod(0)  # The geometric mean, as psi is symmetric in the logarithm.
    ratios = (values / start).clamp_max_(_largest_ratio(values.dtype))
    mass = present if weights is None else present * weights
    if tol > 0:
        root, error = _converge(ratios.double(), mass, width, tol, group)
    else:  # Each step squares the error, so a third as many as the scatter takes will do.
        root, error = _newton(ratios, mass, width, max(2, max_iter // 3), group)
    tiny = torch.finfo(values.dtype).tiny
    root = (start * root).to(values.dtype).nan_to_num_(tiny, tiny)
    return root, error.to(values.dtype)


def _middle_values(values: Tensor, weights: Tensor | None, group: str | None) -> Tensor:
    """``(2, b, 1)``. With fixed steps torch's own median, where it is allowed, saves a sort."""
    plain = weights is None and group is None and values.shape[1] > 0
    if plain and is_inline() and not torch.are_deterministic_algorithms_enabled():
        return torch.stack([values, -values]).nanmedian(2, keepdim=True).values.abs_()
    return middles(values, group, weights, digit_bits()).values


def _newton_move(ratios: Tensor, mass: Tensor, width: float, group: str | None) -> Tensor:
    """The relative change of the root in one of Newton's steps, given the values over the root."""
    offsets = ratios - 1
    squares = _squared_denominator(ratios, offsets, width)
    factors = (mass / squares.sqrt()).unsqueeze(1)
    # Times the factors and width^2 / 2, these are the slopes of psi in log q.
    slopes = ratios.addcmul(ratios, ratios).div_(squares)
    excess, slope = ranks.sum_together(
        group, product(factors, offsets.unsqueeze(2)), product(factors, slopes.unsqueeze(2))
    )
    return (excess / (slope * (width**2 / 2))).squeeze(2).clamp_(1 / _FACTOR - 1, _FACTOR - 1)


def _newton(
    ratios: Tensor, mass: Tensor, width: float, steps: int, group: str | None
) -> tuple[Tensor, Tensor]:
    """The root after so many steps from 1, and the square of the last move."""
    move = _newton_move(ratios, mass, width, group)
    root = move + 1
    for _ in range(steps - 1):
        move = _newton_move(ratios / root, mass, width, group)
        root = root.addcmul(root, move)
    return root, move.square()


def _converge(
    ratios: Tensor, mass: Tensor, width: float, tol: float, group: str | None
) -> tuple[Tensor, Tensor]:
    """Newton's method, which bisects instead where a step would leave the bracket of the root."""
    # Ordinary data is done after these steps, so that a device need wait only once.
    root, square = _newton(ratios, mass, width, 3 if tol > 1e-6 else 4, group)
    # The second derivative of psi is about 1 / width times the first. NaN means no rows.
    error = (square / width).nan_to_num(0)
    if not (error > tol).any().item():
        return root, error
    low = torch.zeros_like(root)
    high = torch.full_like(root, math.inf)
    for _ in range(_MOST_STEPS):
        move = _newton_move(ratios / root, mass, width, group)
        low = root.where(move > 0, low)
        high = root.where(move < 0, high)
        proposal = root.addcmul(root, move)
        outside = (proposal - root).abs() >= high - low
        proposal = torch.where(outside, (low + high) / 2, proposal)
        error = (proposal / root - 1).abs().nan_to_num(0)
        root = proposal
        if not (error > tol).any().item():
            break
    return root, error
