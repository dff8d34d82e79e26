"""Weigh the kept rows as a multivariate t distribution does, so that a heavy tail adds less noise.

A row at squared distance ``d`` has the weight ``1 / (1 + d / nu)``. The degrees of freedom ``nu``
are estimated too, so Gaussian rows get nearly equal weights. The number of rounds is fixed. That
makes the result an explicit function of the rows, which autograd differentiates exactly.

``csrc/tails.h`` is the compiled form of this file.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels import native
from .._math import circular
from .._math.matmul import bmm
from .._math.moments import squared_distances, weighted_moments
from .._math.products import identity, trace
from .._math.roots import differentiable_inverse
from .._runtime import ranks
from . import compiled

# On the benchmark's grid and stock returns, errors hardly change from two rounds on. The
# third is for tails that are heavier than those.
ROUNDS = 3
TAIL_STEPS = 2  # These update nu and the unit of distance, without a pass over the columns.
# The tail index is 1 / nu. It starts between 0, for Gaussian rows, and 1, for Cauchy rows.
FIRST_TAIL_INDEX = 0.25
# Distances are measured with a ridge of p / (p + n / 3). Without one, every row of a small sample
# is about equally far from a fit that includes it. Ridges three times as large did almost as well.
ROWS_PER_RIDGE = 3.0


class Sample(NamedTuple):
    """The kept rows, with columns of about unit spread."""

    rows: Tensor  # (b, n, p): zero where a row is not kept
    weights: Tensor  # (b, n): the user's, with a sum over 1; zero where a row is not kept
    size: Tensor  # (b, 1): the effective number of rows, over all ranks
    continuous: Tensor  # (b, p): False for a column that is mostly one value
    is_complex: bool
    group: str | None


class TailFit(NamedTuple):
    """The weighted moments, and what is needed to give them their size."""

    mean: Tensor  # (b, 1, p)
    covariance: Tensor  # (b, p, p)
    weights: Tensor  # (b, n): of the t distribution, with a mean of 1 over the kept rows
    plain_variances: Tensor  # (b, p): without those weights
    noise: Tensor  # (b, 1): the sampling variance of the log ratio of a column's two variances


def metric_ridge(sample: Sample, shrinkage: float | None, least: float) -> Tensor:
    """The linear shrinkage with which distances are measured: the user's, if there is one."""
    if shrinkage is not None:
        return torch.full_like(sample.size, max(shrinkage, least))
    width = sample.continuous.sum(1, keepdim=True).clamp_min(1)
    return (width / (width + sample.size / ROWS_PER_RIDGE)).clamp_min(least)


def fit_tails_natively(sample: Sample, ridge: Tensor) -> TailFit | None:
    """``fit_tails`` without derivatives, or ``None`` if the kernels cannot serve."""
    if sample.group is not None or native.objection(sample.rows, sample.rows.shape[2]):
        return None
    results = compiled.run(
        "fit_tails",
        sample.rows,
        "location scatter weights variances noise",
        into={},
        mass=sample.weights,
        continuous=sample.continuous,
        ridge=ridge,
        is_complex=sample.is_complex,
        rounds=ROUNDS,
        tail_steps=TAIL_STEPS,
        first_tail_index=FIRST_TAIL_INDEX,
    )
    if results is None:
        return None
    mean, *others = results
    return TailFit(mean.unsqueeze(1), *others)


