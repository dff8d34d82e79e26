"""The rules behind ``ridge="auto"``. Gradients treat their results as constants."""

from typing import TypeVar

import torch
from torch import Tensor

from .._math.products import trace
from .._math.roots import inverse

_Number = TypeVar("_Number", Tensor, float)
_SOUND = 0.008  # under the least eigenvalue, over the mean, of any spectrum within a ratio of 100
_LEADING = 32  # a direction with this share of the variance, inverted, is whitened halfway


def auto_ridge(count: _Number, p: int) -> _Number:
    """Tiny from ``2 p`` rows up, rising to 0.2 at ``p`` rows and below.

    The tiny value grows with ``p`` so that float32 can add it to an eigenvalue near ``p``.
    """
    shortage, tiny = 2 - count / p, max(1e-5, 5e-7 * p)
    if isinstance(shortage, Tensor):
        return (0.2 * shortage.clamp(0, 1).square()).clamp_min(tiny)
    return max(0.2 * min(max(shortage, 0), 1) ** 2, tiny)


def training_ridge(signs: Tensor, count: Tensor) -> Tensor:
    """``auto_ridge``, raised where a batch nearly lacks a direction.

    Such directions turn as the weights move, so running statistics never know them, and must
    not amplify them. The full ridge is a fixed share of the total variance, so that a wider
    layer whitens no more of the weak directions than a narrow one.

    Args:
        signs: ``(b, p, p)``: the sum of the outer products of the rows' directions.
        count: ``(b, 1)``: how many there are.
    """
    p = signs.shape[-1]
    precision = inverse(signs.double())
    # tr P / tr P^2 is near the least eigenvalue, and never under it.
    least = trace(precision) / precision.square().sum((1, 2)).unsqueeze(-1) * (p / count)
    by_chance = (1 - p / count).clamp_min(0.1).square()  # what sampling alone does to it
    lack = (1 - least / (_SOUND * by_chance)).nan_to_num(1.0) / 0.9
    full = min(max(p / (p + _LEADING), 0.2), 0.75)
    return torch.maximum(full * lack.clamp(0, 1).square().to(count.dtype), auto_ridge(count, p))
