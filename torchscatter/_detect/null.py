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

_KNOTS = 400  # so that neighbouring p-values differ by 3% at most
_HEAVIEST = 1.5  # degrees of freedom: between Cauchy's tail and one with a variance
_GAUSSIAN_PRIOR = 0.5  # even odds on the Gaussian tail, against all heavier ones together
_TOO_HEAVY = 6  # scores that a tail expects above the maximum, and so is refuted (p = e^-6)
_BEYOND = np.geomspace(1e-3, 30, 150)  # where the tail is tabulated: log scores over the last knot


class Null(NamedTuple):
    """From scores to p-values, by ``calibration``, or else ``table``, or else ``theory``."""

    theory: Tensor  # (3,): the ``ScaledF`` of a Gaussian row's score
    table: Tensor | None = None  # (2, knots)
    tails: Tensor | None = None  # (3,): like ``theory``, but as heavy as the rows; for absent cells
    calibration: Tensor | None = None  # (m,): sorted scores of clean rows

    def comparable(self, scores: Tensor, absent: Tensor | None) -> Tensor:
        """The scores that complete rows would need, to be as rare."""
        tails = self.theory if self.tails is None else self.tails
        if absent is None:
            return scores
        return as_if_complete(ScaledF(*tails.tolist()), scores, absent)

    def p_values(self, scores: Tensor) -> Tensor:
        """Of ``comparable`` scores."""
        if self.calibration is not None:
            count = self.calibration.shape[0]
            # The slack lets a copy of a calibration row tie with it despite rounding.
            below = _count_below(self.calibration, scores * (1 - 1e-9))
            return (count + 1 - below).double() / (count + 1)
        if self.table is not None:  # straight lines between the knots, and on past the last
            knots, levels, logs = self.table[0], self.table[1], scores.clamp_min(1e-30).log()
            upper = _count_below(knots, logs).clamp(1, self.table.shape[1] - 1)
            slopes = (levels[upper] - levels[upper - 1]) / (knots[upper] - knots[upper - 1])
            return (levels[upper] + slopes * (logs - knots[upper])).clamp_max(0).exp()
        if compat.is_exporting():
            raise RuntimeError(
                "Gaussian p-values cannot be exported. Export the scores, call calibrate, or fit "
                "with null='empirical'."
            )
        with special.errstate(all="ignore"):
            tail = ScaledF(*self.theory.tolist()).survival(scores.detach().cpu().numpy())
        return torch.as_tensor(tail, device=scores.device)


