"""Estimators that need no iteration."""

import math
from typing import Any

import torch
from torch import Tensor

from .._estimate import ScatterEstimate
from .._fit import estimator as core
from .._fit.weights import Weight
from .._math.products import identity, trace
from .._math.roots import inverse
from .._runtime.precision import without_autocast
from .._solve.diagnosis import require
from ._problem import Problem
from ._robust import robust_scatter


def sample_covariance(
    x: Any,
    *,
    center: str | Tensor | None = "mean",
    ridge: float | Tensor | str = 0.0,
    mask: Any = None,
    sample_weight: Any = None,
) -> ScatterEstimate:
    """The sample covariance (SCM): ``covariance = mean_i x_i x_i'`` of the centred rows.

    Args:
        x: ``(..., n, p)``.
        center: ``"mean"``, ``None`` for a known mean of zero, or a point.
        ridge: As in ``robust_scatter``. A singular covariance is an error without it.
        mask: As in ``robust_scatter``.
        sample_weight: As in ``robust_scatter``.

    Returns:
        A ``ScatterEstimate``.

    Shape:
        ``x`` is ``(..., n, p)``, and the estimate's ``scatter`` is ``(..., p, p)``.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(500, 3, generator=torch.Generator().manual_seed(0))
        >>> est = ts.functional.sample_covariance(x)
        >>> torch.allclose(est.covariance, x.T.cov(correction=0), atol=1e-5)
        True
    """
    problem = Problem(
        x, center, mask, named_center="mean", sample_weight=sample_weight, allow_complex=True
    )
    with without_autocast(problem.x):
        sample = problem.split()
        fit = core.moments(sample, problem.solver, problem.ridge(sample, ridge))
        return problem.estimate(fit, sample.counted.to(problem.x.dtype))


def spatial_sign_covariance(
    x: Any,
    *,
    weight: str | Weight = "tyler",
    center: str | Tensor | None = "median",
    ridge: float | Tensor | str = 0.0,
    data_scale: float | str = "auto",
    mask: Any = None,
    sample_weight: Any = None,
) -> ScatterEstimate:
    """The spatial sign covariance: ``mean_i w(|x_i|^2) x_i x_i'`` at trace ``p``.

    Tyler's weight gives the SSCM, and any other a generalised SSCM. This is
    ``robust_scatter`` at ``alpha = 1``.

    Args:
        x: ``(..., n, p)``.
        weight: As in ``robust_scatter``.
        center: As in ``robust_scatter``.
        ridge: As in ``robust_scatter``.
        data_scale: As in ``robust_scatter``.
        mask: As in ``robust_scatter``.
        sample_weight: As in ``robust_scatter``.

    Returns:
        A ``ScatterEstimate``.

    Shape:
        ``x`` is ``(..., n, p)``, and the estimate's ``scatter`` is ``(..., p, p)``.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(500, 3, generator=torch.Generator().manual_seed(0))
        >>> est = ts.functional.spatial_sign_covariance(x)
        >>> round(est.scatter.trace().item(), 3)
        3.0
    """
    return robust_scatter(
        x,
        alpha=1.0,
        weight=weight,
        center=center,
        ridge=ridge,
        data_scale=data_scale,
        mask=mask,
        sample_weight=sample_weight,
    )


def efron_morris(
    x: Any,
    *,
    alpha: float | Tensor | None = None,
    beta: float | Tensor | None = None,
    center: str | Tensor | None = "mean",
    mask: Any = None,
    sample_weight: Any = None,
) -> Tensor:
    """The Efron-Morris precision estimate ``beta S^-1 + alpha I``, as ``(..., p, p)``.

    ``S`` is the sample covariance. Below, ``m`` is ``n``, or ``n - 1`` if the mean is
    estimated. The defaults are those of Efron and Morris (1976).

    Args:
        x: ``(..., n, p)``, real.
        alpha: At least 0. By default ``(p^2 + p - 2) / (n tr S)``.
        beta: At least 0. By default ``(m - p - 1) / n``, which must be positive.
        center: As in ``sample_covariance``.
        mask: As in ``robust_scatter``.
        sample_weight: As in ``robust_scatter``.

    Returns:
        The estimate of the inverse covariance.

    Shape:
        ``x`` is ``(..., n, p)``, and the result ``(..., p, p)``.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(500, 3, generator=torch.Generator().manual_seed(0))
        >>> precision = ts.functional.efron_morris(x)
        >>> bool((precision - torch.eye(3)).abs().max() < 0.3)
        True
    """
    problem = Problem(x, center, mask, named_center="mean", sample_weight=sample_weight)
    p = problem.p
    with without_autocast(problem.x):
        sample = problem.split()
        fit = core.moments(sample, problem.solver, problem.ridge(sample, 0.0))
        covariance = fit.scatter * fit.scale.unsqueeze(-1)
        n = sample.rows.clamp_min(1)
        if beta is None:
            gain = (n - p - (2 if isinstance(center, str) else 1)) / n
            gain = require(
                gain, gain > 0, "The default beta needs n > p + 2. Add rows, or pass beta."
            )
        else:
            gain = problem.per_fit("beta", beta, math.inf)
        if alpha is None:
            shift = (p * p + p - 2) / (n * trace(covariance))
        else:
            shift = problem.per_fit("alpha", alpha, math.inf)
        precision = torch.addcmul(
            shift[..., None] * identity(covariance), gain[..., None], inverse(covariance)
        )
        return precision.reshape(*problem.fits, p, p)
