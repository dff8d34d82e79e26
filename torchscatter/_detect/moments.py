"""Means and covariances of the kept rows, summed over chunks, and Gaussians made from them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit.pooled import Moments, moments_of
from .._math.products import dot, identity
from .._math.roots import inverse_cholesky
from .._math.subspace import main_rows
from .data import NO_SCATTER, Data
from .gaussians import Gaussians

_MAX_AXIS_CELLS = 2**23  # The axes of all classes together take at most 64 MB.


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


def class_moments(data: Data, indices: Tensor) -> Moments:
    """Those of these rows, with the covariance that filling their missing values took away."""
    one_of_each = indices.min().repeat(data.classes)
    one_of_each.scatter_reduce_(0, data.index[indices], indices, "amax")
    chunks = (
        (rows, data.index[part], torch.ones_like(rows[:, 0])) for part, rows in data.chunks(indices)
    )
    moments = moments_of(chunks, data.take(one_of_each))
    return moments._replace(pooled=moments.pooled + unobserved_covariance(data))


def moments_without(data: Data, whole: Moments, kept: Tensor, left_out: Tensor) -> Moments:
    """The moments of the ``kept`` rows, which are ``whole``, less those that are ``left_out``.

    The subtraction rounds, so the result needs a ridge. If it takes nearly all, the rest is summed.
    """
    rest = whole.without(class_moments(data, (kept & left_out).nonzero()[:, 0]))
    if rest.pooled.trace() >= whole.pooled.trace() / 2:
        return rest
    return class_moments(data, (kept & ~left_out).nonzero()[:, 0])


def unobserved_covariance(data: Data) -> Tensor | float:
    """What filled rows lack, since a conditional mean varies less than the value itself."""
    return 0.0 if data.imputation is None else data.imputation.covariance


def pooled_gaussians(moments: Moments, covariance: Tensor) -> Gaussians:
    """Gaussians that all have this covariance. An empty class is infinitely far away."""
    sizes, means, _ = moments
    whitener = inverse_cholesky(covariance)
    location = sizes @ means / sizes.sum()
    return Gaussians(
        location=location,
        whitener=whitener,
        centres=(means - location) @ whitener,
        axes=covariance.new_zeros(len(covariance), 1, 0),
        variances=torch.ones_like(sizes),
        offsets=torch.zeros_like(sizes).where(sizes > 0, math.inf),
    )


def class_roots(
    data: Data, kept: Tensor, moments: Moments, *, weight: float, common: Tensor, rank: int
) -> Tensor:
    """``(k, rank, p)``: for each class, rows ``R`` with ``R' R = common' common + weight S``.

    ``S`` is the class's own covariance. If ``rank`` is too low, the weakest axes are dropped.
    """
    rank = max(1, min(rank, data.p, _MAX_AXIS_CELLS // (data.classes * data.p)))
    roots = common.new_zeros(data.classes, rank, data.p, dtype=data.dtype)
    for k, members in enumerate(data.members):
        root = common.to(data.dtype)
        factor = math.sqrt(weight / max(1, moments.sizes[k].item() - 1))
        for _, rows in data.chunks(members[kept[members]].sort().values):
            centred = (rows - moments.means[k].to(data.dtype)) * factor
            root = main_rows(torch.cat([root, centred]), rank)
        roots[k, : len(root)] = root
    return roots


def precision_axes(roots: Tensor) -> tuple[Tensor, Tensor]:
    """``A`` with ``I - A A' = (I + R' R)^-1``, as ``(p, k, rank)``, and ``log det(I + R' R)``."""
    products = (roots @ roots.mT).double()
    factor = inverse_cholesky(products + identity(products))
    axes = (roots.mT @ factor.to(roots.dtype)).transpose(0, 1)
    axes = axes.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
    return axes, -2 * factor.diagonal(0, 1, 2).log().sum(1)


def discriminant(moments: Moments, regularisation: Regularisation) -> Tensor:
    """``(p + 1, k)``: weights and biases that give each class's squared distance (LDA).

    The part of the distance that all classes share is left out, which makes it linear.
    """
    factor = torch.linalg.cholesky(regularisation.apply(moments.pooled))
    location = moments.sizes @ moments.means / moments.sizes.sum()
    centres = moments.means - location
    weights = torch.cholesky_solve(centres.T, factor)
    biases = dot(weights.T, centres) + 2 * location @ weights
    return torch.cat([-2 * weights, biases.where(moments.sizes > 0, math.inf).unsqueeze(0)])
