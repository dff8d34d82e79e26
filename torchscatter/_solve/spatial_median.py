"""The point with the least total distance to the rows.

Weiszfeld's iteration settles ordinary data in a few cheap steps. It crawls or fails when
the answer is on or near a row, or when the numbers strain the dtype. Those fits go to a
dearer iteration that is exact on ties and works at any magnitude. If even that crawls, as
in the flat valley of rows that nearly share a line, Newton steps finish the job.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._math import tiled
from .._math.products import gram, identity, lengths, trace
from .._math.quantiles import quantile
from .._runtime import ranks
from .._runtime.convert import cast, to_device
from .loop import Solution, Step, iterate
from .stopping import Policy, Status

_TIE_ULPS = 4
_CAREFUL_STEPS = 40
_BISECTIONS = 80


def coincide(rows: Tensor, point: Tensor, dtype: torch.dtype) -> Tensor:
    """Which rows equal ``point``, ``(b, 1, p)``, up to the rounding of ``dtype``."""
    return ((rows - point).abs() <= _TIE_ULPS * torch.finfo(dtype).eps * point.abs()).all(-1)


def centre_rows(
    x: Tensor, counted: Tensor, tame: bool, tol: float, max_iter: int, group: str | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The median ``(b, p)``, the rows less the median, and the residual ``(b,)``.

    ``tame`` promises that squares of the rows neither overflow nor underflow.
    """
    if not tame or x.shape[-1] == 1:
        return _careful(x, counted, tol, max_iter, group)
    share = counted.to(x.dtype).unsqueeze(1)
    share /= ranks.reduce(share.sum(-1, keepdim=True), group).clamp_min_(1)
    location, centred, solution = quick_median(x, share, tol, max_iter, group)
    residual = to_device(solution.residuals, x)
    if hard := [fit for fit, status in enumerate(solution.statuses) if status != Status.CONVERGED]:
        fits = to_device(hard, x)
        redone = _careful(x[fits], counted[fits], tol, max_iter, group)
        location[fits], centred[fits], residual[fits] = redone
    return location, centred, residual


def quick_median(
    x: Tensor, share: Tensor, tol: float, max_iter: int, group: str | None = None
) -> tuple[Tensor, Tensor, Solution]:
    """``centre_rows`` by Weiszfeld's iteration alone, which gives up as soon as it slows.

    ``share``, ``(b, 1, n)``, is each row's part in a mean.
    """
    mean = ranks.reduce(torch.bmm(share, x), group)
    policy = Policy(tol, max_iter, group, sharded=False, patient=False, vary_precision=False)
    step = functools.partial(_weiszfeld, centred := tiled.allocate(x, x.dtype), group)
    solution = iterate(step, mean.mT.double(), [x], [share], policy)
    location = cast(solution.image.mT, x.dtype)
    return location.squeeze(1), torch.sub(x, location, out=centred), solution


def _weiszfeld(
    scratch: Tensor, group: str | None, point: Tensor, dtype: torch.dtype, x: Tensor, share: Tensor
) -> Step:
    """Its residual is the length of the mean direction, which is zero at the median."""
    rounded = cast(point.mT, dtype)
    offsets = torch.sub(x, rounded, out=scratch[: x.shape[0]])
    pull = share / torch.linalg.vector_norm(offsets, dim=2).unsqueeze(1)
    force = ranks.reduce(torch.bmm(pull, offsets), group).double()
    image = torch.addcdiv(rounded, force, ranks.reduce(pull.sum(2, keepdim=True), group))
    return Step(image.mT, residual=torch.linalg.vector_norm(force, dim=2, keepdim=True))


