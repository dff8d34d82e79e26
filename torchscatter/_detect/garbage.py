"""Find garbage that is spread over the classes, such as blank or noisy images.

Garbage gives each class an axis of its own, and so vouches for itself. It is a cluster, which the
paper's estimator is made for, but it shows only when the classes are pooled. A few rows are too
few for that. They show as near neighbours whose labels have nothing to do with each other.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.quantiles import quantile
from .._tables.source import chunk_rows
from . import selection
from .data import Data
from .gaussians import squared_distances
from .scorers import Garbage

_ROWS_PER_AXIS = 8  # With fewer, the main axes are those of single rows.
_REJECTED = 2.5  # A row is dropped at this many median squared distances along the main axes.
_SEARCHED = 32_768  # So many random rows are searched for groups.
_SEEDS = 512  # So many rows with a disputed label are tried as members of a group.
_PROBES = 128  # So many random rows show how near a nearest neighbour usually is.
_NEIGHBOURS = 32  # The nearest so many rows are enough to place a group's centre.
_LEAST_GROUP = 3  # Two rows with different labels are just a duplicate with a wrong label.
# A group is tight if its members are this much nearer each other, in squared distance, than they
# are to any class's median. Ordinary neighbours are about as far apart as they are from that.
_TIGHT = 0.65
_FAR_LEVEL = 0.95  # A group is far if it lies beyond this share of the rows.
_MAX_GROUPS = 64
_CERTAIN = 1000  # A group is certain if its odds are so many times what is needed.
_EQUAL = 1e-4  # Rows within this share of the mean squared distance are equal in float32.


class Groups(NamedTuple):
    """The groups of garbage."""

    garbage: Garbage
    certain_centres: Tensor  # (m, p): of those that chance cannot explain; there may be none


def screen_residuals(data: Data, medians: Tensor) -> Tensor:
    """``(n,)``: the rows that the paper's estimator keeps, after each loses its class's median."""
    kept = torch.ones_like(data.index, dtype=torch.bool)
    indices = data.testable
    width = min(selection.MAX_SEARCH_DIMENSIONS, data.p, len(indices) // _ROWS_PER_AXIS)
    if len(indices) < selection.LEAST_SEARCHED:
        return kept

    def residuals(part: Tensor, rows: Tensor) -> Tensor:
        return rows - medians[data.index[part]]

    sample = indices[: data.sample_size]
    axes = selection.sign_axes(residuals(sample, data.take(sample)), width)
    found = next(selection.search(data, [(indices, lambda *part: residuals(*part) @ axes)]))
    kept[indices] = found.kept | (found.distances <= _REJECTED * found.distances.median())
    return kept


def find_groups(data: Data, medians: Tensor, margins: Tensor) -> Groups | None:
    """The tight groups whose labels look random, or ``None`` if there is none.

    Args:
        data: Rows with labels.
        medians: ``(k, p)``: those of the classes.
        margins: ``(n,)``: above zero for a row that another class suits better than its own.
    """
    searched = data.order[:_SEARCHED]
    disputed = searched[margins[searched] > 0]
    if len(disputed) == 0 or len(searched) < selection.LEAST_SEARCHED:
        return None
    # A plainly wrong label has a wide margin, while no class has a strong claim on garbage.
    seeds = disputed[margins[disputed].argsort(stable=True)[:_SEEDS]]
    groups = _tight_groups(data, seeds, searched, medians)

    # One more wrong and one more right label keep the rate off 0 and 1.
    error_rate = (len(disputed) + 1) / (len(searched) + 2)
    shares = data.index.bincount().double() / data.n
    log_odds = [
        _log_odds_of_random(data.index[members], margins[members] > 0, shares, error_rate)
        for members, _ in groups
    ]
    # Where tight groups of one class abound, as paraphrases do, a few will have mixed labels by
    # chance. The odds must exceed their number, so that less than one is expected to pass.
    least = math.log(1 + sum(odds <= 0 for odds in log_odds))
    # Three or four labels prove little. A group far from every class need only have two.
    probes = data.take(searched[:_SEEDS])
    far = quantile(squared_distances(probes, medians).amin(1), _FAR_LEVEL, None)

    def is_far_and_mixed(members: Tensor) -> bool:
        is_far = squared_distances(data.take(members), medians).amin() > far
        return bool(is_far) and len(data.index[members].unique()) > 1

    found = [
        k for k, odds in enumerate(log_odds) if odds > least or is_far_and_mixed(groups[k][0])
    ][:_MAX_GROUPS]
    if not found:
        return None
    centres = torch.stack([data.take(groups[k][0]).double().mean(0) for k in found])
    reach = torch.stack([groups[k][1] for k in found]).double()
    certain = [place for place, k in enumerate(found) if log_odds[k] > least + math.log(_CERTAIN)]
    return Groups(Garbage(centres, reach), certain_centres=centres[certain])


def _tight_groups(
    data: Data, seeds: Tensor, searched: Tensor, medians: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """The members and the reach of the groups around some of the seeds, the largest first."""
    squares, neighbours = _nearest(data, torch.cat([seeds, searched[:_PROBES]]), searched)
    from_classes = squared_distances(data.take(seeds), medians).amin(1)
    # A reach of at most the usual gap between neighbours takes in about one clean row by chance.
    reach = (_TIGHT * from_classes).minimum(_usual_gap(squares[len(seeds) :]))
    inside = squares[: len(seeds)] < reach.unsqueeze(1)
    sizes, order = inside.sum(1).sort(descending=True, stable=True)
    taken = torch.zeros_like(data.index, dtype=torch.bool)
    groups = []
    for k in order[sizes >= _LEAST_GROUP].tolist():
        if not taken[seeds[k]]:
            members = neighbours[k, inside[k]]
            taken[members] = True
            groups.append((members, reach[k]))
    return groups


def _nearest(data: Data, queries: Tensor, searched: Tensor) -> tuple[Tensor, Tensor]:
    """The squared distances and indices of each query's nearest rows, itself among them."""
    query_rows = data.take(queries)
    squares = query_rows.new_empty(len(queries), 0)
    indices = queries.new_empty(len(queries), 0)
    for part in searched.split(chunk_rows(data.p + len(queries)) * 4):
        squares = torch.cat([squares, squared_distances(query_rows, data.take(part))], 1)
        indices = torch.cat([indices, part.expand(len(queries), -1)], 1)
        squares, nearest = squares.topk(min(_NEIGHBOURS, squares.shape[1]), largest=False)
        indices = indices.gather(1, nearest)
    rounding = _EQUAL * query_rows.square().sum(1).median()
    return squares.where(squares > rounding, 0), indices


def _usual_gap(squares: Tensor) -> Tensor:
    """``(1,)``: the median squared distance to the nearest row that is not equal."""
    gaps = squares.where(squares > 0, math.inf).amin(1)
    return quantile(gaps.where(gaps.isfinite(), math.nan), 0.5, None)


def _log_odds_of_random(
    labels: Tensor, disputed: Tensor, shares: Tensor, error_rate: float
) -> float:
    """How much likelier these labels are as random draws than as one class's, with some wrong.

    Args:
        labels: The classes of a group's members.
        disputed: For each member, whether another class suits it better.
        shares: ``(k,)``: of all rows, in each class.
        error_rate: The share of all rows that are disputed.
    """
    counts = labels.bincount(minlength=len(shares))
    # Against random draws, a right label of class c has the odds (1 - e) / share, and a wrong one
    # e / (1 - share), if wrong labels go to the other classes by their sizes.
    right = counts * ((1 - error_rate) / shares).log()
    wrong = (len(labels) - counts) * (error_rate / (1 - shares)).log()
    # The class that suits the members has half the prior, if one of them has it as its label.
    priors = shares / 2
    priors[labels[~disputed].unique()] += 1 / 2
    return -float((right + wrong + priors.log()).logsumexp(0))
