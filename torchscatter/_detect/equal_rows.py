"""The duplicates of a table: rows that are equal or all but equal, where chance would not be.

Two similar rows of a table are two similar customers, so they must agree in every column. Even
that proves nothing if the columns take few values.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from .groups import (
    Reader,
    distances_of_pairs,
    first_of_group,
    links_of_equal_rows,
    project,
    shuffled,
)

_SAMPLE = 4096  # rows that give the scale of a column, or stand in for all rows
# Distances are root mean squares over the columns, each of which has a spread of about 1.
_EQUAL_WITHIN = 1e-12
_TOLERANCES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
# Chance puts at least ten times as many rows within ten times a distance. So a tolerance is
# accepted if that wider one would merge no more rows than it did, and only a small share.
_GAP = 10
_SHARE_IN_GAP = 0.1
_SPREAD_QUANTILE = 0.9  # high, so that a jitter on some rows does not set a binary column's spread
_LEAST_GROUPS = 20  # Fewer tight groups than this are the table's clusters.
_TREE_DIMENSIONS = 8  # A k-d tree is slow in more, so wider rows are projected.
_LINEAR_RANGE = 1e3  # Values beyond this many spreads count by their logarithm.
_MISSING = 1e4 * math.pi  # It stands for a missing value, and equals no real one.
_CHANCE = 0.01  # Equal rows are natural if a row has a twin by chance more often than this.
_FREQUENCY_CELLS = 2**22  # of the sample in which the values of a column are counted


class TableGroups(NamedTuple):
    """``first`` is ``(n,)``: the index of the first row of each row's group."""

    first: Tensor
    natural: int  # how many rows repeat another, but are left alone since chance explains it


def group_table(read: Reader, classes: Tensor, report: Callable[[float], object]) -> TableGroups:
    """Group the duplicates of a table. The arguments are those of ``group_features``."""
    everyone = torch.arange(len(classes), device=classes.device)
    scaled = _scaled(read, everyone)
    equal = first_of_group([links_of_equal_rows(scaled, everyone, _EQUAL_WITHIN)], everyone)
    report(0.25)
    least_groups = max(_LEAST_GROUPS, 2 * (int(classes.max()) + 1))
    first = _merge_all_but_equal(scaled, equal, least_groups)
    report(0.75)
    natural = _is_natural(scaled, first)[first] & (first != everyone)
    return TableGroups(first=first.where(~natural, everyone), natural=int(natural.sum()))


def _scaled(read: Reader, everyone: Tensor) -> Reader:
    """A reader of rows whose Euclidean distance is the root mean square over the scaled columns."""
    sample = read(shuffled(everyone)[:_SAMPLE]).double()
    pivot = sample.nanmedian(0).values.nan_to_num(0)
    deviations = (sample - pivot).abs()
    # Leaving out the deviations of zero suits sparse and binary columns too.
    deviations = deviations.where(deviations > 0, math.nan)
    spread = deviations.nanquantile(_SPREAD_QUANTILE, dim=0, interpolation="lower")
    spread = spread.where(spread > 0, pivot.abs().where(pivot != 0, 1))

    def scaled(indices: Tensor) -> Tensor:
        rows = (read(indices).double() - pivot).div_(spread * _LINEAR_RANGE)
        rows = rows.asinh_().mul_(_LINEAR_RANGE).nan_to_num_(_MISSING, _MISSING, -_MISSING)
        return rows.div_(math.sqrt(len(pivot)))

    return scaled


