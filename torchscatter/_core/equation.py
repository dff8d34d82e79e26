"""The one estimating equation behind every iterative estimator, and its forward solve.

For unit directions ``e_i``, the scatter ``V`` is the fixed point of

    distances_i    = e_i' V^-1 e_i
    coefficients_i = mass_i / max(slope * distances_i + offset_i, cap_i)
    S              = sum_i coefficients_i e_i e_i' + load I
    V              = (1 - ridge) p S / tr S + ridge I        (or V = S, if not normalised)

The paper's estimator has ``slope = 1 - alpha`` and ``offset = alpha``. Its three weight
functions differ only in ``mass``, ``offset`` and ``cap``; ``load`` gives the estimators
that shrink the covariance instead. The unknown is the logarithm of each denominator.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from . import implicit, ranks, tiled
from .primitive import primitive
from .products import identity, symmetric, trace
from .roots import inverse_cholesky
from .solver import Step, iterate


def _fake(directions: Tensor, *_: Any) -> tuple[Tensor, ...]:
    b, n, p = directions.shape
    empty = directions.new_empty
    return (
        empty(b, p, p),
        empty(b, n),
        empty(b, 1, dtype=torch.float64),
        empty(b, 1, dtype=torch.int64),
    )


@primitive(_fake, vjp=implicit.vjp, jvp=implicit.jvp, differentiable=2, forget=["start"])
def fixed_point(
    directions: Tensor,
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
    """The scatter, the distances, the residual and the number of steps.

    Rows without a direction need zero mass and a positive offset. A singular fit gives
    the identity and an infinite residual. ``stop`` is ``"relative"``, the root mean square
    change in the unknown, or one of the paper's rules, which take plain steps:
    ``"scatter"``, or ``"either"`` of scatter and shrunk precision.
    """
    if len(directions) == 0:
        return _fake(directions)  # type: ignore[return-value]
    eye = identity(directions)
    active = (mass > 0).double()
    # In these units the length of a move is its root mean square over the rows that count.
    unit = ranks.reduce(active.sum(-1, keepdim=True), group).clamp_min(1).sqrt()
    terms = [slope.double(), offset.double(), None if cap is None else cap.double(), unit]

    factor = eye.expand(len(directions), -1, -1) if start is None else inverse_cholesky(start)
    first = active if start is None else tiled.squared_norms(directions, factor)
    previous = None
    if stop != "relative":
        previous = torch.stack([factor if start is None else start, factor @ factor.mT], 1)
    solution = iterate(
        functools.partial(_step, normalize, stop, group),
        _unknown(first, *terms),
        [directions],
        [mass, load, ridge, previous, *terms],
        tol=tol,
        max_iter=max_iter,
        group=group,
        mix=stop == "relative",
    )

    scatter, distances, factor = solution.extras
    # Cholesky can pass a singular matrix on rounding errors; variance inflation cannot.
    inflation = (factor.square().sum(-1) * scatter.diagonal(0, 1, 2)).amax(-1)
    sound = (inflation < 0.1 / torch.finfo(eye.dtype).eps) & (solution.residual < math.inf)
    sound = sound.unsqueeze(-1)
    return (
        symmetric(scatter).where(sound.unsqueeze(-1), eye),
        distances.where(sound, active.to(eye.dtype)),
        solution.residual.unsqueeze(-1).where(sound, math.inf),
        solution.n_iter.unsqueeze(-1),
    )


def _unknown(
    distances: Tensor, slope: Tensor, offset: Tensor, cap: Tensor | None, unit: Tensor
) -> Tensor:
    denominators = torch.addcmul(offset, slope, distances)
    return (denominators if cap is None else denominators.clamp_(min=cap)).log_().div_(unit)


def _step(
    normalize: bool,
    stop: str,
    group: str | None,
    state: Tensor,
    directions: Tensor,
    mass: Tensor,
    load: Tensor,
    ridge: Tensor,
    previous: Tensor | None,
    slope: Tensor,
    offset: Tensor,
    cap: Tensor | None,
    unit: Tensor,
) -> Step:
    coefficients = (mass / (state * unit).exp_()).to(directions.dtype)
    scatter = ranks.reduce(tiled.gram(directions, coefficients), group)
    diagonal = scatter.diagonal(0, 1, 2).add_(load)
    if normalize:
        scatter.mul_(((1 - ridge) * scatter.shape[-1] / trace(scatter)).unsqueeze(-1))
        diagonal.add_(ridge)
    factor = inverse_cholesky(scatter)
    distances = tiled.squared_norms(directions, factor)

    residual = None
    if previous is not None:
        current = torch.stack([scatter, factor @ factor.mT], 1)
        residual, in_precision = torch.linalg.matrix_norm(current - previous).unbind(1)
        if stop == "either":
            residual = torch.minimum(residual, slope.squeeze(-1) * in_precision)
        residual = residual.where(in_precision.isfinite(), math.inf)
        previous.copy_(current)
    return Step(
        _unknown(distances, slope, offset, cap, unit), (scatter, distances, factor), residual
    )
