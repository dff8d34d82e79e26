"""The distribution of a clean row's score, as a table of log scores and log p-values.

Where scores are plentiful it is their empirical distribution. Above that it is an average of
scaled F distributions, from the Gaussian one to very heavy ones, weighted by how well each
explains the highest scores. So a small sample leans on Gaussian theory, as far as it fits.
"""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._runtime import compat

_KNOTS = 400
_HEAVIEST = 1.5  # degrees of freedom
_GAUSSIAN_PRIOR = 0.5
_LIGHT = 6  # so many rows expected, and none seen, prove a tail lighter than the Gaussian
_BEYOND = np.geomspace(1e-3, 30, 150)  # log scores over the anchor, at which to tabulate the tail


def fit_null(
    scores: np.ndarray, lost: float, top: float, bottom: float, share: float
) -> np.ndarray:
    """The ``(2, knots)`` table.

    Args:
        scores: Of clean rows, each from a fit without it.
        lost: How many more clean rows there were, above all of these.
        top: With ``bottom``, the degrees of freedom that Gaussian rows would have.
        bottom: See ``top``.
        share: The most of the scores, from the highest down, that one distribution can describe.
    """
    logs = np.sort(np.log(scores.clip(1e-12, 1e300)))
    m = len(logs)
    most = max(1, int(share * m))
    table = _table(logs, min(max(20_000 // m, 10), most), most, lost, top, bottom)
    expected = (m + 1) * math.exp(np.interp(logs[-1], *table))  # above the highest score
    return table if expected < _LIGHT * (1 + lost) else _table(logs, 0, most, lost, top, bottom)


def _table(
    logs: np.ndarray, modelled: int, most: int, lost: float, top: float, bottom: float
) -> np.ndarray:
    """Empirical, but for the ``modelled`` highest scores. The ``most`` highest may shape those."""
    m = len(logs)
    places = np.geomspace(modelled + 1, m, _KNOTS).round().astype(int)
    knots = np.unique(logs[m - places])
    shares = (m - np.searchsorted(logs, knots) + lost) / (m + 1 + lost)

    tail = _tail(logs, max(modelled, min(100, most)), lost, top, bottom, knots[-1])
    return np.stack(
        [
            np.r_[knots[0] - 1, knots, knots[-1] + _BEYOND],
            np.r_[0, np.log(shares), math.log(shares[-1]) + tail],
        ]
    )


def _tail(
    logs: np.ndarray, used: int, lost: float, top: float, bottom: float, anchor: float
) -> np.ndarray:
    """The log chance of passing each of ``_BEYOND``, for a score that has reached ``anchor``."""
    m, threshold, highest = len(logs), logs[-used - 1], logs[len(logs) - used :]
    bottoms = 1 / np.linspace(1 / bottom, 1 / min(bottom, _HEAVIEST), 16)[:, None, None]
    # The scales are those that put about the observed share of the rows over the threshold.
    odds = special.logit((used + lost + 0.5) / (m + lost + 1))
    over = special.expit(odds + np.linspace(-3, 3, 13) * (1 / (used + 1) + 1 / (m - used)) ** 0.5)
    shifts = threshold - np.log(special.fdtri(top, bottoms, 1 - over[:, None]))

    def log_survival(at: np.ndarray | float) -> np.ndarray:
        return np.log(special.fdtrc(top, bottoms, np.exp(at - shifts)).clip(1e-300))

    ratio = highest - shifts + np.log(top / bottoms)
    density = top / 2 * ratio - (top + bottoms) / 2 * np.logaddexp(0, ratio)
    density = density - special.betaln(top / 2, bottoms / 2)
    stray = math.log(min(0.01, 1 / m) / 5)  # so that one missed outlier is no proof of a heavy tail
    fits = np.logaddexp(density, stray).sum(2, keepdims=True)
    fits += (m - used) * np.log1p(-over[:, None]) + lost * log_survival(logs[-1])
    fits[0] += math.log(_GAUSSIAN_PRIOR / (1 - _GAUSSIAN_PRIOR) * (len(bottoms) - 1))
    found = special.logsumexp(fits + log_survival(anchor + np.r_[0, _BEYOND]), (0, 1))
    return np.asarray(found[1:] - found[0])


def look_up(table: Tensor, scores: Tensor) -> Tensor:
    """The p-values of ``scores``: straight lines between the knots, and on past the last."""
    knots, levels = table[0], table[1]
    logs = scores.clamp_min(1e-30).log()
    upper = _count_below(knots, logs).clamp(1, table.shape[1] - 1)
    slopes = (levels[upper] - levels[upper - 1]) / (knots[upper] - knots[upper - 1])
    return (levels[upper] + slopes * (logs - knots[upper])).clamp_max(0).exp()


def conformal(calibration: Tensor, scores: Tensor) -> Tensor:
    """The share of the sorted ``calibration``, plus one, that scores at least as high."""
    count = calibration.shape[0]
    # The slack lets a copy of a calibration row tie with it despite rounding.
    return (count + 1 - _count_below(calibration, scores * (1 - 1e-9))).double() / (count + 1)


def gaussian_tail(distribution: Tensor, scores: Tensor) -> Tensor:
    """The p-values of ``scores`` that are ``factor * F(top, bottom)``."""
    if compat.is_exporting():
        raise RuntimeError(
            "Gaussian p-values cannot be exported. Export the scores, call calibrate, or fit "
            "with null='empirical'."
        )
    factor, top, bottom = distribution.tolist()
    with special.errstate(all="ignore"):
        tail = special.fdtrc(top, bottom, (scores.detach() / factor).cpu().numpy())
    return torch.as_tensor(tail, device=scores.device)


def tabulate_mixture(
    distribution: np.ndarray, offsets: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The table of a Gaussian row's score, if it gets each of ``offsets`` with these chances."""
    factor, top, bottom = distribution
    reach = factor * special.fdtri(top, bottom, 1 - 1e-6) + offsets.max()
    scores = np.r_[reach * np.linspace(1e-3, 1, _KNOTS) ** 2, reach * np.exp(_BEYOND[:100])]
    tails = special.fdtrc(top, bottom, (scores[:, None] - offsets).clip(0) / factor) @ shares
    return np.log([scores, tails.clip(1e-300, 1)])


def fit_tails(scores: Tensor, absent: Tensor | None, gaussian: np.ndarray) -> Tensor:
    """``gaussian``, with a factor and a ``bottom`` that match the spread of the lower scores."""
    present = 1.0 if absent is None else (~absent).double().mean(1).cpu().numpy()
    _, top, bottom = gaussian
    levels, bottoms = np.array([0.15, 0.65]), np.geomspace(bottom, min(bottom, _HEAVIEST), 64)
    low, high = np.quantile(scores.cpu().numpy() / present, levels).clip(1e-12, 1e300)
    with np.errstate(all="ignore"):
        marks = special.fdtri(top * np.median(present), bottoms[:, None], levels)
        best = np.abs(np.log(marks[:, 1] / marks[:, 0] * low / high)).argmin()
    return scores.new_tensor([high / marks[best, 1], top, bottoms[best]])


def as_if_complete(tails: Tensor, scores: Tensor, absent: Tensor) -> Tensor:
    """The scores that are as rare with all cells, as ``scores`` are without the ``absent`` ones."""
    (factor, top, bottom), short = tails.tolist(), absent.any(1)
    given, present = (
        t.cpu().numpy() for t in (scores.detach()[short], (~absent[short]).double().mean(1))
    )
    with np.errstate(all="ignore"), special.errstate(all="ignore"):
        chances = special.fdtrc(top * present, bottom, given / (factor * present)).clip(1e-100)
        found = factor * bottom / top * (1 / special.betaincinv(bottom / 2, top / 2, chances) - 1)
    return scores.masked_scatter(short, scores.new_tensor(np.maximum(given, found)))


def _count_below(ordered: Tensor, values: Tensor) -> Tensor:
    if compat.is_exporting():  # ONNX has no binary search
        return (ordered < values.unsqueeze(-1)).sum(-1)
    return torch.searchsorted(ordered.contiguous(), values.contiguous())
