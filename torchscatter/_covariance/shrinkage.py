"""Shrink the eigenvalues of a correlation matrix, to undo the spread that sampling gave them.

Along the eigenvector of a sample eigenvalue ``x``, the true variance is about

    x / |1 - (1 / n) sum_j l_j / (l_j - x - i eta)|^2,

where ``l_j`` are all the sample eigenvalues and ``eta`` is a small bandwidth (Ledoit and Peche,
2011). With a bandwidth in proportion to ``x``, this is the quadratic-inverse shrinkage of Ledoit
and Wolf (2022). That has a second formula for ``n < p``, and is poor where ``n`` is near ``p``.

Here the bandwidth has a floor instead, which is negligible with ample rows. Eigenvalues under
the floor cannot be told apart, so in the numerator none counts as less than their average. One
smooth formula then serves every ``n``, and never has to decide on a rank.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit import ridge
from .._math import spectral
from .._math.products import identity

# The candidates for the ridge that sets the floor: a grid of logarithms from 1e-10 to 150.
_LEAST_LOG_FLOOR = -23.0
_LOG_STEP = 0.5
_GRID_SIZE = 56
# These two were chosen on simulated spectra, so that the error falls steadily as n passes p.
_MARGIN = 4
_FLOOR_PER_RIDGE = 0.2
_SHARPNESS = 12  # The test of a candidate is a smooth step, a twelfth of the margin wide.
# The step of the central difference that gives the slopes, in bandwidths. Its error is about 1e-8.
_DIFFERENCE_STEP = 1e-4
# An eigenvalue under this is a linear dependence, and how far under says nothing more.
_NEGLIGIBLE = 1e-6
# Zero eigenvalues come out of the solver as noise under this, to which nothing may respond.
_ROUNDING = 1e-12


class Shrunk(NamedTuple):
    """A shrunk correlation matrix, and the share of the way to the identity that it has gone."""

    correlation: Tensor  # (b, p, p)
    amount: Tensor  # (b, 1)


def least_shrinkage(dtype: torch.dtype, p: int) -> float:
    """The linear shrinkage that keeps a correlation matrix positive definite in ``dtype``."""
    if dtype == torch.float64:
        return 1e-10  # An inverse then keeps about six digits.
    return ridge.constants(p)["least_ridge"]


def shrink_linearly(correlation: Tensor, amount: float) -> Tensor:
    """``(1 - amount) correlation + amount I``."""
    return torch.add(amount * identity(correlation), correlation, alpha=1 - amount)


def shrink_spectrum(
    correlation: Tensor, varying: Tensor, freedom: Tensor, differentiable: bool
) -> Shrunk:
    """Shrink each eigenvalue by its own amount, and restore the unit diagonal.

    Args:
        correlation: ``(b, p, p)`` in float64, with zeros for a constant column.
        varying: ``(b, p)``: False for a constant column. It has no effect on the others.
        freedom: ``(b, 1)``: the degrees of freedom of the sample, about its number of rows.
        differentiable: False if no derivative will be taken, which saves work.
    """
    spectrum = spectral.decompose(correlation)
    rule = _Rule((spectrum.values - _ROUNDING).clamp_min(0), varying, freedom)
    estimates = rule.true_variances(rule.values)
    power = rule.trust(estimates)  # A power under 1 pulls the logarithms together.
    slopes = None
    if differentiable:
        step = _DIFFERENCE_STEP * rule.bandwidth(rule.values)
        above = rule.true_variances(rule.values + step)
        below = rule.true_variances(rule.values - step)
        slopes = (above**power - below**power) / (2 * step)
    shrunk = spectrum.apply(estimates**power, slopes)

    inverse_deviations = shrunk.diagonal(0, 1, 2).rsqrt() * varying
    shrunk = shrunk * (inverse_deviations.unsqueeze(1) * inverse_deviations.unsqueeze(2))
    return Shrunk(shrunk, _equivalent_amount(correlation, shrunk))


class _Rule:
    """The shrinkage function that belongs to one spectrum."""

    def __init__(self, values: Tensor, varying: Tensor, freedom: Tensor) -> None:
        self.values = values
        self.freedom = freedom
        self.width = varying.sum(1, keepdim=True, dtype=values.dtype).clamp_min(1)
        # Each constant column adds an eigenvalue of zero, which averages must leave out.
        self.constants = values.shape[1] - self.width
        self.floor = _bandwidth_floor(values, freedom)
        # This is the average of the eigenvalues within the floor of zero, or near 0 for none.
        closeness = (1 + (values / self.floor).square()).reciprocal()
        count = closeness.sum(1, keepdim=True) - self.constants + 1
        average = (closeness * values).sum(1, keepdim=True) / count
        self.least_value = average + math.exp(_LEAST_LOG_FLOOR)

    def bandwidth(self, points: Tensor) -> Tensor:
        """The floor, combined with an eigenvalue's sampling error of ``sqrt(2 / n)`` times it."""
        squared_noise = 2 / self.freedom.maximum(self.width)
        return (squared_noise * points.square() + self.floor.square()).sqrt()

    def true_variances(self, points: Tensor) -> Tensor:
        """The formula at the top of this file, at ``(b, p)`` points."""
        values = self.values.unsqueeze(1)
        gaps = values - points.unsqueeze(2)
        bandwidth = self.bandwidth(points)
        terms = values / (gaps.square() + bandwidth.square().unsqueeze(2))
        real = 1 - (terms * gaps).sum(2) / self.freedom
        imaginary = terms.sum(2) * bandwidth / self.freedom

        numerator = (points.square() + self.least_value.square()).sqrt()
        return numerator / (real.square() + imaginary.square())

    def trust(self, estimates: Tensor) -> Tensor:
        """How far the spectrum's spread is more than noise: near 0 for independent columns.

        There the formula leaves a ripple, and linear shrinkage does better. So this follows
        its ratio of noise to spread (Ledoit and Wolf, 2004). The spread of the logarithms is
        added, because one eigenvalue near zero barely changes the plain spread.
        """
        noise = (self.width - 1) / self.freedom
        spread = self.values.square().sum(1, keepdim=True) / self.width - 1
        # The eigenvalues of the constant columns come first.
        index = torch.arange(estimates.shape[1], device=estimates.device)
        shares = (index >= self.constants) / self.width
        logs = (estimates + _NEGLIGIBLE).log()
        centred = logs - (shares * logs).sum(1, keepdim=True)
        spread = spread + (shares * centred.square()).sum(1, keepdim=True)
        return 1 - (noise / spread.maximum(noise).clamp_min(_NEGLIGIBLE)).square()


