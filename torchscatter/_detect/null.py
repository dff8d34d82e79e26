"""The distribution of a clean row's score, as a table of log scores and log p-values.

Where scores are plentiful it is their empirical distribution. Above that it is an average of
scaled F distributions, from the Gaussian one to very heavy ones, weighted by how well each
explains the highest scores. So a small sample leans on Gaussian theory, as far as it fits.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._math.scaled_f import ScaledF
from .._runtime import compat

_KNOTS = 400  # With so many, neighbouring p-values differ by 3% at most.
_BEYOND = np.geomspace(1e-3, 30, 150)  # The tail is tabulated so far over the last log score.
# The fewer the scores, the more of them a model replaces: all of 160, and 10 of 2000.
_REPLACED_TIMES_COUNT = 20_000
_LEAST_REPLACED = 10
_SHAPING = 100  # At least so many top scores choose the tail, where there are enough.
_TAILS = 16  # So many tails are averaged, from the Gaussian one to the heaviest.
_HEAVIEST = 1.5  # These degrees of freedom lie between Cauchy's tail and one with a variance.
_SCALE_DEVIATIONS = np.linspace(-3, 3, 13)  # Each tail is tried at these scales about its best.
_GAUSSIAN_PRIOR = 0.5  # The Gaussian tail has even odds against all heavier ones together.
_TOO_HEAVY = 6  # A tail that expects so many scores above the maximum is refuted (p = e^-6).
_BODY_LEVELS = np.array([0.15, 0.65])  # These quantiles lie below the outliers.
_TIE = 1e-9  # A copy of a calibration row ties with it, despite this much rounding.


class Null(NamedTuple):
    """From scores to p-values, by ``calibration``, or else ``table``, or else ``theory``."""

    theory: Tensor  # (3,): the ``ScaledF`` of a Gaussian row's score
    table: Tensor | None = None  # (2, knots)
    tails: Tensor | None = None  # (3,): like ``theory``, but as heavy as the rows are
    calibration: Tensor | None = None  # (m,): sorted scores of clean rows

    def comparable(self, scores: Tensor, missing: Tensor | None) -> Tensor:
        """The scores that complete rows would need, to be as rare."""
        if missing is None:
            return scores
        tails = self.theory if self.tails is None else self.tails
        return as_if_complete(ScaledF(*tails.tolist()), scores, missing)

    def p_values(self, scores: Tensor) -> Tensor:
        """Those of ``comparable`` scores."""
        if self.calibration is not None:
            count = self.calibration.shape[0]
            below = _count_below(self.calibration, scores * (1 - _TIE))
            return (count + 1 - below).double() / (count + 1)
        if self.table is not None:
            return _interpolate(self.table, scores.clamp_min(1e-30).log()).clamp_max(0).exp()
        if compat.is_exporting():
            raise RuntimeError(
                "Gaussian p-values cannot be exported. Export the scores, call calibrate, or fit "
                "with null='empirical'."
            )
        with special.errstate(all="ignore"):
            tail = ScaledF(*self.theory.tolist()).survival(scores.detach().cpu().numpy())
        return torch.as_tensor(tail, device=scores.device)


def _interpolate(table: Tensor, logs: Tensor) -> Tensor:
    """Follow straight lines between the knots, and on past the last one."""
    knots = table[0]
    levels = table[1]
    upper = _count_below(knots, logs).clamp(1, table.shape[1] - 1)
    slopes = (levels[upper] - levels[upper - 1]) / (knots[upper] - knots[upper - 1])
    return levels[upper] + slopes * (logs - knots[upper])


def _count_below(ordered: Tensor, values: Tensor) -> Tensor:
    if compat.is_exporting():  # ONNX has no binary search.
        return (ordered < values.unsqueeze(-1)).sum(-1)
    return torch.searchsorted(ordered.contiguous(), values.contiguous())


def fit_table(scores: np.ndarray, censored: float, theory: ScaledF, share: float) -> np.ndarray:
    """The ``(2, knots)`` table.

    Args:
        scores: Of clean rows, each from a fit without it.
        censored: How many more clean rows there were, above all of these.
        theory: That of Gaussian rows.
        share: The most of the scores, from the highest down, that one distribution can describe.
    """
    logs = np.sort(np.log(scores.clip(1e-12, 1e300)))
    count = len(logs)
    most = max(1, int(share * count))
    replaced = min(max(_REPLACED_TIMES_COUNT // count, _LEAST_REPLACED), most)
    shaping = max(replaced, min(_SHAPING, most))
    table = _table(logs, replaced, shaping, censored, theory)
    expected_above_all = (count + 1) * math.exp(np.interp(logs[-1], *table))
    if expected_above_all < _TOO_HEAVY * (1 + censored):
        return table
    # The tail is lighter than any of the models, so all the scores speak for themselves.
    return _table(logs, 0, min(_SHAPING, most), censored, theory)


def _table(
    logs: np.ndarray, replaced: int, shaping: int, censored: float, theory: ScaledF
) -> np.ndarray:
    """The empirical distribution, with a model in place of the ``replaced`` highest scores."""
    count = len(logs)
    ranks = np.geomspace(replaced + 1, count, _KNOTS).round().astype(int)
    knots = np.unique(logs[count - ranks])
    shares = (count - np.searchsorted(logs, knots) + censored) / (count + 1 + censored)
    tail = _tail(logs, shaping, censored, theory, base=knots[-1])
    levels = np.r_[0, np.log(shares), math.log(shares[-1]) + tail]
    return np.stack([np.r_[knots[0] - 1, knots, knots[-1] + _BEYOND], levels])


def _tail(logs: np.ndarray, top: int, censored: float, theory: ScaledF, base: float) -> np.ndarray:
    """The log chance of passing each of ``_BEYOND``, for a log score that has reached ``base``.

    It is the posterior mean over a grid of scaled F distributions, given the ``top`` scores. The
    axes of the arrays are the tail, the scale and the score.
    """
    count = len(logs)
    _, dfn, dfd = theory
    dfds = 1 / np.linspace(1 / dfd, 1 / min(dfd, _HEAVIEST), _TAILS)[:, None, None]
    # The scales are those that put about the observed share of the rows among the top ones.
    observed_odds = special.logit((top + censored + 0.5) / (count + censored + 1))
    standard_error = math.sqrt(1 / (top + 1) + 1 / (count - top))
    top_shares = special.expit(observed_odds + _SCALE_DEVIATIONS * standard_error)[:, None]
    log_scales = logs[-top - 1] - np.log(special.fdtri(dfn, dfds, 1 - top_shares))

    def log_survival(points: np.ndarray | float) -> np.ndarray:
        return np.log(special.fdtrc(dfn, dfds, np.exp(points - log_scales)).clip(1e-300))

    log_ratios = logs[count - top :] - log_scales + np.log(dfn / dfds)
    log_densities = dfn / 2 * log_ratios - (dfn + dfds) / 2 * np.logaddexp(0, log_ratios)
    log_densities -= special.betaln(dfn / 2, dfds / 2)
    log_weights = log_densities.sum(2, keepdims=True)
    log_weights += (count - top) * np.log1p(-top_shares) + censored * log_survival(logs[-1])
    log_weights[0] += math.log(_GAUSSIAN_PRIOR / (1 - _GAUSSIAN_PRIOR) * (_TAILS - 1))
    mixture = special.logsumexp(log_weights + log_survival(base + np.r_[0, _BEYOND]), (0, 1))
    return np.asarray(mixture[1:] - mixture[0])


def tabulate_mixture(theory: ScaledF, offsets: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The table of a Gaussian row's score, if it gets each of ``offsets`` with these chances."""
    reach = theory.quantile(1 - 1e-6) + offsets.max()
    scores = np.r_[reach * np.linspace(1e-3, 1, _KNOTS) ** 2, reach * np.exp(_BEYOND[:100])]
    tails = theory.survival((scores[:, None] - offsets).clip(0)) @ shares
    return np.log([scores, tails.clip(1e-300, 1)])


