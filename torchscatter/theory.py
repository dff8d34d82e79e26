"""The paper's bounds, objective and discrepancies.

The theorems concern ``functional.unnormalized_scatter`` in its additive form, and need
``kappa > p``. Tyler's weight has ``kappa = p``, so they do not cover the default estimator.
"""

import math
from typing import Any

import torch
from torch import Tensor

from . import _options
from ._fit import bootstrap, weights
from ._fit.weights import Weight
from ._math import products, roots
from ._math.matmul import matmul
from ._solve.diagnosis import require
from ._tables import inputs
from ._tables.frames import Columns, columns_of

__all__ = [
    "breakdown_bounds",
    "coupon_collector",
    "eigenvalue_bound",
    "existence_condition",
    "kappa",
    "log_discrepancy",
    "penalized_objective",
    "trace_discrepancy",
]


def kappa(weight: str | Weight, p: int) -> float:
    """``sup_s s w(s)``: ``p`` for Tyler's weight, ``c`` for Huber's and ``p + nu`` for t."""
    return float(weights.as_weight(weight)._terms(_options.count("p", p)).kappa)


def existence_condition(weight: str | Weight, n: int, p: int) -> bool:
    """Whether ``kappa > n p / (n - p + 1)``, which ensures a solution in general position.

    This is what the paper proves. It states ``kappa > n (p - 1) / (n - p)``, which admits
    ``kappa < p``, against its own necessary condition.
    """
    return kappa(weight, p) * (_options.count("n", n) - p + 1) > n * p


def breakdown_bounds(weight: str | Weight, n: int, p: int) -> tuple[float, float]:
    """``1 - p / kappa - (p - 1) / n`` and ``1 - p / kappa``, for ``n`` clean rows.

    The additive finite-sample breakdown point lies between them.

    Raises:
        ValueError: The existence condition, which the theorem assumes, does not hold.
    """
    if not existence_condition(weight, n, p):
        raise ValueError(
            f"The bounds need kappa > n p / (n - p + 1), but kappa = {kappa(weight, p):g}, "
            f"n = {n} and p = {p}. Use more rows, or a weight with a larger kappa."
        )
    upper = 1 - p / kappa(weight, p)
    return upper - (p - 1) / n, upper


def eigenvalue_bound(weight: str | Weight, p: int, alpha: float) -> float:
    """``(kappa - 1) / alpha``, which no outliers can push the top eigenvalue past."""
    alpha = _options.number("alpha", alpha, math.inf)
    return (kappa(weight, p) - 1) / alpha if alpha else math.inf


def penalized_objective(x: Any, precision: Any, alpha: float, weight: str | Weight = "t") -> Tensor:
    """``mean_i rho(x_i' Omega x_i) - log det Omega - log |det(I - alpha Omega^-1)|``.

    Here ``rho' = w``. Up to a constant, this is the negative log posterior over ``n`` under
    the paper's prior on the eigenvalues. It is stationary at ``Omega = V^-1 + alpha I``,
    where ``V`` solves the additive equation.

    Args:
        x: ``(..., n, p)``, already centred.
        precision: ``Omega``, ``(..., p, p)``.
        alpha: At least 0.
        weight: As in ``robust_scatter``.
    """
    omega = _positive_definite(precision, "precision", columns_of(x))
    rows = inputs.as_rows(inputs.as_sample(x), omega.shape[-1], None).to(omega)
    rows = require(rows, rows.isfinite(), "x holds NaN or infinity. Remove those rows.")
    distances = products.dot(matmul(rows, omega), rows)
    loss = weights.loss(weights.as_weight(weight), distances, omega.shape[-1]).mean(-1)
    shifted = omega - _options.number("alpha", alpha, math.inf) * products.identity(omega)
    upper: Tensor = torch.linalg.qr(shifted).R  # slogdet takes an LU: see ``products.solve``
    return loss - upper.diagonal(0, -2, -1).abs().log().sum(-1)


def trace_discrepancy(first: Any, second: Any) -> Tensor:
    """``tr(V1 V2^-1 + V1^-1 V2)`` of two positive definite ``(..., p, p)`` matrices."""
    ratios = _relative_eigenvalues(first, second)
    return (ratios + ratios.reciprocal()).sum(-1)


def log_discrepancy(first: Any, second: Any) -> Tensor:
    """``|log(V1^-1/2 V2 V1^-1/2)|_F`` of two positive definite ``(..., p, p)`` matrices."""
    return _relative_eigenvalues(first, second).log().norm(dim=-1)


def coupon_collector(n: int, distinct: int | None = None) -> float:
    """The expected number of draws with replacement that meets ``distinct`` of ``n`` rows.

    By default ``distinct = ceil(0.975 n)``, which gives the length of a bootstrap resample.
    """
    n = _options.count("n", n)
    if distinct is not None and _options.count("distinct", distinct, least=0) > n:
        raise ValueError(f"distinct must be at most n = {n}, got {distinct}.")
    return bootstrap.coupon_draws(n, distinct)


def _positive_definite(data: Any, name: str, columns: Columns = None) -> Tensor:
    matrix = inputs.as_square(data, name, columns)
    holds = roots.inverse_cholesky(matrix.detach().double()).isfinite()
    return require(matrix, holds, f"{name} must be finite and positive definite.")


def _relative_eigenvalues(first: Any, second: Any) -> Tensor:
    matrix = _positive_definite(first, "first")
    factor = roots.inverse_cholesky(matrix.double())
    other = _positive_definite(second, "second", columns_of(first))
    other = inputs.as_rows(other, factor.shape[-1], None)
    values: Tensor = torch.linalg.eigvalsh(factor.mT @ other.to(factor) @ factor)
    return values.to(matrix.dtype)
