"""The embedding model, for the features of a network: wide rows, with few in each class.

A class's covariance is its own main axes, plus the pooled covariance, plus a large ridge. That
ridge makes float32 precise enough for the fit.
"""

import functools
import math

import torch
from torch import Tensor

from .._fit.kept import distance_distribution
from .._fit.pooled import Moments
from .._fit.ridge import auto_ridge
from .._math.products import dot
from .._math.quantiles import quantile, quantiles
from .._math.roots import inverse_cholesky
from . import garbage, selection
from .data import Data
from .folds import cross_validate, leaves_scatter
from .gaussians import squared_distances
from .moments import (
    Regularisation,
    class_moments,
    class_roots,
    moments_without,
    pooled_gaussians,
    precision_axes,
)
from .scorers import EmbeddingScorer, Guard, Scorer
from .stages import Fit, HeldOut, LinearFit, Method, Selection
from .tensors import map_tensors

_MAX_AXES = 64  # A class has at most so many axes of its own. More change no benchmark.
_BALANCE = 32  # With so many directions the ridge equals the mean variance. 24 to 48 do alike.
_LEAST_RIDGE = 0.005  # In mean variances, this is the least that float32 resolves.
_MOST_RIDGE = 5.0  # More helps no benchmark.
_LINEAR_RIDGE = 0.25  # From 0.1 to 0.5 find wrong labels equally well.
_LEAST_SPREAD = 1e-3  # Float32 resolves this spread within classes, over that between them.
_MAX_RANGE = 1e3  # Float32 cannot hold a class that is more usual distances from the others.
_FINE_RIDGE = 1e-4  # The fine guard has about the least ridge that float32 sums allow.
_FINE_WIDTH = 256  # A random projection to this width changes a distance by about 9%.
_TIE_ROWS = 1024  # These rows show which columns are mostly zero.
# A guard starts so many spreads over its median, and never before this quantile of clean rows.
# An earlier start costs recall on unseen classes.
_GUARD_SPREADS = 2.5
_GUARD_LEVEL = 0.99
_FARTHEST = 0.99  # Beyond this quantile of the distances, a row would claim an axis of its class.
_SPREAD_LEVELS = [0.5, 0.9]  # These quantiles measure the upper spread of a distance.
_DEGREES_PER_COLUMN = 10  # This bounds the degrees of freedom that are fitted to the scores.


def select(data: Data) -> Selection:
    """Choose the clean rows, and find the garbage."""
    medians = selection.class_medians(data)
    lengths = selection.distances_from(data, medians)
    apart = medians.norm(dim=1)
    in_range = apart <= _MAX_RANGE * selection.usual_length(lengths).fmax(apart.median())
    moderate = selection.not_gross(data, lengths) & in_range[data.index]

    kept = _spare_classes(data, moderate, garbage.screen_residuals(data, medians))
    kept = _spare_classes(data, kept, lengths <= quantile(lengths[kept], _FARTHEST, None))
    margins = selection.label_margins(data, kept, _linear_regularisation(data))
    if data.labelled and data.classes > 1:
        # A row that was dropped, but whose label a fit without it confirms, is a tail of its class.
        kept |= moderate & (margins < 0)
    groups = garbage.find_groups(data, medians, margins) if data.labelled else None
    if groups is not None:
        factors = data.map(lambda _, rows: groups.garbage.factors(rows.double()))
        kept = _spare_classes(data, kept, factors <= 1)
    kept = selection.without_far_clusters(data, selection.confirmed(data, kept, margins), medians)
    return Selection(kept=kept, for_labels=kept, groups=groups)


def _spare_classes(data: Data, kept: Tensor, passed: Tensor) -> Tensor:
    """The ``kept`` rows that ``passed`` a test of all classes together.

    A class of which most rows fail is wide, not dirty, and stays as it is.
    """
    before = data.index[kept].bincount(minlength=data.classes)
    after = data.index[kept & passed].bincount(minlength=data.classes)
    return kept & (passed | (2 * after <= before)[data.index])


def _linear_regularisation(data: Data) -> Regularisation:
    return Regularisation(_LINEAR_RIDGE, torch.full_like(data.units.unit, _LEAST_SPREAD))


def fit(data: Data, chosen: Selection) -> Fit:
    """Fit the Gaussians of the kept rows. The guards get their scales from ``held_out``."""
    moments = class_moments(data, chosen.kept.nonzero()[:, 0])
    # A unit that is seldom active is no outlier each time that it is.
    ties = data.ties_among(_TIE_ROWS)
    regularisation = Regularisation(
        ridge=max(_FINE_RIDGE, auto_ridge(data.effective_size(chosen.kept), data.p).item()),
        least=ties.least_deviation(ties.step.new_ones(1))[0].clamp_min(_LEAST_SPREAD),
    )
    linear = None
    if data.labelled and data.classes > 1:
        linear = LinearFit(moments, _linear_regularisation(data))
    scorer = _scorer(data, chosen, moments, regularisation)
    return Fit(data, chosen, moments, regularisation, scorer, linear)


