"""Which fitted rows to set aside, so that outliers do not pass for the tail of the clean ones.

A heavy tail thins out steadily. So the emptiness of a stretch of scores bounds how many clean
rows can lie above it, and rows far beyond that bound are not clean. A tail also spreads out in
every direction, so rows that crowd together, or share a direction, need less proof.
"""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._math.scaled_f import ScaledF
from .null import fit_tails

_LARGEST_SHARE = 0.4  # of the rows that may be suspects; the rest must show what is usual
_FEW = 0.015  # a share whose loss cannot raise the false alarms by more than that
_EXCESS, _GROUP_EXCESS, _CROWD_EXCESS = 5, 3, 2  # suspects for each clean row that may be one
GROUP = 25  # rows; a longer streak in one direction is usually a skewed column
_ALIGNED = 0.3  # of the pairs in a group, where chance aligns one in twenty
_LOGISTIC_SPAN = 1.238  # between the 0.35 and 0.65 quantiles of the standard logistic distribution


def find_suspects(distances: Tensor, white: Tensor, theory: ScaledF) -> tuple[Tensor, float]:
    """Mark the suspects, and estimate how many clean rows are among them.

    Args:
        distances: ``(n,)``: squared, each from a fit without the row.
        white: ``(n, p)``: the whitened rows.
        theory: That of a Gaussian row's distance.
    """
    (n, p), order = white.shape, distances.argsort(descending=True, stable=True)
    for _ in range(2):  # a second crowd may hide behind the first
        counts, clean = _clean_above(distances[order], theory, slowest=1)
        allowed = (counts >= 3) & (clean <= 2 * _FEW * len(order) + 1.5)
        count = _best((counts - _CROWD_EXCESS * clean) * allowed)
        tight = _tight_members(white[order[:count]], distances[order[count:]].median())
        order = torch.cat([order[:count][~tight], order[count:]])

    counts, clean = _clean_above(found := distances[order], theory)
    if n < 2 * p:  # an embedding has no skewed column, so its body predicts its tail
        body = fit_tails(found, None, ScaledF(1, p, min(p, theory.dfd)))
        clean = np.minimum(clean, len(order) * body.survival(found[: len(clean)].cpu().numpy()))
    gains = (counts - _EXCESS * clean) * ((clean <= 1) | (counts <= _FEW * len(order)))
    some = np.flatnonzero(_are_aligned(white[order[: min(len(counts), GROUP + n // 200)]], theory))
    clean[some] = np.minimum(clean, _clean_above(found, theory, deviations=1)[1])[some]
    gains[some] = (counts - _GROUP_EXCESS * clean)[some]
    suspects = torch.ones_like(distances, dtype=torch.bool)
    suspects[order[(count := _best(gains)) :]] = False
    return suspects, clean[count - 1] / 2 if count else 0.0


def _clean_above(
    descending: Tensor, theory: ScaledF, slowest: float = 0, deviations: float = 2
) -> tuple[np.ndarray, np.ndarray]:
    """For each count of top rows, an upper confidence bound on the clean rows expected that high.

    If the tail falls at least as ``score^-rate``, a stretch of width ``w`` in the logarithms holds
    at least ``expm1(rate w)`` times the rows above it. The rate is taken well under the body's own.
    """
    n, logs = len(descending), np.log(descending.cpu().numpy().clip(1e-12))
    span = np.subtract(*np.quantile(logs, [0.65, 0.35]))
    rate = max(slowest, min(0.6 * _LOGISTIC_SPAN / max(span, 1e-9), (theory.dfn / 2) ** 0.5 + 0.5))
    usual = math.log(theory.scale * special.chdtri(theory.dfn, 0.01) / theory.dfn)
    counts = np.arange(1, min(int(_LARGEST_SHARE * n), (logs > usual).sum()) + 1)
    bounds = np.full(len(counts), 1e300)
    for inside in {0, *(int(1.5**k) for k in range(int(math.log(n, 1.5))))}:
        some = counts[: max(0, n // 2 - inside)]
        growth = np.expm1((rate * (logs[some - 1] - logs[some + inside])).clip(1e-12, 700))
        found = (inside + deviations * (inside + 1) ** 0.5) / growth  # the count is Poisson
        bounds[: len(some)] = np.minimum(bounds[: len(some)], found)
    return counts, bounds


def _best(gains: np.ndarray) -> int:
    """The count of top rows with the highest gain; 0 if none has any."""
    return int(np.r_[0, gains].argmax())


def _are_aligned(rows: Tensor, theory: ScaledF) -> np.ndarray:
    """For each count of first rows, whether they point the same way."""
    units, half = torch.nn.functional.normalize(rows).cpu().numpy(), (max(theory.dfn, 2) - 1) / 2
    pairs = np.tril(units @ units.T > 1 - 2 * special.betaincinv(half, half, 0.05), -1)
    counts = np.arange(1, len(rows) + 1)
    return (counts >= 3) & (pairs.sum(1).cumsum() >= _ALIGNED * counts * (counts - 1) / 2)


def _tight_members(rows: Tensor, usual: Tensor) -> Tensor:
    """The rows that are as close together as ordinary ones, if a third of them are."""
    if len(rows):
        rows = rows - rows[len(rows) // 2]
        apart = torch.cdist(rows[:: math.ceil(len(rows) / 64)], rows).square()
        reach = apart.topk(max(1, len(rows) // 4) + 1, largest=False).values[:, -1]
        # Two ordinary rows are twice the usual squared distance apart.
        if 3 * (tight := reach <= 2.4 * usual).sum() >= len(tight):
            return (apart[tight] <= 2 * reach[tight].median() + usual / 4).any(0)
    return rows.new_zeros(len(rows), dtype=torch.bool)
