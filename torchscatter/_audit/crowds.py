"""Groups of rows that stand apart from their class, though their members vouch for each other.

Whitened by the paper's estimator, which a crowd cannot inflate, a class is round but for a spike
in the plain second moment, along the crowd. Weighing the axes by their spikes gives the score of
SPECTRE (Hayase, Kong, Somani and Oh, 2021). Each spike is then tried as a split into two groups.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._detect.data import Data
from .._detect.moments import Regularisation, class_moments
from .._math.quantiles import quantile
from .._math.roots import inverse_cholesky
from .._math.subspace import main_axes
from .._solve.diagnosis import ConvergenceWarning
from ..functional import robust_scatter

_MAX_AXES = 16  # of a class; from 8 to 32 find backdoors alike
_RIDGE = 0.75  # damps what all classes vary in, without raising their noise; 0.2 to 0.75 do alike
_ROWS_AN_AXIS = 6  # with fewer, chance makes spikes
_ALPHA = 0.7  # resists a crowd of a sixth of a class, which the default of 0.3 does not
_SHARPNESS = 6.0  # the highest spike weighs e^6 times an axis without one; 4 to 8 do alike
_SPIKES = 6  # that are tried, since a backdoor may come in several forms
_STEPS = 5  # of classification EM, which settles at once on a clear group
_TAIL_DISCOUNT = 2 / 3  # at 0 every skewed class has a crowd, and at 1 weak backdoors are lost
_LEAST_STRENGTH = 10  # chance gives heavy-tailed classes weaker ones
_LEAST_CROWD = 4  # rows; fewer are outliers


class Split(NamedTuple):
    """A crowd among the rows of one class."""

    members: Tensor  # their places, the furthest out first
    strength: float
    positions: Tensor  # of all rows, along the axis that parts them, in deviations of the others


def common_whitener(data: Data, kept: Tensor) -> Tensor:
    """After it, a class's main axes are those in which it differs from the others."""
    pooled = class_moments(data, data.fair_sample(kept, 2 * data.sample_size)).pooled
    whitener = inverse_cholesky(Regularisation(_RIDGE, 0 * pooled[0]).apply(pooled))
    return whitener.to(data.dtype)


def search_class(data: Data, members: Tensor, whitener: Tensor) -> tuple[Tensor, list[Split]]:
    """The crowd score of each of these rows, and their crowds."""
    n, width = len(members), min(_MAX_AXES, data.p, len(members) // _ROWS_AN_AXIS)
    sample = data.take(members[: data.sample_size])
    if not width or (sample == sample[0]).all():
        return data.units.unit.new_zeros(n), []
    centre = quantile(sample[:255].T, 0.5, None).T
    axes = whitener @ main_axes(_clipped((sample - centre) @ whitener), width)
    view = torch.cat([(rows - centre) @ axes for _, rows in data.chunks(members)]).double()
    with warnings.catch_warnings():  # a rough shape is enough for a screen
        warnings.simplefilter("ignore", ConvergenceWarning)
        est = robust_scatter(view.clamp_(-1e30, 1e30), alpha=_ALPHA, tol=1e-4)
    white = (view - est.location) @ inverse_cholesky(est.covariance)
    clipped = _clipped(white)
    values, vectors = torch.linalg.eigh(clipped.T @ clipped / n)
    weights = (_SHARPNESS * (values - 1) / (values[-1] - 1).clamp_min(1e-6)).softmax(0)
    scores, splits = (white @ vectors).square_() @ weights, _splits(clipped, vectors[:, -_SPIKES:])
    for split in splits:  # the highest spike must not hide another crowd
        share = (split.strength / splits[0].strength) ** 2
        scores = scores.maximum(share * split.positions.relu().square())
    return scores, splits


def _clipped(centred: Tensor) -> Tensor:
    """So that no single row makes a spike: none adds more than twice the mean variance."""
    (n, p), squares = centred.shape, centred.square().sum(1, keepdim=True)
    usual = quantile(squares.T.where(squares.T > 0, math.nan), 0.5, None)
    most = usual * max(9, 2 * n / min(p, _MAX_AXES))  # three usual lengths are always allowed
    return centred * (most / squares).clamp_max(1).nan_to_num(1).sqrt()


def _splits(rows: Tensor, axes: Tensor) -> list[Split]:
    """The strongest first. Each starts from the long tail along one of the ``axes``."""
    (n, width), centred = rows.shape, rows - rows.mean(0)
    values, vectors = torch.linalg.eigh(centred.T @ centred / n)
    # At unit total covariance, Fisher's discriminant is just the crowd's mean.
    white = centred @ (vectors * values.clamp_min(1e-9 * values[-1]).rsqrt())
    along = (along := rows @ axes) * along.pow(3).sum(0).sign()
    inside = (along > 0.5 * quantile(along.T, 1 - _LEAST_CROWD / n, None).T).double()
    for step in range(_STEPS + 1):
        share = inside.mean(0).clamp(1 / n, 1 - 1 / n)
        mean = white.T @ inside / (n * share)
        between = (mean.square().sum(0) * share / (1 - share)).clamp(1e-9, 1 - 1e-6)
        # In deviations within a group, the others are at 0, and the crowd at ``gap``.
        gap = (between / (1 - between) / (share * (1 - share))).sqrt()
        positions = (
            share * gap + white @ (mean / mean.norm(dim=0).clamp_min(1e-30)) / (1 - between).sqrt()
        )
        if step < _STEPS:
            inside = (positions > gap / 2 - share.logit() / gap).double()
    # The gain in log likelihood, less the cost of naming the members and their centre (ICL).
    entropy = torch.special.entr(share) + torch.special.entr(1 - share)
    strengths = -n / 2 * (1 - between).log() - n * entropy - width / 2 * math.log(n)
    # A skewed or heavy tail gains by a split too. So discount what an asymmetric Laplace
    # distribution, with its mode at the others' centre, gains over one Gaussian.
    sides = positions.relu().mean(0).sqrt() + (-positions).relu().mean(0).sqrt()
    rival = n * (0.5 * (2 * math.pi / math.e * positions.var(0)).log() - 2 * sides.log())
    strengths = strengths - _TAIL_DISCOUNT * rival.clamp_min(0)
    splits, taken = [], torch.zeros_like(inside[:, 0], dtype=torch.bool)
    for k in strengths.argsort(descending=True).tolist():
        marked, place = inside[:, k].bool(), positions[:, k]
        if 2 * marked.sum() > n:
            marked, place = ~marked, gap[k] - place
        if (
            strengths[k] > _LEAST_STRENGTH
            and _LEAST_CROWD <= marked.sum() > 2 * (marked & taken).sum()
        ):
            order = place.argsort(descending=True)
            splits.append(Split(order[marked[order]], strengths[k].item(), place.float()))
            taken |= marked
    return splits
