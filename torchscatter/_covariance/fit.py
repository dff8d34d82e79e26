"""From rows to a covariance. Only the set of kept rows is a constant for autograd."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit.sample_weights import effective_size
from .._math.products import identity, trace
from .._runtime import compat, ranks
from .._runtime.operators import unrecorded
from .._solve.diagnosis import review, scale_range
from . import shrinkage, tails
from .selection import Selection, select

# The variance of a constant column, over the least variance of the others.
_CONSTANT_VARIANCE = 1e-6
# A column keeps half of its departure from the common factor at three standard errors.
_STANDARD_ERRORS = 3.0


class CovarianceOptions(NamedTuple):
    """The checked options. ``None`` stands for ``"auto"``."""

    contamination: float | None
    shrinkage: float | None
    is_complex: bool
    group: str | None


class CovarianceFit(NamedTuple):
    """Where a fit has not ``converged``, it holds finite placeholders."""

    location: Tensor  # (b, p)
    scatter: Tensor  # (b, p, p), at trace p
    weights: Tensor  # (b, n)
    scale: Tensor  # (b, 1), as are the three below
    ridge: Tensor
    n_iter: Tensor
    converged: Tensor


def fit_covariance(
    x: Tensor, mask: Tensor | None, weights: Tensor | None, options: CovarianceOptions
) -> CovarianceFit:
    """Fit ``(b, n, p)`` rows. The user's ``weights`` are at most 1, and 0 for a masked row."""
    given = [x] if weights is None else [x, weights]
    if (
        torch.compiler.is_compiling()
        or not compat.is_plain_eager(*given)
        or compat.is_tracked(*given)
    ):
        return _fit(x, mask, weights, options, differentiable=True)
    with unrecorded(x):  # A small fit is some hundred operations, so their bookkeeping counts.
        return _fit(x, mask, weights, options, differentiable=False)


def _fit(
    x: Tensor,
    mask: Tensor | None,
    weights: Tensor | None,
    options: CovarianceOptions,
    differentiable: bool,
) -> CovarianceFit:
    selection = select(x, mask, weights, options.contamination, options.group)
    if options.is_complex:
        selection = _paired(selection)
    least = shrinkage.least_shrinkage(x.dtype, x.shape[2])

    sample = _kept_sample(x, weights, selection, options)
    ridge = tails.metric_ridge(sample, options.shrinkage, least)
    fit = None if differentiable else tails.fit_tails_natively(sample, ridge)
    if fit is None:
        fit = tails.fit_tails(sample, ridge)

    # A variance that has overflowed must not reach the eigensolver, which would fail every fit.
    finite = trace(fit.covariance) + fit.plain_variances.sum(1, keepdim=True) < math.inf
    weighted = fit.covariance.double().where(finite.unsqueeze(2), 0)
    varying = _varying_columns(weighted, fit.mean, x.dtype)
    variances = weighted.diagonal(0, 1, 2).where(varying, 1)
    correlation = weighted * _outer(variances.rsqrt() * varying)

    if options.shrinkage is None:
        freedom = (sample.size.double() - 1).clamp_min(1) * (2 if options.is_complex else 1)
        correlation, amount = shrinkage.shrink_spectrum(
            correlation, varying, freedom, differentiable
        )
        correlation = shrinkage.shrink_linearly(correlation, least)
        variances = _resized(variances, fit, varying)
    else:
        amount = torch.full_like(sample.size, options.shrinkage)
        correlation = shrinkage.shrink_linearly(correlation, max(options.shrinkage, least))
        variances = fit.plain_variances.double().where(varying, 1)
    correlation = correlation.where(identity(correlation) == 0, 1)

    deviations = (variances * selection.consistency).sqrt() * selection.spread.double()
    scatter, scale, converged = _shape_and_scale(correlation, deviations, varying, finite, x.dtype)
    location = selection.origin + selection.spread * fit.mean.squeeze(1).where(finite, 0)
    return CovarianceFit(
        location=location,
        scatter=scatter,
        weights=fit.weights.where(selection.kept & finite, 0),
        scale=scale,
        ridge=amount.clamp_min(least).to(x.dtype),
        n_iter=torch.full_like(converged, tails.ROUNDS, dtype=torch.int64),
        converged=converged,
    )


