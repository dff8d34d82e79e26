"""Which fitted rows to set aside, so that outliers do not pass for the tail of the clean ones.

A heavy tail thins out steadily. So the emptiness of a stretch of scores bounds how many clean
rows can lie above it, and rows far beyond that bound are not clean. A tight crowd of rows needs
less proof, since a tail spreads out in every direction.
"""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

_LARGEST_SHARE = 0.4
_FEW = 0.015  # a share whose loss cannot raise the false alarms by more than that
_EXCESS = 5  # how many times the clean rows that could be there
_CROWDS, _PROBES = 2, 64
_LOGISTIC_SPAN = 1.238  # between the 0.35 and 0.65 quantiles of the standard logistic distribution


def find_suspects(distances: np.ndarray, white: Tensor, rank: float) -> tuple[np.ndarray, float]:
    """Mark the suspects, and estimate how many clean rows are among them.

    Args:
        distances: ``(n,)``: squared, from a fit without the row.
        white: ``(n, p)``: the whitened rows.
        rank: How many dimensions they fill.
    """
    order = np.argsort(-distances, kind="stable")
    logs = np.log(distances.clip(1e-12))
    least = math.log(special.chdtri(rank, 0.01))  # what Gaussian rows reach is never suspect
    for _ in range(_CROWDS):
        counts, clean = _clean_above(logs[order], least, rank, slowest=1)
        allowed = (counts >= 3) & (clean <= 0.03 * len(order) + 1.5)
        count = _best(counts, counts - 2 * clean, allowed)
        members = _tight_members(white, order[:count], np.median(distances[order[count:]]))
        if not members.any():
            break
        order = np.r_[order[:count][~members], order[count:]]

    counts, clean = _clean_above(logs[order], least, rank, slowest=0)
    count = _best(counts, counts - _EXCESS * clean, (clean <= 1) | (counts <= _FEW * len(order)))
    suspects = np.ones(len(distances), bool)
    suspects[order[count:]] = False
    return suspects, clean[count - 1] / 2 if count else 0.0


def _clean_above(
    logs: np.ndarray, least: float, rank: float, slowest: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each count of top rows, a bound on the clean rows expected that high.

    If the tail falls at least as ``score^-rate``, a stretch of width ``w`` in ``logs`` holds at
    least ``expm1(rate w)`` times the rows above it. The rate is taken well under the body's own.
    """
    n = len(logs)
    span = np.subtract(*np.quantile(logs, [0.65, 0.35]))
    rate = max(slowest, min(0.6 * _LOGISTIC_SPAN / max(span, 1e-9), (rank / 2) ** 0.5 + 0.5))
    counts = np.arange(1, min(int(_LARGEST_SHARE * n), (logs > least).sum()) + 1)
    bounds = np.full(len(counts), math.inf)
    for inside in {0, *(int(1.5**k) for k in range(int(math.log(n, 1.5))))}:
        some = counts[: max(0, n // 2 - inside)]
        growth = np.expm1((rate * (logs[some - 1] - logs[some + inside])).clip(1e-12, 700))
        found = (inside + 2 * (inside + 1) ** 0.5) / growth
        bounds[: len(some)] = np.minimum(bounds[: len(some)], found)
    return counts, bounds


def _best(counts: np.ndarray, gains: np.ndarray, allowed: np.ndarray) -> int:
    return int(np.r_[0, counts][np.r_[0, np.where(allowed, gains, 0)].argmax()])


def _tight_members(white: Tensor, crowd: np.ndarray, body: float) -> np.ndarray:
    """The rows of a crowd that are as close together as ordinary ones, if a third are."""
    if not len(crowd):
        return np.zeros(0, bool)
    rows = white[torch.from_numpy(crowd).to(white.device)].clamp(-1e100, 1e100)
    rows = rows - rows[len(rows) // 2]
    probes = rows[:: math.ceil(len(rows) / _PROBES)]
    apart = torch.cdist(probes, rows).square().cpu().numpy()
    reach = np.partition(apart, neighbour := max(1, len(rows) // 4))[:, neighbour]
    tight = reach <= 2.4 * body  # two ordinary rows are twice the body apart
    if tight.mean() < 1 / 3:
        return np.zeros(len(crowd), bool)
    return np.asarray((apart[tight] <= 2 * np.median(reach[tight]) + body / 4).any(0))
