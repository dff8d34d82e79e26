"""Means and covariances of the rows that a robust fit has kept."""

import torch
from torch import Tensor

from .._fit.ridge import auto_ridge
from .._math import roots
from .._math.products import identity


def class_means(rows: Tensor, index: Tensor, weights: Tensor, count: int) -> Tensor:
    """``(count, p)``: the weighted mean of the rows with each ``index``; zero if there are none."""
    totals = weights.new_zeros(count).index_add_(0, index, weights)
    shares = (weights / totals[index]).nan_to_num(0).unsqueeze(1)
    means = rows.new_zeros(count, rows.shape[1])
    for part in zip(*(t.split(4096) for t in (rows, index, shares)), strict=True):
        means.index_add_(0, part[1], part[0] * part[2])
    return means


def members_of(index: Tensor, count: int) -> tuple[Tensor, ...]:
    """The positions of each class's rows."""
    return index.argsort(stable=True).split(index.bincount(minlength=count).tolist())


def floored_whitener(covariance: Tensor, size: float, least: Tensor, ridge: float = 0) -> Tensor:
    """The whitener of a covariance of ``size`` rows, with the automatic ridge or more.

    Each column keeps a standard deviation of at least ``least``.
    """
    variance = covariance.diagonal().mean()
    if not variance > 0:
        raise ValueError(
            "The rows of each class coincide, so there is no scatter to estimate. Pass classes "
            "with at least two different rows, or fewer modes."
        )
    raised = covariance + (least.square() - covariance.diagonal()).clamp_min(0).diag()
    ridge = max(ridge, auto_ridge(float(size), len(covariance)))
    return roots.inverse_cholesky(raised.lerp(variance * identity(raised), ridge))


def principal_axes(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The ``count`` largest eigenvalues of ``rows' rows``, and ``(p, count)`` eigenvectors.

    Past the rank of the rows, both are zero.
    """
    n, p = rows.shape
    values, vectors = torch.linalg.eigh(rows.T @ rows if n >= p else rows @ rows.T)
    values, vectors = values.flip(0)[:count], vectors.flip(1)[:, :count]
    real = values > 1e-13 * values[:1]
    if n < p:
        vectors = rows.T @ (vectors / values.where(real, 1).sqrt())
    padding = 0, count - len(values)
    pad = torch.nn.functional.pad
    return pad(values * real, padding), pad(vectors * real, padding)
