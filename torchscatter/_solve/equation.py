"""The one estimating equation behind every iterative estimator, and its forward solve.

For unit directions ``e_i``, the scatter ``V`` is the fixed point of

    distances_i    = e_i' V^-1 e_i
    coefficients_i = mass_i / max(slope * distances_i + offset_i, cap_i)
    S              = sum_i coefficients_i e_i e_i' + load I
    V              = (1 - ridge) p S / tr S + ridge I        (or V = S, if not normalised)

The paper's estimator has ``slope = 1 - alpha`` and ``offset = alpha``. Its three weight
functions differ only in ``mass``, ``offset`` and ``cap``; ``load`` gives the estimators
that shrink the covariance instead. The unknown is ``log(coefficients)``.
"""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._math import tiled
from .._math.products import identity, symmetric
from .._math.roots import inverse, inverse_cholesky
from .._runtime import ranks
from .._runtime.convert import to_device
from .._runtime.operators import operator
from . import compiled, implicit
from .fixed import advance
from .loop import MOST_LEVERAGE, Step, iterate, unread_steps
from .options import SolverOptions, limits
from .stopping import Policy, as_residuals, has_solution

_BOLDNESS = 0.2  # fixed steps assume this leverage, since rows that repeat have more than they show


class Equation(NamedTuple):
    """Rows without a direction need zero mass and a positive offset."""

    mass: Tensor  # (b, n)
    slope: Tensor  # (b, 1)
    offset: Tensor  # (b, n)
    cap: Tensor | None  # (b, n)
    load: Tensor  # (b, 1)
    ridge: Tensor  # (b, 1)
    normalize: bool


