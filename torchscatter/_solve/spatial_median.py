"""The point with the least total distance to the rows.

Weiszfeld's iteration settles ordinary data in a few cheap steps. It crawls or fails when
the answer is on or near a row, or when the numbers strain the dtype. Those fits go to a
dearer iteration that is exact on ties and works at any magnitude. If even that crawls, as
in the flat valley of rows that nearly share a line, Newton steps finish the job.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._math import tiled
from .._math.products import gram, identity, lengths, trace
from .._math.quantiles import quantile
from .._runtime import ranks
from .._runtime.convert import cast, to_device
from .._runtime.precision import product
from . import compiled
from .loop import Step, iterate, unread_steps
from .stopping import Policy, Status

_TIE_ULPS = 4
_CAREFUL_STEPS = 40
_BISECTIONS = 80
_STEPS_AN_ANCHOR = 5


def coincide(rows: Tensor, point: Tensor, dtype: torch.dtype) -> Tensor:
    """Which rows equal ``point``, ``(b, 1, p)``, up to the rounding of ``dtype``."""
    return ((rows - point).abs() <= _TIE_ULPS * torch.finfo(dtype).eps * point.abs()).all(-1)


def centre_rows(
    x: Tensor, counted: Tensor, tol: float, max_iter: int, group: str | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The median ``(b, p)`` of finite rows, the rows less the median, and the residual ``(b,)``."""
    if x.shape[-1] == 1:
        return _careful(x, counted, tol, max_iter, group)
    if tol == 0:
        return _in_fixed_steps(x, counted, max_iter, group)
    quick = compiled.median if compiled.serves(x, group) else functools.partial(_quick, group)
    location, centred, residual, statuses = quick(x, counted, tol, max_iter)
    if hard := [fit for fit, status in enumerate(statuses) if status != Status.CONVERGED]:
        fits = to_device(hard, x)
        redone = _careful(x[fits], counted[fits], tol, max_iter, group)
        location[fits], centred[fits], residual[fits] = redone
    return location, centred, residual


def _quick(
    group: str | None, x: Tensor, counted: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor, Sequence[int]]:
    """Weiszfeld's iteration alone, which gives up as soon as it slows."""
    # A row whose square is too large spoils the mean, and so sends its fit the careful way.
    tame = torch.linalg.vector_norm(x, dim=2) < longest(x.dtype)
    share = counted.to(x.dtype).where(tame, math.nan).unsqueeze(1)
    total, count = ranks.sum_together(group, torch.bmm(share, x), share.sum(2, keepdim=True))
    share /= count.clamp_min_(1)
    unread = unread_steps(x, group, 3)
    policy = Policy(
        tol, max_iter, group, sharded=False, patient=False, vary_precision=False, unread=unread
    )
    step = functools.partial(_weiszfeld, centred := tiled.allocate(x, x.dtype), group)
    solution = iterate(step, (total / count).mT.double(), [x], [share], policy)
    location = cast(solution.image, x.dtype).squeeze(2)
    torch.sub(x, location.unsqueeze(1), out=centred)
    return location, centred, to_device(solution.residuals, x), solution.statuses


def longest(dtype: torch.dtype) -> float:
    """The length up to which sums of squares are safe."""
    return float((torch.finfo(dtype).max * torch.finfo(dtype).eps) ** 0.5)


def shortest(dtype: torch.dtype) -> float:
    """The length down to which squares keep their digits."""
    return float((torch.finfo(dtype).tiny / torch.finfo(dtype).eps) ** 0.5)


def _weiszfeld(
    scratch: Tensor | None,
    group: str | None,
    point: Tensor,
    dtype: torch.dtype,
    x: Tensor,
    share: Tensor,
) -> Step:
    """Its residual is the length of the mean direction: zero at the median, NaN on a row."""
    rounded = cast(point.mT, dtype)
    offsets = x - rounded if scratch is None else torch.sub(x, rounded, out=scratch[: x.shape[0]])
    pull = (share / torch.linalg.vector_norm(offsets, dim=2).unsqueeze(1)).where(share != 0, 0)
    force, stiffness = ranks.sum_together(group, product(pull, offsets), pull.sum(2, keepdim=True))
    image = torch.addcdiv(rounded, force := cast(force, point.dtype), stiffness)
    return Step(image.mT, residual=torch.linalg.vector_norm(force, dim=2, keepdim=True))


