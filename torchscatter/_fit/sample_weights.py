"""The user's row weights, of which only the ratios count."""

import math

import torch
from torch import Tensor

from .._runtime import ranks
from .._runtime.inline import is_inline
from .._runtime.operators import operator
from .._solve.options import SolverOptions


def _least_weight(dtype: torch.dtype) -> float:
    """The ratio to the largest weight at which a positive one is held, so that it stays positive.

    It keeps its digits in ``dtype``, and its fourth power, which the gradient of an effective size
    divides by, does not underflow in float64.
    """
    info = torch.finfo(dtype)
    return float(max(info.tiny / info.eps, torch.finfo(torch.float64).tiny ** 0.25))


def raised_to(least: float, weights: Tensor) -> Tensor:
    """Weights of at least ``least``, which keep the gradient that they had."""
    return weights + (least - weights.detach()).clamp_min(0)


def relative_weights(
    sample_weight: Tensor, mask: Tensor | None, dtype: torch.dtype, solver: SolverOptions
) -> Tensor:
    """``(b, n)`` weights in ``dtype``: at most 1, in the same unit on all ranks, and 0 if masked.

    A negative or non-finite weight is an error, and so is having no positive one. Fixed steps
    cannot raise, and give such a row the weight zero.
    """
    weights = sample_weight.to(torch.promote_types(sample_weight.dtype, dtype))
    if mask is not None:
        weights = weights.where(mask, 0)
    if is_inline() or solver.steps is not None:
        weights = weights.where((weights > 0) & (weights < math.inf), 0)
    # No result depends on the unit, so holding it constant leaves every derivative exact.
    unit = _weight_unit(weights.detach(), solver.steps is None, solver.group)
    relative = (weights / unit).to(dtype)
    return raised_to(_least_weight(dtype), relative).where(weights > 0, 0)


def effective_size(weights: Tensor, group: str | None) -> Tensor:
    """Kish's effective number of rows, ``(sum w)^2 / sum w^2``, as ``(b, 1)``."""
    total, squares = ranks.sum_together(group, *weight_sums(weights))
    return kish_size(total, squares).to(weights.dtype)


def weight_sums(weights: Tensor) -> tuple[Tensor, Tensor]:
    """This rank's sums ``(b, 1)`` of the weights and of their squares, in float64."""
    wide = weights.double()
    return wide.sum(1, keepdim=True), wide.square().sum(1, keepdim=True)


def kish_size(total: Tensor, squares: Tensor) -> Tensor:
    """``effective_size``, from the sum of the weights and that of their squares."""
    return total * (total / torch.threshold(squares, 0, 1))


@operator("weight_unit", lambda weights, *_: weights.new_empty(weights.shape[0], 1))
def _weight_unit(weights: Tensor, check: bool, group: str | None) -> Tensor:
    """The largest weight of each fit, summed over the ranks; 1 if there is no positive one."""
    largest = torch.nn.functional.pad(weights, (0, 1)).amax(1, keepdim=True)  # n may be 0.
    if not check:
        return torch.threshold(ranks.reduce(largest, group), 0, 1)
    bad = ~((weights >= 0) & (weights < math.inf))
    report = torch.stack([largest.double(), bad.any(1, keepdim=True).double()])
    unit, faults = ranks.reduce(report, group)
    if faults.any():
        raise ValueError(
            f"sample_weight must be finite and not negative, but {_first_fault(weights, bad)}. "
            "Give a row the weight 0 to leave it out."
        )
    if len(unit) and not unit.any():
        raise ValueError(
            "sample_weight is zero for all rows that are not masked. Give at least two rows a "
            "positive weight."
        )
    return torch.threshold(unit, 0, 1).to(weights.dtype)


def _first_fault(weights: Tensor, bad: Tensor) -> str:
    if not bad.any():
        return "another rank has one that is not"
    fit, row = bad.nonzero()[0].tolist()
    of_fit = f" of fit {fit}" if len(weights) > 1 else ""
    return f"row {row}{of_fit} has {weights[fit, row].item():g}"
