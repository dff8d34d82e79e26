"""The adjoint equation: the linear system that every derivative of the fixed point needs.

    v = rhs + gain * (K v + spread * sum(collect * v)),       K_ij = (left_i' right_j)^2

``K v`` costs two products with the rows, so ``K`` is never formed for large ``n``. The
transpose is the same system with the sides swapped, so its derivatives call it again.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from .._math import tiled
from .._math.matmul import bmm
from .._math.products import dot, gram, quadratic, symmetric
from .._runtime import ranks
from .._runtime.convert import cast
from .._runtime.operators import operator
from .._runtime.precision import product
from . import chebyshev, compiled
from .diagnosis import warn_if_adjoint_unconverged
from .loop import MOST_LEVERAGE, Step, iterate, unread_steps
from .stopping import Policy

_SLACK = 10  # this solve gives only a correction to the gradient, and returns one step ahead
_TIGHTEST = 1e-12  # rounding keeps the relative residual from going much lower


def adjoint_tol(tol: float) -> float:
    """The tolerance of this solve, for a fit's."""
    return max(_SLACK * tol, _TIGHTEST)


def _solve_like(at: Any) -> Tensor:
    """Solve by the operator whose arguments these are."""
    return linear_solve_in_steps(*at) if hasattr(at, "steps") else linear_solve(*at)


def _fake(rhs: Tensor, *_: Any) -> Tensor:
    return rhs.new_empty(rhs.shape)


def _vjp(at: Any, outputs: tuple[Tensor, ...], cotangent: Tensor) -> dict[str, Tensor]:
    (v,) = outputs
    swapped = at._replace(left=at.right, right=at.left, spread=at.collect, collect=at.spread)
    u = _solve_like(swapped._replace(rhs=at.gain * cotangent))
    turned_left, total_v = _halves(at, v)
    turned_right, total_u = _halves(swapped, u)
    g_rhs = cotangent + dot(turned_right, at.right) + at.collect * total_u
    return {
        "rhs": g_rhs,
        "gain": g_rhs * (dot(turned_left, at.left) + at.spread * total_v),
        "left": 2 * u.unsqueeze(-1) * turned_left,
        "right": 2 * v.unsqueeze(-1) * turned_right,
        "spread": u * total_v,
        "collect": v * total_u,
    }


def _jvp(at: Any, outputs: tuple[Tensor, ...], d: Any) -> tuple[Tensor, ...]:
    (v,) = outputs
    turned, total = _halves(at, v)
    d_gram = ranks.all_sum(2 * symmetric(bmm((d.right * v.unsqueeze(-1)).mT, at.right)), at.group)
    d_kernel = 2 * dot(turned, d.left) + quadratic(at.left, d_gram)
    d_rank_one = d.spread * total + at.spread * ranks.row_sum(d.collect * v, at.group)
    direct = d.rhs + d.gain * (dot(turned, at.left) + at.spread * total)
    return (_solve_like(at._replace(rhs=direct + at.gain * (d_kernel + d_rank_one))),)


def _halves(at: Any, v: Tensor) -> tuple[Tensor, Tensor]:
    """Rows whose inner products with ``left`` are ``K v``, and ``sum(collect * v)``."""
    turned = bmm(at.left, ranks.all_sum(gram(at.right, v), at.group))
    return turned, ranks.row_sum(at.collect * v, at.group)


@operator("linear_solve_in_steps", _fake, vjp=_vjp, jvp=_jvp, differentiable=1)
def linear_solve_in_steps(
    rhs: Tensor,
    gain: Tensor,
    left: Tensor,
    right: Tensor,
    spread: Tensor,
    collect: Tensor,
    natural: Tensor,
    steps: int,
    rate: float,
    group: str | None,
) -> Tensor:
    """Solve for ``v`` in fixed steps. ``natural^2`` is the diagonal of ``K``."""
    if rhs.shape[0] == 0:
        return rhs.clone()
    target, gain, spread, collect = (t.unsqueeze(-1) for t in (rhs, gain, spread, collect))
    state = target.addcmul(target * gain, natural.square().unsqueeze(-1))  # K's diagonal alone
    # That, and the caller's sums over the rows before and after, are three of the steps.
    for length in chebyshev.lengths(steps - 3, rate):
        system = (left, right, target, gain, spread, collect)
        state = _step(group, state, rhs.dtype, *system, length).image
    return state.squeeze(-1)


