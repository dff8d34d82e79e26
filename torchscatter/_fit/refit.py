"""The last stage of ``reweight=True``: the mean and covariance of the rows that were kept."""

import torch
from torch import Tensor

from .._math.products import symmetric, trace
from .._solve.options import SolverOptions
from .estimator import Fit, closed_form, sample_moments
from .sample import Sample

_ROUNDING_ULPS = 4  # A column that varies by no more than this about its mean is constant.
_LARGEST_FLOOR = 1e12  # In standard deviations of the rows; its square is finite in float32.


def refit_kept(
    sample: Sample, ridge: Tensor, least_deviation: Tensor, solver: SolverOptions, by_column: bool
) -> Fit:
    """``moments``, with safeguards for each column.

    Args:
        sample: The kept rows, about their centre.
        ridge: ``(b, 1)``.
        least_deviation: ``(b, p)``: a floor under each column's standard deviation. A column with
            many ties may be constant among the kept rows.
        solver: How to report faults.
        by_column: Whether a column that is far smaller than the others gets less of the ridge.
    """
    shape, scale = sample_moments(sample, solver)
    deviation = torch.threshold(scale.detach(), 0, torch.inf).sqrt()
    floors = (least_deviation / deviation).clamp_max(_LARGEST_FLOOR).square().to(shape.dtype)
    if sample.circular:  # The real and imaginary parts of a column are one variable.
        floors = floors.maximum(floors.roll(floors.shape[1] // 2, 1))
    own = shape.diagonal(0, 1, 2)
    variances = own.where(own >= floors, floors)
    added = _column_ridges(sample, variances, deviation, ridge) if by_column else ridge
    diagonal = (1 - ridge) * (variances - own) + added
    scatter = (1 - ridge).unsqueeze(-1) * symmetric(shape) + diagonal.diag_embed()
    growth = (trace(scatter) / shape.shape[-1]).where(sample.size > 0, 1)
    return closed_form(
        sample, scatter / growth.unsqueeze(-1), scale * growth, ridge / growth, solver
    )


def _column_ridges(sample: Sample, variances: Tensor, deviation: Tensor, ridge: Tensor) -> Tensor:
    """The ridge, but at most its square root times a column's own variance.

    Columns of comparable size get the plain ridge, and no other is inflated by more than that
    root, whatever its unit. A constant column has no variance to go by, and keeps the whole ridge.
    """
    info = torch.finfo(variances.dtype)
    rounding = (_ROUNDING_ULPS * info.eps * sample.location.detach() / deviation).square()
    if sample.circular:
        rounding = rounding.maximum(rounding.roll(rounding.shape[1] // 2, 1))
    varies = variances > rounding.clamp_min(info.tiny / info.eps)
    return ridge.minimum(ridge.sqrt() * variances).where(varies, ridge)
