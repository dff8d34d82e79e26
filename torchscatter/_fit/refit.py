"""The last stage of ``reweight=True``: the mean and covariance of the rows that were kept."""

import torch
from torch import Tensor

from .._math.products import symmetric, trace
from .._solve.options import SolverOptions
from .estimator import Fit, closed_form, sample_moments
from .sample import Sample

_ROUNDING_ULPS = 4  # A column that varies by no more than this about its mean is constant.
_COMPARABLE = 0.01  # Of the mean variance. Columns in one unit, as of an embedding, have more.
_LARGEST_FLOOR = 1e12  # In standard deviations of the rows; its square is finite in float32.


def refit_kept(
    sample: Sample, ridge: Tensor, least_deviation: Tensor, solver: SolverOptions, by_column: bool
) -> Fit:
    """``moments`` of the kept rows, with the safeguards of ``regularised``."""
    shape, scale = sample_moments(sample, solver)
    scatter, scale, ridge = regularised(
        shape,
        scale,
        ridge=ridge,
        least_deviation=least_deviation,
        location=sample.location,
        by_column=by_column,
        circular=sample.circular,
    )
    return closed_form(sample, scatter, scale, ridge, solver)


def regularised(
    shape: Tensor,
    scale: Tensor,
    *,
    ridge: Tensor,
    least_deviation: Tensor,
    location: Tensor,
    by_column: bool,
    circular: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    """A sample covariance with a floor and a ridge: its scatter, its scale, and the ridge's share.

    Args:
        shape: ``(b, p, p)``: the covariance at trace ``p``.
        scale: ``(b, 1)``: its mean variance.
        ridge: ``(b, 1)``.
        least_deviation: ``(b, p)``: a floor under each column's standard deviation. A column with
            many ties may be constant among the kept rows.
        location: ``(b, p)``: the centre, whose size sets the rounding of each column.
        by_column: Whether a column that is far smaller than the others gets less of the ridge.
        circular: Whether the columns are the real and imaginary parts of complex ones.
    """
    deviation = torch.threshold(scale.detach(), 0, torch.inf).sqrt()
    floors = (least_deviation / deviation).clamp_max(_LARGEST_FLOOR).square().to(shape.dtype)
    if circular:
        floors = _larger_part(floors)
    own = shape.diagonal(0, 1, 2)
    variances = own.where(own >= floors, floors)
    added = ridge
    if by_column:
        sizes = location.detach().abs() / deviation
        added = _column_ridges(variances, _larger_part(sizes) if circular else sizes, ridge)
    diagonal = (1 - ridge) * (variances - own) + added
    scatter = (1 - ridge).unsqueeze(-1) * symmetric(shape) + diagonal.diag_embed()
    growth = (trace(scatter) / shape.shape[-1]).where(scale > 0, 1)
    return scatter / growth.unsqueeze(-1), scale * growth, ridge / growth


def _larger_part(values: Tensor) -> Tensor:
    """Give the real and the imaginary part of each column the larger of their two values."""
    return values.maximum(values.roll(values.shape[1] // 2, 1))


def _column_ridges(variances: Tensor, mean_sizes: Tensor, ridge: Tensor) -> Tensor:
    """The ridge, but less for a column that is far smaller than the others.

    Columns of comparable size get the plain ridge. Below that size it fades to its square root
    times the column's own variance, whatever the unit. A constant column has no variance to go by,
    and keeps the whole ridge.
    """
    info = torch.finfo(variances.dtype)
    rounding = (_ROUNDING_ULPS * info.eps * mean_sizes).square()
    varies = variances > rounding.clamp_min(info.tiny / info.eps)
    fading = ridge * (variances / _COMPARABLE).square()
    return ridge.minimum(ridge.sqrt() * variances + fading).where(varies, ridge)