def _in_fixed_steps(
    x: Tensor, counted: Tensor, steps: int, group: str | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Start by a step from the origin, where no far row outweighs the others. Then treat one row
    exactly: that which pulls hardest with its copies, as the background of an image does."""
    peaks = x.abs().amax(2, keepdim=True)
    rows = x * (longest(x.dtype) / x.shape[2] / peaks).clamp_max(1)  # the pull stays a unit force
    origin, share = (
        x.new_zeros(x.shape[0], x.shape[2], 1),
        (peaks.mT > shortest(x.dtype)).to(x.dtype),
    )
    point = _weiszfeld(None, group, origin, x.dtype, rows, share).image.nan_to_num(0, 0, 0).mT
    for taken in range(1, max(2, steps), _STEPS_AN_ANCHOR):
        radii = torch.linalg.vector_norm(rows - point, dim=2).where(counted, math.inf)
        (anchor,) = _nearest(radii / _repeats(radii), [rows], group)
        offsets, tied = rows - anchor, coincide(rows, anchor, x.dtype) & counted
        others, copies = (counted ^ tied).unsqueeze(1), tied.sum(1, dtype=x.dtype).view(-1, 1, 1)
        state = (point - anchor).mT
        for _ in range(min(max(1, steps - taken), _STEPS_AN_ANCHOR)):
            before, (state, (stiffness,), _, _) = (
                state,
                _anchored(group, state, x.dtype, offsets, others, copies),
            )
        point = anchor + state.mT
    # The force that is left, over the number of rows, which is guessed from this rank's.
    size = counted.sum(1).clamp_min(1) * ranks.position(group)[1]
    residual = torch.linalg.vector_norm((state - before) * stiffness, dim=(1, 2)) / size
    return point.squeeze(1), x - point, residual.double()


def _repeats(values: Tensor) -> Tensor:
    """How often each value occurs on this rank."""
    ordered = values.sort(1).values
    return torch.searchsorted(ordered, values, right=True) - torch.searchsorted(ordered, values)


def _anchored(
    group: str | None,
    point: Tensor,
    dtype: torch.dtype,
    offsets: Tensor,
    others: Tensor,
    copies: Tensor,
) -> Step:
    """Bound all distances by Weiszfeld's quadratic but that to a row at the origin, and minimise.

    The minimiser is the ``others``' weighted mean, drawn toward that row by its number of
    ``copies`` over their total weight. It lands on the row when the row is the median.
    """
    radii = torch.linalg.vector_norm(offsets - point.mT, dim=2).unsqueeze(1)
    pull = others / radii.clamp_min_(shortest(dtype))
    force, stiffness, copies = ranks.sum_together(
        group, product(pull, offsets), pull.sum(2, keepdim=True), copies
    )
    slack = 1 - copies / torch.linalg.vector_norm(force, dim=2, keepdim=True)
    return Step((force * (slack / stiffness).where(slack > 1e-12, 0)).mT, (stiffness,))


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
        return pivot.squeeze(1).to(x.dtype), offsets.to(x.dtype), wide.new_zeros(x.shape[0])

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
    dtype: torch.dtype,
    rows: Tensor,
    raw: Tensor,
    counted: Tensor,
) -> Step:
    """``_anchored`` at the nearest row. Its extras are that row, and whether it is the median."""
    radii = torch.linalg.vector_norm(rows - point.mT, dim=-1).where(counted, math.inf)
    anchor, nearest = _nearest(radii, [rows, raw], group)
    tied = counted & (coincide(raw, nearest, given) | (rows == anchor).all(-1))
    others, copies = (counted ^ tied).double().unsqueeze(1), tied.double().sum(1).view(-1, 1, 1)
    step = _anchored(group, point - anchor.mT, dtype, rows - anchor, others, copies)
    image = anchor.mT + step.image
    moved = (image - point).norm(dim=1, keepdim=True)
    resolution = _TIE_ULPS * torch.finfo(dtype).eps * point.norm(dim=1, keepdim=True)
    count = ranks.reduce(counted.sum(1), group).clamp_min(1).view(-1, 1, 1)
    residual = (moved * step.extras[0] / count).where(moved > resolution, 0)
    return Step(image, (nearest, (step.image == 0).all(1, keepdim=True)), residual)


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


def _nearest(radii: Tensor, tables: list[Tensor], group: str | None) -> list[Tensor]:
    """From each ``(b, n, p)`` table, the row whose radius is the least on any rank."""
    b, n, p = tables[0].shape
    if n:
        least, place = radii.unsqueeze(2).min(1, keepdim=True)
        found = [table.gather(1, place.expand(b, 1, p)) for table in tables]
    else:
        least, found = radii.new_full((b, 1, 1), math.inf), [t.new_zeros(b, 1, p) for t in tables]
    if group is None:
        return found
    rank, size = ranks.position(group)
    bids = torch.nn.functional.pad(torch.cat([least, *found], 2), (0, 0, rank, size - 1 - rank))
    bids = ranks.reduce(bids, group)
    return list(bids.take_along_dim(bids[..., :1].argmin(1, keepdim=True), 1)[..., 1:].split(p, 2))
