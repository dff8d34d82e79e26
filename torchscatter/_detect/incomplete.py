"""Fit a table with absent cells, by expectation and maximisation."""

import math
import warnings
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from .._fit import reweight
from .._fit.ridge import auto_ridge
from .._fit.ties import Ties
from .._math.products import dot, identity
from .._math.quantiles import quantile
from .._math.roots import inverse, inverse_cholesky
from .._solve.diagnosis import ConvergenceWarning
from . import cells, null
from .ellipsoid import Ellipsoid, find_clean
from .moments import class_means, floored_whitener

_ROUGH_STEPS, _MOST_STEPS = 8, 1000
_SETTLED = 0.1  # a step this small, in standard errors, is the last


class Completion(NamedTuple):
    """The state of the iteration. The classes share one covariance."""

    rows: Tensor  # (n, p), with conditional means in the absent cells
    means: Tensor  # (k, p)
    whitener: Tensor  # (p, p)
    lost: Tensor  # (p, p): the conditional covariance of the mean row


def rough_completion(rows: Tensor, absent: Tensor, index: Tensor) -> Completion:
    """A start that weighs rows as Student's t does, so that no outlier can spoil the filling.

    The ``rows`` are about their column medians, in units of their spreads.
    """
    rows, count, eye = rows.where(~absent, 0), int(index.max()) + 1, identity(rows)
    state = Completion(rows, rows.new_zeros(count, len(eye)), eye, torch.zeros_like(eye))
    present, everyone = (~absent).sum(1), torch.ones_like(rows[:, 0])
    for _ in range(_ROUGH_STEPS):
        white = (state.rows - state.means[index]) @ state.whitener
        ratios = dot(white, white) / present
        ratios /= quantile(ratios.where(ratios > 0, math.nan), 0.5, None).nan_to_num(1.0)
        weights = (present + 1) / (present * ratios + 1)
        state = _step(state, absent, index, everyone, weights, torch.zeros_like(eye[0]))
    return state


def settle(
    state: Completion, absent: Tensor, index: Tensor, kept: Tensor, least: Tensor
) -> Completion:
    """The Gaussian likelihood's maximum for the ``kept`` rows. All rows are filled in from it."""
    counted = kept.double()
    for _ in range(_MOST_STEPS):
        before, state = state, _step(state, absent, index, counted, counted, least)
        change = torch.linalg.solve_triangular(before.whitener, state.whitener, upper=True)
        change = torch.cat(
            [change - identity(change), (state.means - before.means) @ state.whitener]
        )
        if change.square().mean() * counted.sum() < _SETTLED**2:
            return state
    warnings.warn(
        f"The fit of the missing cells did not settle in {_MOST_STEPS} steps. Drop the columns "
        "that are almost empty.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return state


def _step(
    state: Completion,
    absent: Tensor,
    index: Tensor,
    counted: Tensor,
    weights: Tensor,
    least: Tensor,
) -> Completion:
    size, count = counted.sum().item(), len(state.means)
    means = class_means(state.rows, index, weights, count)
    centred = state.rows - means[index]
    covariance = (centred.T * weights) @ centred / max(1, size - count) + state.lost
    whitener = floored_whitener(covariance, size, least)
    filled, lost = cells.expect(centred, absent, whitener @ whitener.T, counted)
    return Completion(
        state.rows.where(~absent, filled + means[index]), means, whitener, lost / size
    )


def fit_incomplete(
    rows: Tensor, absent: Tensor, ties: Ties, alpha: float, core: float
) -> Ellipsoid:
    """``fit_ellipsoid`` with absent cells. Its scores are those that complete rows would need."""
    p, index = rows.shape[1], torch.zeros_like(rows[:, 0], dtype=torch.int64)
    state = rough_completion(rows, absent, index)
    selection = find_clean(state.rows, alpha, core, search=True).selection
    assert selection is not None
    kept, blur = selection.kept[0], ties.blur()[0]
    # Filled rows look more ordinary than they are, so the choice is made again by observed cells.
    for round_ in range(3):
        size = kept.sum().double().view(1, 1)
        least = ties.least_deviation((2 - size / p).clamp(0, 1))[0]
        state = settle(state, absent, index, kept, least)
        fit = _judged(state.rows - state.means, absent, kept, state.whitener)
        evidence = fit.scores
        if blur.any():
            blurred = inverse_cholesky(
                inverse(state.whitener @ state.whitener.T) + blur.square().diag()
            )
            filled = cells.fill(state.rows - state.means, absent, blurred @ blurred.T)
            evidence = _judged(filled, absent, kept, blurred).scores
        if round_ < 2:
            factor, top, bottom = fit.distribution
            cutoff = factor * special.fdtri(top, bottom, reweight.LEVEL)
            kept = evidence <= quantile(evidence, core, None).clamp_min(cutoff)
    return fit._replace(location=state.means[0], evidence=evidence)


def _judged(filled: Tensor, absent: Tensor, kept: Tensor, whitener: Tensor) -> Ellipsoid:
    """The ellipsoid about the origin, and what it says of each row if that is left out."""
    p, size = filled.shape[1], kept.sum().double().view(1, 1)
    white, ridge = filled @ whitener, auto_ridge(size, p)
    distances, factor = dot(white, white).unsqueeze(0), reweight.consistency(p)
    rank = ((1 - ridge) * distances[:, kept].sum() * p / (~absent[kept]).sum()).clamp(1, p)
    fitted = distances * size / (size - 1).clamp_min(1)
    scores = reweight.left_out(fitted, size, ridge, True).where(kept, distances)[0] / factor
    gaussian = torch.cat([rank, rank, (size - rank).clamp_min(1)], 1)[0]
    sample = null.as_if_complete(gaussian, scores, absent).where(kept, math.nan).unsqueeze(0)
    found = reweight.score_distribution(sample, reweight.LEVEL, size, rank, p, None)[0]
    scores = null.as_if_complete(null.fit_tails(scores, absent, found), scores, absent)
    return Ellipsoid(
        filled[0] * 0, whitener / factor**0.5, found, scores, scores, white / factor**0.5
    )
