"""The paper's estimator without trace normalisation, which its theorems are about."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _options
from .._core import fit as core
from .._core.diagnosis import require
from .._core.precision import without_autocast
from .._core.weights import Weight, as_weight
from .._estimate import ScatterEstimate
from ._problem import Problem, weigh


def unnormalized_scatter(
    x: Any,
    *,
    alpha: float | Tensor = 0.3,
    form: str = "additive",
    weight: str | Weight = "t",
    center: str | Tensor | None = "median",
    mask: Any = None,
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
        **solver: As in ``tyler``.

    Raises:
        ValueError: So many rows are on the centre that there is no solution.
    """
    problem = Problem(x, center, mask, solver)
    convex = _options.choice("form", form, ("additive", "convex")) == "convex"
    shift = problem.per_fit("alpha", alpha, 1 if convex else math.inf)
    return _solve(problem, as_weight(weight), 1 - shift if convex else 1.0, shift, convex)


def renyi(
    x: Any,
    *,
    order: float | Tensor,
    weight: str | Weight = "tyler",
    center: str | Tensor | None = "median",
    mask: Any = None,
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
        **solver: As in ``tyler``.
    """
    problem = Problem(x, center, mask, solver)
    orders = problem.per_fit("order", order, math.inf)
    slope = 1 / require(orders, orders > 0, "order must be positive.")
    return _solve(problem, as_weight(weight), slope, 1 - slope, convex=True)


def _solve(
    problem: Problem, weight: Weight, slope: Tensor | float, shift: Tensor, convex: bool
) -> ScatterEstimate:
    control = problem.control
    if control.stop != "relative":
        control = control._replace(stop="either")
    with without_autocast(problem.x):
        sample = problem.split()
        fit = core.solve_unnormalized(sample, control, weight, 1.0, slope, shift, convex)
        top = torch.linalg.eigvalsh(fit.scatter.detach())[:, -1:]
        message = "The shrunk precision is not positive definite. Use an order nearer to 1."
        shift = require(shift, (slope + shift * top > 0) | (shift >= 0), message)
        return problem.estimate(fit, weigh(sample, fit, weight, 1.0, slope, shift), shift)
