"""From a centred sample to a fitted scatter: weigh the rows, solve, and set the scale."""

import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from .._math.products import gram, identity, symmetric, trace
from .._math.roots import inverse_cholesky
from .._runtime import ranks
from .._runtime.compat import replace
from .._runtime.convert import cast
from .._solve.diagnosis import judge, review, scale_range
from .._solve.equation import Equation, is_regular, solve_equation
from .._solve.options import SolverOptions
from .sample import Sample, mean, split
from .scale import fitted_scale, typical_radius
from .weights import Tyler, Weight, evaluate

__all__ = ["Sample", "mean", "split"]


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
    load: Tensor | Literal[0] = 0
    ridge: Tensor | float = 0.0
    normalize: bool = True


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


def solve(
    sample: Sample,
    terms: Coefficients,
    solver: SolverOptions,
    *,
    exists: Tensor | None = None,
    scale: str = "median",
) -> Fit:
    """Fit an estimator.

    ``exists`` is False for a fit that is known to have no solution. ``scale`` is one of ``SCALES``.
    """
    has_spread = sample.size > 0
    solvable = has_spread if exists is None else has_spread & exists
    if exists is not None:
        terms = replace(terms, gain=terms.gain * exists)
    equation = _equation(sample, terms, solvable)
    start = _start(sample, equation.ridge, solver)
    in_training = sample.signs is not None  # Only a training layer's automatic ridge needs them.
    scatter, distances, residual, n_iter = solve_equation(
        sample.directions, sample.off_centre, equation, start, solver, weak_directions=in_training
    )
    variance, error = fitted_scale(sample, distances, scale, solver)
    residual = residual.maximum(sample.residual)
    if error is not None:
        residual = residual.maximum(error)
    fit = Fit(
        location=sample.location,
        scatter=scatter,
        scale=variance,
        ridge=equation.ridge,
        n_iter=n_iter,
        usable=solvable,
        converged=solvable,
        residual=residual.detach(),
        distances=distances,
    )
    return _judged(fit, has_spread, solver)


def _start(sample: Sample, ridge: Tensor, solver: SolverOptions) -> Tensor | None:
    """The scatter to start from, or ``None`` for the identity."""
    if solver.start == "sample":
        return _sample_shape(sample, solver).detach()
    # Warm-start from the spatial sign covariance if the ridge has computed it already, and a step
    # is costly. Not with 3 steps or fewer: the backward solve has no warm start, so the forward
    # residual would understate its error.
    pays = solver.group is not None if solver.steps is None else solver.steps > 3
    if not pays or sample.signs is None:
        return None
    return sample.signs.detach().lerp(identity(sample.signs), ridge.detach().unsqueeze(-1))


def _judged(fit: Fit, has_spread: Tensor, solver: SolverOptions) -> Fit:
    """Narrow ``usable`` by the result, report what is wrong, and put in the placeholders."""
    if solver.steps is None:
        usable, converged = review(
            fit.scale,
            has_spread,
            fit.usable,
            fit.residual,
            dtype=solver.dtype,
            strict=solver.strict,
            tol=solver.tol,
            max_iter=solver.max_iter,
        )
    else:
        usable, converged = judge(fit.scale, fit.usable, fit.residual, solver.dtype, solver.tol)
    scatter = fit.scatter.where(usable.unsqueeze(-1), identity(fit.scatter))
    placeholder = fit.scale.detach().where(has_spread, 1).clamp(*scale_range(fit.scale.dtype))
    scale = fit.scale.where(usable, placeholder)
    return replace(fit, scatter=scatter, scale=scale, usable=usable, converged=converged)


