"""The mean and covariance of the kept rows, and each row's distance from a fit without it."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._math import tiled
from .._math.products import identity, solve, trace
from .._math.quantiles import quantiles
from .._math.roots import inverse_cholesky
from .._math.scaled_f import ScaledF
from .._runtime import ranks
from .ridge import auto_ridge


class Refit(NamedTuple):
    """A Gaussian fit of the kept rows."""

    distances: Tensor  # (b, n): squared, each from a fit without the row
    mean: Tensor  # (b, 1, p)
    factor: Tensor  # (b, p, p): the whitener
    size: Tensor  # (b, 1): how many distinct rows are kept
    rank: Tensor  # (b, 1): how many dimensions they fill; 0 if they coincide

    @property
    def shortage(self) -> Tensor:
        """0 from ``2 p`` kept rows up, and 1 from ``p`` down."""
        return (2 - self.size / self.factor.shape[-1]).clamp(0, 1)

    def distribution(self, seen: Tensor, coverage: float, group: str | None) -> ScaledF:
        """``distance_distribution``, from the rows that are ``seen``."""
        sample, p = self.distances.where(seen, torch.nan), self.factor.shape[-1]
        return distance_distribution(sample, coverage, self.size, self.rank, p, group)


def kept_moments(
    rows: Tensor, weights: Tensor, find_mean: bool = True, group: str | None = None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The sum of the ``(b, n)`` weights, the mean, the rows about it, and their covariance."""
    size = ranks.reduce(weights.sum(-1, keepdim=True), group).double().clamp_min(1)
    shares = (weights / size).unsqueeze(-1).to(rows.dtype)
    mean = ranks.reduce(shares.mT @ rows, group) if find_mean else rows.new_zeros(1, 1, 1)
    centred = rows - mean if find_mean else rows
    return size, mean, centred, ranks.reduce(tiled.gram(centred, shares), group)


def refit(
    rows: Tensor,
    kept: Tensor,
    blur: Tensor,
    find_mean: bool,
    group: str | None,
    copies: Tensor | None,
) -> Refit:
    """Fit ``(b, n, p)`` rows of about unit length, with ``blur`` added to the variances.

    ``copies``, ``(b, n)``, gives rows that are copies of each other the same number.
    """
    p = rows.shape[-1]
    count, mean, centred, covariance = kept_moments(rows, kept, find_mean, group)
    size = count if copies is None else distinct_count(kept, copies)
    variance, ridge = trace(covariance) / p, auto_ridge(size, p)
    spread = variance > (10 * torch.finfo(rows.dtype).eps) ** 2 + 1e-24  # more than rounding
    covariance.diagonal(0, 1, 2).add_(blur)
    sphere = variance.where(spread, 1).unsqueeze(-1) * identity(rows)
    factor = inverse_cholesky(covariance.lerp(sphere, ridge.unsqueeze(-1).to(rows.dtype)))
    fitted = tiled.squared_norms(centred, factor).squeeze(-1)
    rank = (1 - ridge) * ranks.reduce(fitted.where(kept, 0).sum(-1, keepdim=True), group) / count
    if copies is None:
        distances = leave_one_out(fitted, count, ridge, find_mean).where(kept, fitted)
    else:
        distances = leave_copies_out(centred @ factor, kept, copies, count, ridge)
    return Refit(distances, mean, factor, size, rank.clamp_min(1) * spread)


def distinct_count(kept: Tensor, copies: Tensor) -> Tensor:
    """How many rows are kept, if each group of ``copies`` counts as one. It keeps the last axis."""
    _, index, sizes = copies.unique(return_inverse=True, return_counts=True)
    return (kept.double() / sizes[index]).sum(-1, keepdim=True).clamp_min(1)


def leave_one_out(distances: Tensor, size: Tensor, ridge: Tensor, find_mean: bool) -> Tensor:
    """The distances of ``size`` fitted rows, each from a fit of the others (Sherman-Morrison)."""
    others = (size - 1).clamp_min(1)
    leverage = (1 - ridge) * distances / (others if find_mean else size)
    stretch = size / others if find_mean else others / size
    return distances * stretch / (1 - leverage).clamp_min(1e-12)


def leave_copies_out(
    white: Tensor, kept: Tensor, copies: Tensor, size: Tensor, ridge: Tensor
) -> Tensor:
    """``leave_one_out`` for ``(b, n, p)`` whitened rows that leave in groups (Woodbury)."""
    n, distances = kept.shape[1], white.new_empty(kept.numel())
    _, index, counts = copies.flatten().unique(return_inverse=True, return_counts=True)
    order = index.argsort(stable=True)
    for count in counts.unique().tolist():
        at = order[counts[index[order]] == count].view(-1, count)
        rows, leaving = white.flatten(0, 1)[at].clamp(-1e50, 1e50), kept.flatten()[at].double()
        total, shrinkage = size[at[:, :1] // n], ridge[at[:, :1] // n]
        others = (total - leaving.sum(1)[:, None, None]).clamp_min(1)
        rows = rows + leaving.unsqueeze(1) @ rows / others  # about the mean of the others
        # The scatter loses these rows, less the part that the shift of the mean accounts for.
        mixing = leaving.diag_embed() - leaving.unsqueeze(2) * leaving.unsqueeze(1) / total
        products = rows @ rows.mT
        downdate = identity(products) - products @ mixing * ((1 - shrinkage) / total)
        found = solve(downdate, products) * (others / total)
        distances[at] = found.diagonal(0, 1, 2).abs().nan_to_num(1e100, 1e100)
    return distances.view(kept.shape)


def distance_distribution(
    sample: Tensor, coverage: float, size: Tensor, rank: Tensor, p: int, group: str | None
) -> ScaledF:
    """Of a Gaussian row's distance from a fit of ``size`` others, with fields of ``(b, 1)``.

    ``sample`` is the lowest ``coverage`` of such distances. Theory gives the degrees of freedom
    while the ridge is negligible. With fewer rows they are set from the spread of the logarithms.
    """
    found = quantiles(sample, [0.25 / coverage, 0.5 / coverage], group)
    found = torch.cat([found.nan_to_num(1.0).clamp_min(1e-12), size, rank], 1)
    quartile, middle, rows, filled = np.hsplit(found.cpu().numpy(), 4)
    theory = np.maximum(1, [filled, rows - filled])
    deviation = np.log(middle / quartile) / special.ndtri(0.75)
    fitted = 4 / np.clip(deviation**2, 2 / p, 4)
    dfn, dfd = np.where(rows >= 2 * p, theory, fitted)
    return ScaledF(middle / special.fdtri(dfn, dfd, 0.5), dfn, dfd)
