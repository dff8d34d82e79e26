"""The paper's estimator with its options, as the function and the modules both use it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.compat import replace
from .._solve.options import SolverOptions
from .bootstrap import automatic_alpha
from .estimator import Coefficients, Fit, row_weights, solve
from .refit import refit_kept
from .reweight import CORE, consistency, select_rows, select_weighted_rows
from .ridge import auto_ridge, training_ridge
from .sample import Sample, split
from .scale import typical_radius
from .weights import Tyler, Weight


class EstimatorOptions(NamedTuple):
    """The checked options of the paper's estimator. ``None`` stands for ``"auto"``."""

    weight: Weight
    ridge: Tensor | float | None  # A tensor is (b, 1).
    data_scale: float | None
    reweight: bool
    training: bool = False  # The fit feeds running statistics, while the features still change.
    scale: str = "median"  # or "smooth"
    circular: bool = False  # The rows are the real forms of complex ones.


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
    sample_weight: Tensor | None = None,
) -> Robust:
    """Fit ``x``. Without ``alpha``, it is bootstrapped from ``seed``."""
    adapts = estimator.training and estimator.ridge is None
    sample = split(
        x,
        mask,
        center,
        solver,
        signs=adapts,
        sample_weight=sample_weight,
        circular=estimator.circular,
    )
    ridge = ridge_for(sample, estimator.ridge)
    if alpha is None:
        assert seed is not None
        alpha = automatic_alpha(sample, ridge, seed, solver.group)
    unit: Tensor | float = estimator.data_scale or 1.0
    if estimator.data_scale is None and not isinstance(estimator.weight, Tyler):
        unit = typical_radius(sample, solver, estimator.scale)
    terms = Coefficients(estimator.weight, unit, slope=1 - alpha, shift=alpha, ridge=ridge)
    fit = solve(sample, terms, solver, scale=estimator.scale)
    if not estimator.reweight:
        return Robust(sample, fit, alpha, terms)

    find_mean = isinstance(center, str)
    kept, least_deviation = _select(x, sample, fit, find_mean, solver.group)
    sample = split(
        x,
        kept,
        "mean" if find_mean else center,
        solver,
        signs=adapts,
        sample_weight=sample_weight,
        circular=estimator.circular,
    )
    refit = refit_kept(
        sample,
        ridge_for(sample, estimator.ridge),
        least_deviation,
        solver,
        by_column=estimator.ridge is None and not estimator.training,
    )
    refit = replace(
        refit,
        scale=refit.scale * consistency(x.shape[2]),
        n_iter=fit.n_iter,
        converged=fit.converged & refit.converged,
    )
    return Robust(sample, refit, alpha, terms)


def _select(
    x: Tensor, sample: Sample, fit: Fit, find_mean: bool, group: str | None
) -> tuple[Tensor, Tensor]:
    """The rows that look clean, and the least standard deviation of each column."""
    n = x.shape[1]  # Complex rows are judged as they are, without their quarter turns.
    directions = sample.directions[:, :n]
    radii = sample.radii[:, :n]
    distances = fit.distances[:, :n]
    if sample.sample_weight is not None:
        weights = sample.sample_weight[:, :n]
        kept, least, _ = select_weighted_rows(
            directions, radii, weights, distances, x, find_mean, group
        )
        return kept, least
    counted = sample.counted[:, :n]
    kept, least, _ = select_rows(
        directions, radii, counted, distances, x, find_mean, share=CORE, search=False, group=group
    )
    return kept, least


def weights_of(result: Robust, estimator: EstimatorOptions) -> Tensor:
    """The ``weights`` of an estimate."""
    sample, fit, _, terms = result
    if estimator.reweight:
        return sample.counted.to(fit.scale.dtype)
    if isinstance(estimator.weight, Tyler):  # the fit itself needed no unit
        terms = replace(terms, unit=estimator.data_scale or fit.scale.sqrt())
    return row_weights(sample, fit, terms)


def ridge_for(sample: Sample, ridge: Tensor | float | None) -> Tensor:
    """Resolve the ``ridge`` option. The sample has ``signs`` if it is automatic, in training."""
    if isinstance(ridge, Tensor):
        return ridge
    if sample.signs is not None:
        return training_ridge(sample.signs, sample.size)
    if ridge is None:
        return auto_ridge(sample.size, sample.directions.shape[-1])
    return torch.full_like(sample.size, ridge)
