"""Choose the rows that look clean, for a refit that a cluster of outliers cannot mask.

A cluster inflates the scatter along its own direction, and so hides from the robust
distance. It cannot hide from all three of that distance, plain length, and its
projection on its own direction. So the core is the rows among the nearest three quarters
in every view. Then every row that the kept rows find plausible is let back in.

Real rows have heavier tails than Gaussian theory finds plausible, and each round would drop
more. So the nearest three quarters always stay, and a tied column counts for little.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._math import chi_square, tiled
from .._math.products import identity, trace
from .._math.quantiles import quantile, quantiles
from .._math.roots import inverse_cholesky
from .._runtime import ranks
from .._runtime.convert import to_device
from .._runtime.operators import operator
from . import starts
from .ridge import auto_ridge
from .ties import find_ties

CORE = 0.75
LEVEL = 0.99  # the share of clean Gaussian rows that is let back in
_ROUNDS = 3
_TIE = 1 + 1e-9  # keeps rounding from splitting equal distances
_DIRECTIONS = 64  # any cluster of a sixty-fourth of the rows supplies one
_SHARPENING_STEPS = 2
# Sharpening also finds skew that is mere chance. So a sharpened axis counts only if it has
# this many kept rows this many median deviations (four standard ones) out.
_LEAST_CLUSTER, _GAP = 20, 6


def consistency(p: int, share: float = LEVEL) -> float:
    """What the covariance of the kept rows must be multiplied by, for Gaussian data."""
    return share / chi_square.cdf(chi_square.quantile(share, p), p + 2)


class _Refit(NamedTuple):
    distances: Tensor  # (b, n): each row's, from the mean and covariance of the other kept rows
    mean: Tensor
    factor: Tensor
    size: Tensor  # (b, 1): how many rows are kept
    rank: Tensor  # (b, 1): how many dimensions they fill; 0 if they coincide
    shortage: Tensor  # (b, 1): 0 from 2 p kept rows up, 1 from p down


class Selection(NamedTuple):
    """The outcome of choosing rows."""

    kept: Tensor  # (b, n)
    least: Tensor  # (b, p): the least standard deviation to give each column
    distances: Tensor  # (b, n): those that the choice went by, in which no category stands out


def _fake(directions: Tensor, *_: Any) -> tuple[Tensor, ...]:
    (b, n, p), empty = directions.shape, directions.new_empty
    return empty(b, n, dtype=torch.bool), *(empty(b, k, dtype=torch.float64) for k in (p, n))


def _released_fake(directions: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return _fake(directions)[0], directions.new_empty(len(directions), 3, dtype=torch.float64)


@operator("select_rows", _fake)
def select_rows(
    directions: Tensor,
    radii: Tensor,
    counted: Tensor,
    distances: Tensor,
    x: Tensor,
    find_mean: bool,
    share: float,
    search: bool,
    group: str | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The fields of a ``Selection``. ``search`` tries many cores if the sample is tiny."""
    if len(directions) == 0:
        return _fake(directions)  # type: ignore[return-value]
    ties = find_ties(x, counted, group)
    chooser = _Chooser(directions, radii, counted, find_mean, group, ties.blur(), share)
    kept, _, refit = chooser.grow(chooser.core(distances), hold=True)
    seen = refit.distances
    if search and starts.is_tiny(*x.shape[1:]):
        core, seen = starts.tightest_core(chooser.rows[0], kept[0], chooser.blur[0], share)
        seen = seen.unsqueeze(0)
        if chooser.refit(core.unsqueeze(0)).rank > 0:  # the tightest rows may be copies of one
            kept = core.unsqueeze(0)
        if not starts.is_handful(*x.shape[1:]):
            kept, _, refit = chooser.grow(kept, hold=True)
            seen = refit.distances
    return kept, ties.least_deviation(refit.shortage), seen


@operator("clean_rows", _released_fake)
def clean_rows(
    directions: Tensor,
    radii: Tensor,
    counted: Tensor,
    distances: Tensor,
    find_mean: bool,
    group: str | None,
) -> tuple[Tensor, Tensor]:
    """``select_rows`` by Gaussian theory alone, which graphs exported by release 0.1 call."""
    if len(directions) == 0:
        return _released_fake(directions)
    no_ties = directions.new_zeros(len(directions), directions.shape[2])
    chooser = _Chooser(directions, radii, counted, find_mean, group, no_ties, CORE)
    kept, found, refit = chooser.grow(chooser.core(distances), hold=False)
    p, size = directions.shape[2], refit.size.cpu().numpy()[:, 0]
    found[:, 0] = np.where(size >= 2 * p, consistency(p) * hotelling(found, size), found[:, 0])
    return kept, to_device(found, directions)


