"""Choose the rows to keep, whatever the units of the columns.

The columns are divided by robust spreads, and the paper's estimator gives pilot distances. Those
say how much of the sample can be trusted. Then the rows are chosen as ``reweight=True`` does it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._fit import reweight
from .._fit.selection_constants import LEVEL
from .._math.quantiles import quantile
from .._runtime import ranks
from .._runtime.convert import to_device
from .._runtime.operators import operator
from .columns import MOSTLY_TIED, standardise
from .handfuls import review_handfuls
from .pilot import choose_rows

_AUTO = -1.0  # An operator's arguments are plain numbers, so this stands for "auto".


class Selection(NamedTuple):
    """What the later steps take as given."""

    kept: Tensor  # (b, n)
    origin: Tensor  # (b, p): the median of each column
    spread: Tensor  # (b, p): its robust spread, which is positive
    continuous: Tensor  # (b, p): False for a column that is mostly one value
    consistency: Tensor  # (b, 1): the factor that makes up for the Gaussian tail that was cut off


def select(
    x: Tensor,
    mask: Tensor | None,
    weights: Tensor | None,
    contamination: float | None,
    group: str | None,
) -> Selection:
    """Choose among ``(b, n, p)`` rows. A ``contamination`` of ``None`` is automatic."""
    share = _AUTO if contamination is None else contamination
    return Selection(*_select(x, mask, weights, share, group))


def _fake(x: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    b, n, p = x.shape
    return (
        x.new_empty(b, n, dtype=torch.bool),
        x.new_empty(b, p),
        x.new_empty(b, p),
        x.new_empty(b, p, dtype=torch.bool),
        x.new_empty(b, 1, dtype=torch.float64),
    )


@operator("select_for_covariance", _fake)
def _select(
    x: Tensor, mask: Tensor | None, weights: Tensor | None, contamination: float, group: str | None
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    b, n, p = x.shape
    if b == 0:
        return _fake(x)
    if weights is not None:
        counted = weights > 0
    else:
        counted = x.new_ones(b, n, dtype=torch.bool) if mask is None else mask.clone()
    columns = standardise(x, counted, weights, group)
    description = columns.origin, columns.spread, columns.ties.share < MOSTLY_TIED
    if contamination == 0:
        return counted, *description, x.new_ones(b, 1, dtype=torch.float64)

    given_share = None if contamination == _AUTO else contamination
    plausible, distances = choose_rows(columns, counted, weights, given_share, group)
    kept, distances = review_handfuls(columns, counted, plausible, distances, group)
    if given_share is not None:
        cutoff = quantile(distances.where(counted, torch.nan), 1 - given_share, group, weights)
        kept = counted & (distances <= cutoff)
    return kept, *description, _consistency(kept, plausible, weights, p, group)


def _consistency(
    nearest: Tensor, plausible: Tensor, weights: Tensor | None, p: int, group: str | None
) -> Tensor:
    """The factor for a cut that keeps the ``nearest`` rows, where ``plausible`` ones look clean.

    A share that is set too high then costs efficiency, but does not shrink the covariance.
    """
    if nearest is plausible:
        return nearest.new_full((len(nearest), 1), reweight.consistency(p), dtype=torch.float64)
    masses = torch.stack([nearest, plausible]).double()
    if weights is not None:
        masses = masses * weights
    kept, clean = ranks.reduce(masses.sum(2, keepdim=True), group)
    levels = (LEVEL * kept / clean).nan_to_num(1.0).clamp(0.1, 1).flatten().tolist()
    return to_device([[reweight.consistency(p, level)] for level in levels], kept)
