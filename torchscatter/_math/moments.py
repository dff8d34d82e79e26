"""Weighted means, covariances and Mahalanobis distances, with their derivatives.

An iteration that alternates between them would make autograd keep several copies of the rows in
each round. These operators keep only the rows that they were given, which all rounds share.
"""

from typing import Any

from torch import Tensor

from .._runtime import ranks
from .._runtime.operators import operator
from . import products, tiled
from .matmul import bmm


def centred_moments(
    rows: Tensor, weights: Tensor, find_mean: bool = True, group: str | None = None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The sum of the ``(b, n)`` weights, the mean, the rows about it, and their covariance.

    The sum is taken to be at least 1. This is for use inside operators: it has no derivative.
    """
    total = ranks.reduce(weights.sum(-1, keepdim=True), group).double().clamp_min(1)
    shares = (weights / total).unsqueeze(-1).to(rows.dtype)
    if find_mean:
        mean = ranks.reduce(shares.mT @ rows, group)
        centred = rows - mean
    else:
        mean = rows.new_zeros(1, 1, 1)
        centred = rows
    return total, mean, centred, ranks.reduce(tiled.gram(centred, shares), group)


def _moments_vjp(
    inputs: Any, outputs: tuple[Tensor, ...], g_mean: Tensor, g_covariance: Tensor
) -> dict[str, Any]:
    mean, covariance = outputs
    g_mean, g_covariance = ranks.sum_together(inputs.group, g_mean, g_covariance)
    total = ranks.row_sum(inputs.weights, inputs.group).clamp_min(1)
    centred = inputs.rows - mean
    pull = bmm(centred, products.symmetric(g_covariance))
    average = (g_covariance * covariance).sum((1, 2)).unsqueeze(1)
    return {
        "weights": lambda: (products.dot(centred, pull + g_mean) - average) / total,
        "rows": lambda: (inputs.weights / total).unsqueeze(2) * g_mean.add(pull, alpha=2),
    }


def _moments_jvp(inputs: Any, outputs: tuple[Tensor, ...], tangents: Any) -> tuple[Tensor, ...]:
    mean, covariance = outputs
    total = ranks.row_sum(inputs.weights, inputs.group).clamp_min(1)
    centred = inputs.rows - mean
    moved = (inputs.weights / total).unsqueeze(2) * tangents.rows
    reweighed = (tangents.weights / total).unsqueeze(2) * centred
    d_mean = (moved + reweighed).sum(1, keepdim=True)
    d_covariance = products.symmetric(bmm((2 * moved + reweighed).mT, centred))
    growth = (tangents.weights / total).sum(1)[:, None, None]
    return ranks.sum_together(inputs.group, d_mean, d_covariance - growth * covariance)


def _fake_moments(rows: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    b = rows.shape[0]
    p = rows.shape[2]
    return rows.new_empty(b, 1, p), rows.new_empty(b, p, p)


@operator("moments", _fake_moments, vjp=_moments_vjp, jvp=_moments_jvp, differentiable=2)
def weighted_moments(rows: Tensor, weights: Tensor, group: str | None) -> tuple[Tensor, Tensor]:
    """The ``(b, 1, p)`` mean and ``(b, p, p)`` covariance, for weights that sum to over 1."""
    _, mean, _, covariance = centred_moments(rows, weights, group=group)
    return mean, products.symmetric(covariance)


def _distances_vjp(inputs: Any, _: tuple[Tensor, ...], cotangent: Tensor) -> dict[str, Any]:
    centred = inputs.rows - inputs.mean
    weighted = centred * cotangent.unsqueeze(2)
    g_rows = bmm(weighted, inputs.precision + inputs.precision.mT)
    return {
        "rows": g_rows,
        "mean": -g_rows.sum(1, keepdim=True),
        "precision": bmm(weighted.mT, centred),
    }


def _distances_jvp(inputs: Any, _: tuple[Tensor, ...], tangents: Any) -> tuple[Tensor, ...]:
    centred = inputs.rows - inputs.mean
    moved = bmm(tangents.rows - tangents.mean, inputs.precision + inputs.precision.mT)
    return (products.dot(centred, moved + bmm(centred, tangents.precision)),)


@operator(
    "squared_distances",
    lambda rows, *_: rows.new_empty(rows.shape[:2]),
    vjp=_distances_vjp,
    jvp=_distances_jvp,
    differentiable=1,
    forget=["outputs"],
)
def squared_distances(rows: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
    """``(row - mean)' precision (row - mean)`` for each row, as ``(b, n)``."""
    if len(rows) == 0:
        return rows.new_empty(rows.shape[:2])
    return tiled.quadratic(rows - mean, precision).squeeze(2)