def _paired(selection: Selection) -> Selection:
    """Treat the real and the imaginary part of each column alike."""
    spread = torch.maximum(*selection.spread.chunk(2, 1))
    continuous = torch.logical_or(*selection.continuous.chunk(2, 1))
    return compat.replace(selection, spread=spread.repeat(1, 2), continuous=continuous.repeat(1, 2))


def _kept_sample(
    x: Tensor, weights: Tensor | None, selection: Selection, options: CovarianceOptions
) -> tails.Sample:
    """The result does not depend on the origin or the spread, so they need no derivative."""
    rows = x.where(selection.kept.unsqueeze(2), selection.origin.unsqueeze(1))
    rows = rows.sub_(selection.origin.unsqueeze(1)).div_(selection.spread.unsqueeze(1))
    if weights is None:
        weights = selection.kept.to(x.dtype)
        size = ranks.row_sum(weights, options.group)
    else:
        weights = weights.where(selection.kept, 0)
        size = effective_size(weights, options.group)
        total = ranks.row_sum(weights.detach(), options.group)
        weights = weights * (2 / torch.threshold(total, 0, 1))
    return tails.Sample(
        rows, weights, size, selection.continuous, options.is_complex, options.group
    )


def _varying_columns(covariance: Tensor, mean: Tensor, dtype: torch.dtype) -> Tensor:
    """Which columns vary by more than the rounding of their mean."""
    rounding = 16 * torch.finfo(dtype).eps * mean.detach().squeeze(1)
    return covariance.detach().diagonal(0, 1, 2) > rounding.square()


def _outer(vectors: Tensor) -> Tensor:
    return vectors.unsqueeze(1) * vectors.unsqueeze(2)


def _resized(variances: Tensor, fit: tails.TailFit, varying: Tensor) -> Tensor:
    """Bring the weighted variances to the size of the plain ones.

    For elliptical rows, the two differ by one factor, which all columns estimate together. A column
    whose own factor stands out from the noise, such as a skewed one, keeps its own.
    """
    ratios = fit.plain_variances.double().where(varying, 1) / variances
    shares = varying / varying.sum(1, keepdim=True, dtype=ratios.dtype).clamp_min(1)
    common = torch.threshold((shares * ratios).sum(1, keepdim=True), 0, 1)
    departures = (ratios / common).log()
    threshold = _STANDARD_ERRORS**2 * fit.noise.double().nan_to_num(0, 0) + 1e-12
    own = departures.square() / (departures.square() + threshold)
    return variances * common * (own * departures).exp()


def _shape_and_scale(
    correlation: Tensor, deviations: Tensor, varying: Tensor, finite: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """The scatter at trace ``p``, its scale, and which fits are sound. The others are reported."""
    has_spread = varying.any(1, keepdim=True)
    smallest = deviations.where(varying, math.inf).amin(1, keepdim=True).where(has_spread, 1)
    deviations = deviations.where(varying, _CONSTANT_VARIANCE**0.5 * smallest)
    scale = deviations.square().mean(1, keepdim=True).where(finite, math.inf)
    reported = has_spread | ~finite
    no_residual = torch.zeros_like(scale)
    usable, converged = review(scale, reported, reported, no_residual, dtype, True, 1.0, 1)

    scale = scale.where(usable, scale.detach().where(reported, 1).clamp(*scale_range(dtype)))
    scatter = correlation * _outer(deviations / scale.sqrt())
    scatter = scatter.where(usable.unsqueeze(2), identity(scatter))
    return scatter.to(dtype), scale.to(dtype), converged
