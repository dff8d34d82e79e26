"""Find crowds: anomalous clusters within a class, whose members vouch for each other.

Whitened by the paper's estimator, which a crowd cannot inflate, a class is round but for a spike
in the plain second moment, along the crowd. Weighing the axes by their spikes gives the score of
SPECTRE (Hayase, Kong, Somani and Oh, 2021). Each spike is then tried as a split into two groups.

The constants are heuristics, which were tuned on ``benchmarks/backdoors.py``.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.products import identity
from .._math.quantiles import quantile
from .._math.roots import inverse_cholesky
from .._math.subspace import main_axes
from .._solve.diagnosis import ConvergenceWarning
from ..functional import robust_scatter
from .scoring import Rows

_MAX_AXES = 16  # of a class; from 8 to 32 find backdoors alike
_RIDGE = 0.75  # It damps what all classes vary in without raising noise; 0.2 to 0.75 do alike.
_ROWS_AN_AXIS = 6  # With fewer, chance makes spikes.
_CENTRE_ROWS = 255  # Their median is a rough centre, which the estimator then refines.
_ALPHA = 0.7  # This resists a crowd of a sixth of a class, which the default of 0.3 does not.
_SHARPNESS = 6.0  # The highest spike weighs e^6 times an axis without one; 4 to 8 do alike.
_SPIKES = 6  # This many are tried, since a backdoor may come in several forms.
_STEPS = 5  # of classification EM, which settles at once on a clear group
_TAIL_DISCOUNT = 2 / 3  # At 0 every skewed class has a crowd, and at 1 weak backdoors are lost.
_LEAST_STRENGTH = 10  # Chance gives heavy-tailed classes weaker crowds.
_LEAST_CROWD = 4  # rows; fewer are outliers
_UNCLIPPED_LENGTHS = 3  # A row of up to this many median lengths is never clipped.


class Cluster(NamedTuple):
    """A crowd among the rows of one class."""

    members: Tensor  # their indices within the class, the furthest out first
    strength: float
    positions: Tensor  # of all rows, along the axis that parts them, in deviations of the others


class _TwoGroups(NamedTuple):
    """Several splits of ``n`` rows into two Gaussians with one covariance. Each is a column."""

    inside: Tensor  # (n, splits): true for the rows of the second group
    share: Tensor  # of the rows that are in it
    between: Tensor  # the share of the variance along the axis that lies between the groups
    gap: Tensor  # between their centres, in standard deviations within a group
    positions: Tensor  # (n, splits): along the axis, with the centres at 0 and at ``gap``


def common_whitener(pooled_covariance: Tensor) -> Tensor:
    """After it, a class's main axes are those in which it differs from the other classes."""
    spherical = pooled_covariance.diagonal().mean() * identity(pooled_covariance)
    return inverse_cholesky(pooled_covariance.lerp(spherical, _RIDGE))


