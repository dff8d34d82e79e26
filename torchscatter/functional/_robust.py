"""The precision-shrinkage M-estimator."""

from typing import Any

import torch
from torch import Tensor

from .. import _options
from .._estimate import ScatterEstimate
from .._fit.robust import weights_of
from .._fit.weights import Weight
from .._routes.choice import choose_route
from .._routes.layout import Frame
from .._routes.native_fit import fit_natively
from .._routes.request import Request
from .._runtime import ranks
from .._runtime.compat import is_exporting, replace
from .._runtime.inline import Inline
from .._runtime.precision import without_autocast
from ._problem import Problem


def robust_scatter(
    x: Any,
    *,
    alpha: float | Tensor | str = 0.3,
    weight: str | Weight = "tyler",
    center: str | Tensor | None = "median",
    ridge: float | str = "auto",
    data_scale: float | str = "auto",
    reweight: bool = False,
    mask: Any = None,
    tol: float | None = None,
    max_iter: int = _options.MAX_ITER,
    generator: torch.Generator | None = None,
    start: str = "identity",
    stop: str = "relative",
    sync: Any = False,
    steps: int | None = None,
) -> ScatterEstimate:
    """Estimate scatter by the precision-shrinkage M-estimator of Nikai, Goto and Tsukuda.

    With centred rows ``x_i`` and ``N(A) = p A / tr A``, the scatter is the fixed point of

        d_i = x_i' ((1 - alpha) V^-1 + alpha I) x_i
        V   = (1 - ridge) N(sum_i w(d_i) x_i x_i') + ridge I

    ``center=None, ridge=0, data_scale=1.0`` is the algorithm of arXiv:2601.11099 exactly.
    The result is differentiable in ``x``, and in ``center`` and ``alpha`` if they are tensors.

    Args:
        x: ``(..., n, p)``: a tensor, array, DataFrame or nested list. Leading axes are
            separate fits. Half precision is fitted in float32, integers in float64.
        alpha: Precision shrinkage in ``[0, 1]``: a number, a tensor with one value a fit,
            or ``"auto"`` for the paper's bootstrap, which gradients treat as a constant
            and which gives 1 when ``n <= p``.
        weight: ``"tyler"``, ``"huber"``, ``"t"``, or a ``Tyler``, ``Huber`` or ``StudentT``.
        center: ``"median"`` for the spatial median, ``None`` for a known mean of zero, or
            a point, ``(..., p)``.
        ridge: A floor under the eigenvalues, in ``[0, 1]``. ``"auto"`` is
            ``max(1e-5, 5e-7 p)`` from ``n = 2 p`` up, and rises to 0.2 at ``n <= p``.
        data_scale: Rows are divided by this before a Huber or t weight sees them.
            ``"auto"`` gives them the median length of standard Gaussian rows.
        reweight: Use the estimate only to find the clean rows, and return their mean and
            covariance. Scores from it are not masked by a cluster of outliers.
        mask: ``(..., n)``, boolean: True for the rows that count.
        tol: The root mean square relative change in ``d_i`` at which to stop. By default
            1e-10 in float64 and 1e-4 in float32. With ``steps`` it is 0.01, and only decides
            ``converged``.
        max_iter: The most steps to take, forward and again backward.
        generator: The source of randomness for ``alpha="auto"``.
        start: ``"identity"``, or ``"sample"`` for the sample covariance, as in the paper.
        stop: ``"relative"``, or ``"paper"`` for plain steps until ``V`` or the shrunk
            precision moves by less than ``tol`` (then 1e-6) in Frobenius norm.
        sync: True or a process group, to fit the rows of all its ranks together.
        steps: Take exactly this many steps, forward and backward, and never read a value, so that
            a GPU need not wait. Nothing can then be raised or warned of: rows that are not
            finite are left out, and ``converged`` is False for such a fit, as for any that failed.

    Raises:
        ValueError: A row is not finite, or no fit has a solution.

    Warns:
        ConvergenceWarning: A fit did not converge, or has no solution while others do.
    """
    group = ranks.if_running(ranks.group_name(sync))

    def check() -> "tuple[ranks.Sizes, tuple[Problem, Request]]":
        given = {"tol": tol, "max_iter": max_iter, "start": start, "stop": stop}
        problem = Problem(x, center, mask, given, group=group, steps=steps)
        estimator = _options.estimator_options(weight, ridge, data_scale, reweight)
        solver = replace(problem.solver, stop="either") if stop == "paper" else problem.solver
        _options.check_generator(generator)
        _options.check_steps(steps, alpha, reweight)
        rows, shrinkage, seed = problem.x, _options.alpha_for(alpha, problem.like), None
        if shrinkage is None:
            seed = _options.draw_seed(generator).to(rows.device).expand(len(rows), 1)
        request = Request(problem.mask, problem.center, shrinkage, seed, estimator, solver)
        return (rows.shape[0], rows.shape[2], rows.dtype), (problem, request)

    with Inline(steps is not None and not is_exporting()):
        problem, request = ranks.check_together(check, x, group)
        return _estimate(problem, request)


def _estimate(problem: Problem, request: Request) -> ScatterEstimate:
    x, mask = problem.x, request.mask
    fast = choose_route(x, (x.shape[0], problem.p), request, None) == "native"
    if fast and (native := fit_natively(x, Frame.of(x, -1, 0), request, for_layer=False)):
        return problem.estimate(problem.with_true_scale(native), native.weights, native.alpha)
    with without_autocast(x):
        found = request.fit(x)
        fit, counted = found.fit, found.sample.counted
        if request.solver.steps is not None:
            whole = counted if mask is None else counted == mask
            fit = replace(fit, converged=fit.converged & whole.all(1, keepdim=True))
        if not request.estimator.reweight:
            fit = problem.with_true_scale(fit, found.sample.rows)
        return problem.estimate(fit, weights_of(found, request.estimator), found.alpha)
