"""Choose the clean rows: those whose label is plausible, and that the paper's estimator keeps."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._fit import reweight
from .._fit.robust import EstimatorOptions, fit_robust
from .._fit.ties import find_ties
from .._fit.weights import Tyler
from .._math.products import dot
from .._math.quantiles import quantile, quantiles
from .._math.subspace import main_axes
from .._solve.options import SolverOptions
from .._tables.source import chunk_rows
from .data import Data
from .labelling import margins
from .moments import Regularisation, class_moments, discriminant

MAX_SEARCH_DIMENSIONS = 32  # A cluster that matters lies along the main axes.
ROWS_PER_DIMENSION = 4  # The core of three quarters of the rows then still has three.
LEAST_SEARCHED = 16  # Fewer rows cannot hold a cluster.
_MEDIAN_ROWS = 255  # These place a class's median to within a tenth of its spread.
_FAR = 3.3  # Tails and natural subgroups end at about this many usual distances (a heuristic).
_LABEL_DEVIATIONS = 2.0  # A class keeps 98% of its rows, however much it overlaps another.
_LABEL_LEVELS = [0.15, 0.4]  # These quantiles lie below the wrong labels, even if they are many.

# It maps some rows, given with their indices, into the space where they are searched.
View = Callable[[Tensor, Tensor], Tensor]


class Search(NamedTuple):
    """What the paper's estimator, reweighted, says of a group of rows."""

    indices: Tensor
    kept: Tensor
    distances: Tensor  # squared and held out, under jitter so that no category stands out


def class_medians(data: Data) -> Tensor:
    """``(k, p)``: the median of each column in each class."""
    samples = (data.take(members[:_MEDIAN_ROWS]) for members in data.members)
    return torch.cat([quantile(rows.T, 0.5, None).T for rows in samples])


def distances_from(data: Data, medians: Tensor) -> Tensor:
    """``(n,)``: the Euclidean distance of each row from its class's median."""
    return data.map(lambda indices, rows: (rows - medians[data.index[indices]]).norm(dim=1))


def usual_length(lengths: Tensor) -> Tensor:
    """The upper quartile of the ``distances_from`` that are not zero."""
    return quantile(lengths.where(lengths > 0, math.nan), reweight.CORE, None)


def not_gross(data: Data, lengths: Tensor) -> Tensor:
    """``(n,)``: the rows that are not so far from their class as to spoil a pooled covariance."""
    common = usual_length(lengths)
    kept = torch.empty_like(lengths, dtype=torch.bool)
    for members in data.members:
        own = lengths[members]
        usual = common
        if len(members) > 2:  # Then the class may show that it is wider than the others.
            usual = common.fmax(quantile(own, reweight.CORE, None))
        kept[members] = own <= (_FAR * usual).fmax(own.min())
    return kept


def label_margins(data: Data, kept: Tensor, regularisation: Regularisation) -> Tensor:
    """``(n,)``: how much nearer each row is to another class than to its own, by LDA."""
    moments = class_moments(data, data.fair_sample(kept, 2 * data.sample_size))
    linear = discriminant(moments, regularisation).to(data.dtype)
    return data.map(
        lambda indices, rows: margins(rows @ linear[:-1] + linear[-1], data.index[indices])
    )


def confirmed(data: Data, kept: Tensor, margins: Tensor) -> Tensor:
    """``kept``, less the rows that another class claims more than it does others of theirs."""
    low, high = special.ndtri(_LABEL_LEVELS)
    result = kept.clone()
    for members in data.members:
        candidates = members[kept[members]]
        lower, upper = quantiles(margins[candidates], _LABEL_LEVELS, None)
        deviation = (upper - lower) / (high - low)
        limit = upper + deviation * (_LABEL_DEVIATIONS - high)
        result[candidates] = margins[candidates] <= limit.clamp_min(0)
    return result


