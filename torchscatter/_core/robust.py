"""The paper's estimator with its options, as the function and the modules both use it."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import ranks
from .bootstrap import bootstrap_alpha
from .fit import Control, Fit, Sample, moments, solve, split, typical_radius
from .products import gram
from .reweight import CORE, Selection, consistency, select_rows
from .ridge import auto_ridge, training_ridge
from .starts import is_handful
from .weights import Tyler, Weight


class Recipe(NamedTuple):
    """The checked options that are not tensors. ``None`` stands for ``"auto"``."""

    weight: Weight
    ridge: float | None
    data_scale: float | None
    reweight: bool
    training: bool = False  # the fit feeds running statistics, while the features still change
    core: float = CORE  # the share of the rows that reweighting takes to be clean
    search: bool = False  # reweighting may try many starts


class Robust(NamedTuple):
    """After reweighting, the sample counts only the kept rows."""

    sample: Sample
    fit: Fit
    alpha: Tensor
    selection: Selection | None = None


def fit_robust(
    x: Tensor,
    mask: Tensor | None,
    center: Tensor | str | None,
    alpha: Tensor | None,
    seed: Tensor | None,
    recipe: Recipe,
    control: Control,
) -> Robust:
    """Fit ``x``. Without ``alpha``, it is bootstrapped from ``seed``."""
    sample = split(x, mask, center, control)
    ridge = _ridge(sample, recipe, control)
    if alpha is None:
        assert seed is not None
        alpha = bootstrap_alpha(sample.directions, sample.off_centre, ridge, seed, control.group)
    unit = 1.0 if isinstance(recipe.weight, Tyler) else unit_for(sample, recipe.data_scale, control)
    fit = solve(
        sample,
        control,
        weight=recipe.weight,
        unit=unit,
        slope=1 - alpha,
        offset=alpha,
        ridge=ridge,
        training=recipe.training,
    )
    if not recipe.reweight:
        return Robust(sample, fit, alpha)

    find_mean = isinstance(center, str)
    rows = sample.directions, sample.radii, sample.counted, fit.distances, x
    chosen = Selection(*select_rows(*rows, find_mean, recipe.core, recipe.search, control.group))
    sample = split(x, chosen.kept, "mean" if find_mean else center, control)
    refit = _raised(moments(sample, control, _ridge(sample, recipe, control)), chosen.least)
    refit = refit._replace(
        scale=refit.scale * _trimming(recipe, *x.shape[1:]),
        n_iter=fit.n_iter,
        converged=fit.converged & refit.converged,
    )
    return Robust(sample, refit, alpha, chosen)


def _trimming(recipe: Recipe, n: int, p: int) -> float:
    """The factor that makes the covariance of the kept rows consistent."""
    return consistency(p, recipe.core) if recipe.search and is_handful(n, p) else consistency(p)


def _raised(fit: Fit, least: Tensor) -> Fit:
    """The fit, with the standard deviation of each column at least ``least`` before the ridge."""
    floors = (least / fit.scale.detach().sqrt()).clamp_max(1e12).square().to(fit.scatter.dtype)
    lack = ((1 - fit.ridge) * floors + fit.ridge - fit.scatter.diagonal(0, 1, 2)).clamp_min(0)
    lack = lack * ((floors > 0) & fit.usable)
    growth = 1 + lack.mean(-1, keepdim=True)
    scatter = (fit.scatter + lack.diag_embed()) / growth.unsqueeze(-1)
    return fit._replace(scatter=scatter, scale=fit.scale * growth, ridge=fit.ridge / growth)


def _ridge(sample: Sample, recipe: Recipe, control: Control) -> Tensor:
    if recipe.ridge is not None or not recipe.training:
        return ridge_for(sample, recipe.ridge)
    with torch.no_grad():
        signs = gram(sample.directions.detach(), torch.ones_like(sample.radii))
        return training_ridge(ranks.all_sum(signs, control.group), sample.size)


def ridge_for(sample: Sample, ridge: float | None) -> Tensor:
    """Resolve the ``ridge`` option."""
    if ridge is None:
        return auto_ridge(sample.size, sample.directions.shape[-1])
    return torch.full_like(sample.size, ridge)


def unit_for(sample: Sample, data_scale: float | None, control: Control) -> Tensor | float:
    """Resolve the ``data_scale`` option."""
    return typical_radius(sample, control.group) if data_scale is None else data_scale