def _scorer(
    data: Data, chosen: Selection, moments: Moments, fine: Regularisation
) -> EmbeddingScorer:
    sizes, means, pooled = moments
    ridge = _ridge(pooled)
    covariance = _linear_regularisation(data)._replace(ridge=ridge).apply(pooled)
    gaussians = pooled_gaussians(moments, covariance)
    centres = means - gaussians.location

    projections = [_fine_projection(fine.apply(pooled))]
    groups = chosen.groups
    if groups is not None and len(groups.certain_centres):
        projections.append(_toward_garbage(data, moments, groups.certain_centres))
    guards = tuple(
        Guard(projection, centres @ projection, hinge=pooled.new_zeros(2))
        for projection in projections
    )
    if data.classes == 1:
        return EmbeddingScorer(gaussians, None, guards)

    rank = min(_MAX_AXES, int(sizes.max()))
    roots = class_roots(data, chosen.kept, moments, weight=1 - ridge, common=pooled[:0], rank=rank)
    axes, _ = precision_axes(roots @ gaussians.whitener.float())
    between = centres * (sizes / sizes.sum()).sqrt().unsqueeze(1)
    total = torch.addmm(pooled, between.T, between)
    background = inverse_cholesky(covariance + (1 - ridge) * total)
    background /= dot(total.float() @ background.float(), background).sum().sqrt()
    return EmbeddingScorer(
        gaussians=gaussians._replace(axes=axes),
        background=background,
        guards=guards,
        garbage=None if groups is None else groups.garbage,
    )


def _ridge(pooled: Tensor) -> float:
    """The identity's share. It rises with the number of directions in which the classes vary.

    Pretrained features vary along many directions, of which the weak ones are noise. A network
    that was trained on these very classes uses few, and a row that leaves them is unusual.
    """
    directions = (pooled.trace().square() / pooled.square().sum()).nan_to_num(1.0).item()
    odds = min(max((directions / _BALANCE) ** 2, _LEAST_RIDGE), _MOST_RIDGE)
    return odds / (1 + odds)


def _fine_projection(covariance: Tensor) -> Tensor:
    """A whitener, followed by a random projection if the rows are wide."""
    p = len(covariance)
    if p <= _FINE_WIDTH:
        return inverse_cholesky(covariance)
    generator = torch.Generator("cpu").manual_seed(0)
    directions = torch.randn(p, _FINE_WIDTH, generator=generator, device="cpu", dtype=torch.float32)
    directions = torch.linalg.qr(directions).Q.to(covariance)
    factor = torch.linalg.cholesky(covariance)
    return torch.linalg.solve_triangular(factor.T, directions, upper=True)


def _toward_garbage(data: Data, moments: Moments, centres: Tensor) -> Tensor:
    """``(p, groups)``: the linear discriminants that part each group from its nearest class.

    Garbage that is too loose for a group, such as blurred images, lies part of the way there.
    """
    means = moments.means[moments.sizes > 0]
    gaps = centres - means[squared_distances(centres, means).argmin(1)]
    factor = torch.linalg.cholesky(_linear_regularisation(data).apply(moments.pooled))
    directions = torch.cholesky_solve(gaps.T, factor)
    variances = dot(directions.T @ moments.pooled, directions.T)
    return directions * variances.clamp_min(1e-30).rsqrt()


def held_out(fit: Fit, tested: Tensor, folds: int) -> HeldOut:
    """Cross-validate the parts of the score, and put the guards on the scale of the first."""
    assert isinstance(fit.scorer, EmbeddingScorer)
    measures, evidence = cross_validate(
        fit, tested, folds, refit=functools.partial(_without, fit), measure=_measure
    )
    relative, factors, *guard_distances = measures.unbind(1)
    clean = fit.selection.kept[tested]
    guards = tuple(
        guard._replace(hinge=_hinge(distances[clean], relative[clean]))
        for guard, distances in zip(fit.scorer.guards, guard_distances, strict=True)
    )
    scorer = fit.scorer._replace(guards=guards)
    scores = scorer.combine(relative, guard_distances, factors)
    # These scores are not F distributed. A size of zero asks for degrees of freedom that are
    # estimated from their quartiles.
    theory = distance_distribution(
        sample=scores[None],
        coverage=1,
        size=scores.new_zeros(1, 1),
        rank=scores.new_ones(1, 1),
        p=_DEGREES_PER_COLUMN * fit.data.p,
        group=None,
    )
    return HeldOut(scores, scores, theory.item(), evidence, scorer)


def _without(fit: Fit, left_out: Tensor) -> Scorer:
    """The scorer of the other rows, in float32."""
    scorer = fit.scorer
    kept = fit.selection.kept
    if leaves_scatter(fit.data, kept, left_out):
        moments = moments_without(fit.data, fit.moments, kept, left_out)
        others = fit.selection._replace(kept=kept & ~left_out)
        scorer = _scorer(fit.data, others, moments, fit.regularisation)
    return map_tensors(Tensor.float, scorer)


def _measure(scorer: Scorer, rows: Tensor, missing: Tensor | None, by_class: Tensor) -> Tensor:
    assert isinstance(scorer, EmbeddingScorer)
    relative, nearest = by_class.min(1)
    parts = [relative, scorer.garbage_factors(rows), *scorer.guard_distances(rows, nearest)]
    return torch.stack(parts, 1)


def _hinge(distances: Tensor, relative: Tensor) -> Tensor:
    """``Guard.hinge``, from the held-out distances of clean rows.

    Past the threshold, one spread of the guard's distance counts as one of the relative distance.
    A guard whose distances do not vary is switched off.
    """
    median, upper = quantiles(distances, _SPREAD_LEVELS, None)
    slope = quantiles(relative, _SPREAD_LEVELS, None).diff()[0] / (upper - median)
    if not 0 < slope < math.inf:
        return distances.new_zeros(2)
    threshold = median + _GUARD_SPREADS * (upper - median)
    return torch.stack([threshold.maximum(quantile(distances, _GUARD_LEVEL, None)[0]), slope])


EMBEDDING = Method(torch.float32, select, fit, held_out, distance_shift=0.0)
