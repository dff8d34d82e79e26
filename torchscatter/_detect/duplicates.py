"""What a near-duplicate is, and the search for all of them among the features of a data set.

Two rows are near-duplicates if they lie closer together than chance would put them. Where rows
fill ``d`` dimensions, the number of them within a distance grows with its ``d``-th power. So

    squared distance <= (chance / k) ** (2 / d) * squared distance to the k-th neighbour

holds for about a share ``chance`` of independent rows. ``Criterion`` is this rule. The audit, which
drops the rows that it finds, and the detector (``copies.py``), which only holds them out together,
differ in how readily they apply it. In a table the audit asks for more: see ``equal_rows.py``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._tables.source import chunk_rows
from .groups import Reader, first_of_group, links_of_equal_rows, shuffled
from .partition import cells, squared_distances

# The intrinsic dimension of real features lies in this range. A lower estimate usually means
# near-duplicates, such as video frames.
_LEAST_DIMENSION = 8
_MOST_DIMENSION = 20
# Two passes of one sample through a deep network differ by up to 20 units of float32's rounding.
_EQUAL_WITHIN = 100 * torch.finfo(torch.float32).eps
# A squared distance that comes from products is uncertain by this share of the squared lengths.
ROUNDING = 1e-5
_PROBES = 512  # rows whose neighbours describe the whole data set
_SAMPLE = 4096  # rows that give the mean, and the spread of a class
# If nearly every row has many near-duplicates, no row's neighbours show what an ordinary distance
# is. It is then taken to be at least a quarter of the distance within which a row has 5% of all
# rows. In the features of the benchmarks, the tenth neighbour is at more than half of that.
_NEAREST_SHARE = 0.05
_LEAST_SPACING = 0.25
_BLOCK_SIZE = 2**21  # distances that are held at a time


class Criterion(NamedTuple):
    """The module's rule, with ``k = neighbours``."""

    neighbours: int
    chance: float

    def ratio(self, dimension: float) -> float:
        """The largest squared distance of a near-duplicate, over that of the k-th neighbour."""
        return (self.chance / self.neighbours) ** (2 / dimension)


# A wrong link costs the audit a good row, so it looks at a close neighbour and allows little
# chance. A missed link gives the detector false alarms, so it errs the other way.
FOR_DROPPING = Criterion(neighbours=10, chance=0.003)
FOR_HOLDING_OUT = Criterion(neighbours=64, chance=0.01)