def search_class(data: Rows, members: Tensor, whitener: Tensor) -> tuple[Tensor, list[Cluster]]:
    """The crowd score of each of these rows, and their crowds, the strongest first."""
    n = len(members)
    width = min(_MAX_AXES, data.p, n // _ROWS_AN_AXIS)
    sample = data.take(members[: data.sample_size])
    if width == 0 or (sample == sample[0]).all():
        return torch.zeros(n, dtype=torch.float64, device=data.device), []
    centre = quantile(sample[:_CENTRE_ROWS].T, 0.5, None).T
    axes = whitener @ main_axes(_clipped((sample - centre) @ whitener), width)
    projected = torch.cat([(rows - centre) @ axes for _, rows in data.chunks(members)])
    white = _robustly_whitened(projected.double())

    clipped = _clipped(white)
    spikes, directions = torch.linalg.eigh(clipped.T @ clipped / n)
    excess = (spikes - 1) / (spikes[-1] - 1).clamp_min(1e-6)
    scores = (white @ directions).square_() @ (_SHARPNESS * excess).softmax(0)
    clusters = _clusters(clipped, directions[:, -_SPIKES:])
    for cluster in clusters:  # The highest spike must not hide another crowd.
        weight = (cluster.strength / clusters[0].strength) ** 2
        scores = scores.maximum(weight * cluster.positions.relu().square())
    return scores, clusters


def _robustly_whitened(rows: Tensor) -> Tensor:
    rows = rows.clamp(-1e30, 1e30)  # so that no square overflows
    with warnings.catch_warnings():  # A rough shape is enough for a screen.
        warnings.simplefilter("ignore", ConvergenceWarning)
        estimate = robust_scatter(rows, alpha=_ALPHA, tol=1e-4)
    return (rows - estimate.location) @ inverse_cholesky(estimate.covariance)


def _clipped(centred: Tensor) -> Tensor:
    """Shorten the rows that would make a spike alone: none adds over twice the mean variance."""
    n, p = centred.shape
    squares = centred.square().sum(1, keepdim=True)
    median = quantile(squares.T.where(squares.T > 0, math.nan), 0.5, None)
    largest = median * max(_UNCLIPPED_LENGTHS**2, 2 * n / min(p, _MAX_AXES))
    return centred * (largest / squares).clamp_max(1).nan_to_num(1).sqrt()


def _clusters(rows: Tensor, axes: Tensor) -> list[Cluster]:
    """Split the rows along each axis, and take the strong splits that bring mostly new rows."""
    groups = _split_in_two(rows, axes)
    strengths = _strengths(groups, width=rows.shape[1])
    clusters = []
    taken = torch.zeros_like(groups.inside[:, 0])
    for k in strengths.argsort(descending=True).tolist():
        inside = groups.inside[:, k]
        positions = groups.positions[:, k]
        if 2 * inside.sum() > len(rows):  # The crowd is the smaller group.
            inside = ~inside
            positions = groups.gap[k] - positions
        size = inside.sum()
        is_new = 2 * (inside & taken).sum() < size
        if strengths[k] > _LEAST_STRENGTH and size >= _LEAST_CROWD and is_new:
            order = positions.argsort(descending=True)
            clusters.append(Cluster(order[inside[order]], strengths[k].item(), positions.float()))
            taken |= inside
    return clusters


def _split_in_two(rows: Tensor, axes: Tensor) -> _TwoGroups:
    """Classification EM, which starts from the long tail along each of the ``axes``."""
    n = len(rows)
    centred = rows - rows.mean(0)
    variances, directions = torch.linalg.eigh(centred.T @ centred / n)
    white = centred @ (directions * variances.clamp_min(1e-9 * variances[-1]).rsqrt())

    along = rows @ axes
    along = along * along.pow(3).sum(0).sign()
    tail = quantile(along.T, 1 - _LEAST_CROWD / n, None).T
    groups = _fit_groups(white, inside=along > tail / 2)
    for _ in range(_STEPS):
        boundary = groups.gap / 2 - groups.share.logit() / groups.gap  # by Bayes' rule
        groups = _fit_groups(white, inside=groups.positions > boundary)
    return groups


def _fit_groups(white: Tensor, inside: Tensor) -> _TwoGroups:
    """At unit total covariance, Fisher's discriminant is just the mean of the second group."""
    n = len(white)
    weights = inside.to(white.dtype)
    share = weights.mean(0).clamp(1 / n, 1 - 1 / n)
    mean = white.T @ weights / (n * share)
    between = (mean.square().sum(0) * share / (1 - share)).clamp(1e-9, 1 - 1e-6)
    within = 1 - between
    gap = (between / within / (share * (1 - share))).sqrt()
    axis = mean / mean.norm(dim=0).clamp_min(1e-30)
    positions = share * gap + white @ axis / within.sqrt()
    return _TwoGroups(inside=inside, share=share, between=between, gap=gap, positions=positions)


def _strengths(groups: _TwoGroups, width: int) -> Tensor:
    """The integrated completed likelihood (ICL) of each split, over that of one Gaussian."""
    n = len(groups.positions)
    gain = -n / 2 * (1 - groups.between).log()
    cost_of_members = n * (torch.special.entr(groups.share) + torch.special.entr(1 - groups.share))
    cost_of_centre = width / 2 * math.log(n)

    # A skewed or heavy tail gains by a split too. So discount what an asymmetric Laplace
    # distribution, with its mode at the first group's centre, gains over one Gaussian.
    positions = groups.positions
    sides = positions.relu().mean(0).sqrt() + (-positions).relu().mean(0).sqrt()
    gain_of_tail = n * (0.5 * (2 * math.pi / math.e * positions.var(0)).log() - 2 * sides.log())
    return gain - cost_of_members - cost_of_centre - _TAIL_DISCOUNT * gain_of_tail.clamp_min(0)