def _equation(sample: Sample, terms: Coefficients, solvable: Tensor) -> Equation:
    """The estimator, restated for the rows' directions."""

    # The compiler of torch 2.6 cannot evaluate a union in a nested function, so it is quoted.
    def per_fit(term: "Tensor | float") -> Tensor:
        return term if isinstance(term, Tensor) else torch.full_like(sample.size, term)

    kappa, softening, threshold = terms.weight._terms(sample.directions.shape[-1])
    mass = sample.shares() * (kappa * terms.gain)
    offset = per_fit(terms.shift).where(sample.off_centre, 1)  # It is positive for an absent row.
    cap = None
    if softening or threshold:
        inverse_squares = torch.exp(-2 * sample.log_radii(terms.unit))
        offset = offset + softening * inverse_squares
        cap = threshold * inverse_squares if threshold else None
    return Equation(
        mass=mass,
        slope=per_fit(terms.slope),
        offset=offset,
        cap=cap,
        load=cast(torch.where(solvable, terms.load, 1.0), mass.dtype),  # A hopeless fit gives I.
        ridge=per_fit(terms.ridge),
        normalize=terms.normalize,
    )


def row_weights(sample: Sample, fit: Fit, terms: Coefficients) -> Tensor:
    """``w(x_i' (slope V^-1 + shift I) x_i)`` for each row."""
    distances = sample.squared_radii(terms.unit) * (terms.slope * fit.distances + terms.shift)
    return sample.counted * evaluate(terms.weight, distances, sample.directions.shape[-1])


def share_off_centre(sample: Sample) -> Tensor:
    """The ``gain`` that turns a mean over the rows off the centre into one over all rows."""
    return sample.off_centre_weight / torch.threshold(sample.counted_weight, 0, 1)


def solve_unnormalized(
    sample: Sample, terms: Coefficients, solver: SolverOptions, convex: bool = False
) -> Fit:
    """``solve`` with neither normalisation nor load, where rows on the centre matter.

    Multiplying the equation by the shrunk precision and taking traces shows that it has no
    solution unless ``kappa`` times the share of other rows exceeds ``slope * p``.
    ``convex`` says that ``slope + shift = 1``.
    """
    if convex and isinstance(terms.weight, Tyler):  # Its solution has trace p of its own accord.
        return solve(sample, terms, solver)
    p = sample.directions.shape[-1]
    gain = share_off_centre(sample)
    exists = terms.weight._terms(p).kappa * gain > terms.slope * p
    exists = exists | (torch.zeros_like(gain) + terms.shift < 0)
    return solve(sample, replace(terms, gain=gain, normalize=False), solver, exists=exists)


def moments(sample: Sample, solver: SolverOptions, ridge: Tensor) -> Fit:
    """The sample covariance about the sample's centre, dividing by the total weight."""
    shape, scale = sample_moments(sample, solver)
    scatter = symmetric(shape).lerp(identity(shape), ridge.unsqueeze(-1))
    return closed_form(sample, scatter, scale, ridge, solver)


def sample_moments(sample: Sample, solver: SolverOptions) -> tuple[Tensor, Tensor]:
    """The sample covariance as a matrix of trace ``p``, and the mean variance ``(b, 1)``."""
    divisor = torch.threshold(sample.counted_weight, 0, 1) * sample.directions.shape[-1]
    scale = ranks.row_sum(sample.weighted(sample.squares()) / divisor, solver.group)
    return _sample_shape(sample, solver), scale


def closed_form(
    sample: Sample, scatter: Tensor, scale: Tensor, ridge: Tensor, solver: SolverOptions
) -> Fit:
    """The checked fit with this scatter, which took no iteration."""
    has_spread = sample.size > 0
    factor = inverse_cholesky(scatter.detach().double())
    regular = is_regular(scatter.detach(), factor, ridge)
    residual = torch.zeros_like(sample.residual).where(regular, math.inf)
    fit = Fit(
        location=sample.location,
        scatter=scatter,
        scale=scale,
        ridge=ridge,
        n_iter=torch.ones_like(residual, dtype=torch.int64),
        usable=has_spread,
        converged=has_spread,
        residual=residual,
        distances=None,
    )
    return _judged(fit, has_spread, solver)


def _sample_shape(sample: Sample, solver: SolverOptions) -> Tensor:
    """The sample covariance at trace ``p``, which is also where the paper starts."""
    squares = sample.squared_radii(typical_radius(sample, solver).detach())
    total = ranks.all_sum(gram(sample.directions, sample.weighted(squares)), solver.group)
    return total / torch.threshold(trace(total) / total.shape[-1], 0, 1).unsqueeze(-1)
