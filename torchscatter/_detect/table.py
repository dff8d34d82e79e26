"""The table model: a full Gaussian for each class. One ellipsoid is a table of one class."""

import functools
import math

import torch
from torch import Tensor

from .._fit import reweight, starts
from .._fit.kept import distance_distribution, leave_copies_out, leave_one_out
from .._fit.pooled import Moments
from .._fit.ridge import auto_ridge
from .._math.products import identity
from .._math.roots import inverse_cholesky
from .._tables.source import chunk_rows
from . import selection
from .categories import CategoryFloor, category_floor
from .data import Data
from .folds import cross_validate, leaves_scatter
from .imputation import impute, plausible_rows
from .moments import (
    Regularisation,
    class_moments,
    class_roots,
    pooled_gaussians,
    precision_axes,
    unobserved_covariance,
)
from .scorers import Scorer, TableScorer
from .stages import Fit, HeldOut, LinearFit, Method, Selection

_LEAST_POOLING = 0.05  # It keeps a class from collapsing along a column in which it is constant.
_LINEAR_RIDGE = 0.02  # It keeps the discriminant from leaning on nearly collinear columns.


def select(data: Data) -> Selection:
    """Choose the clean rows."""
    chosen = _select_in_one(data) if data.classes == 1 else _select_in_classes(data)
    if not data.has_missing:
        return chosen
    filled = impute(data, chosen.kept, _regularisation(data, data.effective_size(chosen.kept)))
    return chosen._replace(kept=chosen.kept | plausible_rows(filled))


def _select_in_one(data: Data) -> Selection:
    found = next(selection.search(data, [(data.order, lambda _, rows: rows)], whole=True))
    unshuffle = data.order.argsort()
    kept = found.kept[unshuffle]
    return Selection(kept=kept, for_labels=kept, distances=found.distances[unshuffle])


def _select_in_classes(data: Data) -> Selection:
    medians = selection.class_medians(data)
    moderate = selection.not_gross(data, selection.distances_from(data, medians))
    sample = data.fair_sample(moderate, 2 * data.sample_size)
    regularisation = _regularisation(data, medians.new_tensor(len(sample)))
    margins = selection.label_margins(data, moderate, regularisation)
    kept = selection.without_far_clusters(
        data, selection.confirmed(data, moderate, margins), medians
    )
    # Dropping the disputed rows would bend the boundary between classes that overlap.
    return Selection(kept=kept, for_labels=moderate)


def fit(data: Data, chosen: Selection) -> Fit:
    """Fit the Gaussians of the kept rows."""
    regularisation = _regularisation(data, data.effective_size(chosen.kept))
    data = impute(data, chosen.kept, regularisation)
    moments = class_moments(data, chosen.kept.nonzero()[:, 0])
    # With fewer rows, the ridge and the least deviations already bound what a category costs.
    floor = category_floor(data, data.order) if data.n > data.p else None
    linear = None
    if data.labelled and data.classes > 1:
        linear = LinearFit(
            moments=class_moments(data, chosen.for_labels.nonzero()[:, 0]),
            regularisation=regularisation._replace(ridge=max(regularisation.ridge, _LINEAR_RIDGE)),
        )
    scorer = _scorer(data, chosen.kept, moments, regularisation, floor)
    return Fit(data, chosen, moments, regularisation, scorer, linear, floor)


def _regularisation(data: Data, size: Tensor) -> Regularisation:
    """For a fit of ``size`` distinct rows."""
    shortage = (2 - size / data.p).clamp(0, 1)  # 0 from 2 p rows up, and 1 from p down
    return Regularisation(auto_ridge(size, data.p).item(), data.ties.least_deviation(shortage)[0])


def _trimming(data: Data) -> float:
    """The factor that makes the covariance of one ellipsoid's kept rows consistent."""
    only_core = starts.is_handful(data.n, data.p) and not data.has_missing
    return reweight.consistency(data.p, data.options.core if only_core else reweight.LEVEL)


