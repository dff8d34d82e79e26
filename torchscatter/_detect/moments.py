"""The Gaussians of the kept rows, from means and covariances that are summed over chunks."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit.pooled import Moments, moments_of
from .._fit.ridge import auto_ridge
from .._math.products import dot, identity
from .._math.roots import inverse_cholesky
from .._math.subspace import main_rows
from .data import NO_SCATTER, Data
from .model import Gaussians

_MAX_AXES = 64  # of a class of features; more change no benchmark
_MAX_AXIS_CELLS = 2**23  # in the axes of all classes together: 64 MB
_LEAST_POOLING = 0.05  # keeps a class from collapsing along a column in which it is constant
_BALANCE = 32  # directions at which the ridge equals the mean variance; 24 to 48 do alike
_RIDGES = 0.005, 5.0  # in mean variances: the least that float32 resolves, and the most that helps
_LEAST_SPREAD = 1e-3  # of features within classes, over that between them, that float32 resolves
_DISCRIMINANT_RIDGE = 0.25  # 0.1 to 0.5 find wrong labels equally well
_LINEAR_WEIGHT = 2.0  # the linear cost wins where classes overlap, and loses little elsewhere


class Regularisation(NamedTuple):
    """What a fit adds to a covariance. The folds of a fit share it."""

    ridge: float  # the share of the identity
    least: Tensor  # (p,): the least standard deviation of each column

    def apply(self, covariance: Tensor) -> Tensor:
        """The covariance, made positive definite."""
        variance = covariance.diagonal().mean()
        if not variance > 0:
            raise ValueError(NO_SCATTER)
        raised = covariance + (self.least.square() - covariance.diagonal()).clamp_min(0).diag()
        return raised.lerp(variance * identity(raised), self.ridge)


def regularisation_for(data: Data, size: Tensor) -> Regularisation:
    """For ``size`` distinct rows. Zeros tie in most deep features, but mark no category there."""
    if data.features:
        return Regularisation(_DISCRIMINANT_RIDGE, torch.full_like(data.units.unit, _LEAST_SPREAD))
    least = data.ties.least_deviation((2 - size / data.p).clamp(0, 1))[0]
    return Regularisation(auto_ridge(size, data.p).item(), least)


def class_moments(data: Data, at: Tensor) -> Moments:
    """Of these rows, with the covariance that filling their absent cells has taken away."""
    one_each = at.min().repeat(data.classes).scatter_reduce_(0, data.index[at], at, "amax")
    chunks = ((x, data.index[part], torch.ones_like(x[:, 0])) for part, x in data.chunks(at))
    found = moments_of(chunks, data.take(one_each))
    return found._replace(pooled=found.pooled + _unobserved(data))


def _unobserved(data: Data) -> Tensor | float:
    return 0.0 if data.imputation is None else data.imputation.covariance


def fit_gaussians(data: Data, kept: Tensor, found: Moments, added: Regularisation) -> Gaussians:
    """Each class's covariance is a sum of its own and the pooled one. An empty class is far away.

    A table's classes count their volumes. Those of features are judged against the background.
    """
    sizes, means, pooled = found
    ridge = _feature_ridge(pooled) if data.features else added.ridge
    whitener = inverse_cholesky(base := added._replace(ridge=ridge).apply(pooled) * data.trimming)
    location, ones = sizes @ means / sizes.sum(), torch.ones_like(sizes)
    centres, offsets = (means - location) @ whitener, (0 * ones).where(sizes > 0, math.inf)
    fit = Gaussians(location, whitener, centres, base.new_zeros(data.p, 1, 0), ones, offsets)
    if data.classes == 1:
        return fit
    if not data.features:
        # What the floors, the ridge and filling add to the pooled covariance, each class needs too.
        common = torch.linalg.cholesky(base - (1 - ridge) * (pooled - _unobserved(data))).T
        roots = _class_roots(data, kept, found, ridge, common) @ whitener
        pooling = _pooling(roots, sizes)
        axes, volumes = _axes(roots * (1 / pooling - 1).sqrt()[:, None, None])
        offsets = offsets + volumes + data.p * pooling.log()
        variances = pooling * (1 + 1 / sizes.clamp_min(1))  # the centre is uncertain too
        return fit._replace(axes=axes, variances=variances, offsets=offsets - offsets.min())

    axes = _axes(_class_roots(data, kept, found, ridge, base[:0]) @ whitener.float())[0]
    between = (means - location) * (sizes / sizes.sum()).sqrt().unsqueeze(1)
    total = torch.addmm(pooled, between.T, between)
    background = inverse_cholesky(base + (1 - ridge) * total)
    background /= dot(total.float() @ background.float(), background).sum().sqrt()
    return fit._replace(axes=axes, background=background)


def _class_roots(data: Data, kept: Tensor, found: Moments, ridge: float, start: Tensor) -> Tensor:
    """``(k, rank, p)``: rows whose scatter is that of ``start`` plus each class's covariance."""
    rank = min(_MAX_AXES, int(found.sizes.max())) if data.features else data.p
    rank = max(1, min(rank, data.p, _MAX_AXIS_CELLS // (data.classes * data.p)))
    roots = start.new_zeros(data.classes, rank, data.p, dtype=data.dtype)
    for k, members in enumerate(data.members):
        root, weight = start.to(data.dtype), (1 - ridge) / max(1, found.sizes[k].item() - 1)
        for _, rows in data.chunks(members[kept[members]].sort().values):
            rows = (rows - found.means[k].to(data.dtype)) * weight**0.5
            root = main_rows(torch.cat([root, rows]), rank)
        roots[k, : len(root)] = root
    return roots


def _feature_ridge(pooled: Tensor) -> float:
    """Pretrained features vary along many directions, of which the weak ones are noise.

    A network that was trained on these very classes uses few, and a row that leaves them is odd.
    """
    directions = (pooled.trace().square() / pooled.square().sum()).nan_to_num(1.0).item()
    odds = min(max((directions / _BALANCE) ** 2, _RIDGES[0]), _RIDGES[1])
    return odds / (1 + odds)


def _axes(roots: Tensor) -> tuple[Tensor, Tensor]:
    """``A`` with ``I - A A' = (I + R' R)^-1``, as ``(p, k, rank)``, and the log determinants."""
    products = (roots @ roots.mT).double()
    factor = inverse_cholesky(products + identity(products))
    axes = (roots.mT @ factor.to(roots.dtype)).transpose(0, 1)
    axes = axes.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
    return axes, -2 * factor.diagonal(0, 1, 2).log().sum(1)


def _pooling(roots: Tensor, sizes: Tensor) -> Tensor:
    """How far to shrink each whitened covariance toward the pooled one, as Ledoit and Wolf do.

    Chance explains a share of their squared difference. The square of that share is taken, since
    a precision suffers more from too much shrinkage than a covariance does.
    """
    (_, rank, p), traces = roots.shape, roots.square().sum((1, 2))
    difference = (roots @ roots.mT).square().sum((1, 2)) - 2 * traces + p
    by_chance = (traces.clamp_min(p).square() + p) / (sizes - 1).clamp_min(0)
    least = max(_LEAST_POOLING, 1 - rank / p)  # the pooled one must stand in for dropped axes
    return (by_chance / difference.clamp_min(1e-30)).square().clamp(least, 1)


def discriminant(found: Moments, added: Regularisation) -> Tensor:
    """``(p + 1, k)``: each class's squared distance, less the part that all share (LDA)."""
    weights = torch.cholesky_solve(found.means.T, torch.linalg.cholesky(added.apply(found.pooled)))
    biases = dot(weights.T, found.means).where(found.sizes > 0, math.inf)
    return torch.cat([-2 * weights, biases.unsqueeze(0)])


def with_lda(fit: Gaussians, found: Moments, added: Regularisation, data: Data) -> Gaussians:
    """Labels of features get a linear cost too. The costs are weighed by the best class's lead."""
    if not (data.features and data.labelled):
        return fit
    linear = discriminant(found._replace(means=found.means - fit.location), added)
    rows = data.take(data.order[:512]).double()  # they give a median to within 5%
    own, other = (
        costs.topk(2, largest=False).values.diff().nanmedian().nan_to_num(1, 1).clamp_min(1e-12)
        for costs in (fit.by_class(rows).log(), (rows - fit.location) @ linear[:-1] + linear[-1])
    )
    return fit._replace(discriminant=linear * (_LINEAR_WEIGHT * own / other))
