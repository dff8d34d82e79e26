"""The score that each tested row gets from a fit without it and its copies."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit import reweight, starts
from .._fit.kept import distance_distribution, leave_copies_out, leave_one_out
from .._math.products import dot
from .._math.scaled_f import ScaledF
from .._tables.source import chunk_rows
from .data import Data
from .imputation import impute
from .model import Gaussians
from .moments import Moments, Regularisation, class_moments, fit_gaussians

_FOLDS = 10  # a fit without a tenth of the rows scores much as the whole one does


class HeldOut(NamedTuple):
    """The tensors have an entry for each of ``rows``."""

    rows: Tensor
    scores: Tensor
    distances: Tensor  # like the scores, but no wide class or rare category stands out
    law: ScaledF  # of a Gaussian row's distance


def by_downdating(
    data: Data, fit: Gaussians, kept: Tensor, tested: Tensor, ridge: float, distances: Tensor
) -> HeldOut:
    """One ellipsoid of complete rows has a closed form. ``distances`` are those of the search."""
    count, size = kept.sum().double().view(1, 1), data.distinct(kept).view(1, 1)
    shrinkage, trimming = torch.full_like(count, ridge), data.trimming
    fitted = data.map(lambda _, rows: dot(white := fit.whiten(rows), white), tested)
    rank = ((1 - ridge) * trimming * fitted[kept[tested]].mean()).clamp(1, data.p).view(1, 1)
    scores = leave_one_out(fitted * trimming, count, shrinkage, True)[0] / trimming
    scores, distances = scores.where(kept[tested], fitted), distances[tested] / trimming
    if (copies := data.copies) is not None:
        found, involved = torch.empty_like(kept).double(), torch.isin(copies, copies[tested])
        parts = (copies % math.ceil(involved.sum() / chunk_rows(data.p))).where(involved, -1)
        for at in ((parts == k).nonzero()[:, 0] for k in parts[involved].unique()):
            white = fit.whiten(data.take(at))[None] * trimming**0.5
            found[at] = leave_copies_out(white, kept[None, at], copies[None, at], count, shrinkage)
        scores = found[tested] / trimming
    if starts.is_handful(data.n, data.p):  # the search itself fits so few rows closely
        scores = scores.maximum(distances)
        law = distance_distribution(scores[None], 1, size, rank, data.p, None).item()
    else:
        sample = scores.where(kept[tested], math.nan)[None]
        law = distance_distribution(sample, reweight.LEVEL, size, rank, data.p, None).item()
        law = law.hotelling(size.item()) if size >= 2 * data.p else law
    return HeldOut(tested, scores, distances, law)


def by_folds(
    data: Data, kept: Tensor, tested: Tensor, found: Moments, added: Regularisation
) -> HeldOut:
    """Cross-validation. Each fold takes its share of every class, and copies stay together."""
    groups = data.order.argsort() if data.copies is None else data.copies
    strata = torch.full_like(groups, -1).scatter_reduce_(
        0, groups[tested], (2 * data.index + kept)[tested], "amax"
    )
    count = math.ceil(_FOLDS * (strata[groups] >= 0).sum() / data.n)
    dealt = data.order[strata[data.order].argsort(stable=True)].argsort()
    folds, imputation, parts = (dealt % count).where(strata >= 0, -1)[groups], data.imputation, []
    for k in folds[tested].unique():
        others = kept & (folds != k)
        if data.labelled:  # a class must not leave with its only kept rows
            others |= kept & (data.index.bincount(others.double()) == 0)[data.index]
        if others.sum() <= len(data.index[others].unique()):  # none would be left to vary
            others = kept
        data.imputation = None  # a warm start would remember the fold
        impute(data, others, added)
        if data.features and len(
            fold := (kept & ~others).nonzero()[:, 0]
        ):  # a ridge hides rounding
            moments = found.without(class_moments(data, fold))
        else:
            moments = class_moments(data, others.nonzero()[:, 0])
        fit, data.imputation = fit_gaussians(data, others, moments, added), imputation
        for at in tested[folds[tested] == k].split(chunk_rows(fit.row_width)):
            rows = data.read(at)[0].double()
            absent = rows.isnan() if data.holes else None
            scores, nearest = fit.by_class(rows.nan_to_num(0), absent).min(1)
            present = 1 if absent is None else (~absent).double().mean(1)
            parts.append((at, scores, (scores / present - fit.offsets[nearest]).clamp_min(0)))
    rows, scores, distances = map(torch.cat, zip(*parts, strict=True))
    size, width = data.distinct(kept).view(1, 1) / data.classes, data.p
    rank = (distances[kept[rows]].nanmean() * (1 - width / size)).clamp(1, width)
    if data.features:  # theory knows no relative distances, so their spread must set the law
        size, width = 0 * size, 10 * width
    law = distance_distribution(distances[None], 1, size, rank, width, None)
    return HeldOut(rows, scores, distances, law.item())