def fit_tails(scores: Tensor, missing: Tensor | None, theory: ScaledF) -> ScaledF:
    """``theory``, with the scale and the ``dfd`` that match the spread of the lower scores."""
    observed = 1.0 if missing is None else (~missing).double().mean(1).cpu().numpy()
    low, high = np.quantile(scores.cpu().numpy() / observed, _BODY_LEVELS).clip(1e-12, 1e300)
    dfds = np.geomspace(theory.dfd, min(theory.dfd, _HEAVIEST), 64)
    candidates = ScaledF(1, theory.dfn * np.median(observed), dfds[:, None])
    lows, highs = candidates.quantile(_BODY_LEVELS).T
    best = np.abs(np.log(highs / lows * low / high)).argmin()
    return ScaledF(high / highs[best], theory.dfn, dfds[best])


def as_if_complete(tails: ScaledF, scores: Tensor, missing: Tensor) -> Tensor:
    """The scores that are as rare with all cells as ``scores`` are without the ``missing`` ones."""
    scale, dfn, dfd = tails
    incomplete = missing.any(1)
    given = scores.detach()[incomplete].cpu().numpy()
    observed = (~missing[incomplete]).double().mean(1).cpu().numpy()
    with np.errstate(all="ignore"), special.errstate(all="ignore"):
        chances = ScaledF(scale * observed, dfn * observed, dfd).survival(given).clip(1e-100)
        # This is the inverse of the survival function, which stays exact for tiny chances.
        complete = scale * dfd / dfn * (1 / special.betaincinv(dfd / 2, dfn / 2, chances) - 1)
    return scores.masked_scatter(incomplete, scores.new_tensor(np.maximum(given, complete)))
