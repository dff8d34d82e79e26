"""Whiten and score rows with a known centre and whitener, without overflow."""

import torch
from torch import Tensor

from .._math.matmul import matmul
from .._math.products import dot
from .estimator import Fit, Sample

Affine = tuple[Tensor, Tensor] | None  # the weight, a row or a matrix for each fit, and the bias
Radius = Tensor | float | None


def _in_steps(centred: Tensor, whitener: Tensor) -> tuple[Tensor, Tensor]:
    """The whitened rows as a product: rows that are safe to square, and a size for each."""
    size = centred.detach().abs().amax(-1, keepdim=True).clamp_min(1)
    return matmul(centred / size, whitener), size


def whitened(centred: Tensor, whitener: Tensor, radius: Radius, affine: Affine) -> Tensor:
    """Whiten, pull rows that land outside ``radius`` back onto its sphere, scale and shift."""
    if radius is None:
        return _linear(centred, whitener, affine)
    rows, size = _in_steps(centred, whitener)
    squares = dot(rows, rows).unsqueeze(-1)
    length = squares.where(squares > 0, 1).sqrt() * (squares > 0)  # smooth at a zero row
    white = rows / torch.maximum(length / radius, size.reciprocal())
    if affine is not None and _is_matrix(affine[0]):
        return matmul(white, affine[0]) + affine[1]
    return white if affine is None else torch.addcmul(affine[1], white, affine[0])


def _is_matrix(weight: Tensor) -> bool:
    return weight.ndim == 3 and weight.shape[1] > 1


def whitened_sample(
    sample: Sample, fit: Fit, whitener: Tensor, radius: Radius, affine: Affine
) -> Tensor:
    """``whitened`` for the fitted rows, whose lengths are known, by their scatter's whitener."""
    on_centre = ~sample.off_centre  # such a row has no direction, and any length will do
    lengths = (sample.radii + on_centre) * fit.scale.rsqrt()
    if radius is not None:
        limits = radius * (fit.distances + on_centre).rsqrt()
        lengths = lengths.where(on_centre | (lengths < limits), limits)
    return _linear(sample.directions * lengths.unsqueeze(-1), whitener, affine)


def _linear(centred: Tensor, whitener: Tensor, affine: Affine) -> Tensor:
    if affine is None:
        return matmul(centred, whitener)
    folded = matmul(whitener, affine[0]) if _is_matrix(affine[0]) else whitener * affine[0]
    white = matmul(centred, folded)
    # A subclass gets a view of the operator's result, which autograd will not see changed.
    return white.add_(affine[1]) if type(white) is Tensor else white + affine[1]


def squared_distances(centred: Tensor, whitener: Tensor) -> Tensor:
    """Squared whitened lengths, saturating below the dtype's limit. Bad rows give NaN."""
    rows, size = _in_steps(centred, whitener)
    largest = torch.finfo(rows.dtype).max / 4
    return (dot(rows, rows) * size.squeeze(-1).square().clamp_max(largest)).clamp_max(largest)


def saturate(scores: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast scores, holding those too large for ``dtype`` at its largest value."""
    return scores.clamp_max(min(torch.finfo(dtype).max, torch.finfo(scores.dtype).max)).to(dtype)