def _merge_all_but_equal(scaled: Reader, first: Tensor, least_groups: int) -> Tensor:
    """Merge the groups within the largest tolerance that is followed by a gap."""
    everyone = torch.arange(len(first), device=first.device)
    if scaled(everyone[:1]).shape[1] <= _TREE_DIMENSIONS:
        points = scaled(everyone).cpu().numpy()
    else:
        projected = project(scaled, everyone, _TREE_DIMENSIONS) / math.sqrt(_TREE_DIMENSIONS)
        points = projected.cpu().numpy()

    def links_within(tolerance: float, rows: Tensor, among: Tensor) -> Tensor:
        """Link each of ``rows`` to its nearest neighbour ``among`` rows that include it."""
        tree = KDTree(points[among.cpu().numpy()], balanced_tree=False)
        # A projection may stretch a distance, but hardly ever to twice its length.
        found = tree.query(points[rows.cpu().numpy()], k=2, distance_upper_bound=2 * tolerance)[1]
        found = torch.from_numpy(found).to(rows)
        has_neighbour = found[:, 1] < len(among)
        pairs = among[found[has_neighbour]]
        return pairs[distances_of_pairs(scaled, pairs) <= tolerance]

    accepted = first
    leaders = first.unique()
    close = links_within(_TOLERANCES[-1], leaders, leaders).unique()
    for tolerance in _TOLERANCES:
        before = len(close)
        while len(close) > 1:
            links = links_within(tolerance, close, close)
            if not len(links):
                break
            first = first_of_group([links], everyone)[first]
            close = first[close].unique()
        if len(close) == before:
            continue
        leaders = first.unique()
        probes = shuffled(leaders)[:_SAMPLE]
        share_in_gap = len(links_within(_GAP * tolerance, probes, leaders)) / len(probes)
        share_merged = len(accepted.unique()) / len(leaders) - 1
        if len(leaders) >= least_groups and share_in_gap <= min(share_merged, _SHARE_IN_GAP):
            accepted = first
    return accepted


def _is_natural(scaled: Reader, first: Tensor) -> Tensor:
    """``(n,)``: true for the first row of each group that chance could have made.

    The chance of a twin is estimated in two ways. If the columns are independent, it is the
    product of the frequencies of the row's values, times the number of rows. They seldom are, so
    each other row is also asked how likely it was to agree in the columns in which it does not.
    """
    n = len(first)
    sizes = first.bincount(minlength=n)
    natural = torch.zeros_like(first, dtype=torch.bool)
    repeated = (sizes > 1).nonzero()[:, 0]
    if not len(repeated):
        return natural
    width = scaled(repeated[:1]).shape[1]
    # Each group counts once, so that a large one does not make its own values look common.
    counted = shuffled(first.unique())[: max(_SAMPLE, _FREQUENCY_CELLS // width)]
    sample = scaled(counted)
    columns = sample.T.contiguous().sort().values
    discrete = torch.zeros_like(natural)
    for indices in repeated.split(_SAMPLE):
        rows = scaled(indices)
        values = rows.T.contiguous()
        counts = torch.searchsorted(columns, values, right=True)
        counts = (counts - torch.searchsorted(columns, values)).T.clamp_min(1)
        # A value is a common one if other rows have it, or if it is the floor of its column.
        discrete[indices] = ((counts > 1) | (rows <= columns[:, 0])).all(1)
        frequencies = counts.double() / len(sample)
        # For a group of common values, such as all zeros, its own rows count too.
        own_share = (sizes[indices] / n).where(discrete[indices], 0)
        log_frequencies = frequencies.maximum(own_share.unsqueeze(1)).log()
        log_chances = math.log(n) + log_frequencies.sum(1)
        # A value that no other row has is one in which every other row disagrees.
        log_bounds = log_frequencies.where(counts == 1, 0).sum(1)
        undecided = (log_chances <= math.log(_CHANCE)) & (log_bounds > math.log(_CHANCE))
        log_chances[undecided] = _log_chance_of_near_miss(
            rows[undecided], log_frequencies[undecided], sample[:_SAMPLE]
        )
        natural[indices] = log_chances > math.log(_CHANCE)

    # A table that consists mostly of repeats of common values is discrete, whatever its pattern.
    if (sizes[discrete] - 1).sum() > n / 2:
        natural |= discrete
    return natural


def _log_chance_of_near_miss(rows: Tensor, log_frequencies: Tensor, others: Tensor) -> Tensor:
    """For each row, the highest log chance that a different row had of being equal to it."""
    log_chances = rows.new_zeros(len(rows), len(others))
    for column in range(rows.shape[1]):
        differs = rows[:, column, None] != others[:, column]
        log_chances.addcmul_(differs, log_frequencies[:, column, None])
    # The row itself differs nowhere.
    return log_chances.masked_fill_(log_chances == 0, -math.inf).amax(1)