def _bandwidth_floor(values: Tensor, freedom: Tensor) -> Tensor:
    """A fifth of the ridge ``k`` at which ``sum_j l_j / (l_j + k)`` is ``4 sqrt(n)`` under ``n``.

    That sum is the number of directions that the sample resolves above ``k``. The formula's
    denominator holds its distance from ``n``, which must stand clear of a noise of ``sqrt(n)``.
    Counting the candidates that are too small gives ``k`` as a smooth function of the data.
    """
    steps = torch.arange(_GRID_SIZE, dtype=values.dtype, device=values.device)
    candidates = (_LEAST_LOG_FLOOR + _LOG_STEP * steps).exp().unsqueeze(1)
    resolved = (values.unsqueeze(1) / (values.unsqueeze(1) + candidates)).sum(2)
    # This is 4 sqrt(n) for a large sample, and stays under n for a small one.
    margin = freedom * _MARGIN / (freedom.sqrt() + _MARGIN)
    excess = (resolved - freedom) / margin + 1
    too_small = torch.sigmoid(_SHARPNESS * excess).sum(1, keepdim=True)
    return _FLOOR_PER_RIDGE * (_LEAST_LOG_FLOOR + _LOG_STEP * too_small).exp()


def _equivalent_amount(before: Tensor, after: Tensor) -> Tensor:
    """The linear shrinkage that comes nearest to the change, in the Frobenius norm."""
    off_diagonal = before - before.diagonal(0, 1, 2).diag_embed()
    size = off_diagonal.square().sum((1, 2))
    lost = (off_diagonal * (before - after)).sum((1, 2))
    return (lost / size.clamp_min(_NEGLIGIBLE**2)).clamp(0, 1).unsqueeze(1)
