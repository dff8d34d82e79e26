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
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._math import tiled
from .._math.products import identity, symmetric
from .._math.roots import inverse, inverse_cholesky
from .._runtime import ranks
from .._runtime.convert import cast, to_device
from .._runtime.operators import operator
from . import chebyshev, compiled, implicit
from .loop import MOST_LEVERAGE, Step, iterate, unread_steps
from .options import SolverOptions, limits
from .stopping import Policy, as_residuals, has_solution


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
    weak_directions: bool = False,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The scatter, the distances, the residual and the number of steps.

    If the rows may have ``weak_directions``, a gradient in fixed steps takes longer ones.
    """
    *terms, normalize = equation  # torch 2.6 cannot compile a slice of a named tuple
    stop = "long_steps" if weak_directions and solver.steps is not None else solver.stop
    arguments: Any = *terms, start, normalize, stop, *limits(solver)
    return _fixed_point(directions, active, *arguments, group=solver.group)  # type: ignore[misc]


def _fake(directions: Tensor, *_: Any) -> tuple[Tensor, ...]:
    b, n, p = directions.shape
    empty = directions.new_empty
    counts = empty(b, 1, dtype=torch.int64)
    return empty(b, p, p), empty(b, n), counts.double(), counts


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
    With a ``tol`` of 0 nothing stops early, and ``"long_steps"`` is a hint for the derivatives.
    """
    if directions.shape[0] == 0:
        return _fake(directions)  # type: ignore[return-value]
    if stop == "relative" and tol and compiled.serves(directions, group):
        given = {"mass": mass, "slope": slope, "offset": offset, "cap": cap, "load": load}
        return compiled.equation(
            directions, active, normalize, tol, max_iter, start=start, ridge=ridge, **given
        )
    b, _, p = directions.shape
    eye = identity(directions)
    least = torch.finfo(eye.dtype).tiny ** 0.5  # in place of a mass of zero, which has no logarithm
    # Only the paper's estimator takes fixed steps, and it has no load.
    added = load + ridge if not normalize else load if tol else None
    trace = torch.rsub(ridge, p, alpha=p) if normalize else None
    terms = mass.clamp_min(least), slope, offset, cap, added, trace
    operands: list[Any] = [None if term is None else term.unsqueeze(-1) for term in terms]
    operands.append(ridge.unsqueeze(-1) * eye if normalize else None)
    first = active.unsqueeze(-1)
    if start is not None:
        factor = inverse_cholesky(start) if tol else tiled.inverse_factor(start, eye)[0]
        first = tiled.squared_norms(directions, factor)
    step: Callable[..., Step] = functools.partial(_step, eye, stop, group)
    state = _logarithms(first, *operands[:4])
    count = active.sum(1, keepdim=True, dtype=torch.float64)

    if tol == 0:  # a start is the first of the steps
        image = state
        steps = max_iter if start is None else max(1, max_iter - 1)
        for length in chebyshev.lengths(steps):
            state = image
            image, extras, _, failure = step(state, eye.dtype, directions, *operands, length)
        scatter, distances, factor = extras
        assert failure is not None
        residual = torch.linalg.vector_norm(image - state, dim=1) / count.clamp_min_(1).sqrt_()
        residual = residual.masked_fill(failure.bool().unsqueeze(1), math.inf)
        n_iter = torch.full_like(residual, max_iter, dtype=torch.int64)
    else:
        mix = stop == "relative"
        jacobi = averaging = previous = None
        if not mix:
            start = eye.expand(b, p, p) if start is None else start
            previous = torch.stack([start, inverse(start)], 1)
        elif normalize:
            # A row's own leverage undoes a known share of its move, so lengthen that (as Jacobi's
            # method does). Normalisation undoes the mean move, so drop that if it costs no message.
            leverage = (slope * mass / (slope + offset) * (cap is None)).clamp_(0, MOST_LEVERAGE)
            jacobi = (active / (1 - leverage.double())).unsqueeze(-1)
            if group is None:
                averaging = (active / count.clamp_min(1) * (load == 0)).unsqueeze(1)
        operands += jacobi, averaging, previous
        unread = unread_steps(directions, group, 3) if mix else 0
        policy = Policy(tol, max_iter, group, mix=mix, unread=unread)
        solution = iterate(step, state.double(), [directions], operands, policy, count[..., None])
        scatter, distances, factor = solution.extras
        residual = to_device(as_residuals(solution.statuses, solution.residuals), eye).unsqueeze(1)
        n_iter = to_device([[n] for n in solution.n_iter], eye)

    sound = has_solution(residual) & is_regular(scatter, factor, ridge)
    return (
        symmetric(scatter).where(sound.unsqueeze(-1), eye),
        distances.squeeze(-1).where(sound, active),
        residual.where(sound, math.inf),
        n_iter,
    )


def is_regular(scatter: Tensor, factor: Tensor, ridge: Tensor) -> Tensor:
    """Cholesky can pass a singular matrix on rounding errors; variance inflation cannot."""
    eps = torch.finfo(scatter.dtype).eps
    inflation = (factor.square().sum(2) * scatter.diagonal(0, 1, 2)).amax(-1, keepdim=True)
    return (ridge > 2 * eps * scatter.shape[-1]) | (inflation < 0.1 / eps)


def _logarithms(distances: Tensor, *terms: Any) -> Tensor:
    """``log(coefficients)``."""
    mass, slope, offset, cap = terms
    denominators = torch.addcmul(offset, slope, distances)
    return (mass / (denominators if cap is None else denominators.clamp_(min=cap))).log_()


def _step(
    eye: Tensor,
    stop: str,
    group: str | None,
    state: Tensor,
    dtype: torch.dtype,
    directions: Tensor,
    mass: Tensor,
    slope: Tensor,
    offset: Tensor,
    cap: Tensor | None,
    load: Tensor | None,
    trace: Any,
    floor: Tensor | None,
    length: Any = None,
    averaging: Tensor | None = None,
    previous: Tensor | None = None,
) -> Step:
    """The plain step, times ``length``, less its mean by ``averaging``.

    With a ``floor``, the sum is brought to ``trace`` and added to it.
    """
    eye = cast(eye, dtype)
    whole = load is None and group is None
    coefficients = state.softmax(1) if whole else state.exp()  # their sum is the trace
    scatter = ranks.reduce(tiled.gram(directions, cast(coefficients, dtype)), group)
    if load is not None:
        scatter.diagonal(0, 1, 2).add_(load[:, 0])
    if floor is not None:
        gain = trace if whole else trace / scatter.diagonal(0, 1, 2).sum(1).view(-1, 1, 1)
        scatter = cast(floor, dtype).addcmul(scatter, cast(gain, dtype))
    factor, failure = tiled.inverse_factor(scatter, eye)
    distances = tiled.squared_norms(directions, factor)

    image = cast(_logarithms(distances, mass, slope, offset, cap), state.dtype)
    if averaging is not None:
        image -= torch.bmm(averaging, image - state)
    image = image if length is None else state.lerp(image, length)

    residual = None
    if previous is not None:
        current = torch.stack([scatter, factor @ factor.mT], 1)
        changes = torch.linalg.matrix_norm(current - previous, keepdim=True)
        residual, in_precision = changes.unbind(1)
        if stop == "either":
            residual = torch.minimum(residual, slope * in_precision)
        previous.copy_(current)
    return Step(image, (scatter, distances, factor), residual, failure)
