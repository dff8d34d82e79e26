"""From rows to a fitted scatter: centre, weigh, solve, and set the scale."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._math import chi_square
from .._math.matmul import bmm
from .._math.products import finite_rows, gram, identity, symmetric, trace
from .._math.quantiles import median
from .._math.roots import differentiable_inverse, inverse_cholesky
from .._runtime import ranks
from .._runtime.compat import replace
from .._solve.centering import centre
from .._solve.diagnosis import judge, review, scale_range
from .._solve.equation import Equation, is_regular, solve_equation
from .._solve.options import SolverOptions, limits
from .weights import Tyler, Weight, evaluate


class Coefficients(NamedTuple):
    """An estimator: ``V = gain * mean_i w(x_i' (slope V^-1 + shift I) x_i) x_i x_i' + load I``.

    The rows ``x_i`` are in ``unit``, and the mean is over those off the centre. If ``normalize``,
    the right-hand side is brought to trace ``p`` and mixed with ``ridge`` of the identity.
    """

    weight: Weight
    unit: Tensor | float = 1.0
    slope: Tensor | float = 1.0
    shift: Tensor | float = 0.0
    gain: Tensor | float = 1.0
    load: Tensor | float = 0.0
    ridge: Tensor | float = 0.0
    normalize: bool = True


class Sample(NamedTuple):
    """Rows as directions and radii about their centre."""

    location: Tensor  # (b, p)
    directions: Tensor  # (b, n, p)
    radii: Tensor  # (b, n)
    counted: Tensor  # (b, n): finite and not masked
    off_centre: Tensor  # (b, n): counted, and with a direction
    size: Tensor  # (b, 1): how many rows are off the centre, over all ranks
    residual: Tensor  # (b, 1): of the spatial median
    rows: Tensor  # (b, 1): how many are counted, over all ranks
    signs: Tensor | None  # (b, p, p): the spatial sign covariance at trace p, if asked for


class Fit(NamedTuple):
    """A solved equation. Where not ``usable``, it holds finite placeholders."""

    location: Tensor  # (b, p)
    scatter: Tensor  # (b, p, p)
    scale: Tensor  # (b, 1), as are the five below
    ridge: Tensor
    n_iter: Tensor
    usable: Tensor
    converged: Tensor
    residual: Tensor
    distances: Any  # (b, n): e' V^-1 e for each direction; None for a closed form


def split(
    x: Tensor,
    mask: Tensor | None,
    center: Tensor | str | None,
    solver: SolverOptions,
    signs: bool = False,
) -> Sample:
    """Centre the rows at their ``"median"`` or ``"mean"``, a given point or the origin."""
    if isinstance(center, str) and center == "mean":
        finite = finite_rows(x)
        center = mean(x, finite if mask is None else finite & mask, solver.group)
    find_median = isinstance(center, str)
    given = None if isinstance(center, str) else center
    location, directions, radii, _, counted, residual = centre(
        x, mask, given, find_median, solver.strict, *limits(solver), solver.group
    )
    off_centre = radii > 0
    sums = [flags.sum(1, keepdim=True, dtype=x.dtype) for flags in (off_centre, counted)]
    if signs:
        sums.append(bmm(directions.detach().mT, directions.detach()))
    size, rows, *outer = ranks.sum_together(solver.group, *sums)
    shape = outer[0] / outer[0].diagonal(0, 1, 2).mean(1)[:, None, None] if signs else None
    return Sample(location, directions, radii, counted, off_centre, size, residual, rows, shape)


def typical_radius(sample: Sample, group: str | None) -> Tensor:
    """The unit in which the median squared radius is that of a standard Gaussian."""
    p = sample.directions.shape[-1]
    radius = median(sample.radii, sample.off_centre, group) / chi_square.quantile(0.5, p) ** 0.5
    return radius.where(sample.size > 0, 1)


def log_radii(sample: Sample, unit: Tensor | float) -> Tensor:
    """``log(radius / unit)``, kept where squares and their gradients stay finite."""
    bound = 0.4 * math.log(torch.finfo(sample.radii.dtype).max)
    log_unit = unit.log() if isinstance(unit, Tensor) else math.log(unit)
    return (sample.radii.where(sample.off_centre, 1).log() - log_unit).clamp(-bound, bound)


def squared_radii(sample: Sample, unit: Tensor | float) -> Tensor:
    """``(radius / unit)^2``, bounded as ``log_radii`` is; zero for a row with no direction."""
    return sample.off_centre * torch.exp(2 * log_radii(sample, unit))


def solve(
    sample: Sample,
    terms: Coefficients,
    solver: SolverOptions,
    *,
    exists: Tensor | None = None,
    training: bool = False,
) -> Fit:
    """Fit an estimator.

    ``exists`` is False for a fit that is known to have no solution. ``training`` spreads the
    gradient of the scale.
    """
    p, spread = sample.directions.shape[-1], sample.size > 0
    solvable = spread if exists is None else spread & exists
    equation = _equation(sample, terms, solvable)
    start = _sample_shape(sample, solver.group).detach() if solver.start == "sample" else None
    # The signs are a first step, already paid for. Very few steps do without: their residual must
    # speak for the backward solve too, which has no such start.
    dear = solver.group is not None if solver.steps is None else solver.steps > 3
    if dear and start is None and sample.signs is not None:
        start = sample.signs.lerp(identity(sample.signs), equation.ridge.unsqueeze(-1))
    scatter, distances, residual, n_iter = solve_equation(
        sample.directions, sample.off_centre, equation, start, solver
    )

    scale = median(_squares(sample) * distances, sample.off_centre, solver.group, training)
    scale = scale / chi_square.quantile(0.5, p)
    residual = residual.maximum(sample.residual).detach()
    outcome = equation.ridge, n_iter, solvable, solvable, residual
    return _judged(Fit(sample.location, scatter, scale, *outcome, distances), spread, solver)


def _squares(sample: Sample) -> Tensor:
    return sample.radii.clamp_max(torch.finfo(sample.radii.dtype).max ** 0.5 / 2).square()


def _judged(fit: Fit, spread: Tensor, solver: SolverOptions) -> Fit:
    """Narrow ``usable`` by the result, report what is wrong, and put in the placeholders."""
    scale, verdict = fit.scale, (fit.usable, fit.residual, solver.dtype)
    if solver.steps is None:
        usable, converged = review(
            scale, spread, *verdict, solver.strict, solver.tol, solver.max_iter
        )
    else:
        usable, converged = judge(scale, *verdict, solver.tol)
    scatter = fit.scatter.where(usable.unsqueeze(-1), identity(fit.scatter))
    scale = scale.where(usable, scale.detach().where(spread, 1).clamp(*scale_range(scale.dtype)))
    return replace(fit, scatter=scatter, scale=scale, usable=usable, converged=converged)


def few_rows_scale(
    scatter: Tensor, scale: Tensor, ridge: Tensor, rows: Tensor, centred: bool
) -> Tensor:
    """The scale of a fit of under ``2 p`` rows, whose own distances are too short.

    With ``scatter = S + ridge I``, they average the effective degrees of freedom, ``tr(V^-1 S)``,
    and not ``p``. Where that matters, so does the one degree that a fitted centre takes.
    """
    p, wide, floor = scatter.shape[-1], scatter.double(), ridge.double()
    size = trace(wide) / p
    applies = (rows < 2 * p) & (floor < 0.999 * size)  # or the rows have no say in the shape
    share = (1 - floor * trace(differentiable_inverse(wide)) / p) / (1 - floor / size).where(
        applies, 1
    )
    share = share.where(applies, 1).clamp_min(1 / p)
    factor = (1 + centred * (1 - share) / (rows - 1).clamp_min(1)) / share
    return (scale * factor.to(scale.dtype)).clamp_max(torch.finfo(scale.dtype).max)


def _equation(sample: Sample, terms: Coefficients, solvable: Tensor) -> Equation:
    """The estimator, restated for the rows' directions."""
    p, like = sample.directions.shape[-1], sample.size
    slope, shift, load, ridge = (
        term if isinstance(term, Tensor) else torch.full_like(like, term)
        for term in (terms.slope, terms.shift, terms.load, terms.ridge)
    )
    kappa, softening, threshold = terms.weight._terms(p)
    mass = sample.off_centre * (solvable / like.clamp_min(1) * (kappa * terms.gain))
    offset, cap = ~sample.off_centre + shift, None
    if softening or threshold:
        inverse_squares = torch.exp(-2 * log_radii(sample, terms.unit))
        offset = offset + softening * inverse_squares
        cap = threshold * inverse_squares if threshold else None
    load = load.where(solvable, 1)  # so that a hopeless fit solves to the identity
    return Equation(mass, slope, offset, cap, load, ridge, terms.normalize)


def row_weights(sample: Sample, fit: Fit, terms: Coefficients) -> Tensor:
    """``w(x_i' (slope V^-1 + shift I) x_i)`` for each row."""
    distances = squared_radii(sample, terms.unit) * (terms.slope * fit.distances + terms.shift)
    return sample.counted * evaluate(terms.weight, distances, sample.directions.shape[-1])


def share_off_centre(sample: Sample) -> Tensor:
    """The ``gain`` that turns a mean over the rows off the centre into one over all rows."""
    return sample.size / sample.counted.sum(-1, keepdim=True).clamp_min(1)


def solve_unnormalized(
    sample: Sample, terms: Coefficients, solver: SolverOptions, convex: bool = False
) -> Fit:
    """``solve`` with neither normalisation nor load, where rows on the centre matter.

    Multiplying the equation by the shrunk precision and taking traces shows that it has no
    solution unless ``kappa`` times the share of other rows exceeds ``slope * p``.
    ``convex`` says that ``slope + shift = 1``.
    """
    if convex and isinstance(terms.weight, Tyler):  # its solution has trace p of its own accord
        return solve(sample, terms, solver)
    p, gain = sample.directions.shape[-1], share_off_centre(sample)
    exists = terms.weight._terms(p).kappa * gain > terms.slope * p
    exists = exists | (torch.zeros_like(gain) + terms.shift < 0)
    return solve(sample, replace(terms, gain=gain, normalize=False), solver, exists=exists)


def moments(sample: Sample, solver: SolverOptions, ridge: Tensor) -> Fit:
    """The sample covariance about the sample's centre, dividing by the number of rows."""
    p, spread = sample.directions.shape[-1], sample.size > 0
    scale = ranks.row_sum(_squares(sample) / (sample.rows.clamp_min(1) * p), solver.group)
    scatter = _sample_shape(sample, solver.group)
    scatter = symmetric(scatter).lerp(identity(scatter), ridge.unsqueeze(-1))
    factor = inverse_cholesky(scatter.detach().double())
    regular = is_regular(scatter.detach(), factor, ridge)
    residual = torch.zeros_like(sample.residual).where(regular, math.inf)
    outcome = ridge, torch.ones_like(residual, dtype=torch.int64), spread, spread, residual
    return _judged(Fit(sample.location, scatter, scale, *outcome, None), spread, solver)


def mean(x: Tensor, counted: Tensor, group: str | None) -> Tensor:
    """The mean of the counted rows. A second pass removes the rounding of a large offset."""
    counted = counted.unsqueeze(-1)
    size = ranks.all_sum(counted.sum(1), group).clamp_min(1).unsqueeze(1)
    x = x.where(counted, 0)
    rough = ranks.all_sum((x.detach() / size).sum(1, keepdim=True), group)
    rest = ranks.all_sum((counted * (x - rough) / size).sum(1, keepdim=True), group)
    return (rough + rest).squeeze(1)


def _sample_shape(sample: Sample, group: str | None) -> Tensor:
    """The sample covariance at trace ``p``, which is also where the paper starts."""
    squares = squared_radii(sample, typical_radius(sample, group).detach())
    total = ranks.all_sum(gram(sample.directions, squares), group)
    return total / torch.threshold(trace(total) / total.shape[-1], 0, 1).unsqueeze(-1)