def _scorer(
    data: Data,
    kept: Tensor,
    moments: Moments,
    regularisation: Regularisation,
    floor: CategoryFloor | None,
) -> TableScorer:
    """Each class's covariance is a weighted mean of its own and the pooled one."""
    sizes, _, pooled = moments
    if data.classes == 1:
        covariance = regularisation.apply(pooled if floor is None else floor.lift(pooled))
        return TableScorer(pooled_gaussians(moments, covariance * _trimming(data)))

    # A category may be rare in any one class, so all classes get the whole floor.
    covariance = regularisation.apply(pooled if floor is None else floor.add(pooled))
    gaussians = pooled_gaussians(moments, covariance)
    # What the floors, the ridge and filling add to the pooled covariance, each class needs too.
    weight = 1 - regularisation.ridge
    added = covariance - weight * (pooled - unobserved_covariance(data))
    common = torch.linalg.cholesky(added).T
    roots = class_roots(data, kept, moments, weight=weight, common=common, rank=data.p)
    roots = roots @ gaussians.whitener
    pooling = _pooling(roots, sizes)
    axes, log_volumes = precision_axes(roots * (1 / pooling - 1).sqrt()[:, None, None])
    offsets = gaussians.offsets + log_volumes + data.p * pooling.log()
    variances = pooling * (1 + 1 / sizes.clamp_min(1))  # The centre is uncertain too.
    return TableScorer(
        gaussians._replace(axes=axes, variances=variances, offsets=offsets - offsets.min())
    )


def _pooling(roots: Tensor, sizes: Tensor) -> Tensor:
    """How far to shrink each whitened covariance toward the pooled one, as Ledoit and Wolf do.

    Chance explains a share of their squared difference. The square of that share is taken, since
    a precision suffers more from too much shrinkage than a covariance does.
    """
    _, rank, p = roots.shape
    traces = roots.square().sum((1, 2))
    difference = (roots @ roots.mT).square().sum((1, 2)) - 2 * traces + p
    by_chance = (traces.clamp_min(p).square() + p) / (sizes - 1).clamp_min(0)
    least = max(_LEAST_POOLING, 1 - rank / p)  # The pooled one stands in for dropped axes.
    return (by_chance / difference.clamp_min(1e-30)).square().clamp(least, 1)


def held_out(fit: Fit, tested: Tensor, folds: int) -> HeldOut:
    """One ellipsoid of complete rows has a closed form. All else is cross-validated."""
    floor = fit.category_floor
    # The closed form takes the floor as given. It is not, if a row or a group of near-duplicates
    # can take a whole category with it.
    floor_varies = floor is not None and (floor.rests_on_few or fit.data.copies is not None)
    if fit.selection.distances is None or fit.data.has_missing or floor_varies:
        return _by_folds(fit, tested, folds)
    return _in_closed_form(fit, tested, fit.selection.distances)


def _in_closed_form(fit: Fit, tested: Tensor, search_distances: Tensor) -> HeldOut:
    data = fit.data
    kept = fit.selection.kept[tested]
    trimming = _trimming(data)
    count = fit.selection.kept.sum().double().view(1, 1)
    ridge = torch.full_like(count, fit.regularisation.ridge)
    whiten = fit.scorer.gaussians.whiten
    # The formulas hold for the plain covariance of the kept rows, so the trimming is undone.
    fitted = trimming * data.map(lambda _, rows: whiten(rows).square().sum(1), tested)
    if data.copies is None:
        scores = leave_one_out(fitted, count, ridge, True)[0].where(kept, fitted) / trimming
    else:
        scores = _without_copies(fit, tested, data.copies, count, ridge) / trimming
    distances = search_distances[tested] / trimming

    size = data.effective_size(fit.selection.kept).view(1, 1)
    rank = ((1 - ridge) * fitted[kept].mean()).clamp(1, data.p)
    if starts.is_handful(data.n, data.p):  # The search itself fits so few rows closely.
        scores = scores.maximum(distances)
        theory = distance_distribution(scores[None], 1, size, rank, data.p, None).item()
    else:
        sample = scores.where(kept, math.nan)[None]
        theory = distance_distribution(sample, reweight.LEVEL, size, rank, data.p, None).item()
        if size >= 2 * data.p:
            theory = theory.hotelling(size.item())
    return HeldOut(scores, distances, theory, evidence=None, scorer=fit.scorer)