def fit_table(scores: np.ndarray, censored: float, theory: ScaledF, share: float) -> np.ndarray:
    """The ``(2, knots)`` table.

    Args:
        scores: Of clean rows, each from a fit without it.
        censored: How many more clean rows there were, above all of these.
        theory: That of Gaussian rows.
        share: The most of the scores, from the highest down, that one distribution can describe.
    """
    logs, m = np.sort(np.log(scores.clip(1e-12, 1e300))), len(scores)
    most = max(1, int(share * m))
    # The fewer the scores, the more of them the model replaces: all of 160, and 10 of 2000.
    table = _table(logs, min(max(20_000 // m, 10), most), most, censored, theory)
    expected = (m + 1) * math.exp(np.interp(logs[-1], *table))  # above the highest score
    plausible = expected < _TOO_HEAVY * (1 + censored)
    return table if plausible else _table(logs, 0, most, censored, theory)


def _table(logs: np.ndarray, top: int, most: int, censored: float, theory: ScaledF) -> np.ndarray:
    """Empirical, but for the ``top`` highest scores. The ``most`` highest may shape those."""
    m = len(logs)
    places = np.geomspace(top + 1, m, _KNOTS).round().astype(int)
    knots = np.unique(logs[m - places])
    shares = (m - np.searchsorted(logs, knots) + censored) / (m + 1 + censored)

    tail = _tail(logs, max(top, min(100, most)), censored, theory, knots[-1])
    levels = np.r_[0, np.log(shares), math.log(shares[-1]) + tail]
    return np.stack([np.r_[knots[0] - 1, knots, knots[-1] + _BEYOND], levels])


def _tail(logs: np.ndarray, top: int, censored: float, theory: ScaledF, base: float) -> np.ndarray:
    """The log chance of passing each of ``_BEYOND``, for a score that has reached ``base``."""
    m, threshold, highest = len(logs), logs[-top - 1], logs[len(logs) - top :]
    _, dfn, dfd = theory
    dfds = 1 / np.linspace(1 / dfd, 1 / min(dfd, _HEAVIEST), 16)[:, None, None]
    # The scales are those that put about the observed share of the rows over the threshold.
    odds = special.logit((top + censored + 0.5) / (m + censored + 1))
    over = special.expit(odds + np.linspace(-3, 3, 13) * (1 / (top + 1) + 1 / (m - top)) ** 0.5)
    shifts = threshold - np.log(special.fdtri(dfn, dfds, 1 - over[:, None]))

    def log_survival(at: np.ndarray | float) -> np.ndarray:
        return np.log(special.fdtrc(dfn, dfds, np.exp(at - shifts)).clip(1e-300))

    ratio = highest - shifts + np.log(dfn / dfds)
    density = dfn / 2 * ratio - (dfn + dfds) / 2 * np.logaddexp(0, ratio)
    density = density - special.betaln(dfn / 2, dfds / 2)
    stray = math.log(min(0.01, 1 / m) / 5)  # so that one missed outlier is no proof of a heavy tail
    fits = np.logaddexp(density, stray).sum(2, keepdims=True)
    fits += (m - top) * np.log1p(-over[:, None]) + censored * log_survival(logs[-1])
    fits[0] += math.log(_GAUSSIAN_PRIOR / (1 - _GAUSSIAN_PRIOR) * (len(dfds) - 1))
    found = special.logsumexp(fits + log_survival(base + np.r_[0, _BEYOND]), (0, 1))
    return np.asarray(found[1:] - found[0])


def tabulate_mixture(theory: ScaledF, offsets: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The table of a Gaussian row's score, if it gets each of ``offsets`` with these chances."""
    reach = theory.quantile(1 - 1e-6) + offsets.max()
    scores = np.r_[reach * np.linspace(1e-3, 1, _KNOTS) ** 2, reach * np.exp(_BEYOND[:100])]
    tails = theory.survival((scores[:, None] - offsets).clip(0)) @ shares
    return np.log([scores, tails.clip(1e-300, 1)])


def fit_tails(scores: Tensor, absent: Tensor | None, theory: ScaledF) -> ScaledF:
    """``theory``, with the scale and the ``dfd`` that match the spread of the lower scores."""
    present = 1.0 if absent is None else (~absent).double().mean(1).cpu().numpy()
    levels, dfds = np.array([0.15, 0.65]), np.geomspace(theory.dfd, min(theory.dfd, _HEAVIEST), 64)
    low, high = np.quantile(scores.cpu().numpy() / present, levels).clip(1e-12, 1e300)
    marks = ScaledF(1, theory.dfn * np.median(present), dfds[:, None]).quantile(levels)
    best = np.abs(np.log(marks[:, 1] / marks[:, 0] * low / high)).argmin()
    return ScaledF(high / marks[best, 1], theory.dfn, dfds[best])


def as_if_complete(tails: ScaledF, scores: Tensor, absent: Tensor) -> Tensor:
    """The scores that are as rare with all cells, as ``scores`` are without the ``absent`` ones."""
    (scale, dfn, dfd), short = tails, absent.any(1)
    given = scores.detach()[short].cpu().numpy()
    present = (~absent[short]).double().mean(1).cpu().numpy()
    with np.errstate(all="ignore"), special.errstate(all="ignore"):
        chances = ScaledF(scale * present, dfn * present, dfd).survival(given).clip(1e-100)
        found = scale * dfd / dfn * (1 / special.betaincinv(dfd / 2, dfn / 2, chances) - 1)
    return scores.masked_scatter(short, scores.new_tensor(np.maximum(given, found)))


def _count_below(ordered: Tensor, values: Tensor) -> Tensor:
    if compat.is_exporting():  # ONNX has no binary search
        return (ordered < values.unsqueeze(-1)).sum(-1)
    return torch.searchsorted(ordered.contiguous(), values.contiguous())
