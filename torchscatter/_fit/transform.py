"""Whiten and score rows with a known centre and whitener, without overflow.

A fit's ``scale`` is best kept apart from the whitener of its scatter. Every intermediate value and
its gradient is then near 1, whatever the size of the data.
"""

import math

import torch
from torch import Tensor

from .._math.matmul import matmul
from .._math.products import dot
from .._runtime.inline import is_inline

Affine = tuple[Tensor, Tensor] | None  # The weight, a row or a matrix for each fit, and the bias.
Radius = Tensor | float | None


def whitened(
    centred: Tensor, whitener: Tensor, radius: Radius, affine: Affine, scale: Tensor | None = None
) -> Tensor:
    """Whiten, pull rows that land outside ``radius`` back onto its sphere, scale and shift.

    ``whitener`` is that of the covariance, or of the scatter if its ``(b, 1)`` scale is given.
    """
    if radius is None:
        return _linear(centred, with_scale(whitener, scale), affine)
    # A row is divided by the root of one of two squares: the larger one, which clips it if need be.
    if scale is None:
        rows, sizes = _in_two_factors(centred, whitener, 1.0)
        squares = _larger(dot(rows, rows).unsqueeze(-1) / radius**2, sizes.reciprocal().square())
        white = rows * squares.sqrt().reciprocal()  # These squares may be tiny: see with_scale.
    else:
        scale = scale.unsqueeze(-1)
        rows, sizes = _in_two_factors(centred, whitener, scale.detach().sqrt())
        squares = _larger(dot(rows, rows).unsqueeze(-1) / radius**2, scale / sizes.square())
        white = rows * squares.rsqrt()
    if affine is None:
        return white
    weight, bias = affine
    return (matmul(white, weight) if _is_matrix(weight) else white * weight) + bias


def with_scale(whitener: Tensor, scale: Tensor | None) -> Tensor:
    """The whitener of ``scale`` times a scatter, from that of the scatter."""
    # The derivative of rsqrt cubes its result, which would overflow at a small scale.
    return whitener if scale is None else whitener / scale.sqrt().unsqueeze(-1)


def squared_distances(centred: Tensor, whitener: Tensor) -> Tensor:
    """Squared whitened lengths, saturating below the dtype's limit. Bad rows give NaN."""
    rows, sizes = _in_two_factors(centred, whitener, 1.0)
    largest = torch.finfo(rows.dtype).max / 4
    return (dot(rows, rows) * sizes.squeeze(-1).square().clamp_max(largest)).clamp_max(largest)


def saturate(scores: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast scores, holding those too large for ``dtype`` at its largest value."""
    return scores.clamp_max(min(torch.finfo(dtype).max, torch.finfo(scores.dtype).max)).to(dtype)


def _in_two_factors(
    centred: Tensor, whitener: Tensor, least_size: Tensor | float
) -> tuple[Tensor, Tensor]:
    """``centred @ whitener`` as a product: rows that are safe to square, and a size for each."""
    sizes = _peaks(centred.detach()).clamp_min(least_size)
    return matmul(centred / sizes, whitener), sizes


def _peaks(rows: Tensor) -> Tensor:
    """The largest size in each row. A GPU is faster with one operator, and the CPU with two."""
    if is_inline():
        return torch.linalg.vector_norm(rows, math.inf, -1, keepdim=True)
    return rows.abs().amax(-1, keepdim=True)


def _larger(one: Tensor, other: Tensor) -> Tensor:
    """``torch.maximum``, whose derivative takes several times as many operations."""
    return one.where(one > other, other)


def _is_matrix(weight: Tensor) -> bool:
    return weight.ndim == 3 and weight.shape[1] > 1


def _linear(centred: Tensor, whitener: Tensor, affine: Affine) -> Tensor:
    """Without clipping, the weight folds into the whitener, which saves a pass over the rows."""
    if affine is None:
        return matmul(centred, whitener)
    weight, bias = affine
    folded = matmul(whitener, weight) if _is_matrix(weight) else whitener * weight
    white = matmul(centred, folded)
    # A subclass gets a view of the operator's result, which autograd will not see changed.
    return white.add_(bias) if type(white) is Tensor else white + bias
