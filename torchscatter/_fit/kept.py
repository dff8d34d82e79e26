"""The mean and covariance of the kept rows, and each row's distance from a fit without it."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._math import tiled
from .._math.moments import centred_moments
from .._math.products import identity, solve, trace
from .._math.quantiles import quantiles
from .._math.roots import inverse_cholesky
from .._math.scaled_f import ScaledF
from .._runtime import ranks
from .ridge import auto_ridge

# The least variance that is more than rounding, for rows of about unit length.
_ROUNDING_STEPS = 10
_LEAST_VARIANCE = 1e-24
_FARTHEST = 1e50  # Products of such whitened values still fit in float64.


class Refit(NamedTuple):
    """A Gaussian fit of the kept rows."""

    distances: Tensor  # (b, n): squared, each from a fit without the row
    mean: Tensor  # (b, 1, p)
    factor: Tensor  # (b, p, p): the whitener
    size: Tensor  # (b, 1): how many distinct rows are kept; with weights, their effective number
    rank: Tensor  # (b, 1): how many dimensions they fill; 0 if they coincide

    @property
    def shortage(self) -> Tensor:
        """``shortage_of_rows`` for the kept rows."""
        return shortage_of_rows(self.size, self.factor.shape[-1])

    def distribution(
        self, seen: Tensor, coverage: float, group: str | None, weights: Tensor | None = None
    ) -> ScaledF:
        """``distance_distribution``, from the rows that are ``seen``."""
        sample = self.distances.where(seen, torch.nan)
        p = self.factor.shape[-1]
        return distance_distribution(sample, coverage, self.size, self.rank, p, group, weights)


def shortage_of_rows(size: Tensor, p: int) -> Tensor:
    """0 from ``2 p`` rows up, and 1 from ``p`` rows down."""
    return (2 - size / p).clamp(0, 1)


def as_counts(weights: Tensor, group: str | None) -> Tensor:
    """The weights, rescaled so that their sum is the effective number of rows."""
    sums = torch.stack([weights, weights.square()]).sum(-1, keepdim=True, dtype=torch.float64)
    total, squares = ranks.reduce(sums, group)
    return (weights * (total / squares).nan_to_num(0)).to(weights.dtype)


def refit(
    rows: Tensor,
    kept: Tensor,
    blur: Tensor,
    find_mean: bool,
    group: str | None,
    copies: Tensor | None,
    weights: Tensor | None = None,
) -> Refit:
    """Fit the kept ones of ``(b, n, p)`` rows of about unit length.

    Args:
        rows: The rows.
        kept: ``(b, n)``: which of them to fit.
        blur: ``(b, p)``: added to the variances.
        find_mean: False if the centre is the origin.
        group: The ranks that share the rows.
        copies: ``(b, n)``: the same number for rows that are near-duplicates, or ``None``.
        weights: ``(b, n)``, or ``None``. They cannot be given together with ``copies``.
    """
    p = rows.shape[-1]
    counts = kept if weights is None else as_counts(kept * weights, group)
    count, mean, centred, covariance = centred_moments(rows, counts, find_mean, group)
    size = count if copies is None else distinct_count(kept, copies)

    variance = trace(covariance) / p
    has_spread = variance > (_ROUNDING_STEPS * torch.finfo(rows.dtype).eps) ** 2 + _LEAST_VARIANCE
    ridge = auto_ridge(size, p)
    covariance.diagonal(0, 1, 2).add_(blur)
    sphere = variance.where(has_spread, 1).unsqueeze(-1) * identity(rows)
    factor = inverse_cholesky(covariance.lerp(sphere, ridge.unsqueeze(-1).to(rows.dtype)))

    fitted = tiled.squared_norms(centred, factor).squeeze(-1)
    total = ranks.reduce((fitted.where(kept, 0) * counts).sum(-1, keepdim=True), group)
    rank = ((1 - ridge) * total / count).clamp_min(1).where(has_spread, 0)
    if copies is not None:
        distances = leave_copies_out(centred @ factor, kept, copies, count, ridge)
    else:
        # A row with a tenth of the weight leaves as one of ten equal rows would.
        one_in = count if weights is None else count / counts.where(kept, 1)
        distances = leave_one_out(fitted, one_in, ridge, find_mean).where(kept, fitted)
    return Refit(distances, mean, factor, size, rank)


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
    n = kept.shape[1]
    distances = white.new_empty(kept.numel())
    _, index, counts = copies.flatten().unique(return_inverse=True, return_counts=True)
    order = index.argsort(stable=True)
    for count in counts.unique().tolist():  # Groups of one size are solved together.
        members = order[counts[index[order]] == count].view(-1, count)
        fits = members[:, :1] // n
        rows = white.flatten(0, 1)[members].clamp(-_FARTHEST, _FARTHEST)
        leaving = kept.flatten()[members].double()
        total = size[fits]
        others = (total - leaving.sum(1)[:, None, None]).clamp_min(1)
        rows = rows + leaving.unsqueeze(1) @ rows / others  # They are now about the others' mean.
        # The scatter loses these rows, less the part that the shift of the mean accounts for.
        mixing = leaving.diag_embed() - leaving.unsqueeze(2) * leaving.unsqueeze(1) / total
        products = rows @ rows.mT
        downdate = identity(products) - products @ mixing * ((1 - ridge[fits]) / total)
        found = solve(downdate, products) * (others / total)
        distances[members] = found.diagonal(0, 1, 2).abs().nan_to_num(_FARTHEST**2, _FARTHEST**2)
    return distances.view(kept.shape)


def distance_distribution(
    sample: Tensor,
    coverage: float,
    size: Tensor,
    rank: Tensor,
    p: int,
    group: str | None,
    weights: Tensor | None = None,
) -> ScaledF:
    """That of a Gaussian row's distance from a fit of ``size`` others, with ``(b, 1)`` fields.

    ``sample`` is the lowest ``coverage`` of such distances. Theory gives the degrees of freedom
    while the ridge is negligible. With fewer rows they are set from the spread of the logarithms.
    """
    found = quantiles(sample, [0.25 / coverage, 0.5 / coverage], group, weights)
    found = torch.cat([found.nan_to_num(1.0).clamp_min(1e-12), size, rank], 1)
    quartile, middle, rows, filled = np.hsplit(found.cpu().numpy(), 4)
    by_theory = np.maximum(1, [filled, rows - filled])
    # The logarithm of an F variate with k and k degrees of freedom has a variance of about 4 / k.
    deviation = np.log(middle / quartile) / special.ndtri(0.75)
    by_spread = 4 / np.clip(deviation**2, 2 / p, 4)
    dfn, dfd = np.where(rows >= 2 * p, by_theory, by_spread)
    return ScaledF(middle / special.fdtri(dfn, dfd, 0.5), dfn, dfd)