def without_far_clusters(data: Data, kept: Tensor, medians: Tensor) -> Tensor:
    """``kept``, less what lies far out in its class. A heavy tail is part of its class."""
    candidates = [members[kept[members]] for members in data.members]

    def batch_size(k: int) -> int:  # Classes within a factor two in size share a batch.
        return 2 ** int(math.log2(max(1, min(len(candidates[k]), data.sample_size))))

    searched = [k for k in range(data.classes) if batch_size(k) >= LEAST_SEARCHED]
    result = kept.clone()
    for size, classes in itertools.groupby(sorted(searched, key=batch_size), batch_size):
        width = min(MAX_SEARCH_DIMENSIONS, size // ROWS_PER_DIMENSION)
        groups = (
            (candidates[k], _class_view(data, candidates[k], medians[k], width))
            for k in classes
            if data.varies(candidates[k][: data.sample_size])
        )
        for batch in _batched(groups, 1 + chunk_rows(2 * width) // size):
            for found in search(data, batch):
                result[found.indices] = found.kept | (found.distances <= _limit(data, found))
    return result


def _batched(
    groups: Iterator[tuple[Tensor, View]], size: int
) -> Iterator[list[tuple[Tensor, View]]]:
    for first in groups:
        yield [first, *itertools.islice(groups, size - 1)]


def _limit(data: Data, found: Search) -> Tensor:
    """The squared distance up to which a row belongs to its class."""
    if data.options.contamination == "auto":
        return _FAR**2 * quantile(found.distances, 0.5, None)
    return quantile(found.distances, 1 - data.options.contamination, None)


def _class_view(data: Data, members: Tensor, median: Tensor, width: int) -> View:
    """The map to a class's main axes and the length of what they leave."""
    if data.p <= width:
        return lambda _, rows: rows
    axes = sign_axes(data.take(members[: data.sample_size]) - median, width - 1)

    def view(_: Tensor, rows: Tensor) -> Tensor:
        centred = rows - median
        along = centred @ axes
        rest = (dot(centred, centred) - dot(along, along)).clamp_min(0).sqrt()
        return torch.cat([along, rest.unsqueeze(1)], 1)

    return view


def sign_axes(centred: Tensor, count: int) -> Tensor:
    """``(p, count)``: the main axes of the rows' directions, so that no far row claims one."""
    return main_axes(torch.nn.functional.normalize(centred), count)


def search(data: Data, groups: list[tuple[Tensor, View]], whole: bool = False) -> Iterator[Search]:
    """Run the paper's estimator, reweighted, on each group of rows in its view.

    It is fitted to the first rows of each group, and judges the others. ``whole`` says that the
    only group is all the data as it is, for which a tiny sample gets a wider search.
    """
    samples = [indices[: data.sample_size] for indices, _ in groups]
    views = [
        view(at, data.take(at)).double() for at, (_, view) in zip(samples, groups, strict=True)
    ]
    x = pad_sequence(views, batch_first=True)
    padded_indices = pad_sequence(samples, batch_first=True, padding_value=-1)
    mask = padded_indices >= 0
    copies = None
    if data.copies is not None:  # Each pad is a group of its own.
        pads = -1 - torch.arange(mask.numel(), device=data.device).view(mask.shape)
        copies = data.copies[padded_indices].where(mask, pads)

    estimator = EstimatorOptions(Tyler(), None, None, reweight=False)
    solver = SolverOptions(tol=1e-7, max_iter=500, dtype=x.dtype)
    alpha = x.new_full((len(x), 1), data.options.alpha)
    sample, start, *_ = fit_robust(x, mask, "median", alpha, None, estimator, solver)
    jitter = (data.ties if whole else find_ties(x, mask, None)).blur()
    chooser = reweight.Chooser(
        sample.directions, sample.radii, mask, True, None, jitter, data.options.core, copies
    )
    kept, fit = chooser.choose(start.distances, search=whole)

    for k, (indices, view) in enumerate(groups):
        flags = kept[k, mask[k]]
        distances = fit.distances[k, mask[k]]
        centre = sample.location[k] + chooser.unit[k] * fit.mean[k]
        whitener = fit.factor[k] / chooser.unit[k]
        others = _distances(data, indices[len(flags) :], view, centre, whitener)
        cutoff = distances.where(~flags, math.inf).min().minimum(distances[flags].max())
        yield Search(
            indices=indices,
            kept=torch.cat([flags, others <= cutoff]),
            distances=torch.cat([distances, others]),
        )


def _distances(data: Data, indices: Tensor, view: View, centre: Tensor, whitener: Tensor) -> Tensor:
    def squared(part: Tensor, rows: Tensor) -> Tensor:
        return ((view(part, rows) - centre) @ whitener).square_().sum(1)

    return data.map(squared, indices)
