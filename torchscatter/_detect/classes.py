"""One ellipsoid for each class, leaning on the covariance that the classes share."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit import reweight
from .._math import chi_square
from .._math.products import dot
from .._math.quantiles import quantile
from .ellipsoid import find_clean
from .model import Model
from .moments import class_means, floored_whitener, members_of, principal_axes

_LEAST_POOLING = 0.1
_BUDGET = 2**22  # numbers in the axes of all classes together
_VIEW = 64  # the most dimensions in which a class is searched for outliers
_ROWS_A_DIMENSION = 4
_FOLDS, _ENOUGH_SCORES = 10, 4000


class Labelled(NamedTuple):
    """Scaled rows with their classes."""

    rows: Tensor  # (n, p), with any absent cells filled in
    labels: Tensor  # (n,): from 0 to ``classes - 1``
    classes: int
    least: Tensor  # (p,): the least standard deviation of each column
    lost: Tensor | float = 0.0  # (p, p): the covariance that filling took from the mean row


def select(data: Labelled, alpha: float, core: float) -> Tensor:
    """Mark the rows that are neither mislabelled nor outliers of their class."""
    rows, index = data.rows, data.labels
    groups = members_of(index, data.classes)
    medians = torch.cat([quantile(rows[members].T, 0.5, None).T for members in groups])
    nearest = (dot(medians, medians) - 2 * rows @ medians.T).argmin(1)
    lengths = torch.cat([(rows[at] - medians[k]).norm(dim=1) for k, at in enumerate(groups)])
    fence = 3 * quantile(lengths.where(lengths > 0, math.nan), reweight.CORE, None)

    kept = torch.zeros_like(index, dtype=torch.bool)
    for k, (members, far) in enumerate(
        zip(groups, lengths.split([len(at) for at in groups]), strict=True)
    ):
        agreed = members[nearest[members] == k]
        # Where classes overlap so much, the nearest median says nothing of a label.
        candidates = agreed if 2 * len(agreed) > len(members) else members
        if len(candidates) < 3 * _ROWS_A_DIMENSION:
            kept[members] = (far <= fence) | (far == far.min())
        else:
            kept[candidates] = _typical(rows[candidates] - medians[k], alpha, core)
    return _regrown(data, kept)


def _typical(centred: Tensor, alpha: float, core: float) -> Tensor:
    """The paper's estimator, on a class's main axes and the length of what they leave."""
    (n, p), lengths = centred.shape, centred.norm(dim=1, keepdim=True)
    if not lengths.any():
        return torch.ones_like(lengths[:, 0], dtype=torch.bool)
    if p > (width := min(_VIEW, n // _ROWS_A_DIMENSION)):
        along = centred @ principal_axes(centred / lengths.clamp_min(1e-150), width - 1)[1]
        rest = (lengths.square() - dot(along, along).unsqueeze(1)).clamp_min(0).sqrt()
        centred = torch.cat([along, rest], 1)
    selection = find_clean(centred, alpha, core, search=False).selection
    assert selection is not None
    return selection.kept[0]


def _regrown(data: Labelled, kept: Tensor) -> Tensor:
    """Let in the rows that their own class finds plausible, though they lie nearer another."""
    p = data.rows.shape[1]
    reach = chi_square.quantile(reweight.LEVEL, p) / chi_square.quantile(0.5, p)
    for _ in range(3):
        distances, before = own_distances(fit_classes(data, kept), data), kept.clone()
        for members in members_of(data.labels, data.classes):
            middle = quantile(distances[members[kept[members]]], 0.5, None)
            kept[members] |= distances[members] <= reach * middle
        if (kept != before).sum() <= 0.02 * len(kept):
            break
    return kept


def fit_classes(data: Labelled, kept: Tensor) -> Model:
    """The model of the ``kept`` rows, in their own units. A class with none is left infinitely far.

    Each class's covariance is shrunk toward the pooled one: by a tenth, or by its share of
    features in features plus rows, if that is more. It keeps as many of its main axes as
    ``_BUDGET`` allows, and its mean variance along the others.
    """
    count, p = data.classes, data.rows.shape[1]
    means = class_means(data.rows, data.labels, kept.double(), count)
    groups = [members[kept[members]] for members in members_of(data.labels, count)]
    sizes = data.rows.new_tensor([len(members) for members in groups])
    freedom = (sizes - 1).clamp_min(0)
    pooled = data.rows.new_zeros(p, p)
    for at in kept.nonzero()[:, 0].split(4096):
        residuals = data.rows[at] - means[data.labels[at]]
        pooled.addmm_(residuals.T, residuals)
    pooled = pooled / freedom.sum().clamp_min(1) + data.lost
    whitener = floored_whitener(pooled, freedom.sum().item(), data.least)
    # What the ridge, the floors and filling add to the pooled covariance, every class needs too.
    added = 1 - ((pooled - data.lost) @ whitener * whitener).sum() / p

    rank = min(p - 1, _BUDGET // (count * p), int(freedom.max()))
    axes, variances = pooled.new_zeros(p, count, rank), pooled.new_ones(count)
    offsets = torch.zeros_like(variances)
    for k, members in enumerate(groups):
        if len(members) > 1:
            pooling = max(_LEAST_POOLING, p / (p + len(members) - 1))
            white = (data.rows[members] - means[k]) @ whitener
            white *= ((1 - pooling) / (len(members) - 1)) ** 0.5
            floor = pooling + (1 - pooling) * added.clamp_min(0)
            axes[:, k], variances[k], offsets[k] = _shape(white, floor, rank)
    location = sizes @ means / sizes.sum()
    return Model.empty(pooled.device)._replace(
        location=location,
        unit=torch.ones_like(location),
        whitener=whitener,
        centres=(means - location) @ whitener,
        axes=axes,
        variances=variances * (1 + 1 / sizes.clamp_min(1)),  # the centre is uncertain too
        offsets=(offsets - offsets.min()).where(sizes > 0, math.inf),
    )


def _shape(white: Tensor, floor: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """The axes, other variance and log determinant of ``white' white + floor I``."""
    rest = white.shape[1] - rank
    values, vectors = principal_axes(white, rank)
    variance = floor + (white.square().sum() - values.sum()).clamp_min(0) / rest
    values = (floor + values).maximum(variance)
    volume = values.log().sum() + rest * variance.log()
    return vectors * (1 - variance / values).sqrt(), variance, volume


def own_distances(model: Model, data: Labelled) -> Tensor:
    """Each row's squared distance from its own class."""
    distances = torch.empty_like(data.rows[:, 0])
    for k, members in enumerate(members_of(data.labels, data.classes)):
        white = (data.rows[members] - model.location) @ model.whitener - model.centres[k]
        along = white @ model.axes[:, k]
        distances[members] = (dot(white, white) - dot(along, along)) / model.variances[k]
    return distances


def folds(data: Labelled, kept: Tensor) -> list[Tensor]:
    """Rows to hold out in turn: a tenth of each class at a time, until there are enough.

    The only kept row of a class is in none, since the class would go with it.
    """
    n = len(kept)
    shuffled = torch.randperm(n, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    shuffled = shuffled.to(kept.device)
    order = shuffled[(2 * data.labels + kept)[shuffled].argsort(stable=True)]
    alone = kept & (data.labels[kept].bincount(minlength=data.classes)[data.labels] == 1)
    order = order[~alone[order]]
    step = max(_FOLDS, n // _ENOUGH_SCORES)
    return [
        order[k::step] for k in range(min(step, len(order), math.ceil(_ENOUGH_SCORES * step / n)))
    ]