def fit_tails(sample: Sample, ridge: Tensor) -> TailFit:
    """Fit the t distribution, starting from the plain moments."""
    total = ranks.row_sum(sample.weights, sample.group).clamp_min(1)
    shares = sample.weights / total
    mean, covariance = _moments(sample, sample.weights)
    plain_variances = covariance.diagonal(0, 1, 2)
    tail_index = torch.full_like(total, FIRST_TAIL_INDEX)
    weights = torch.ones_like(shares)
    for _ in range(ROUNDS):
        precision, dimension = _metric(covariance, sample.continuous, ridge)
        distances = squared_distances(sample.rows, mean, precision).clamp_min(0)
        distances = _with_mean_one(distances, shares * weights, sample.group)
        for _ in range(TAIL_STEPS):
            weights = _t_weights(distances, tail_index * dimension, shares, sample.group)
            distances = _with_mean_one(distances, shares * weights, sample.group)
            tail_index = _next_tail_index(tail_index, distances, dimension, shares, sample.group)
        weights = _t_weights(distances, tail_index * dimension, shares, sample.group)
        mean, covariance = _moments(sample, sample.weights * weights)

    # A column's square is the row's distance times a chi-square variate, whose variance is 2.
    plain = _with_mean_one(distances, shares, sample.group)
    weighted = _with_mean_one(distances * weights, shares, sample.group)
    noise = 2 * ranks.row_sum((shares * (plain - weighted)).square(), sample.group)
    return TailFit(mean, covariance, weights, plain_variances, noise)


def _moments(sample: Sample, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean, covariance = weighted_moments(sample.rows, weights, sample.group)
    return mean, _circular_part(covariance) if sample.is_complex else covariance


def _circular_part(covariance: Tensor) -> Tensor:
    """The covariance of complex rows together with the same rows times ``i``."""
    turned = circular.with_quarter_turns(covariance).chunk(2, 1)[1]
    turned_twice = circular.with_quarter_turns(turned.mT).chunk(2, 1)[1]
    return (covariance + turned_twice) / 2


def _metric(covariance: Tensor, continuous: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """The precision to measure with, and the dimension of a Gaussian with such distances.

    Only continuous columns count. Otherwise a rare category would get small weights, then a
    smaller variance, and then weights that are smaller still.
    """
    wide = covariance.double()
    variances = wide.diagonal(0, 1, 2)
    measured = continuous & (variances > 0)
    inverse_deviations = variances.where(measured, 1).rsqrt() * measured
    units = inverse_deviations.unsqueeze(1) * inverse_deviations.unsqueeze(2)
    correlation = wide * units
    precision = differentiable_inverse(
        correlation.lerp(identity(wide), ridge.double().unsqueeze(2))
    )
    # Satterthwaite's match of a sum of weighted squares to one chi-square variate.
    whitened = bmm(precision, correlation)
    squares = (whitened * whitened.mT).sum((1, 2)).unsqueeze(1)
    dimension = (trace(whitened).square() / torch.threshold(squares, 0, 1)).clamp_min(1)
    return (precision * units).to(covariance.dtype), dimension.to(covariance.dtype)


def _with_mean_one(values: Tensor, shares: Tensor, group: str | None) -> Tensor:
    return values / torch.threshold(ranks.row_sum(shares * values, group), 0, 1)


def _t_weights(distances: Tensor, steepness: Tensor, shares: Tensor, group: str | None) -> Tensor:
    return _with_mean_one((1 + steepness * distances).reciprocal(), shares, group)


def _next_tail_index(
    tail_index: Tensor, distances: Tensor, dimension: Tensor, shares: Tensor, group: str | None
) -> Tensor:
    """One step toward the ``1 / nu`` at which the weights vary as much as theory says.

    In ``p`` dimensions, with ``d`` in units of ``p``, ``(d - 1) / (1 + d p / nu)`` has the mean
    square ``2 / (p (1 + (p + 2) / nu))``. Unlike the kurtosis, this exists for every ``nu``.
    The step is Newton's, with the slope that holds near ``1 / nu = 0`` and for large ``p``.
    """
    residuals = (distances - 1) / (1 + tail_index * dimension * distances)
    observed = ranks.row_sum(shares * residuals.square(), group)
    expected = 2 / (dimension * (1 + tail_index * (dimension + 2)))
    step = (observed / expected - 1) * (tail_index + 1 / (dimension + 6))
    return (tail_index + step).clamp(0, 1)
