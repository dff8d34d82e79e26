"""The M-estimators that the paper compares with: unshrunk, or shrunk in the covariance."""

import math
from typing import Any

from torch import Tensor

from .. import _options
from .._estimate import ScatterEstimate
from .._fit import estimator as core
from .._fit.estimator import Coefficients, row_weights
from .._fit.robust import EstimatorOptions
from .._fit.scale import typical_radius
from .._fit.weights import Tyler, Weight
from .._math.products import gram
from .._routes.request import Request
from .._runtime.compat import replace
from .._runtime.precision import without_autocast
from .._solve.diagnosis import require
from .._tables import inputs
from ._problem import Problem

_TYLER = Coefficients(Tyler())


def tyler(
    x: Any,
    *,
    center: str | Tensor | None = "median",
    mask: Any = None,
    sample_weight: Any = None,
    **solver: Any,
) -> ScatterEstimate:
    """Tyler's M-estimator (TME): ``V = (p / n) sum_i x_i x_i' / (x_i' V^-1 x_i)`` at trace ``p``.

    Args:
        x: ``(..., n, p)``, real or complex, with ``n > p``.
        center: As in ``robust_scatter``.
        mask: As in ``robust_scatter``.
        sample_weight: As in ``robust_scatter``.
        **solver: ``tol``, ``max_iter``, ``start`` and ``stop``, as in ``robust_scatter``.

    Returns:
        A ``ScatterEstimate``.

    Shape:
        ``x`` is ``(..., n, p)``, and the estimate's ``scatter`` is ``(..., p, p)``.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(500, 3, generator=torch.Generator().manual_seed(0))
        >>> est = ts.functional.tyler(x)
        >>> round(est.scatter.trace().item(), 3)
        3.0
    """
    problem = Problem(x, center, mask, solver, sample_weight=sample_weight, allow_complex=True)
    # This is the paper's estimator without shrinkage, which the kernels have in one piece.
    unshrunk = EstimatorOptions(
        Tyler(), ridge=0.0, data_scale=1.0, reweight=False, circular=problem.is_complex
    )
    request = Request(
        mask=problem.mask,
        center=problem.center,
        alpha=0.0,
        seed=None,
        estimator=unshrunk,
        solver=problem.solver,
        sample_weight=problem.sample_weight,
    )
    estimate = problem.estimate_natively(request)
    if estimate is not None:
        return estimate
    with without_autocast(problem.x):
        sample = problem.split()
        fit = core.solve(sample, _TYLER, problem.solver)
        return problem.estimate(fit, row_weights(sample, fit, _TYLER))


def maronna(
    x: Any,
    *,
    weight: str | Weight = "t",
    center: str | Tensor | None = "median",
    mask: Any = None,
    sample_weight: Any = None,
    **solver: Any,
) -> ScatterEstimate:
    """Maronna's M-estimator: ``V = mean_i w(x_i' V^-1 x_i) x_i x_i'``, not normalised.

    Args:
        x: ``(..., n, p)``, real or complex, with ``n > p``.
        weight: A Huber or t weight with ``kappa > p``.
        center: As in ``robust_scatter``.
        mask: As in ``robust_scatter``.
        sample_weight: As in ``robust_scatter``.
        **solver: As in ``tyler``.

    Returns:
        A ``ScatterEstimate``, whose ``scatter`` is ``V`` in the squared units of the rows.

    Shape:
        ``x`` is ``(..., n, p)``, and the estimate's ``scatter`` is ``(..., p, p)``.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(500, 3, generator=torch.Generator().manual_seed(0))
        >>> est = ts.functional.maronna(x, weight="huber")
        >>> bool((est.covariance - torch.eye(3)).abs().max() < 0.3)
        True
    """
    problem = Problem(x, center, mask, solver, sample_weight=sample_weight, allow_complex=True)
    weight = problem.weight(weight)
    with without_autocast(problem.x):
        sample = problem.split()
        # The estimator is scale equivariant, so solve where the identity is a fair start.
        unit = typical_radius(sample, problem.solver).detach()
        terms = Coefficients(weight, unit)
        fit = core.solve_unnormalized(sample, terms, problem.solver)
        weights = row_weights(sample, fit, terms)
        size = unit.square().where(fit.usable, 1)
        fit = replace(fit, scatter=fit.scatter * size.unsqueeze(-1), scale=fit.scale / size)
        return problem.estimate(fit, weights)


