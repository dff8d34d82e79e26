"""Look again at samples of two dozen rows or fewer.

With so few rows, four outliers that lie near each other hide from every view of one start, and
vouch for each other afterwards. A search from many starts finds the tightest core, as the minimum
covariance determinant does, and the other rows are then judged by it. But the search finds
a tighter core in almost any clean sample too, and trusting it always would double the error. So
its verdict counts only if the rows that it rejects lie together on one side.
"""

import torch
from torch import Tensor

from .._fit import starts
from .._fit.selection_constants import CORE, LEVEL
from .._math import chi_square
from .._runtime import ranks
from .columns import MOSTLY_TIED, Columns

# In about 3 of 100 Gaussian samples, the rejected rows are this many standard errors out.
_STANDARD_ERRORS = 6


def review_handfuls(
    columns: Columns, counted: Tensor, kept: Tensor, distances: Tensor, group: str | None
) -> tuple[Tensor, Tensor]:
    """The kept rows and their distances, revised in each fit that has only a handful of rows."""
    p = columns.rows.shape[2]
    counts = ranks.reduce(counted.sum(1), group).tolist()
    cutoff = chi_square.quantile(LEVEL, p)
    handfuls = [fit for fit, count in enumerate(counts) if starts.is_handful(count, p)]
    if handfuls:
        kept = kept.clone()
    for fit in handfuls:
        count = counts[fit]
        own = counted[fit]
        rows, slots = _pooled(columns.rows[fit, own].double(), count, group)
        eligible = _pooled(kept[fit, own].double(), count, group)[0] > 0
        # Among so few rows, a continuous column has some ties by chance.
        blur = columns.ties.step[fit].square() * (columns.ties.share[fit] >= MOSTLY_TIED)
        core, found = starts.search(rows, eligible, blur, CORE)
        confirmed = core | (eligible & (found <= cutoff))
        if _stand_apart(rows[eligible & ~confirmed], rows[confirmed], blur):
            kept[fit, own] = confirmed[slots]
            distances[fit, own] = found[slots].to(distances.dtype)
    return kept, distances


def _stand_apart(suspects: Tensor, others: Tensor, blur: Tensor) -> bool:
    """Whether two or more suspects have a mean far from that of the others, in some column."""
    if len(suspects) < 2:
        return False
    shift = suspects.mean(0) - others.mean(0)
    variance = (others.var(0) + blur) * (1 / len(suspects) + 1 / len(others))
    return bool((shift.square() > _STANDARD_ERRORS**2 * variance).any())


def _pooled(values: Tensor, count: int, group: str | None) -> tuple[Tensor, slice]:
    """The ``count`` rows of all ranks, and where this rank's are among them."""
    rank, size = ranks.position(group)
    lengths = values.new_zeros(size, dtype=torch.int64)
    lengths[rank] = len(values)
    first = int(ranks.reduce(lengths, group)[:rank].sum())
    slots = slice(first, first + len(values))
    pooled = values.new_zeros(count, *values.shape[1:])
    pooled[slots] = values
    return ranks.reduce(pooled, group), slots
