"""Choose the clean rows: those whose label is plausible, and that the paper's estimator keeps."""

import itertools
import math
from collections.abc import Callable, Iterator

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
from . import moments
from .data import Data
from .model import margins

_MAX_SEARCH_DIMENSIONS = 32  # a crowd that matters lies along the main axes of its class
_ROWS_A_DIMENSION = 4  # so that the core of three quarters still has three
_LEAST_SEARCHED = 16  # rows; fewer cannot hold a crowd
_FAR = 3.3  # times as far as is usual in its class, where tails and natural subgroups end
_LABEL_DEVIATIONS = 2.0  # a class keeps 98% of its rows, however much it overlaps another

View = Callable[[Tensor], Tensor]


def select_one(data: Data) -> tuple[Tensor, Tensor]:
    """The kept rows of a single class, and distances in which no category stands out."""
    ((_, kept, distances),) = _search(data, [(data.order, lambda rows: rows)])
    return kept[back := data.order.argsort()], distances[back]


def select_several(data: Data) -> Tensor:
    """The kept rows. A heavy tail is part of its class, so only what lies far out is dropped."""
    medians = torch.cat([quantile(data.take(at[:255]).T, 0.5, None).T for at in data.members])
    kept, share = _confirmed(data, _not_gross(data, medians)), data.options.contamination
    candidates = [at[kept[at]] for at in data.members]

    def size(k: int) -> int:  # classes within a factor two in size share a batch
        return 2 ** int(math.log2(max(1, min(len(candidates[k]), data.sample_size))))

    searched = sorted((k for k in range(data.classes) if size(k) >= _LEAST_SEARCHED), key=size)
    for least, classes in itertools.groupby(searched, size):
        width = min(_MAX_SEARCH_DIMENSIONS, least // _ROWS_A_DIMENSION)
        varied = (k for k in classes if data.varies(candidates[k][: data.sample_size]))
        views = ((candidates[k], _view(data, candidates[k], medians[k], width)) for k in varied)
        while batch := list(itertools.islice(views, 1 + chunk_rows(2 * width) // least)):
            for at, core, distances in _search(data, batch):
                level, factor = (0.5, _FAR**2) if share is None else (1 - share, 1)
                kept[at] = core | (distances <= factor * quantile(distances, level, None))
    return kept


def _not_gross(data: Data, medians: Tensor) -> Tensor:
    """The rows that are not so far from their class's median as to spoil a pooled covariance."""
    lengths = data.map(lambda at, rows: (rows - medians[data.index[at]]).norm(dim=1))
    common, kept = quantile(lengths.where(lengths > 0, math.nan), reweight.CORE, None), lengths == 0
    for at in data.members:
        own = quantile(lengths[at], reweight.CORE, None) * (len(at) > 2)  # a class may be wide
        kept[at] = lengths[at] <= (_FAR * common.fmax(own)).fmax(lengths[at].min())
    apart = medians.norm(dim=1)  # float32 cannot hold a whole class that is so far out, either
    in_range = apart <= 1e3 * common.fmax(apart.median())
    return kept & in_range[data.index] if data.features else kept


def _confirmed(data: Data, kept: Tensor) -> Tensor:
    """Drop the rows that another class claims, by more than it claims others of their class."""
    found = moments.class_moments(data, data.fair_sample(kept, 2 * data.sample_size))
    added = moments.regularisation_for(data, found.sizes.sum())
    linear = moments.discriminant(found, added).to(data.dtype)
    excess = data.map(lambda at, rows: margins(rows @ linear[:-1] + linear[-1], data.index[at]))
    levels = [0.15, 0.4]  # a spread that is measured below the wrong labels, even if they are many
    low, high = special.ndtri(levels)
    for at in (members[kept[members]] for members in data.members):
        lower, upper = quantiles(excess[at], levels, None)
        reach = upper + (upper - lower) * (_LABEL_DEVIATIONS - high) / (high - low)
        kept[at] = excess[at] <= reach.clamp_min(0)
    return kept


def _view(data: Data, at: Tensor, median: Tensor, width: int) -> View:
    """The map to a class's main axes and the length of what they leave."""
    if data.p <= width:
        return lambda rows: rows
    rows = data.take(at[: data.sample_size])
    signs = torch.nn.functional.normalize(rows - median)  # so that no far row claims an axis
    axes = main_axes(signs, width - 1)

    def view(rows: Tensor) -> Tensor:
        along = (centred := rows - median) @ axes
        rest = (dot(centred, centred) - dot(along, along)).clamp_min(0).sqrt()
        return torch.cat([along, rest.unsqueeze(1)], 1)

    return view


def _search(data: Data, batch: list[tuple[Tensor, View]]) -> Iterator[tuple[Tensor, ...]]:
    """The paper's estimator, reweighted, on the first members of each class. It judges the rest.

    Each class gives its members, which of them are kept, and their held-out distances.
    """
    samples = [(at[: data.sample_size], view) for at, view in batch]
    x = pad_sequence([view(data.take(at)).double() for at, view in samples], batch_first=True)
    places = pad_sequence([at for at, _ in samples], batch_first=True, padding_value=-1)
    mask, copies = places >= 0, None
    if data.copies is not None:  # each pad is a group of its own
        pads = -1 - torch.arange(mask.numel(), device=data.device).view(mask.shape)
        copies = data.copies[places].where(mask, pads)
    estimator = EstimatorOptions(Tyler(), None, None, reweight=False)
    solver = SolverOptions(tol=1e-7, max_iter=500, dtype=x.dtype)
    alpha = x.new_full((len(x), 1), data.options.alpha)
    sample, start, *_ = fit_robust(x, mask, "median", alpha, None, estimator, solver)
    blur = (data.ties if data.classes == 1 else find_ties(x, mask, None)).blur()
    chooser = reweight.Chooser(
        sample.directions, sample.radii, mask, True, None, blur, data.options.core, copies
    )
    kept, fit = chooser.choose(start.distances, search=data.classes == 1)
    for k, (at, view) in enumerate(batch):
        flags, distances = kept[k, mask[k]], fit.distances[k, mask[k]]
        centre = sample.location[k] + chooser.unit[k] * fit.mean[k]
        rest = _distances(data, at[len(flags) :], view, centre, fit.factor[k] / chooser.unit[k])
        cutoff = distances.where(~flags, math.inf).min().minimum(distances[flags].max())
        yield at, torch.cat([flags, rest <= cutoff]), torch.cat([distances, rest])


def _distances(data: Data, at: Tensor, view: View, centre: Tensor, factor: Tensor) -> Tensor:
    return data.map(lambda _, rows: ((view(rows) - centre) @ factor).square_().sum(1), at)