def lnsmi(
    x: Any,
    *,
    shrinkage: float | Tensor | str = "auto",
    pilot: str = "tyler",
    center: str | Tensor | None = "median",
    mask: Any = None,
    sample_weight: Any = None,
    **solver: Any,
) -> ScatterEstimate:
    """Diagonally loaded normalised sample matrix inversion (Chen, Wiesel and Hero, 2011).

    ``V`` is ``(1 - rho) (p / n) sum_i x_i x_i' / (x_i' V^-1 x_i) + rho I``, at trace ``p``.

    Args:
        x: ``(..., n, p)``.
        shrinkage: ``rho`` in ``[0, 1]``, or ``"auto"`` for ``lnsmi_shrinkage``. The
            result's ``ridge`` holds it.
        pilot: For ``"auto"``: ``"tyler"``, which needs ``n > p``, or ``"spatial_sign"``.
        center: As in ``robust_scatter``.
        mask: As in ``robust_scatter``.
        sample_weight: As in ``robust_scatter``.
        **solver: As in ``tyler``.

    Returns:
        A ``ScatterEstimate``.

    Shape:
        ``x`` is ``(..., n, p)``, and the estimate's ``scatter`` is ``(..., p, p)``.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(500, 3, generator=torch.Generator().manual_seed(0))
        >>> est = ts.functional.lnsmi(x, shrinkage=0.25)
        >>> est.ridge
        tensor(0.2500)
    """
    problem = Problem(x, center, mask, solver, sample_weight=sample_weight, allow_complex=True)
    _options.choice("pilot", pilot, ("tyler", "spatial_sign"))
    with without_autocast(problem.x):
        sample = problem.split()
        shares = sample.shares()
        if not _options.is_auto(shrinkage):
            rho = problem.per_fit("shrinkage", shrinkage, hint=" or 'auto'")
        else:
            if pilot == "tyler":
                first = core.solve(sample, _TYLER, problem.solver).scatter
            else:
                first = problem.p * gram(sample.directions, shares)
            rho = _chen_wiesel_hero(first, sample.size)
        fit = core.solve(sample, replace(_TYLER, gain=1 - rho, load=rho), problem.solver)
        # This is the identity's share of the scatter, once that is back at trace p.
        mean_inverse = (shares / fit.distances.where(sample.off_centre, 1)).sum(1, keepdim=True)
        floor = rho / (rho + (1 - rho) * mean_inverse).clamp_min(1e-30)
        fit = replace(problem.with_true_scale(replace(fit, ridge=floor), sample.rows), ridge=rho)
        return problem.estimate(fit, row_weights(sample, fit, _TYLER))


def lnsmi_shrinkage(pilot: Any, n: int) -> Tensor:
    """The Chen-Wiesel-Hero coefficient, ``(...)``, for a pilot ``(..., p, p)`` of trace ``p``.

    With ``T = tr(pilot^2)`` and ``n`` rows it is, clamped to ``[0, 1]``,

        (p^2 + (1 - 2/p) T) / ((p^2 - n p - 2 n) + (n + 1 + 2 (n - 1) / p) T)

    Args:
        pilot: A first estimate of the scatter, which must be real.
        n: The number of rows behind it.

    Returns:
        The shrinkage ``rho`` for ``lnsmi``.

    Shape:
        ``pilot`` is ``(..., p, p)``, and the result ``(...)``.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> ts.functional.lnsmi_shrinkage(torch.eye(3), n=100)  # A round pilot is shrunk in full.
        tensor(1.)
    """
    matrix = inputs.as_square(pilot, "pilot")
    return _chen_wiesel_hero(matrix, _options.count("n", n)).squeeze(-1)


def _chen_wiesel_hero(pilot: Tensor, n: Tensor | int) -> Tensor:
    p = pilot.shape[-1]
    # The same ratio in terms of T - p, which is small for a round pilot and would cancel.
    excess = (pilot.square().sum((-2, -1)).unsqueeze(-1) - p).clamp_min(0)
    base = max(p * p + p - 2, 1)
    return ((base + (1 - 2 / p) * excess) / (base + (n + 1 + 2 * (n - 1) / p) * excess)).clamp(0, 1)


