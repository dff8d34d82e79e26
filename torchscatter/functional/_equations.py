"""The paper's estimator without trace normalisation, which its theorems are about."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _options
from .._estimate import ScatterEstimate
from .._fit import estimator as core
from .._fit.estimator import Coefficients, row_weights
from .._fit.weights import Weight
from .._runtime.compat import replace
from .._runtime.precision import without_autocast
from .._solve.diagnosis import require
from ._problem import Problem


def unnormalized_scatter(
    x: Any,
    *,
    alpha: float | Tensor = 0.3,
    form: str = "additive",
    weight: str | Weight = "t",
    center: str | Tensor | None = "median",
    mask: Any = None,
    sample_weight: Any = None,
    **solver: Any,
) -> ScatterEstimate:
    """Solve ``V = mean_i w(x_i' Omega x_i) x_i x_i'``, with rows in their own units.

    Args:
        x: ``(..., n, p)``, with ``n > p``.
        alpha: At least 0, and at most 1 in the convex form.
        form: ``"additive"`` for ``Omega = V^-1 + alpha I``, which needs ``kappa > p``.
            ``"convex"`` for ``Omega = (1 - alpha) V^-1 + alpha I``. The result's
            ``shrunk_precision`` is the convex ``Omega`` in either case.
        weight: As in ``robust_scatter``.
        center: As in ``robust_scatter``.
        mask: As in ``robust_scatter``.
        sample_weight: As in ``robust_scatter``.
        **solver: As in ``tyler``.

    Returns:
        A ``ScatterEstimate``, whose ``scatter`` is ``V``.

    Shape:
        ``x`` is ``(..., n, p)``, and the estimate's ``scatter`` is ``(..., p, p)``.

    Raises:
        ValueError: So many rows are on the centre that there is no solution.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(500, 3, generator=torch.Generator().manual_seed(0))
        >>> est = ts.functional.unnormalized_scatter(x, alpha=0.1)
        >>> est.converged
        tensor(True)
    """
    problem = Problem(x, center, mask, solver, sample_weight=sample_weight, allow_complex=True)
    convex = _options.choice("form", form, ("additive", "convex")) == "convex"
    shift = problem.per_fit("alpha", alpha, 1 if convex else math.inf)
    return _solve(problem, problem.weight(weight), 1 - shift if convex else 1.0, shift, convex)


def renyi(
    x: Any,
    *,
    order: float | Tensor,
    weight: str | Weight = "tyler",
    center: str | Tensor | None = "median",
    mask: Any = None,
    sample_weight: Any = None,
    **solver: Any,
) -> ScatterEstimate:
    """The Renyi-penalised M-estimator, whose precision is the result's ``shrunk_precision``.

        Omega = (mean_i w(x_i' Omega x_i) x_i x_i')^-1 / order + (1 - 1 / order) I

    This is the convex form of ``unnormalized_scatter`` at ``alpha = 1 - 1 / order``.

    Args:
        x: ``(..., n, p)``, with ``n > p``.
        order: Positive. Below 1 it pushes away from the identity, and there may be no
            solution.
        weight: As in ``robust_scatter``. It sees the rows in their own units.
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
        >>> est = ts.functional.renyi(x, order=2.0)
        >>> est.alpha
        tensor(0.5000)
    """
    problem = Problem(x, center, mask, solver, sample_weight=sample_weight, allow_complex=True)
    orders = problem.per_fit("order", order, math.inf)
    slope = 1 / require(orders, orders > 0, "order must be positive.")
    return _solve(problem, problem.weight(weight), slope, 1 - slope, convex=True)


def _solve(
    problem: Problem, weight: Weight, slope: Tensor | float, shift: Tensor, convex: bool
) -> ScatterEstimate:
    solver = problem.solver
    if solver.stop != "relative":
        solver = replace(solver, stop="either")
    with without_autocast(problem.x):
        sample = problem.split()
        terms = Coefficients(weight, slope=slope, shift=shift)
        fit = core.solve_unnormalized(sample, terms, solver, convex)
        top = torch.linalg.eigvalsh(fit.scatter.detach())[:, -1:]
        message = "The shrunk precision is not positive definite. Use an order nearer to 1."
        shift = require(shift, (slope + shift * top > 0) | (shift >= 0), message)
        return problem.estimate(fit, row_weights(sample, fit, terms), shift)
