"""A covariance for data whose faults are not known."""

from typing import Any

from .. import _options
from .._covariance.fit import CovarianceOptions, fit_covariance
from .._estimate import ScatterEstimate
from .._fit.sample_weights import relative_weights
from .._runtime import ranks
from .._runtime.precision import without_autocast
from ._problem import Problem


def robust_covariance(
    x: Any,
    *,
    contamination: float | str = "auto",
    shrinkage: float | str = "auto",
    sample_weight: Any = None,
    mask: Any = None,
    sync: Any = False,
) -> ScatterEstimate:
    """Estimate a mean and a covariance, despite outliers, heavy tails or too few rows.

    It takes three steps. First it uses the paper's estimator to reject outliers, which may be 40%
    of the rows if they are scattered, or 20% if they form a cluster. Then it weighs the kept rows
    as a t distribution with fitted degrees of freedom ``nu`` does:

        w_i = 1 / (1 + d_i / nu),    with d_i the squared Mahalanobis distance of row i
        m   = sum_i w_i x_i / sum_i w_i
        S   = sum_i w_i (x_i - m) (x_i - m)' / sum_i w_i

    Last, it shrinks the eigenvalues of the correlation matrix of ``S``, and gives the columns the
    size of the kept rows' variances. The result is positive definite even if ``n < p``, and
    rescaling a column only rescales its row and column of the covariance.

    The result is differentiable in ``x`` and ``sample_weight``, given the set of kept rows.

    Args:
        x: The rows: a tensor, array, DataFrame or nested list, real or complex. Leading axes are
            separate fits. Half precision is fitted in float32, and integers in float64.
        contamination: ``"auto"`` rejects the rows that look like outliers, and with them about 1%
            of Gaussian rows. A number up to 0.5 rejects that share, the furthest rows. Pass 0 if
            extreme rows are real and must count, as the returns in a risk model do.
        shrinkage: ``"auto"`` shrinks each eigenvalue as far as the sample size calls for. A number
            ``s`` in ``[0, 1]`` multiplies all correlations by ``1 - s`` instead.
        sample_weight: A weight for each row, of which only the ratios count. Zero leaves a row out.
            Rules that need a sample size take ``(sum w)^2 / sum w^2``.
        mask: True for the rows that count. The others may hold anything.
        sync: True or a process group, to fit the rows of all its ranks together.

    Returns:
        An estimate with ``location``, ``covariance`` and ``precision``. Its ``weights`` are the
        ``w_i``, with zero for a rejected row. Its ``ridge`` is the number ``s`` that comes nearest
        to the shrinkage that was applied. A constant column gets a millionth of the least
        variance of the others.

    Shape:
        - ``x``: ``(..., n, p)``
        - ``sample_weight``, ``mask`` and ``weights``: ``(..., n)``
        - ``location``: ``(..., p)``
        - ``covariance``: ``(..., p, p)``

    Raises:
        ValueError: A row is not finite, a weight is negative, or no fit has two different rows.

    Warns:
        ConvergenceWarning: Some fits of a batch failed. ``converged`` is False for those.

    Example:
        >>> import torch, torchscatter as ts
        >>> x = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0))
        >>> x[:300] += 10  # a cluster of outliers
        >>> est = ts.robust_covariance(x * torch.tensor([1.0, 3.0]))
        >>> est.covariance.diagonal().sqrt().round()
        tensor([1., 3.])
        >>> bool((est.weights[:300] == 0).all())
        True
    """
    group = ranks.if_running(ranks.group_name(sync))

    def check() -> "tuple[ranks.Sizes, tuple[Problem, CovarianceOptions]]":
        problem = Problem(
            x, None, mask, group=group, sample_weight=sample_weight, allow_complex=True
        )
        options = CovarianceOptions(
            contamination=_number_or_auto("contamination", contamination, high=0.5),
            shrinkage=_number_or_auto("shrinkage", shrinkage, high=1),
            is_complex=problem.is_complex,
            group=group,
        )
        return (problem.x.shape[0], problem.p, problem.x.dtype), (problem, options)

    problem, options = ranks.check_together(check, x, group)
    with without_autocast(problem.x):
        weights = problem.sample_weight
        if weights is not None:
            weights = relative_weights(weights, problem.mask, problem.x.dtype, problem.solver)
        fit = fit_covariance(problem.x, problem.mask, weights, options)
        return problem.estimate(fit, fit.weights)


def _number_or_auto(name: str, value: Any, high: float) -> float | None:
    return (
        None if _options.is_auto(value) else _options.number(name, value, high, hint=" or 'auto'")
    )