def _careful(
    x: Tensor, counted: Tensor, tol: float, max_iter: int, group: str | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Work in float64, about the median of each column, in units of a typical distance."""
    wide = x.double()
    columns = wide.mT.where(counted.unsqueeze(1), math.nan)
    low, high = quantile(torch.stack([columns, -columns]), 0.5, group).nan_to_num(0).mT
    pivot = low / 2 - high / 2
    offsets = wide - pivot
    if x.shape[-1] == 1:
        return pivot.squeeze(1).to(x.dtype), offsets.to(x.dtype), wide.new_zeros(len(x))

    radii = lengths(offsets)
    unit = quantile(radii.where(counted & (radii > 0), math.nan), 0.5, group)
    unit = unit.nan_to_num(1.0).unsqueeze(-1)
    # A row this far out pulls with the same unit force however much further it goes.
    scaled = offsets / torch.maximum(unit, 1e-100 * radii.unsqueeze(-1))
    step = functools.partial(_step_with_nearest_exact, x.dtype, group)
    data = [scaled], [wide, counted]
    policy = Policy(tol, min(max_iter, _CAREFUL_STEPS), group, sharded=False, vary_precision=False)
    solution = iterate(step, wide.new_zeros(len(x), x.shape[-1], 1), *data, policy)
    if set(solution.statuses) != {Status.CONVERGED} and max_iter > _CAREFUL_STEPS:
        policy = policy._replace(max_iter=max_iter - _CAREFUL_STEPS, mix=False)
        solution = iterate(
            functools.partial(_then_newton, step, group), solution.image, *data, policy
        )
    nearest, landed = solution.extras
    landed = landed.bool()
    shift = solution.image.mT * unit
    location = torch.where(landed, nearest, pivot + shift).squeeze(1)
    centred = torch.where(landed, wide - nearest, offsets - shift)
    return location.to(x.dtype), centred.to(x.dtype), to_device(solution.residuals, x)


def _step_with_nearest_exact(
    given: torch.dtype,
    group: str | None,
    point: Tensor,
    _: torch.dtype,
    rows: Tensor,
    raw: Tensor,
    counted: Tensor,
) -> Step:
    """Bound all distances by Weiszfeld's quadratic but that to the nearest row, and minimise.

    The minimiser is the others' weighted mean, drawn toward the nearest row by its number
    of copies over the others' total weight. It lands on that row when the row is the median.
    """
    point = point.squeeze(-1)
    offsets = rows - point.unsqueeze(1)
    radii = torch.linalg.vector_norm(offsets, dim=-1).where(counted, math.inf)
    pick = _first_smallest(radii, group).unsqueeze(1).double()
    anchor, nearest = (ranks.reduce(torch.bmm(pick, t), group) for t in (rows, raw))
    tied = counted & (coincide(raw, nearest, given) | (rows == anchor).all(-1))
    pull = radii.clamp_min(1e-150).reciprocal().where(~tied, 0).unsqueeze(1)

    stiffness = ranks.reduce(pull.sum(-1), group).clamp_min(1e-150)
    copies = ranks.reduce(tied.sum(-1, keepdim=True), group)
    count = ranks.reduce(counted.sum(-1, keepdim=True), group).clamp_min(1)
    anchor = anchor.squeeze(1)
    force = ranks.reduce(torch.bmm(pull, rows - anchor.unsqueeze(1)), group).squeeze(1)
    strength = torch.linalg.vector_norm(force, dim=-1, keepdim=True)
    landed = strength <= copies * (1 + 1e-12)
    image = anchor + force * ((1 - copies / strength) / stiffness).where(~landed, 0)
    moved = torch.linalg.vector_norm(image - point, dim=-1, keepdim=True)
    resolution = _TIE_ULPS * torch.finfo(point.dtype).eps * point.norm(dim=-1, keepdim=True)
    residual = (moved * stiffness / count).where(moved > resolution, 0)
    return Step(image.unsqueeze(-1), (nearest, landed.unsqueeze(-1)), residual.view(-1, 1, 1))


def _then_newton(first: Callable[..., Step], group: str | None, *args: Any) -> Step:
    """Follow a step with Newton's, searching its line for the least total distance."""
    step, (_, _, rows, _, counted) = first(*args), args
    offsets = rows - step.image.mT
    radii = torch.linalg.vector_norm(offsets, dim=-1)
    pull = (counted & (radii > 0)) / radii.clamp_min(1e-150)
    directions = offsets * pull.unsqueeze(-1)
    spread = ranks.reduce(gram(directions, pull), group)
    hessian = (1 + 1e-14) * trace(spread).unsqueeze(-1) * identity(spread) - spread
    newton = torch.linalg.solve_ex(
        hessian, ranks.reduce(directions.sum(1), group)[..., None]
    ).result
    reach = newton.norm(dim=1)
    axis = (newton / reach.unsqueeze(-1)).nan_to_num(0, 0, 0)

    along = torch.bmm(offsets, axis).squeeze(-1)
    across = torch.linalg.vector_norm(offsets - along.unsqueeze(-1) * axis.mT, dim=-1)
    low, width = torch.zeros_like(reach), 4 * reach.nan_to_num(0, 0, 0) * ~step.extras[1][:, 0]
    for _ in range(_BISECTIONS):
        width = width / 2
        past = low + width - along
        slopes = counted * past / torch.hypot(past, across).clamp_min(1e-150)
        low = low + width * (ranks.reduce(slopes.sum(-1, keepdim=True), group) < 0)
    return step._replace(image=step.image + low.unsqueeze(-1) * axis)


def _first_smallest(values: Tensor, group: str | None) -> Tensor:
    """Mark one row of each fit, on one rank: the first that holds the smallest value."""
    padded = torch.nn.functional.pad(values, (0, 1), value=math.inf)  # a rank may be empty
    local = padded.amin(-1, keepdim=True)
    least = ranks.reduce(local, group, "MIN")
    rank, size = ranks.position(group)
    bid = torch.full_like(local, size).masked_fill(local == least, rank)
    hits = (values == least) & (ranks.reduce(bid, group, "MIN") == rank)
    return hits & (hits.cumsum(-1) == 1)