class _Chooser:
    """Rows on the centre are always kept, but are left out of every quantile."""

    def __init__(
        self,
        directions: Tensor,
        radii: Tensor,
        counted: Tensor,
        find_mean: bool,
        group: str | None,
        blur: Tensor,
        share: float,
    ) -> None:
        self.present, self.find_mean, self.group = radii > 0, find_mean, group
        self.on_centre, self.share = counted & ~self.present, share
        unit = self.quantile(radii, share).nan_to_num(1.0).double()
        self.sizes, self.blur = radii / unit, (blur / unit).clamp_max(1e50).square()
        self.rows = directions * self.sizes.clamp_max(1e50).unsqueeze(-1)
        self.shortest = self.near(self.sizes) & self.present | self.on_centre

    def quantile(self, values: Tensor, level: float) -> Tensor:
        return quantile(values.where(self.present, math.nan), level, self.group)

    def near(self, view: Tensor) -> Tensor:
        return view <= self.quantile(view, self.share) * _TIE

    def refit(self, kept: Tensor) -> _Refit:
        return _refit(self.rows, kept, self.blur, self.find_mean, self.group)

    def core(self, distances: Tensor) -> Tensor:
        """The rows that are near in every view."""
        kept = self.shortest & self.near(self.sizes * distances.sqrt()) | self.on_centre
        refit = self.refit(kept)
        white = (self.rows - refit.mean) @ refit.factor
        plain, sharp = _outlyingness(white, self.present, kept, self.group)
        return kept & self.near(plain) & (self.near(sharp) | (sharp < _GAP)) | self.on_centre

    def grow(self, kept: Tensor, hold: bool) -> tuple[Tensor, np.ndarray, _Refit]:
        """Let plausible rows in and others out. ``hold`` keeps three quarters at least."""
        p = self.rows.shape[-1]
        for round_ in range(_ROUNDS + 1):
            refit = self.refit(kept)
            if (refit.rank == 0).any():
                kept = kept.where(refit.rank > 0, self.shortest)
                refit = self.refit(kept)
            # The core is a biased sample of distances; later sets lack only the top hundredth.
            sample = refit.distances.where(self.present & (kept | (round_ == 0)), math.nan)
            coverage = 1 if round_ == 0 else LEVEL
            found = score_distribution(sample, coverage, refit.size, refit.rank, p, self.group)
            if round_ < _ROUNDS:
                gaussian = found[:, :1] * special.fdtri(found[:, 1:2], found[:, 2:], LEVEL)
                cutoff = to_device(gaussian, self.rows)
                cutoff = cutoff.fmax(self._least_cutoff(refit)) if hold else cutoff
                kept = (refit.distances <= cutoff) & self.present | self.on_centre
        return kept, found, refit

    def _least_cutoff(self, refit: _Refit) -> Tensor:
        """The upper quartile; further where rows are short, as each then adds a direction."""
        observed = refit.distances.where(self.present, math.nan)
        middle, upper = quantiles(observed, [self.share / 1.5, self.share], self.group).split(1, -1)
        return upper * _TIE * (upper / middle).clamp_max(4) ** (refit.shortage / 2)