@operator("linear_solve", _fake, vjp=_vjp, jvp=_jvp, differentiable=1)
def linear_solve(
    rhs: Tensor,
    gain: Tensor,
    left: Tensor,
    right: Tensor,
    spread: Tensor,
    collect: Tensor,
    natural: Tensor,
    tol: float,
    max_iter: int,
    group: str | None,
) -> Tensor:
    """Solve for ``v``, judging the error of ``natural * v`` against ``natural * rhs``.

    A non-finite ``rhs`` gives NaN without a warning: that is how a gradient scaler learns
    of an overflow.
    """
    if rhs.shape[0] == 0:
        return rhs.clone()
    if tol == 0:  # Only graphs exported up to release 0.3 ask for fixed steps in this way.
        system = (rhs, gain, left, right, spread, collect, natural)
        return linear_solve_in_steps(*system, max_iter, chebyshev.USUAL_RATE, group)
    if compiled.serves(left, group):
        terms = {"rhs": rhs, "gain": gain, "spread": spread, "collect": collect, "natural": natural}
        found = compiled.adjoint(left, right, adjoint_tol(tol), max_iter, **terms)
        if found is not None:
            warn_if_adjoint_unconverged(found[1], adjoint_tol(tol), max_iter)
            return found[0]
    step = functools.partial(_step, group)
    target, gain, spread, collect = (t.unsqueeze(-1) for t in (rhs, gain, spread, collect))
    natural = natural.where(natural > 0, 1).double().unsqueeze(-1)
    target = target * natural
    # Float32 numbers cannot strain float64, so ranks need not agree on a size for them.
    exact = group is None or rhs.dtype == torch.float64
    if exact:
        size = _length(target, group)
    else:
        total = target.sum(1, keepdim=True)
        size = torch.ones_like(total).where(total.isfinite(), torch.nan)
    target = (target / size).nan_to_num_(0, 0, 0)
    units = None if exact else target.square().sum(1, keepdim=True)
    # Jacobi's method: K_ii = natural_i^2 is divided out, which lengthens each row's move.
    gain = gain * natural
    jacobi = 1 / (1 - (gain * natural).clamp_(0, MOST_LEVERAGE))
    operands = [target, gain, spread.double(), collect / natural, jacobi, natural]
    policy = Policy(adjoint_tol(tol), max_iter, group, unread=unread_steps(left, group, 2))
    solution = iterate(step, target * jacobi, [left, right], operands, policy, units)
    warn_if_adjoint_unconverged(max(solution.residuals), policy.tol, max_iter)
    return (solution.image * size / natural).squeeze(-1).to(rhs.dtype)


def _length(vector: Tensor, group: str | None) -> Tensor:
    """Over all ranks. Where the squares overflow or underflow, the sum of the sizes stands in."""
    squares, sizes = ranks.sum_together(
        group, vector.square().sum(1, True), vector.abs().sum(1, True)
    )
    return squares.sqrt().where((squares > 1e-280) & (squares < 1e280), sizes)


def _step(
    group: str | None,
    state: Tensor,
    dtype: torch.dtype,
    left: Tensor,
    right: Tensor,
    target: Tensor,
    gain: Tensor,
    spread: Tensor,
    collect: Tensor,
    length: Any,
    natural: Tensor | None = None,
) -> Step:
    """The plain step, times ``length``. With ``natural``, the state is that multiple of ``v``."""
    pooled = tiled.gram(right, cast(state if natural is None else state / natural, dtype))
    pooled, total = ranks.sum_together(group, pooled, product(collect.mT, state))
    coupled = torch.addcmul(tiled.quadratic(left, pooled), spread, total)
    image = target.addcmul(gain, coupled)
    return Step(image if length is None else state.lerp(image, length))
