"""The score that each tested row gets from a fit without it and its copies."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit import reweight, starts
from .._fit.kept import distance_distribution, leave_copies_out, leave_one_out
from .._fit.pooled import Moments
from .._math.products import dot
from .._math.scaled_f import ScaledF
from .._tables.source import chunk_rows
from .data import Data
from .imputation import impute
from .model import Gaussians, margins
from .moments import Regularisation, class_moments, fit_gaussians, with_lda


class Fit(NamedTuple):
    """The Gaussians of the kept rows, and what they were made from."""

    data: Data
    kept: Tensor
    searched: Tensor | None  # (n,): for one ellipsoid, the distances that chose the rows
    moments: Moments
    added: Regularisation
    gaussians: Gaussians


class HeldOut(NamedTuple):
    """The tensors have an entry for each of ``rows``."""

    rows: Tensor
    scores: Tensor
    distances: Tensor  # like the scores, but no wide class or rare category stands out
    theory: ScaledF  # of a Gaussian row's distance
    labels: list[Tensor]  # if asked for: the label scores, and the classes that suit best


def held_out(fit: Fit, tested: Tensor, folds: int, labels: bool = False) -> HeldOut:
    """One ellipsoid of complete rows has a closed form. All else is cross-validated."""
    if fit.searched is None or fit.data.holes:
        return _by_folds(fit, tested, folds, labels)
    data, kept, ridge, whiten = fit.data, fit.kept, fit.added.ridge, fit.gaussians.whiten
    count, size = kept.sum().double().view(1, 1), data.distinct(kept).view(1, 1)
    shrinkage, trimming = torch.full_like(count, ridge), data.trimming
    fitted = data.map(lambda _, rows: dot(white := whiten(rows), white), tested)
    rank = ((1 - ridge) * trimming * fitted[kept[tested]].mean()).clamp(1, data.p).view(1, 1)
    scores = leave_one_out(fitted * trimming, count, shrinkage, True)[0] / trimming
    scores, distances = scores.where(kept[tested], fitted), fit.searched[tested] / trimming
    if (copies := data.copies) is not None:
        found, involved = torch.empty_like(kept).double(), torch.isin(copies, copies[tested])
        parts = (copies % math.ceil(involved.sum() / chunk_rows(data.p))).where(involved, -1)
        for at in ((parts == k).nonzero()[:, 0] for k in parts[involved].unique()):
            white = whiten(data.take(at))[None] * trimming**0.5
            found[at] = leave_copies_out(white, kept[None, at], copies[None, at], count, shrinkage)
        scores = found[tested] / trimming
    if starts.is_handful(data.n, data.p):  # the search itself fits so few rows closely
        scores = scores.maximum(distances)
        theory = distance_distribution(scores[None], 1, size, rank, data.p, None).item()
    else:
        sample = scores.where(kept[tested], math.nan)[None]
        theory = distance_distribution(sample, reweight.LEVEL, size, rank, data.p, None).item()
        theory = theory.hotelling(size.item()) if size >= 2 * data.p else theory
    return HeldOut(tested, scores, distances, theory, [])


def _by_folds(whole: Fit, tested: Tensor, folds: int, labels: bool) -> HeldOut:
    """Each fold takes its share of every class, and copies stay together."""
    data, kept, parts = whole.data, whole.kept, []
    groups = data.order.argsort() if data.copies is None else data.copies
    strata, pool = 2 * data.index + kept, torch.isin(data.index, data.index[tested]).sum()
    strata = torch.full_like(groups, -1).scatter_reduce_(0, groups[tested], strata[tested], "amax")
    count = math.ceil(folds * (strata[groups] >= 0).sum() / pool)
    dealt = data.order[strata[data.order].argsort(stable=True)].argsort()
    fold_of = (dealt % count).where(strata >= 0, -1)[groups]
    for k in fold_of[tested].unique():
        fit = _without(whole, kept & (fold_of == k), labels)
        for at in tested[fold_of[tested] == k].split(chunk_rows(fit.row_width)):
            rows = data.read(at)[0]
            absent = rows.isnan() if data.holes else None
            scores, nearest = (squares := fit.by_class(rows.nan_to_num_(0), absent)).double().min(1)
            present = 1 if absent is None else (~absent).double().mean(1)
            parts.append([at, scores, (scores / present - fit.offsets[nearest]).clamp_min(0)])
            if labels:
                costs = fit.costs(rows, squares)
                parts[-1] += margins(costs, data.index[at]), costs.argmin(1)
    rows, scores, distances, *verdicts = map(torch.cat, zip(*parts, strict=True))
    size, width = data.distinct(kept).view(1, 1) / data.classes, data.p
    rank = (distances[kept[rows]].nanmean() * (1 - width / size)).clamp(1, width)
    if data.features:  # relative distances have no theory, so their spread sets the distribution
        size, width = 0 * size, 10 * width
    theory = distance_distribution(distances[None], 1, size, rank, width, None)
    return HeldOut(rows, scores, distances, theory.item(), verdicts)


def _without(whole: Fit, fold: Tensor, labels: bool) -> Gaussians:
    (data, kept, _, found, added, fit), imputation = whole, whole.data.imputation
    others = kept & ~fold
    if fold.any() and others.sum() > len(data.index[others].unique()):  # or none would vary
        data.imputation = None  # a warm start would remember the fold
        impute(data, others, added)
        # The ridge of features hides the rounding of a subtraction, unless that takes nearly all.
        rest = found.without(class_moments(data, fold.nonzero()[:, 0])) if data.features else None
        if rest is None or rest.pooled.trace() < found.pooled.trace() / 2:
            rest = class_moments(data, others.nonzero()[:, 0])
        fit, data.imputation = fit_gaussians(data, others, rest, added), imputation
        fit = with_lda(fit, rest, added, data) if labels else fit
    return Gaussians._make(None if tensor is None else tensor.to(data.dtype) for tensor in fit)
