"""How far each row lies out along any of a few directions, as Stahel and Donoho measure it.

``csrc/outlyingness.h`` is the compiled form of this file.
"""

import math

import torch
from torch import Tensor

from .._math import tiled
from .._math.quantiles import quantile, quantiles
from .._runtime import ranks
from .selection_constants import DIRECTIONS, GAP, LEAST_CLUSTER, SHARPENING_STEPS

_LEAST_DEVIATION = 1e-9  # Most rows may have the same projection.


def outlyingness(
    white: Tensor, present: Tensor, kept: Tensor, weights: Tensor | None, group: str | None
) -> tuple[Tensor, Tensor]:
    """Each row's worst projection, in median deviations: on plain axes, and on sharpened ones.

    The plain axes point at rows of every length. One that points into a cluster is off by
    that row's own noise. Power steps on the third moment of the kept rows turn it toward
    the axis that best separates the cluster from the rest.

    Args:
        white: ``(b, n, p)``: the rows, whitened by the kept ones.
        present: ``(b, n)``: the rows that count in a median.
        kept: ``(b, n)``: the rows that are taken to be clean so far.
        weights: ``(b, n)``, in units of effective rows, or ``None``.
        group: The ranks that share the rows.
    """
    lengths = torch.linalg.vector_norm(white, dim=-1).where(present, math.nan)
    levels = [(k + 0.5) / DIRECTIONS for k in range(DIRECTIONS)]
    chosen_lengths = quantiles(lengths, levels, group, weights)
    # The CPU is several times faster with masks that are numbers than with Booleans.
    counts = (kept if weights is None else kept * weights).unsqueeze(2).to(white.dtype)
    clean = white * counts
    nan_if_absent = torch.zeros_like(lengths).where(present, math.nan).unsqueeze(1)
    by_axis = None if weights is None else weights.unsqueeze(1)

    worst = lengths.new_zeros(2, *lengths.shape)
    for some in chosen_lengths.split(_axes_at_once(white, group), 1):
        picked = lengths.unsqueeze(1).repeat(1, some.shape[1], 1).eq_(some.unsqueeze(-1))
        plain = _project(white, picked @ white, group)
        sharp = plain
        for _ in range(SHARPENING_STEPS):
            sharp = _project(white, sharp.relu().square_() @ clean, group)
        along = torch.stack([plain, sharp]).add_(nan_if_absent)
        along = along.sub_(quantile(along, 0.5, group, by_axis)).abs_()
        along = along.div_(quantile(along, 0.5, group, by_axis) + _LEAST_DEVIATION).nan_to_num_(0)

        far_rows = torch.gt(along[1], GAP, out=sharp) @ counts
        along[1] *= ranks.reduce(far_rows, group) >= LEAST_CLUSTER
        # Every row stands out along its own axis, which proves nothing.
        alone = picked.mul_(ranks.reduce(picked.sum(-1, keepdim=True), group) == 1)
        worst = torch.maximum(worst, along.addcmul_(along, alone, value=-1).amax(2))
    return worst[0], worst[1]


def _axes_at_once(white: Tensor, group: str | None) -> int:
    """As many as fill a few tiles. Ranks take all, since they must agree on the number."""
    if group is not None:
        return DIRECTIONS
    rows = max(1, white.shape[0] * white.shape[1])
    return max(4, 4 * tiled.tile_size(white) // rows)


def _project(white: Tensor, axes: Tensor, group: str | None) -> Tensor:
    """The rows along unit axes, given this rank's part of each: ``(b, axes, p)``."""
    return torch.nn.functional.normalize(ranks.reduce(axes, group), dim=-1) @ white.mT
