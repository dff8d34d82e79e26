"""The paper's estimator with its options, as the function and the modules both use it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.compat import replace
from .._solve.options import SolverOptions
from .bootstrap import bootstrap_alpha
from .estimator import Coefficients, Fit, Sample, moments, row_weights, solve, split, typical_radius
from .reweight import CORE, consistency, select_rows
from .ridge import auto_ridge, training_ridge
from .weights import Tyler, Weight


class EstimatorOptions(NamedTuple):
    """The checked options that are not tensors. ``None`` stands for ``"auto"``."""

    weight: Weight
    ridge: float | None
    data_scale: float | None
    reweight: bool
    training: bool = False  # the fit feeds running statistics, while the features still change


class Robust(NamedTuple):
    """After reweighting, the sample counts only the kept rows."""

    sample: Sample
    fit: Fit
    alpha: Tensor
    terms: Coefficients


def fit_robust(
    x: Tensor,
    mask: Tensor | None,
    center: Tensor | str | None,
    alpha: Tensor | None,
    seed: Tensor | None,
    estimator: EstimatorOptions,
    solver: SolverOptions,
) -> Robust:
    """Fit ``x``. Without ``alpha``, it is bootstrapped from ``seed``."""
    adapts = estimator.training and estimator.ridge is None
    sample = split(x, mask, center, solver, signs=adapts)
    ridge = ridge_for(sample, estimator.ridge)
    if alpha is None:
        assert seed is not None
        alpha = bootstrap_alpha(sample.directions, sample.off_centre, ridge, seed, solver.group)
    unit: Tensor | float = estimator.data_scale or 1.0
    if estimator.data_scale is None and not isinstance(estimator.weight, Tyler):
        unit = typical_radius(sample, solver.group)
    terms = Coefficients(estimator.weight, unit, slope=1 - alpha, shift=alpha, ridge=ridge)
    fit = solve(sample, terms, solver, training=estimator.training)
    if not estimator.reweight:
        return Robust(sample, fit, alpha, terms)

    find_mean = isinstance(center, str)
    views = sample.directions, sample.radii, sample.counted, fit.distances, x
    kept, least, _ = select_rows(*views, find_mean, share=CORE, search=False, group=solver.group)
    sample = split(x, kept, "mean" if find_mean else center, solver, signs=adapts)
    refit = _raised(moments(sample, solver, ridge_for(sample, estimator.ridge)), least)
    refit = replace(
        refit,
        scale=refit.scale * consistency(x.shape[2]),
        n_iter=fit.n_iter,
        converged=fit.converged & refit.converged,
    )
    return Robust(sample, refit, alpha, terms)


def weights_of(result: Robust, estimator: EstimatorOptions) -> Tensor:
    """The ``weights`` of an estimate."""
    sample, fit, terms = result.sample, result.fit, result.terms
    if estimator.reweight:
        return sample.counted.to(fit.scale.dtype)
    if isinstance(estimator.weight, Tyler):  # the fit itself needed no unit
        terms = replace(terms, unit=estimator.data_scale or fit.scale.sqrt())
    return row_weights(sample, fit, terms)


def _raised(fit: Fit, least: Tensor) -> Fit:
    """The fit, with the standard deviation of each column at least ``least`` before the ridge."""
    floors = (least / fit.scale.detach().sqrt()).clamp_max(1e12).square().to(fit.scatter.dtype)
    lack = ((1 - fit.ridge) * floors + fit.ridge - fit.scatter.diagonal(0, 1, 2)).clamp_min(0)
    lack = lack * ((floors > 0) & fit.usable)
    growth = 1 + lack.mean(-1, keepdim=True)
    scatter = (fit.scatter + lack.diag_embed()) / growth.unsqueeze(-1)
    return replace(fit, scatter=scatter, scale=fit.scale * growth, ridge=fit.ridge / growth)


def ridge_for(sample: Sample, ridge: float | None) -> Tensor:
    """Resolve the ``ridge`` option. The sample has ``signs`` if it is automatic, in training."""
    if sample.signs is not None:
        return training_ridge(sample.signs, sample.size)
    if ridge is None:
        return auto_ridge(sample.size, sample.directions.shape[-1])
    return torch.full_like(sample.size, ridge)
