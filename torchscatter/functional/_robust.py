"""The precision-shrinkage M-estimator."""

from typing import Any

import torch
from torch import Tensor

from .. import _options
from .._estimate import ScatterEstimate
from .._fit.robust import weights_of
from .._fit.weights import Weight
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
    ridge: float | Tensor | str = "auto",
    data_scale: float | str = "auto",
    scale: str = "median",
    reweight: bool = False,
    mask: Any = None,
    sample_weight: Any = None,
    tol: float | None = None,
    max_iter: int = _options.MAX_ITER,
    generator: torch.Generator | None = None,
    start: str = "identity",
    stop: str = "relative",
    sync: Any = False,
    steps: int | None = None,
) -> ScatterEstimate:
    """Estimate scatter by the precision-shrinkage M-estimator of Nikai, Goto and Tsukuda.

    With centred rows ``x_i`` of weight ``m_i``, and ``N(A) = p A / tr A``, the scatter is the fixed
    point of

        d_i = x_i' ((1 - alpha) V^-1 + alpha I) x_i
        V   = (1 - ridge) N(sum_i m_i w(d_i) x_i x_i') + ridge I

    ``center=None, ridge=0, data_scale=1.0`` is the algorithm of arXiv:2601.11099 exactly.
    The result is differentiable in ``x``, ``sample_weight``, ``center``, ``alpha`` and ``ridge``.

    Args:
        x: ``(..., n, p)``: a tensor, array, DataFrame or nested list. Leading axes are
            separate fits. Half precision is fitted in float32, integers in float64. Complex
            rows give a Hermitian scatter, with ``'`` the conjugate transpose.
        alpha: Precision shrinkage in ``[0, 1]``: a number, a tensor with one value a fit,
            or ``"auto"`` for the paper's bootstrap, which gradients treat as a constant
            and which gives 1 when ``n <= p``.
        weight: ``"tyler"``, ``"huber"``, ``"t"``, or a ``Tyler``, ``Huber`` or ``StudentT``.
        center: ``"median"`` for the spatial median, ``None`` for a known mean of zero, or
            a point, ``(..., p)``.
        ridge: A floor under the eigenvalues, in ``[0, 1]``: a number, or a tensor with one value
            a fit. ``"auto"`` is ``max(1e-5, 5e-7 p)`` from ``n = 2 p`` up, and rises to 0.2 at
            ``n <= p``.
        data_scale: Rows are divided by this before a Huber or t weight sees them.
            ``"auto"`` gives them the typical length of standard Gaussian rows.
        scale: How the typical squared distance is found, which sizes the covariance. The gradient
            of the ``"median"`` falls on one or two rows. ``"smooth"`` is as robust, agrees with it
            on Gaussian rows, and spreads its gradient over the rows: choose it to train through
            the fit.
        reweight: Use the estimate only to find the clean rows, and return their mean and
            covariance. Scores from it are not masked by a cluster of outliers.
        mask: ``(..., n)``, boolean: True for the rows that count.
        sample_weight: ``(..., n)``, not negative: the weights ``m_i``, of which only the ratios
            count. A whole weight acts as so many copies of its row, and zero as a mask. Where a
            rule needs ``n``, it takes ``(sum m)^2 / sum m^2``. A Series is matched by label.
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
            finite or have a bad weight are left out, and ``converged`` is False for such a fit, as
            for any that failed.

    Returns:
        A ``ScatterEstimate``, whose ``covariance`` is ``scale * scatter``.

    Shape:
        ``x`` is ``(..., n, p)``. The estimate's ``scatter`` is ``(..., p, p)``, its ``location``
        ``(..., p)``, its ``weights`` ``(..., n)`` and its ``scale`` ``(...)``.

    Raises:
        ValueError: A row is not finite, a weight is negative or not finite, all weights are zero,
            or no fit has a solution.

    Warns:
        ConvergenceWarning: A fit did not converge, or has no solution while others do.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(1000, 3, generator=torch.Generator().manual_seed(0))
        >>> x[:30] = 100  # outliers, which would give the sample covariance variances near 300
        >>> est = ts.robust_scatter(x)
        >>> bool((est.covariance - torch.eye(3)).abs().max() < 0.3)
        True
    """
    group = ranks.if_running(ranks.group_name(sync))

    def check() -> "tuple[ranks.Sizes, tuple[Problem, Request]]":
        given = {"tol": tol, "max_iter": max_iter, "start": start, "stop": stop}
        problem = Problem(
            x,
            center,
            mask,
            given,
            group=group,
            steps=steps,
            sample_weight=sample_weight,
            allow_complex=True,
        )
        estimator = _options.estimator_options(
            problem.weight(weight), ridge, data_scale, reweight, scale, like=problem.like
        )
        if problem.is_complex:
            estimator = replace(estimator, circular=True)
        solver = replace(problem.solver, stop="either") if stop == "paper" else problem.solver
        _options.check_generator(generator)
        _options.check_steps(steps, alpha, reweight)
        rows = problem.x
        shrinkage = _options.alpha_for(alpha, problem.like)
        seed = None
        if shrinkage is None:
            seed = _options.draw_seed(generator).to(rows.device).expand(len(rows), 1)
        request = Request(
            mask=problem.mask,
            center=problem.center,
            alpha=shrinkage,
            seed=seed,
            estimator=estimator,
            solver=solver,
            sample_weight=problem.sample_weight,
        )
        return (rows.shape[0], rows.shape[2], rows.dtype), (problem, request)

    with Inline(steps is not None and not is_exporting()):
        problem, request = ranks.check_together(check, x, group, sample_weight is not None)
        return _estimate(problem, request)


def _estimate(problem: Problem, request: Request) -> ScatterEstimate:
    x = problem.x
    estimate = problem.estimate_natively(request)
    if estimate is not None:
        return estimate
    with without_autocast(x):
        found = request.fit(x)
        fit = found.fit
        if request.solver.steps is not None:
            # Nothing could be raised, so a fit that had to leave out a bad row has not converged.
            counted = found.sample.counted[:, : x.shape[1]]
            wanted = problem.wanted_rows()
            as_wanted = counted if wanted is None else counted == wanted
            fit = replace(fit, converged=fit.converged & as_wanted.all(1, keepdim=True))
        if not request.estimator.reweight:
            fit = problem.with_true_scale(fit, found.sample.rows)
        return problem.estimate(fit, weights_of(found, request.estimator), found.alpha)
