"""One ellipsoid for each class, leaning on the covariance that the classes share."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._fit import reweight
from .._math import chi_square
from .._math.products import dot, identity
from .._math.quantiles import quantile
from .._math.roots import inverse_cholesky
from .ellipsoid import find_clean
from .model import Model
from .moments import class_means, floored_whitener, members_of, principal_axes
from .options import DetectorOptions
from .suspects import find_suspects

_LEAST_POOLING = 0.05
_BUDGET = 2**22  # numbers in the axes of all classes together
_VIEW = 64  # the most dimensions in which a class is searched for outliers
_ROWS_A_DIMENSION = 4
_LEAST_CROWD, _FEW = 3, 0.04
_GROSS = 30  # times the median squared distance
_FOLDS, _ENOUGH_SCORES = 10, 4000


class Labelled(NamedTuple):
    """Scaled rows with their classes."""

    rows: Tensor  # (n, p), with any absent cells filled in
    labels: Tensor  # (n,): from 0 to ``classes - 1``
    classes: int
    least: Tensor  # (p,): the least standard deviation of each column
    ridge: float  # the least one
    lost: Tensor | float = 0.0  # (p, p): the covariance that filling took from the mean row


def select(data: Labelled, options: DetectorOptions) -> Tensor:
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
            own = 3 * quantile(far, 0.5, None) * (len(members) > 2)  # a rare class may be wide
            kept[members] = (far <= fence.fmax(own)) | (far == far.min())
        else:
            kept[candidates] = _typical(rows[candidates] - medians[k], options)
    return _regrown(data, kept)


def _typical(centred: Tensor, options: DetectorOptions) -> Tensor:
    """The paper's estimator, on a class's main axes and the length of what they leave.

    It keeps a core. A heavy tail is part of the class too, so only the suspects stay out.
    """
    (n, p), lengths = centred.shape, centred.norm(dim=1, keepdim=True)
    if not lengths.any():
        return torch.ones_like(lengths[:, 0], dtype=torch.bool)
    if p > (width := min(_VIEW, n // _ROWS_A_DIMENSION)):
        along = centred @ principal_axes(centred / lengths.clamp_min(1e-150), width - 1)[1]
        rest = (lengths.square() - dot(along, along).unsqueeze(1)).clamp_min(0).sqrt()
        centred = torch.cat([along, rest], 1)
    _, fit, _, _, selection = find_clean(centred, options.alpha, options.core, search=False)
    assert selection is not None
    distances = selection.distances[0]
    if options.contamination is not None:
        return selection.kept[0] | (
            distances <= quantile(distances, 1 - options.contamination, None)
        )
    white = centred @ inverse_cholesky(fit.scatter[0] * fit.scale)
    with np.errstate(all="ignore"):
        suspects = find_suspects(distances.cpu().numpy(), white, centred.shape[1])[0]
    doubted = torch.from_numpy(suspects).to(white.device) & ~selection.kept[0]
    if doubted.sum() <= max(_LEAST_CROWD, _FEW * n):  # too few to hide each other
        doubted &= distances > _GROSS * quantile(distances, 0.5, None)
    return ~doubted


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

    Each class's covariance is shrunk toward the pooled one. It keeps as many of its main axes
    as ``_BUDGET`` allows, and its mean variance along the others.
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
    whitener = floored_whitener(pooled, freedom.sum().item(), data.least, data.ridge)
    rank = min(p - 1, _BUDGET // (count * p))
    # What the ridge, the floors and filling add to the pooled covariance, every class needs too.
    # Where not all axes are kept, it is spread evenly.
    turned = (pooled - data.lost) @ whitener
    filled = (turned * whitener).sum().clamp_max(p)
    if rank == p - 1:
        values, vectors = torch.linalg.eigh(identity(pooled) - whitener.T @ turned)
        added, evenly = (vectors * values.clamp_min(0).sqrt()).T, torch.zeros_like(filled)
    else:
        added, evenly, rank = pooled[:0], 1 - filled / p, min(rank, int(freedom.max()))

    axes, variances = pooled.new_zeros(p, count, rank), pooled.new_ones(count)
    offsets = torch.zeros_like(variances)
    for k, members in enumerate(groups):
        if len(members) > 1:
            white = (data.rows[members] - means[k]) @ whitener / (len(members) - 1) ** 0.5
            own = 1 - _pooling(white, filled)
            white = torch.cat([white, added]) * own.sqrt()
            axes[:, k], variances[k], offsets[k] = _shape(white, 1 - own * (1 - evenly), rank)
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


def _pooling(white: Tensor, filled: Tensor) -> Tensor:
    """How far to shrink ``white' white`` toward the identity, in a space of ``filled`` dimensions.

    Chance explains a share of their squared difference. The square of that share is taken, since
    a precision suffers more from too much shrinkage than a covariance does.
    """
    n, p = white.shape
    products = white.T @ white if n >= p else white @ white.T
    difference = products.square().sum() - 2 * products.trace() + filled
    by_chance = (products.trace().maximum(filled).square() + filled) / (n - 1)
    return (by_chance / difference.clamp_min(1e-30)).square().clamp(_LEAST_POOLING, 1)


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
