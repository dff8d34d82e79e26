"""A shortcut for the commonest fit: one sample, Tyler's weight, and no awkward row.

The general route spends most of a small fit on masks, guards and per-fit constants. Here
the constants are plain numbers and the rows are used as they are. It takes the same steps
to the same answer, and gives a status at any sign of trouble, for the general route to
handle or report. It is eager only, and records no gradient.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit.ridge import auto_ridge, training_ridge
from .._fit.robust import EstimatorOptions
from .._math import chi_square, tiled
from .._math.products import identity, symmetric
from .._runtime.convert import cast
from .._runtime.operators import unrecorded
from .._solve.diagnosis import scale_range
from .._solve.equation import is_singular
from .._solve.loop import MOST_LEVERAGE, Step, iterate
from .._solve.options import SolverOptions
from .._solve.spatial_median import quick_median
from .._solve.stopping import Policy, Status
from .request import Request

_LONGEST = 1e7  # float32 can carry the fourth power of a length from 1 / this to this


class Options(NamedTuple):
    """Options that allow the shortcut."""

    find_median: bool
    alpha: float
    estimator: EstimatorOptions
    solver: SolverOptions

    @classmethod
    def of(cls, request: Request) -> "Options":
        """From a request that ``choose_route`` has admitted."""
        assert isinstance(request.alpha, float)
        return cls(request.center is not None, request.alpha, request.estimator, request.solver)


class ShortcutFit(NamedTuple):
    """A converged fit. Numbers that belong to rows are columns, ``(1, n, 1)``."""

    location: Tensor  # (1, p)
    scatter: Tensor  # (1, p, p)
    scale: float
    ridge: float
    n_iter: int
    centred: Tensor  # (1, n, p): the rows z, which may be the input itself
    squares: Tensor  # z'z
    distances: Tensor  # z' V^-1 z
    middle: tuple[float, float]  # the two distances whose mean is the median


def fit_by_shortcut(x: Tensor, options: Options) -> ShortcutFit | Status:
    """Fit ``x``, ``(1, n, p)``, about its spatial median or the origin."""
    with unrecorded(x):
        return _fit(x, *options)


def _fit(
    x: Tensor, find_median: bool, alpha: float, estimator: EstimatorOptions, solver: SolverOptions
) -> ShortcutFit | Status:
    _, n, p = x.shape
    if min(n, p) < 2:
        return Status.SINGULAR
    centred, shortest = x.contiguous(), 1 / _LONGEST
    if find_median:
        share = x.new_full((1, 1, n), 1 / n)
        location, centred, median = quick_median(centred, share, solver.tol, solver.max_iter)
        if median.statuses[0] != Status.CONVERGED:
            return median.statuses[0]
        shortest += 8 * torch.finfo(x.dtype).eps * math.hypot(*location.tolist()[0])
    else:
        location = x.new_zeros(1, p)
    radii = torch.linalg.vector_norm(centred, dim=2, keepdim=True)
    low, high = torch.aminmax(radii)
    if not (shortest < low.item() and high.item() < _LONGEST):
        return Status.OUT_OF_RANGE

    squares = radii.mul_(radii)
    ridge = auto_ridge(n, p) if estimator.ridge is None else estimator.ridge
    if estimator.ridge is None and estimator.training:
        signs = tiled.gram(centred, squares.reciprocal())
        ridge = training_ridge(signs, x.new_full((1, 1), n)).item()
    solved = _solve(centred, squares, alpha, ridge, solver)
    if isinstance(solved, Status):
        return solved
    scatter, distances, n_iter = solved
    middle = distances.median().item(), -distances.neg().median().item()
    scale = sum(middle) / 2 / chi_square.quantile(0.5, p)
    least, most = scale_range(solver.dtype)
    if not least < scale < most:
        return Status.OUT_OF_RANGE
    return ShortcutFit(location, scatter, scale, ridge, n_iter, centred, squares, distances, middle)


def _solve(
    rows: Tensor, squares: Tensor, alpha: float, ridge: float, solver: SolverOptions
) -> tuple[Tensor, Tensor, int] | Status:
    """The iteration of ``equation``, with ``rows / |rows|`` for its directions."""
    _, n, p = rows.shape
    eye, stretch = identity(rows), 1 / (1 - min((1 - alpha) * p / n, MOST_LEVERAGE))
    inverse_squares = squares.double().reciprocal()
    budget, offset = inverse_squares * ((1 - ridge) * p), inverse_squares.new_full((), alpha)

    def step(state: Tensor, dtype: torch.dtype, rows: Tensor) -> Step:
        coefficients = state.mT.softmax(2).mT.mul_(budget)  # the last axis is vectorised
        scatter = tiled.gram(rows, cast(coefficients, dtype))
        if ridge:
            scatter.add_(eye, alpha=ridge)
        factor, failure = tiled.inverse_factor(scatter, cast(eye, dtype))
        distances = tiled.squared_norms(rows, factor)
        excess = offset.addcmul(inverse_squares, distances, value=1 - alpha).log_().add_(state)
        image = state.sub(excess.sub_(excess.sum(), alpha=1 / n), alpha=stretch)
        return Step(image, (scatter, distances, factor), failure=failure)

    start, policy = torch.zeros_like(budget), Policy(solver.tol, solver.max_iter)
    solution = iterate(step, start, [rows], [], policy, [n**0.5])
    scatter, distances, factor = solution.extras
    if solution.statuses[0] != Status.CONVERGED:
        return solution.statuses[0]
    if is_singular(scatter, factor, [ridge])[0]:
        return Status.SINGULAR
    return symmetric(scatter), distances, solution.n_iter[0]