def intrinsic_dimension(centred: Tensor, nearest: Tensor) -> float:
    """Estimate it from how distances grow among the neighbours (Levina and Bickel, 2004).

    Args:
        centred: A few hundred rows. The estimate is at most the number of directions they use.
        nearest: For some rows, the sorted squared distances to their nearest neighbours.
    """
    halfway = nearest[:, nearest.shape[1] // 2 - 1]
    growth = (nearest[:, -1] / halfway).log().nanmedian().item()
    local = 2 * math.log(2) / growth if growth > 0 else 1
    local = min(max(local, _LEAST_DIMENSION), _MOST_DIMENSION)

    # In d dimensions, the mean squared cosine of two random directions is 1 / d.
    directions = torch.nn.functional.normalize(centred[centred.any(1)])
    cosines = (directions @ directions.T).fill_diagonal_(0)
    linear = 1 / (cosines.square().mean().nan_to_num(1).item() + 1e-9)
    return max(1, min(linear, local))


def group_features(read: Reader, classes: Tensor, report: Callable[[float], object]) -> Tensor:
    """Group the rows of an embedding that are near-duplicates, also across classes.

    Args:
        read: Gives the rows at some indices. Only their directions count.
        classes: ``(n,)``: the class of each row, numbered from 0, on the device of the rows.
        report: Is called with the share of the work that is done.

    Returns:
        ``(n,)``: the index of the first row of each row's group.
    """
    everyone = torch.arange(len(classes), device=classes.device)

    def directions(indices: Tensor) -> Tensor:
        return _at_unit_length(read(indices))

    equal = first_of_group([links_of_equal_rows(directions, everyone, _EQUAL_WITHIN)], everyone)
    distinct = shuffled(equal.unique())
    if len(distinct) <= FOR_DROPPING.neighbours + 1:  # Nothing shows what an ordinary distance is.
        return equal
    mean = directions(distinct[:_SAMPLE]).mean(0)

    def centred(indices: Tensor) -> Tensor:
        return directions(indices).sub_(mean)

    ratio, spacing = _survey(centred, distinct)
    # A class that is tight as a whole is no group of near-duplicates.
    spacings = _class_spreads(centred, distinct, classes).clamp_max(spacing)[classes]
    first = first_of_group(_near_links(centred, distinct, ratio, spacings, report), everyone)
    for members in _large_groups(first):
        first[members] = _cut_chain(centred, members, spacing)
    return first[equal]


def _at_unit_length(rows: Tensor) -> Tensor:
    """In float32, with zero for a missing value. A row of zeros stays so."""
    rows = rows.to(torch.promote_types(rows.dtype, torch.float32)).nan_to_num(0)
    largest = rows.abs().amax(1, keepdim=True)
    bounded = rows.div_(largest.where(largest > 0, 1)).float()  # so that no square overflows
    return torch.nn.functional.normalize(bounded)


def _near_links(
    read: Reader,
    distinct: Tensor,
    ratio: float,
    spacings: Tensor,
    report: Callable[[float], object],
) -> list[Tensor]:
    """Pairs of near-duplicates among the ``distinct`` rows, which come in random order."""
    links = [distinct.new_empty(0, 2)]
    done = 0
    for cell in cells(read, distinct):
        candidates = read(cell.candidates)
        own = torch.arange(cell.size, device=distinct.device)
        for block in own.split(max(1, _BLOCK_SIZE // len(candidates))):
            indices = cell.candidates[block]
            rows = candidates[block]
            squares = squared_distances(rows, candidates)
            squares.scatter_(1, block.unsqueeze(1), math.inf)  # A row is not its own neighbour.
            rounding = ROUNDING * rows.square().sum(1)
            pairs = _close_pairs(squares, ratio, spacings[indices], rounding)
            if len(pairs):
                links.append(_spanning(block[pairs[:, 0]], pairs[:, 1], cell.candidates))
            done += len(block)
            report(done / len(distinct))
    return links


def _survey(read: Reader, distinct: Tensor) -> tuple[float, float]:
    """The criterion's ratio for these rows, and the usual squared distance of a k-th neighbour."""
    neighbours = FOR_DROPPING.neighbours
    count = min(2 * neighbours, len(distinct) - 1)
    probes = read(distinct[:_PROBES])
    nearest = probes.new_empty(len(probes), 0)
    for indices in distinct.split(min(_SAMPLE, chunk_rows(probes.shape[1]))):
        nearest = torch.cat([nearest, squared_distances(probes, read(indices))], 1)
        nearest = nearest.topk(min(count + 1, nearest.shape[1]), largest=False).values
    nearest = nearest[:, 1:]  # The nearest row is the probe itself.

    among_probes = squared_distances(probes, probes)
    wide = among_probes.kthvalue(1 + math.ceil(_NEAREST_SHARE * len(probes))).values.median()
    spacing = max(nearest[:, neighbours - 1].median().item(), _LEAST_SPACING * wide.item())
    return FOR_DROPPING.ratio(intrinsic_dimension(probes, nearest)), spacing


def _class_spreads(read: Reader, distinct: Tensor, classes: Tensor) -> Tensor:
    """The median squared distance of two rows of each class; infinite for a class of one row."""
    count = int(classes.max()) + 1
    by_class = distinct[classes[distinct].argsort(stable=True)]
    sizes = classes[distinct].bincount(minlength=count).tolist()
    spreads = torch.full((count,), math.inf, dtype=torch.float32, device=classes.device)
    for k, members in enumerate(by_class.split(sizes)):
        if len(members) > 1:
            rows = read(members[:_PROBES])
            spreads[k] = (rows[1:] - rows[:-1]).square().sum(1).median()
    return spreads


def _close_pairs(squares: Tensor, ratio: float, spacings: Tensor, rounding: Tensor) -> Tensor:
    """``(pairs, 2)``: the entries of ``squares`` that meet the criterion.

    In a group of more than k, the k-th neighbour is itself a near-duplicate. So the count of
    neighbours starts beyond the radius that the criterion gives at the usual spacing.
    """
    neighbours = min(FOR_DROPPING.neighbours, squares.shape[1])
    radii = ratio * spacings

    # Most rows are ruled out without a sort: the k-th neighbour is no further than the furthest
    # of the nearest rows in k disjoint parts.
    parts = squares.tensor_split(neighbours, dim=1)
    minima = torch.stack([part.amin(1) for part in parts], 1)
    limits = torch.maximum(ratio * minima.amax(1), radii)
    possible = (minima.amin(1) <= limits).nonzero()[:, 0]

    squares = squares[possible]
    beyond = squares.where(squares > radii[possible, None], math.inf)
    reference = beyond.topk(neighbours, largest=False).values[:, -1]
    reference = reference.where(reference.isfinite(), spacings[possible])
    limits = ratio * reference
    limits = limits.where(limits > rounding[possible], -math.inf)
    rows, columns = (squares <= limits.unsqueeze(1)).nonzero(as_tuple=True)
    return torch.stack([possible[rows], columns], 1)


def _spanning(rows: Tensor, others: Tensor, candidates: Tensor) -> Tensor:
    """Links that join the same ``candidates`` as these pairs do, but at most one for each."""
    places = torch.arange(len(candidates), device=candidates.device)
    first = first_of_group([torch.stack([rows, others], 1)], places)
    return torch.stack([candidates, candidates[first]], 1)[first != places]


def _large_groups(first: Tensor) -> tuple[Tensor, ...]:
    """The rows, in order, of each group that has more than k."""
    rows = (first.bincount()[first] > FOR_DROPPING.neighbours).nonzero()[:, 0]
    sizes = first[rows].unique(return_counts=True)[1].tolist()
    return rows[first[rows].argsort(stable=True)].split(sizes) if sizes else ()


def _cut_chain(read: Reader, members: Tensor, spacing: float) -> Tensor:
    """For each member of a group, the first row of its piece.

    Links can lead far, as those between the frames of a video do. So a row starts a new piece
    unless the first row of an earlier one is as near as an ordinary neighbour.
    """
    leaders = members[:1]
    leader_rows = read(leaders)
    result = torch.empty_like(members)
    for indices, first in zip(members.split(_PROBES), result.split(_PROBES), strict=True):
        rows = read(indices)
        squares, nearest = squared_distances(rows, leader_rows).min(1)
        first.copy_(leaders[nearest])
        waiting = squares > spacing
        new = []
        while waiting.any():
            k = int(waiting.nonzero()[0])
            joins = waiting & ((rows - rows[k]).square().sum(1) <= spacing)
            first[joins] = indices[k]
            waiting &= ~joins
            new.append(k)
        leaders = torch.cat([leaders, indices[new]])
        leader_rows = torch.cat([leader_rows, rows[new]])
    return result
