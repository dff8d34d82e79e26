"""Which fitted rows to set aside, so that outliers do not pass for the tail of the clean ones.

A heavy tail thins out steadily. So the emptiness of a stretch of scores bounds how many clean
rows can lie above it, and rows far beyond that bound are not clean. A tail also spreads out in
every direction, so rows that cluster, or that share a direction, need less proof.

The constants are heuristics, chosen on ADBench and on synthetic clusters. ``docs/detector.md``
says what each rule earns.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._math.scaled_f import ScaledF
from .null import fit_tails

_LARGEST_SHARE = 0.4  # At most this share may be suspects. The rest must show what is usual.
_USUAL_LEVEL = 0.01  # A suspect lies beyond where this share of Gaussian rows would.
# The top rows are set aside if they outnumber the clean rows that may be among them so many times.
_EXCESS = 5
_ALIGNED_EXCESS = 3
_CLUSTER_EXCESS = 2
_LEAST_GROUP = 3

_BODY_LEVELS = [0.65, 0.35]
_LOGISTIC_SPAN = 1.238  # The standard logistic distribution has this gap between those quantiles.
_RATE_MARGIN = 0.6  # A tail is taken to fall at least at this share of the body's rate.
_STRETCH_GROWTH = 1.5  # The stretches that are tried hold 0, 1, 2, 3, 5, 7, ... rows.

_CLEAN_SHARE = 0.03  # A cluster is sought where at most this share of clean rows may lie, ...
_CLEAN_SLACK = 1.5  # ... plus so many rows.
_CLUSTER_PROBES = 64
_ORDINARY_GAP = 2.4  # Two ordinary rows are twice the usual squared distance apart. This adds 20%.

_LONGEST_STREAK = 25  # More rows in one direction are usually a skewed column, ...
_STREAK_SHARE = 0.005  # ... unless they are within this further share of all rows.
_BY_CHANCE = 0.05  # Two rows are aligned if chance gives so small an angle this seldom.
_ALIGNED_PAIRS = 0.3  # A group is aligned if this share of its pairs are.


class Suspects(NamedTuple):
    """The rows that stay out of the null distribution."""

    marked: Tensor  # (n,)
    censored: float  # an estimate of how many clean rows are among them


def find_suspects(distances: Tensor, white: Tensor, theory: ScaledF) -> Suspects:
    """Mark the suspects.

    Args:
        distances: ``(n,)``: squared, each from a fit without the row.
        white: ``(n, p)``: the whitened rows.
        theory: The distribution of a Gaussian row's distance.
    """
    order = distances.argsort(descending=True, stable=True)
    order = order[~_in_far_cluster(distances[order], white[order], theory)]
    descending = distances[order]

    clean = _clean_above(descending, theory)
    n, p = white.shape
    if n < 2 * p:  # Such wide rows have no skewed column, so their body predicts their tail.
        body = fit_tails(descending, None, ScaledF(1, p, min(p, theory.dfd)))
        predicted = len(order) * body.survival(descending[: len(clean)].cpu().numpy())
        clean = np.minimum(clean, predicted)
    counts = np.arange(1, len(clean) + 1)
    gains = np.where(clean <= 1, counts - _EXCESS * clean, 0)

    longest = min(len(counts), _LONGEST_STREAK + int(_STREAK_SHARE * len(white)))
    aligned = np.flatnonzero(_are_aligned(white[order[:longest]], theory))
    clean[aligned] = np.minimum(clean, _clean_above(descending, theory, deviations=1))[aligned]
    gains[aligned] = (counts - _ALIGNED_EXCESS * clean)[aligned]

    count = _best_count(gains)
    marked = torch.ones_like(distances, dtype=torch.bool)
    marked[order[count:]] = False
    # Half of an upper bound serves as the estimate.
    return Suspects(marked, censored=clean[count - 1] / 2 if count else 0.0)


def _clean_above(
    descending: Tensor, theory: ScaledF, least_rate: float = 0, deviations: float = 2
) -> np.ndarray:
    """For 1, 2, ... top rows, an upper confidence bound on the clean rows expected that high.

    If the tail falls at least as ``score^-rate``, a stretch of width ``w`` in the logarithms holds
    at least ``expm1(rate w)`` times the rows above it. The best of several stretches is taken.
    """
    n = len(descending)
    logs = np.log(descending.cpu().numpy().clip(1e-12))
    body_rate = _LOGISTIC_SPAN / max(np.subtract(*np.quantile(logs, _BODY_LEVELS)), 1e-9)
    gaussian_rate = math.sqrt(theory.dfn / 2) + 0.5  # about that of chi-square, near its mode
    rate = max(least_rate, min(_RATE_MARGIN * body_rate, gaussian_rate))
    usual = math.log(theory.scale * special.chdtri(theory.dfn, _USUAL_LEVEL) / theory.dfn)
    bounds = np.full(min(int(_LARGEST_SHARE * n), (logs > usual).sum()), 1e300)
    powers = range(int(math.log(n, _STRETCH_GROWTH)))
    for inside in {0, *(int(_STRETCH_GROWTH**power) for power in powers)}:
        last = np.arange(len(bounds))[: max(0, n // 2 - inside)]
        growth = np.expm1((rate * (logs[last] - logs[last + 1 + inside])).clip(1e-12, 700))
        most_inside = inside + deviations * math.sqrt(inside + 1)  # The count is Poisson.
        bounds[last] = np.minimum(bounds[last], most_inside / growth)
    return bounds


def _best_count(gains: np.ndarray) -> int:
    """The count of top rows with the highest gain. It is 0 if no count has any."""
    return int(np.r_[0, gains].argmax())


def _in_far_cluster(descending: Tensor, white: Tensor, theory: ScaledF) -> Tensor:
    """``(n,)``: the top rows that stand apart, and lie as close together as ordinary ones."""
    clean = _clean_above(descending, theory, least_rate=1)
    counts = np.arange(1, len(clean) + 1)
    allowed = (counts >= _LEAST_GROUP) & (clean <= _CLEAN_SHARE * len(white) + _CLEAN_SLACK)
    count = _best_count(np.where(allowed, counts - _CLUSTER_EXCESS * clean, 0))
    members = torch.zeros_like(descending, dtype=torch.bool)
    if count == 0:
        return members

    usual = descending[count:].median()
    # With few rows a column, fitted rows are shorter than held-out ones, and would all look close.
    stretch = (descending[:count] / white[:count].square().sum(1)).median().nan_to_num(1, 1)
    rows = white[:count] - white[count // 2]  # Centring keeps far rows' differences exact.
    rows = rows * stretch.clamp_min(1).sqrt()
    apart = torch.cdist(rows[:: math.ceil(count / _CLUSTER_PROBES)], rows).square()
    # A probe is in a cluster if a quarter of the top rows are near it. A third of them must be.
    reach = apart.topk(max(1, count // 4) + 1, largest=False).values[:, -1]
    tight = reach <= _ORDINARY_GAP * usual
    if 3 * tight.sum() >= len(tight):
        members[:count] = (apart[tight] <= 2 * reach[tight].median() + usual / 4).any(0)
    return members


def _are_aligned(rows: Tensor, theory: ScaledF) -> np.ndarray:
    """For 1, 2, ... first rows, whether they point the same way."""
    directions = torch.nn.functional.normalize(rows).cpu().numpy()
    # For random directions, (1 - cosine) / 2 has a symmetric beta distribution.
    shape = (max(theory.dfn, 2) - 1) / 2
    least_cosine = 1 - 2 * special.betaincinv(shape, shape, _BY_CHANCE)
    aligned_pairs = np.tril(directions @ directions.T > least_cosine, -1).sum(1).cumsum()
    counts = np.arange(1, len(rows) + 1)
    all_pairs = counts * (counts - 1) / 2
    return np.asarray((counts >= _LEAST_GROUP) & (aligned_pairs >= _ALIGNED_PAIRS * all_pairs))