def solve_equation(
    directions: Tensor,
    active: Tensor,
    equation: Equation,
    start: Tensor | None,
    solver: SolverOptions,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The scatter, the distances, the residual and the number of steps."""
    return _fixed_point(
        directions=directions,
        active=active,
        mass=equation.mass,
        slope=equation.slope,
        offset=equation.offset,
        cap=equation.cap,
        load=equation.load,
        ridge=equation.ridge,
        start=start,
        normalize=equation.normalize,
        stop=solver.stop,
        tol=limits(solver)[0],
        max_iter=limits(solver)[1],
        group=solver.group,
    )


def _fake(directions: Tensor, *_: Any) -> tuple[Tensor, ...]:
    b, n, p = directions.shape
    empty = directions.new_empty
    return (
        empty(b, p, p),
        empty(b, n),
        empty(b, 1, dtype=torch.float64),
        empty(b, 1, dtype=torch.int64),
    )


@operator(
    "fixed_point", _fake, vjp=implicit.vjp, jvp=implicit.jvp, differentiable=2, forget=["start"]
)
def _fixed_point(
    directions: Tensor,
    active: Tensor,
    mass: Tensor,
    slope: Tensor,
    offset: Tensor,
    cap: Tensor | None,
    load: Tensor,
    ridge: Tensor,
    start: Tensor | None,
    normalize: bool,
    stop: str,
    tol: float,
    max_iter: int,
    group: str | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A singular fit gives the identity, and says so in its residual: see ``has_solution``.

    ``stop`` is ``"relative"``, the root mean square change in the unknown, or one of the paper's
    rules, which take plain steps: ``"scatter"``, or ``"either"`` of scatter and shrunk precision.
    """
    if directions.shape[0] == 0:
        return _fake(directions)  # type: ignore[return-value]
    if stop == "relative" and tol and compiled.serves(directions, group):
        given = {
            "mass": mass,
            "slope": slope,
            "offset": offset,
            "cap": cap,
            "load": load,
            "ridge": ridge,
        }
        return compiled.equation(directions, active, normalize, tol, max_iter, start=start, **given)
    p, dtype = directions.shape[-1], directions.dtype
    eye, tiny = identity(directions), torch.finfo(dtype).tiny
    counts = active.sum(1, True).double() if tol else None
    # A small fit is bound by the number of operations, so constants are folded in first:
    # 1 / c = max(rise * distance + base, floor), and V = S / (share * tr S) + ridge I.
    terms = _per_mass(mass, slope, offset, cap)
    share = ((1 - ridge) * p).clamp_min_(tiny**0.5).reciprocal_() if normalize else None

    level, stretch = None, eye.new_ones(directions.shape[0], 1, 1)
    if normalize and stop == "relative":
        # A row's own leverage undoes a known share of its move, so lengthen that.
        leverage = slope * mass / (slope + offset) * (cap is None)
        leverage.clamp_(0 if tol else _BOLDNESS, MOST_LEVERAGE)
        stretch = (active / (1 - leverage)).unsqueeze(-1)
        # Normalisation undoes a move that all rows share, so drop that, if it costs no message.
        if counts is not None and group is None:
            level = (active / counts.clamp_min(1) * (load == 0)).unsqueeze(1)

    first, previous = active.unsqueeze(-1), None
    if start is not None:
        first = tiled.squared_norms(directions, inverse_cholesky(start))
    if stop != "relative":
        start = eye.expand(len(directions), p, p) if start is None else start
        previous = torch.stack([start, inverse(start)], 1)
    operands: list[Any] = [load, ridge, share, level, stretch, previous, slope, *terms]
    step, state = functools.partial(_step, eye, stop, group), _log_inverse(first, *terms).neg_()
    if counts is None:
        state = advance(step, state, [directions], operands, max_iter - 1)
        image, (scatter, distances, factor), _, failure = step(state, dtype, directions, *operands)
        assert failure is not None
        residual = _spread(image - state, active).masked_fill(failure.bool().unsqueeze(1), math.inf)
        n_iter = torch.full_like(residual, max_iter, dtype=torch.int64)
    else:
        mix = stop == "relative"
        policy = Policy(
            tol, max_iter, group, mix=mix, unread=unread_steps(directions, group, 3 * mix)
        )
        solution = iterate(step, state, [directions], operands, policy, counts.unsqueeze(-1))
        scatter, distances, factor = solution.extras
        residual = to_device(as_residuals(solution.statuses, solution.residuals), eye).unsqueeze(1)
        n_iter = to_device([[n] for n in solution.n_iter], eye)

    sound = has_solution(residual) & _is_regular(scatter, factor, ridge)
    scatter = symmetric(scatter).where(sound.unsqueeze(-1), eye)
    return (
        scatter,
        distances.squeeze(-1).where(sound, active),
        residual.where(sound, math.inf),
        n_iter,
    )


def _spread(move: Tensor, active: Tensor) -> Tensor:
    """The root mean square of a move over this rank's active rows, less what they all share."""
    size = active.sum(1, keepdim=True).clamp_min(1)
    move = move.squeeze(2)
    move = (move - move.sum(1, keepdim=True) / size) * active
    return torch.linalg.vector_norm(move, dim=1, keepdim=True) / size.sqrt()


def _is_regular(scatter: Tensor, factor: Tensor, ridge: Tensor) -> Tensor:
    """Cholesky can pass a singular matrix on rounding errors; variance inflation cannot."""
    eps = torch.finfo(scatter.dtype).eps
    inflation = (factor.square().sum(2) * scatter.diagonal(0, 1, 2)).amax(-1, keepdim=True)
    return (ridge > 2 * eps * scatter.shape[-1]) | (inflation < 0.1 / eps)


def _per_mass(mass: Tensor, *terms: Tensor | None) -> list[Tensor | None]:
    inverse_mass = mass.double().clamp_min(1e-280).reciprocal_().unsqueeze(-1)
    return [None if term is None else inverse_mass * term.unsqueeze(-1) for term in terms]


def _log_inverse(distances: Tensor, *terms: Any) -> Tensor:
    """``-log(coefficients)``."""
    rise, base, floor = terms
    inverses = torch.addcmul(base, rise, distances)
    return (inverses if floor is None else inverses.clamp_(min=floor)).log_()


def _step(
    eye: Tensor,
    stop: str,
    group: str | None,
    state: Tensor,
    dtype: torch.dtype,
    directions: Tensor,
    load: Tensor,
    ridge: Tensor,
    share: Tensor | None,
    level: Tensor | None,
    stretch: Tensor,
    previous: Tensor | None,
    slope: Tensor,
    *terms: Tensor | None,
) -> Step:
    coefficients = state.exp()
    if dtype != state.dtype or dtype != eye.dtype:
        coefficients, eye = coefficients.to(dtype), eye.to(dtype)
    scatter = ranks.reduce(tiled.gram(directions, coefficients), group)
    diagonal = scatter.diagonal(0, 1, 2).add_(load)
    if share is not None:
        scatter /= diagonal.sum(1, keepdim=True).mul_(share).unsqueeze(2)
    diagonal += ridge
    factor, failure = tiled.inverse_factor(scatter, eye)
    distances = tiled.squared_norms(directions, factor)

    excess = _log_inverse(distances, *terms).add_(state)
    if level is not None:
        excess -= torch.bmm(level, excess)
    image = state.addcmul(stretch, excess, value=-1)

    residual = None
    if previous is not None:
        current = torch.stack([scatter, factor @ factor.mT], 1)
        changes = torch.linalg.matrix_norm(current - previous, keepdim=True)
        residual, in_precision = changes.unbind(1)
        if stop == "either":
            residual = torch.minimum(residual, slope.unsqueeze(-1) * in_precision)
        previous.copy_(current)
    return Step(image, (scatter, distances, factor), residual, failure)
