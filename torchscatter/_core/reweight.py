"""Choose the rows that look clean, for a refit that a cluster of outliers cannot mask.

A cluster inflates the scatter along its own direction, and so hides from the robust
distance. It cannot hide from all three of that distance, plain length, and its
projection on its own direction. So the core is the rows among the nearest three quarters
in every view. Then every row that the kept rows find plausible is let back in.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from . import chi_square, ranks, tiled
from .convert import to_device
from .primitive import primitive
from .products import identity, trace
from .quantiles import quantile, quantiles
from .ridge import auto_ridge
from .roots import inverse_cholesky

_CORE = 0.75
_LEVEL = 0.99  # the share of clean Gaussian rows that is let back in
_ROUNDS = 3
_DIRECTIONS = 64  # any cluster of a sixty-fourth of the rows supplies one
_SHARPENING_STEPS = 2
# Sharpening also finds skew that is mere chance. So a sharpened axis counts only if it has
# this many kept rows this many median deviations (four standard ones) out.
_LEAST_CLUSTER, _GAP = 20, 6


def consistency(p: int) -> float:
    """What the covariance of the kept rows must be multiplied by, for Gaussian data."""
    return _LEVEL / chi_square.cdf(chi_square.quantile(_LEVEL, p), p + 2)


class _Refit(NamedTuple):
    distances: Tensor  # (b, n): each row's, from the mean and covariance of the other kept rows
    mean: Tensor
    factor: Tensor
    size: Tensor  # (b, 1): how many rows are kept
    rank: Tensor  # (b, 1): how many dimensions they fill; 0 if they coincide


def _fake(directions: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    law = directions.new_empty(directions.shape[0], 3, dtype=torch.float64)
    return directions.new_empty(directions.shape[:2], dtype=torch.bool), law


@primitive(_fake)
def clean_rows(
    directions: Tensor,
    radii: Tensor,
    counted: Tensor,
    distances: Tensor,
    find_mean: bool,
    group: str | None,
) -> tuple[Tensor, Tensor]:
    """The kept rows, and the law ``factor * F(top, bottom)`` of a new clean row's distance.

    The law is ``(factor, top, bottom)``, for distances under the kept rows' plain covariance.
    Rows on the centre are always kept, but are left out of every quantile.
    """
    if len(directions) == 0:
        return _fake(directions)
    present = radii > 0

    def observed(values: Tensor) -> Tensor:
        return values.where(present, math.nan)

    def near(view: Tensor) -> Tensor:  # the slack keeps rounding from splitting ties
        return view <= quantile(observed(view), _CORE, group) * (1 + 1e-9)

    sizes = radii.double() / quantile(observed(radii), _CORE, group).nan_to_num(1.0)
    rows = directions * sizes.clamp_max(1e50).unsqueeze(-1)
    on_centre = counted & ~present
    fallback = near(sizes) & present | on_centre
    kept = fallback & near(sizes * distances.sqrt()) | on_centre
    refit = _refit(rows, kept, find_mean, group)
    white = (rows - refit.mean) @ refit.factor
    plain, sharpened = _outlyingness(white, present, kept, group)
    kept = kept & near(plain) & (near(sharpened) | (sharpened < _GAP)) | on_centre
    del white

    for round_ in range(_ROUNDS + 1):
        refit = _refit(rows, kept, find_mean, group)
        if (refit.rank == 0).any():
            kept = kept.where(refit.rank > 0, fallback)
            refit = _refit(rows, kept, find_mean, group)
        # The core is a biased sample of distances; later sets lack only the top hundredth.
        sample = observed(refit.distances if round_ == 0 else refit.distances.where(kept, math.nan))
        law = _law(sample, 1 if round_ == 0 else _LEVEL, refit, rows.shape[-1], group)
        if round_ < _ROUNDS:
            cutoff = law[:, :1] * special.fdtri(law[:, 1:2], law[:, 2:], _LEVEL)
            kept = (refit.distances <= to_device(cutoff, rows)) & present | on_centre
    # With enough rows Hotelling's law gives the factor too, and more precisely than a median.
    size, p = refit.size.cpu().numpy()[:, 0], rows.shape[-1]
    hotelling = consistency(p) * (size + 1) * law[:, 1] / law[:, 2]
    law[:, 0] = np.where(size >= 2 * p, hotelling, law[:, 0])
    return kept, to_device(law, rows)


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


def _refit(rows: Tensor, kept: Tensor, find_mean: bool, group: str | None) -> _Refit:
    p = rows.shape[-1]
    size = ranks.reduce(kept.sum(-1, keepdim=True), group).double().clamp_min(1)
    shares = (kept / size).unsqueeze(-1)
    mean = ranks.reduce(shares.mT @ rows, group) * find_mean
    centred = rows - mean
    covariance = ranks.reduce(tiled.gram(centred, shares), group)
    variance, ridge = trace(covariance) / p, auto_ridge(size, p)
    spread = variance > 1e-24  # the rows are in units of a typical radius
    floor = variance.where(spread, 1).unsqueeze(-1) * identity(rows)
    factor = inverse_cholesky(covariance.lerp(floor, ridge.unsqueeze(-1)))
    distances = tiled.squared_norms(centred, factor).squeeze(-1)
    rank = (1 - ridge) * ranks.reduce(distances.where(kept, 0).sum(-1, keepdim=True), group) / size

    # Sherman-Morrison takes a kept row out of the fit that it is measured with.
    others = (size - 1).clamp_min(1)
    leverage = (1 - ridge) * distances / (others if find_mean else size)
    left_out = (
        distances
        * (size / others if find_mean else others / size)
        / (1 - leverage).clamp_min(1e-12)
    )
    return _Refit(left_out.where(kept, distances), mean, factor, size, rank.clamp_min(1) * spread)


def _law(sample: Tensor, coverage: float, refit: _Refit, p: int, group: str | None) -> np.ndarray:
    """Fit an F law to distances that make up the lowest ``coverage`` of a clean sample.

    Gaussian theory gives the degrees of freedom while the ridge is negligible. With fewer
    rows it does not, and they are set from the spread of the logarithms.
    """
    found = (
        quantiles(sample, [0.25 / coverage, 0.5 / coverage], group).nan_to_num(1.0).clamp_min(1e-12)
    )
    quartile, middle, size, rank = torch.cat([found, refit.size, refit.rank], 1).cpu().numpy().T
    theory = np.maximum(1, [rank, size - rank])
    deviation = np.log(middle / quartile) / special.ndtri(0.75)
    fitted = 4 / np.clip(deviation**2, 2 / p, 4)
    top, bottom = np.where(size >= 2 * p, theory, fitted)
    return np.stack([middle / special.fdtri(top, bottom, 0.5), top, bottom], 1)