def _outlyingness(white: Tensor, present: Tensor, kept: Tensor, group: str | None) -> Tensor:
    """Each row's worst projection, in median deviations: on plain axes, and on sharpened ones.

    The plain axes point at rows of every length. One that points into a cluster is off by
    that row's own noise. Power steps on the third moment of the kept rows turn it toward
    the axis that best separates the cluster from the rest.
    """
    lengths = torch.linalg.vector_norm(white, dim=-1).where(present, math.nan)
    marks = quantiles(lengths, [(k + 0.5) / _DIRECTIONS for k in range(_DIRECTIONS)], group)
    worst = lengths.new_zeros(2, *lengths.shape)
    at_once = _DIRECTIONS if group else max(4, 4 * tiled.tile_size(white) // max(1, kept.numel()))
    for some in marks.split(at_once, 1):
        picked = lengths.unsqueeze(1) == some.unsqueeze(-1)
        projections = [_project(white, picked.double(), group)]
        for _ in range(_SHARPENING_STEPS):
            pull = projections[-1].relu().square_().mul_(kept.unsqueeze(1))
            projections[1:] = [_project(white, pull, group)]
        along = torch.stack(projections).where(present.unsqueeze(1), math.nan)
        along = along.sub_(quantile(along, 0.5, group)).abs_()
        along /= quantile(along, 0.5, group) + 1e-9
        far = ((along[1] > _GAP) & kept.unsqueeze(1)).sum(-1, keepdim=True)
        along[1] *= ranks.reduce(far, group) >= _LEAST_CLUSTER
        # Every row stands out along its own axis, which proves nothing.
        alone = picked & (ranks.reduce(picked.sum(-1, keepdim=True), group) == 1)
        worst = torch.maximum(worst, along.masked_fill_(alone, 0).nan_to_num_(0).amax(2))
    return worst


def _project(white: Tensor, shares: Tensor, group: str | None) -> Tensor:
    """The rows along the unit axes that ``shares``, ``(b, axes, n)``, makes of them."""
    return torch.nn.functional.normalize(ranks.reduce(shares @ white, group), dim=-1) @ white.mT


def _refit(rows: Tensor, kept: Tensor, blur: Tensor, find_mean: bool, group: str | None) -> _Refit:
    p = rows.shape[-1]
    size = ranks.reduce(kept.sum(-1, keepdim=True), group).double().clamp_min(1)
    shares = (kept / size).unsqueeze(-1)
    mean = ranks.reduce(shares.mT @ rows, group) * find_mean
    centred = rows - mean
    covariance = ranks.reduce(tiled.gram(centred, shares), group)
    variance, ridge = trace(covariance) / p, auto_ridge(size, p)
    spread = variance > 1e-24  # the rows are in units of a typical radius
    covariance.diagonal(0, 1, 2).add_(blur)
    sphere = variance.where(spread, 1).unsqueeze(-1) * identity(rows)
    factor = inverse_cholesky(covariance.lerp(sphere, ridge.unsqueeze(-1)))
    distances = tiled.squared_norms(centred, factor).squeeze(-1)
    rank = (1 - ridge) * ranks.reduce(distances.where(kept, 0).sum(-1, keepdim=True), group) / size

    distances = left_out(distances, size, ridge, find_mean).where(kept, distances)
    shortage = (2 - size / p).clamp(0, 1)
    return _Refit(distances, mean, factor, size, rank.clamp_min(1) * spread, shortage)


def left_out(distances: Tensor, size: Tensor, ridge: Tensor, find_mean: bool) -> Tensor:
    """What the distances of ``size`` fitted rows would be, each from a fit of the others."""
    others = (size - 1).clamp_min(1)
    leverage = (1 - ridge) * distances / (others if find_mean else size)  # Sherman-Morrison
    stretch = size / others if find_mean else others / size
    return distances * stretch / (1 - leverage).clamp_min(1e-12)


def score_distribution(
    sample: Tensor, coverage: float, size: Tensor, rank: Tensor, p: int, group: str | None
) -> np.ndarray:
    """``(b, 3)``: a Gaussian row's distance from ``size`` others is ``factor * F(top, bottom)``.

    ``sample`` is the lowest ``coverage`` of such distances. Theory gives the degrees of freedom
    while the ridge is negligible. With fewer rows they are set from the spread of the logarithms.
    """
    found = quantiles(sample, [0.25 / coverage, 0.5 / coverage], group)
    found = torch.cat([found.nan_to_num(1.0).clamp_min(1e-12), size, rank], 1)
    quartile, middle, rows, filled = found.cpu().numpy().T
    theory = np.maximum(1, [filled, rows - filled])
    deviation = np.log(middle / quartile) / special.ndtri(0.75)
    fitted = 4 / np.clip(deviation**2, 2 / p, 4)
    top, bottom = np.where(rows >= 2 * p, theory, fitted)
    return np.stack([middle / special.fdtri(top, bottom, 0.5), top, bottom], 1)


def hotelling(distribution: np.ndarray, size: Any) -> np.ndarray:
    """The factor by theory alone, which from ``2 p`` rows up is more precise than a median."""
    return np.asarray((size + 1) * distribution[:, 1] / distribution[:, 2])
