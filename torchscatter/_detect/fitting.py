"""From a checked table to a model."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._fit import reweight
from .._fit.ties import Ties, find_ties
from .._math.quantiles import quantile, quantiles
from .._tables.units import column_units
from . import classes, incomplete, null
from .ellipsoid import fit_ellipsoid
from .model import Model, in_units, length_scores, normalised
from .modes import find_modes
from .options import DetectorOptions
from .suspects import find_suspects

_SURVEYED = 2**23  # cells that suffice to measure the columns of a table with classes
_FEATURE_RIDGE = 0.005
_LEAST_LENGTH_SPREAD = 1e-3  # rows that come at one length differ by rounding alone


class _Trial(NamedTuple):
    """How some of the fitted rows score when they are left out."""

    rows: Tensor | slice  # which
    distribution: np.ndarray  # (3,): of a Gaussian row's squared distance
    scores: Tensor
    evidence: Tensor  # scores in which no category, and no wide class, stands out
    white: Tensor
    shares: Tensor | None = None  # (k,): of the classes


def fit_model(rows: Tensor, index: Tensor | None, eps: float, options: DetectorOptions) -> Model:
    """Fit ``(n, p)`` rows, in which NaN marks an absent cell.

    Args:
        rows: They came in a dtype of resolution ``eps``.
        index: Each row's class, numbered from 0.
        eps: See ``rows``.
        options: Those of the detector.
    """
    rows, logs = normalised(rows) if options.normalize else (rows, None)
    several = options.modes > 1 if index is None else bool(index.any())
    survey = _survey(rows) if several else rows
    pivot = quantile(survey.T, 0.5, None).squeeze(1)
    standardize = options.standardize
    standardize = False if options.normalize and standardize == "auto" else standardize
    unit = column_units(survey - pivot, 4 * eps * pivot.abs(), standardize)
    rows = in_units(rows, pivot, unit)
    absent = rows.isnan() if options.ignore_missing and rows.isnan().any() else None

    if several:
        model, trial = _fit_several(rows.clamp_(-1e100, 1e100), absent, index, options)
    else:
        model, trial = _fit_one(rows, absent, options)
    if logs is not None:
        model, trial = _with_lengths(model, trial, logs)
    model = model._replace(
        location=pivot + unit * model.location, unit=unit, law=unit.new_tensor(trial.distribution)
    )
    if options.ignore_missing:
        model = model._replace(tails=null.fit_tails(trial.scores, None, trial.distribution))
    with np.errstate(all="ignore"), special.errstate(all="ignore"):
        if options.empirical:
            table = _empirical_null(trial, options.contamination)
        elif trial.shares is not None:
            mixture = (t.cpu().numpy() for t in (model.offsets, trial.shares))
            table = null.tabulate_mixture(trial.distribution, *mixture)
        else:
            return model
    return model._replace(null=unit.new_tensor(table))


def _survey(rows: Tensor) -> Tensor:
    """Evenly spaced rows, unless a column would be left without a value."""
    some = rows[:: math.ceil(rows.numel() / _SURVEYED)]
    return rows if some.isnan().all(0).any() else some


def _ties(rows: Tensor) -> Ties:
    return find_ties(rows.unsqueeze(0), torch.ones_like(rows[:, 0], dtype=torch.bool)[None], None)


def _fit_one(rows: Tensor, absent: Tensor | None, options: DetectorOptions) -> tuple[Model, _Trial]:
    if absent is None:
        fit = fit_ellipsoid(rows, options.alpha, options.core)
    else:
        rows = rows.clamp_(-1e100, 1e100)
        fit = incomplete.fit_incomplete(rows, absent, _ties(rows), options.alpha, options.core)
    model = Model.empty(rows.device)._replace(location=fit.location, whitener=fit.whitener)
    return model, _Trial(slice(None), fit.distribution, fit.scores, fit.evidence, fit.white)


def _fit_several(
    rows: Tensor, absent: Tensor | None, index: Tensor | None, options: DetectorOptions
) -> tuple[Model, _Trial]:
    n, p = rows.shape
    # Zeros tie in most deep features, and mark no category. A ridge serves units that seldom fire.
    least, ridge = rows.new_zeros(p), _FEATURE_RIDGE * options.normalize
    if not options.normalize:
        least = _ties(_survey(rows)).least_deviation(rows.new_tensor(2 - n / p).clamp(0, 1))[0]
    if index is None:
        one = torch.zeros_like(rows[:, 0], dtype=torch.int64)
        filled = rows if absent is None else incomplete.rough_completion(rows, absent, one).rows
        index = find_modes(filled, options.modes)
    data = classes.Labelled(rows, index, int(index.max()) + 1, least, ridge)
    if absent is None:
        kept = classes.select(data, options)
    else:
        state = incomplete.rough_completion(rows, absent, index)
        data = data._replace(rows=state.rows, lost=state.lost)
        kept = classes.select(data, options)
        state = incomplete.settle(state, absent, index, kept, least)
        data = data._replace(rows=state.rows, lost=state.lost)
    model = classes.fit_classes(data, kept)
    return model, _held_out(model, data, kept, absent)


def _held_out(model: Model, data: classes.Labelled, kept: Tensor, absent: Tensor | None) -> _Trial:
    """Score folds of the rows by fits of the others."""
    p, folds, scores, distances = data.rows.shape[1], classes.folds(data, kept), [], []
    for fold in folds:
        others = kept.index_fill(0, fold, False)
        enough = others.sum() > data.labels[others].unique().numel()
        without = classes.fit_classes(data, others) if enough else model
        gaps = None if absent is None else absent[fold]
        found, nearest = without.in_chunks(without.by_class, data.rows[fold], gaps).min(1)
        present = 1 if gaps is None else (~gaps).double().mean(1)
        scores.append(found)
        distances.append((found / present - without.offsets[nearest]).clamp_min(0))
    tried, found = torch.cat(folds), torch.cat(scores)
    white = (data.rows[tried] - model.location) @ model.whitener
    size = (kept.sum() - data.classes).double().view(1, 1)
    rank = (classes.own_distances(model, data)[kept].mean()).clamp(1, p).view(1, 1)
    sample = torch.cat(distances).unsqueeze(0)
    distribution = reweight.score_distribution(sample, 1, size, rank, p, None)[0]
    if absent is not None:
        tails = null.fit_tails(found, absent[tried], distribution)
        found = null.as_if_complete(tails, found, absent[tried])
    shares = data.labels.bincount() / rank.new_tensor(len(kept))
    return _Trial(tried, distribution, found, sample[0], white, shares)


def _with_lengths(model: Model, trial: _Trial, logs: Tensor) -> tuple[Model, _Trial]:
    """Add the score of each row's length, which is one more degree of freedom."""
    low, middle, high = quantiles(logs, [0.25, 0.5, 0.75], None)
    spread = ((high - low) / (2 * special.ndtri(0.75))).clamp_min(_LEAST_LENGTH_SPREAD)
    length = torch.stack([middle, spread])
    extra, (factor, top, bottom) = length_scores(logs[trial.rows], length), trial.distribution
    return model._replace(length=length), trial._replace(
        distribution=np.array([factor + 1, top + 1, bottom]),
        scores=trial.scores + extra,
        evidence=trial.evidence + extra,
        white=torch.cat([trial.white, ((logs[trial.rows] - middle) / spread).unsqueeze(1)], 1),
    )


def _empirical_null(trial: _Trial, contamination: float | None) -> np.ndarray:
    scores, (_, top, bottom) = trial.scores.cpu().numpy(), trial.distribution
    share = 0.75 if trial.shares is None else 0.15  # the lower scores may be a tighter class's
    if contamination is None:
        suspects, lost = find_suspects(trial.evidence.cpu().numpy(), trial.white, top)
        return null.fit_null(scores[~suspects], lost, top, bottom, share)
    clean = len(scores) - math.ceil(round(contamination * len(scores), 9))
    return null.fit_null(np.sort(scores)[: max(2, clean)], 0, top, bottom, share)