def regularized_tyler(
    x: Any,
    *,
    shrinkage: float | Tensor,
    beta: float | Tensor | None = None,
    center: str | Tensor | None = "median",
    mask: Any = None,
    sample_weight: Any = None,
    **solver: Any,
) -> ScatterEstimate:
    """Regularised Tyler (RegTYL): ``V = beta (p / n) sum_i x_i x_i' / (x_i' V^-1 x_i) + rho I``.

    It is not normalised. A solution needs ``rho > 0`` and ``beta < min(1, n / p)``.

    Args:
        x: ``(..., n, p)``.
        shrinkage: ``rho``.
        beta: By default ``1 - rho``, which gives ``tr V^-1 = p``.
        center: As in ``robust_scatter``.
        mask: As in ``robust_scatter``.
        sample_weight: As in ``robust_scatter``.
        **solver: As in ``tyler``.

    Returns:
        A ``ScatterEstimate``, whose ``ridge`` is ``rho``.

    Shape:
        ``x`` is ``(..., n, p)``, and the estimate's ``scatter`` is ``(..., p, p)``.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(500, 3, generator=torch.Generator().manual_seed(0))
        >>> est = ts.functional.regularized_tyler(x, shrinkage=0.25)
        >>> round(est.scatter.inverse().trace().item(), 2)
        3.0
    """
    problem = Problem(x, center, mask, solver, sample_weight=sample_weight, allow_complex=True)
    rho = problem.per_fit("shrinkage", shrinkage, 1 if beta is None else math.inf)
    gain = 1 - rho if beta is None else problem.per_fit("beta", beta)
    return _loaded(problem, Tyler(), gain, rho)


def kullback_leibler(
    x: Any,
    *,
    penalty: float | Tensor,
    weight: str | Weight = "tyler",
    center: str | Tensor | None = "median",
    mask: Any = None,
    sample_weight: Any = None,
    **solver: Any,
) -> ScatterEstimate:
    """The M-estimator penalised by ``penalty * (tr V^-1 + log det V)``, not normalised.

        V = (mean_i w(x_i' V^-1 x_i) x_i x_i' + penalty I) / (1 + penalty)

    Args:
        x: ``(..., n, p)``.
        penalty: Positive.
        weight: As in ``robust_scatter``. It sees the rows in their own units.
        center: As in ``robust_scatter``.
        mask: As in ``robust_scatter``.
        sample_weight: As in ``robust_scatter``.
        **solver: As in ``tyler``.

    Returns:
        A ``ScatterEstimate``, whose ``ridge`` is ``penalty / (1 + penalty)``.

    Shape:
        ``x`` is ``(..., n, p)``, and the estimate's ``scatter`` is ``(..., p, p)``.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(500, 3, generator=torch.Generator().manual_seed(0))
        >>> est = ts.functional.kullback_leibler(x, penalty=1.0)
        >>> est.ridge
        tensor(0.5000)
    """
    problem = Problem(x, center, mask, solver, sample_weight=sample_weight, allow_complex=True)
    gain = 1 / (1 + problem.per_fit("penalty", penalty, math.inf))
    return _loaded(problem, problem.weight(weight), gain, 1 - gain)


def _loaded(problem: Problem, weight: Weight, gain: Tensor, load: Tensor) -> ScatterEstimate:
    with without_autocast(problem.x):
        sample = problem.split()
        if isinstance(weight, Tyler):
            enough = (gain * problem.p < sample.size) | (sample.size == 0)
            load = require(
                load,
                (load > 0) & (gain < 1) & enough,
                "With Tyler's weight there is a solution only if the identity gets a positive "
                "share and the data a share below min(1, n / p). Raise the shrinkage or penalty.",
            )
        else:
            gain = gain * core.share_off_centre(sample)
        terms = Coefficients(weight, gain=gain, load=load, normalize=False)
        fit = core.solve(sample, terms, problem.solver)
        weights = row_weights(sample, fit, terms)
        fit = problem.with_true_scale(replace(fit, ridge=load), sample.rows)
        return problem.estimate(fit, weights)