def _without_copies(
    fit: Fit, tested: Tensor, copies: Tensor, count: Tensor, ridge: Tensor
) -> Tensor:
    """The untrimmed distance of each tested row from a fit without its near-duplicates."""
    data = fit.data
    involved = torch.isin(copies, copies[tested])
    chunk_of = (copies % math.ceil(involved.sum() / chunk_rows(data.p))).where(involved, -1)
    distances = torch.empty_like(copies, dtype=torch.float64)
    for chunk in chunk_of[involved].unique():
        indices = (chunk_of == chunk).nonzero()[:, 0]
        white = fit.scorer.gaussians.whiten(data.take(indices)) * math.sqrt(_trimming(data))
        distances[indices] = leave_copies_out(
            white[None], fit.selection.kept[None, indices], copies[None, indices], count, ridge
        )
    return distances[tested]


def _by_folds(fit: Fit, tested: Tensor, folds: int) -> HeldOut:
    data = fit.data
    measures, evidence = cross_validate(
        fit, tested, folds, refit=functools.partial(_without, fit), measure=_measure
    )
    scores, distances, nearest = measures.unbind(1)
    search_distances = None if data.has_missing else fit.selection.distances
    if fit.category_floor is not None and search_distances is None:
        distances = _under_jitter(fit, tested, distances, nearest.long())
    size = data.effective_size(fit.selection.kept).view(1, 1) / data.classes
    rank = distances[fit.selection.kept[tested]].nanmean() * (1 - data.p / size)
    rank = rank.clamp(1, data.p)
    theory = distance_distribution(distances[None], 1, size, rank, data.p, None).item()
    if search_distances is not None:  # The search has jittered them already.
        distances = search_distances[tested] / _trimming(data)
        if size >= 2 * data.p:  # The median is no scale where most rows are equal.
            theory = theory.hotelling(size.item())
    return HeldOut(scores, distances, theory, evidence, fit.scorer)


def _without(fit: Fit, left_out: Tensor) -> Scorer:
    if not leaves_scatter(fit.data, fit.selection.kept, left_out):
        return fit.scorer
    kept = fit.selection.kept & ~left_out
    data = impute(fit.data, kept, fit.regularisation, warm=False)  # Or it would remember the fold.
    moments = class_moments(data, kept.nonzero()[:, 0])
    floor = fit.category_floor
    if floor is not None and floor.rests_on_few:
        floor = category_floor(fit.data, data.order[~left_out[data.order]])
    return _scorer(data, kept, moments, fit.regularisation, floor)


def _measure(scorer: Scorer, rows: Tensor, missing: Tensor | None, by_class: Tensor) -> Tensor:
    """The score, the distance without offset as if no cell were missing, and the nearest class."""
    scores, nearest = by_class.min(1)
    complete = scores if missing is None else scores / (~missing).double().mean(1)
    distances = (complete - scorer.gaussians.offsets[nearest]).clamp_min(0)
    return torch.stack([scores, distances, nearest.double()], 1)


def _under_jitter(fit: Fit, tested: Tensor, distances: Tensor, nearest: Tensor) -> Tensor:
    """The held-out distances as they would be, had the tied columns been jittered by a step.

    The rows of a category then no longer stand apart as a cluster of outliers does.
    """
    gaussians = fit.scorer.gaussians
    residuals = fit.data.take(tested) - gaussians.means()[nearest]
    # Each residual is stretched to the length that the held-out fit of its class gave it.
    fitted = (residuals @ gaussians.whitener).square().sum(1)
    residuals *= (distances / fitted).nan_to_num(1, 1).sqrt().unsqueeze(1)
    jitter = fit.data.ties.blur()[0]
    generator = torch.Generator("cpu").manual_seed(0)
    noise = torch.randn(residuals.shape, generator=generator, device="cpu", dtype=torch.float32)
    root = torch.linalg.solve_triangular(gaussians.whitener, identity(jitter), upper=True)
    whitener = inverse_cholesky(root.T @ root + jitter.square().diag())
    return ((residuals + jitter * noise.to(jitter)) @ whitener).square().sum(1)


# A distance may be near zero in few columns, where its logarithm would be all noise.
TABLE = Method(torch.float64, select, fit, held_out, distance_shift=1.0)
