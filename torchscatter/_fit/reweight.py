"""Choose the rows that look clean, for a refit that a cluster of outliers cannot mask.

A cluster inflates the scatter along its own direction, and so hides from the robust
distance. It cannot hide from all three of that distance, plain length, and its
projection on its own direction. So the core is the rows among the nearest three quarters
in every view. Then every row that the kept rows find plausible is let back in.

Real rows have heavier tails than Gaussian theory finds plausible, and each round would drop
more. So the nearest three quarters always stay, and a tied column counts for little.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._math import chi_square, tiled
from .._math.quantiles import quantile, quantiles
from .._runtime import ranks
from .._runtime.convert import to_device
from .._runtime.operators import operator
from . import starts
from .kept import Refit, refit
from .ties import find_ties

CORE = 0.75  # the usual compromise of the MCD between breakdown and efficiency
LEVEL = 0.99  # the share of clean Gaussian rows that is let back in
_ROUNDS = 3  # a Gaussian sample has regrown from its core by then
_DIRECTIONS = 64  # any cluster of a sixty-fourth of the rows supplies one
_SHARPENING_STEPS = 2  # one is too few for a loose cluster of a fifth of the rows
# Sharpening also finds skew that is mere chance. So a sharpened axis counts only if it has
# this many kept rows this many median deviations (four standard ones) out.
_LEAST_CLUSTER, _GAP = 20, 6


def consistency(p: int, share: float = LEVEL) -> float:
    """What the covariance of the kept rows must be multiplied by, for Gaussian data."""
    return share / chi_square.cdf(chi_square.quantile(share, p), p + 2)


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
    """The kept rows, the least deviation of each column, and the distances that decided."""
    if len(directions) == 0:
        return _fake(directions)  # type: ignore[return-value]
    ties = find_ties(x, counted, group)
    chooser = Chooser(directions, radii, counted, find_mean, group, ties.blur(), share)
    kept, fit = chooser.choose(distances, search)
    return kept, ties.least_deviation(fit.shortage), fit.distances.double()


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
    chooser = Chooser(directions, radii, counted, find_mean, group, no_ties, CORE)
    kept, fit = chooser.regrow(chooser.core(distances), hold=False)
    p, size = directions.shape[2], fit.size.cpu().numpy()
    theory = fit.distribution(chooser.present & kept, LEVEL, group)
    scale = np.where(size >= 2 * p, consistency(p) * theory.hotelling(size).scale, theory.scale)
    return kept, to_device(np.hstack(theory._replace(scale=scale)), directions)


class Chooser:
    """Rows on the centre are always kept, but are left out of every quantile.

    ``share`` of the rows is taken to be clean. ``copies`` is that of ``kept.refit``.
    """

    def __init__(
        self,
        directions: Tensor,
        radii: Tensor,
        counted: Tensor,
        find_mean: bool,
        group: str | None,
        blur: Tensor,
        share: float,
        copies: Tensor | None = None,
    ) -> None:
        self.present, self.find_mean, self.group = radii > 0, find_mean, group
        self.on_centre, self.share, self.copies = counted & ~self.present, share, copies
        self.unit, info = self.quantile(radii, share).nan_to_num(1.0), torch.finfo(radii.dtype)
        far, self.tie = info.max**0.2, 1 + info.eps**0.6  # rounding must not split equal distances
        self.sizes, self.blur = radii / self.unit, (blur / self.unit).clamp_max(far).square()
        self.rows = directions * self.sizes.clamp_max(far).unsqueeze(-1)
        self.shortest = self.near(self.sizes) & self.present | self.on_centre

    def quantile(self, values: Tensor, level: float) -> Tensor:
        return quantile(values.where(self.present, math.nan), level, self.group)

    def near(self, view: Tensor) -> Tensor:
        return view <= self.quantile(view, self.share) * self.tie

    def refit(self, kept: Tensor) -> Refit:
        return refit(self.rows, kept, self.blur, self.find_mean, self.group, self.copies)

    def choose(self, distances: Tensor, search: bool) -> tuple[Tensor, Refit]:
        """The kept rows and their fit. ``search`` tries many cores if one sample is tiny."""
        kept, fit = self.regrow(self.core(distances))
        if search and starts.is_tiny(*self.rows.shape[1:]):
            core, seen = starts.tightest_core(self.rows[0], kept[0], self.blur[0], self.share)
            if self.refit(core[None]).rank > 0:  # the tightest rows may be copies of one
                kept = core[None]
            if starts.is_handful(*self.rows.shape[1:]):
                return kept, fit._replace(distances=seen[None])
            kept, fit = self.regrow(kept)
        return kept, fit

    def core(self, distances: Tensor) -> Tensor:
        """The rows that are near in every view."""
        kept = self.shortest & self.near(self.sizes * distances.sqrt()) | self.on_centre
        fit = self.refit(kept)
        white = (self.rows - fit.mean) @ fit.factor
        plain, sharp = _outlyingness(white, self.present, kept, self.group)
        return kept & self.near(plain) & (self.near(sharp) | (sharp < _GAP)) | self.on_centre

    def regrow(self, kept: Tensor, hold: bool = True) -> tuple[Tensor, Refit]:
        """Let plausible rows in and others out. ``hold`` keeps the clean share at least."""
        for round_ in range(_ROUNDS + 1):
            fit = self.refit(kept)
            if (fit.rank == 0).any():
                kept = kept.where(fit.rank > 0, self.shortest)
                fit = self.refit(kept)
            if round_ < _ROUNDS:
                # The core is a biased sample of distances; later sets lack only the top hundredth.
                seen, coverage = (self.present & kept, LEVEL) if round_ else (self.present, 1)
                theory = fit.distribution(seen, coverage, self.group)
                cutoff = to_device(theory.quantile(LEVEL), self.rows)
                cutoff = cutoff.fmax(self._least_cutoff(fit)) if hold else cutoff
                kept = (fit.distances <= cutoff) & self.present | self.on_centre
        return kept, fit

    def _least_cutoff(self, fit: Refit) -> Tensor:
        """The upper quartile; further where rows are short, as each then adds a direction."""
        observed = fit.distances.where(self.present, math.nan)
        middle, upper = quantiles(observed, [self.share / 1.5, self.share], self.group).split(1, -1)
        return upper * self.tie * (upper / middle).clamp_max(4) ** (fit.shortage / 2)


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
    # The CPU is several times faster with masks that are numbers than with booleans.
    counts = kept.unsqueeze(2).to(white.dtype)
    clean = white * counts
    for some in marks.split(at_once, 1):
        picked = lengths.unsqueeze(1).repeat(1, some.shape[1], 1).eq_(some.unsqueeze(-1))
        plain = sharp = _project(white, picked @ white, group)
        for _ in range(_SHARPENING_STEPS):
            sharp = _project(white, sharp.relu().square_() @ clean, group)
        along = torch.stack([plain, sharp]).add_(0 * lengths.unsqueeze(1))  # NaN for an absent row
        along = along.sub_(quantile(along, 0.5, group)).abs_()
        along = along.div_(quantile(along, 0.5, group) + 1e-9).nan_to_num_(0)
        far = torch.gt(along[1], _GAP, out=sharp) @ counts
        along[1] *= ranks.reduce(far, group) >= _LEAST_CLUSTER
        # Every row stands out along its own axis, which proves nothing.
        alone = picked.mul_(ranks.reduce(picked.sum(-1, keepdim=True), group) == 1)
        worst = torch.maximum(worst, along.addcmul_(along, alone, value=-1).amax(2))
    return worst


def _project(white: Tensor, axes: Tensor, group: str | None) -> Tensor:
    """The rows along unit axes, given this rank's part of each: ``(b, axes, p)``."""
    return torch.nn.functional.normalize(ranks.reduce(axes, group), dim=-1) @ white.mT
