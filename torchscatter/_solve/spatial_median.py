"""The point with the least total distance to the rows, each distance times the row's weight.

Weiszfeld's iteration settles ordinary data in a few cheap steps. It crawls or fails when
the answer is on or near a row, or when the numbers strain the dtype. So a fit that it leaves is
tested for lying on the nearest row, and otherwise goes to a costlier iteration that is exact on
ties (after Vardi and Zhang, 2000) and works at any magnitude. If even that crawls, as in the
flat valley of rows that nearly share a line, Newton steps finish the job.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._math import tiled
from .._math.products import gram, identity, lengths, solve, trace
from .._math.quantiles import middles, quantile
from .._runtime import ranks
from .._runtime.convert import cast, to_device
from .._runtime.precision import product
from . import compiled
from .loop import Step, iterate, unread_steps
from .stopping import Policy, Status

_TIE_ULPS = 4  # the rounding of a few operations on one value
_CAREFUL_STEPS = 40  # by then the iteration has converged or is crawling
_BISECTIONS = 80  # they use up the digits of float64, even if the Newton step is far too long
# Weiszfeld's step leaves up to half the error, so it is over-relaxed (under 2 always converges).
# The last is plain, which is nearly exact for rows that spread in many directions.
_LENGTHS = 1.3, 1.5, 1


def differs(sizes: Tensor, point: Tensor, dtype: torch.dtype) -> Tensor:
    """Which rows are not ``point`` within the rounding of ``dtype``, from ``abs(rows - point)``."""
    return sizes.sub(point.abs(), alpha=_TIE_ULPS * torch.finfo(dtype).eps).amax(-1) > 0


def centre_rows(
    x: Tensor, counted: Tensor, weights: Tensor | None, tol: float, max_iter: int, group: str | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The median ``(b, p)`` of finite rows, the rows less the median, and the residual ``(b,)``.

    ``weights`` are zero where a row is not counted.
    """
    if x.shape[-1] == 1:
        return _careful(x, counted, weights, tol, max_iter, group)
    if tol == 0:
        return _in_fixed_steps(x, counted, weights, max_iter, group)
    quick = compiled.median if compiled.serves(x, group) else functools.partial(_quick, group)
    location, centred, residual, statuses = quick(x, counted, weights, tol, max_iter)
    hard = [fit for fit, status in enumerate(statuses) if status != Status.CONVERGED]
    if hard:
        fits = to_device(hard, x)
        their_weights = None if weights is None else weights[fits]
        redone = _careful(x[fits], counted[fits], their_weights, tol, max_iter, group)
        location[fits], centred[fits], residual[fits] = redone
    return location, centred, residual


def _weighted(values: Tensor, weights: Tensor | None) -> Tensor:
    return values if weights is None else values * weights


def _quick(
    group: str | None, x: Tensor, counted: Tensor, weights: Tensor | None, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor, Sequence[int]]:
    """Weiszfeld's iteration, which gives up as soon as it slows."""
    share = counted.to(x.dtype) if weights is None else weights
    # A row whose square is too large spoils the mean, and so sends its fit the careful way.
    share = share.where(tiled.norms(x) < longest(x.dtype), math.nan).unsqueeze(1)
    total, count = ranks.sum_together(group, torch.bmm(share, x), share.sum(2, keepdim=True))
    count = torch.threshold(count, 0, 1)
    share /= count
    policy = Policy(
        tol,
        max_iter,
        group,
        sharded=False,
        patient=False,
        vary_precision=False,
        unread=unread_steps(x, group, 2),
    )
    centred = tiled.allocate(x, x.dtype)
    step = functools.partial(_weiszfeld, centred, group)
    solution = iterate(step, (total / count).mT.double(), [x], [share], policy)
    location = cast(solution.image, x.dtype).mT
    statuses = solution.statuses
    residual = to_device(solution.residuals, x)
    if Status.STALLED in statuses:  # It does when many rows are one, such as an image's background.
        (row,) = _nearest(tiled.norms(x - location).where(counted, math.inf), [x], group)
        shift, _ = _anchored(group, torch.zeros_like(row), *_about(row, x, counted, weights))
        stalled = to_device([[status is Status.STALLED] for status in statuses], x)
        landed = (shift == 0).all(2) & stalled
        location = row.where(landed[..., None], location)
        residual = residual.where(~landed[:, 0], 0)
        pairs = zip(landed[:, 0].tolist(), statuses, strict=True)
        statuses = [Status.CONVERGED if on_row else status for on_row, status in pairs]
    return location.squeeze(1), torch.sub(x, location, out=centred), residual, statuses


def longest(dtype: torch.dtype) -> float:
    """The length up to which sums of squares are safe."""
    return float((torch.finfo(dtype).max * torch.finfo(dtype).eps) ** 0.5)


def shortest(dtype: torch.dtype) -> float:
    """The length down to which squares keep their digits."""
    return float((torch.finfo(dtype).tiny / torch.finfo(dtype).eps) ** 0.5)


def _weiszfeld(
    scratch: Tensor, group: str | None, point: Tensor, dtype: torch.dtype, x: Tensor, share: Tensor
) -> Step:
    """Move to the mean of the rows, weighted by their inverse distances.

    The residual is the length of the mean direction: zero at the median, and NaN on a row.
    """
    rounded = cast(point.mT, dtype)
    offsets = torch.sub(x, rounded, out=scratch[: x.shape[0]])
    weights = (share / tiled.norms(offsets).unsqueeze(1)).where(share != 0, 0)
    pull, total = ranks.sum_together(group, product(weights, offsets), weights.sum(2, True))
    pull = cast(pull, point.dtype)
    image = torch.addcdiv(rounded, pull, total)
    return Step(image.mT, residual=torch.linalg.vector_norm(pull, dim=2, keepdim=True))


def _in_fixed_steps(
    x: Tensor, counted: Tensor, weights: Tensor | None, steps: int, group: str | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Start by Weiszfeld's step from the origin, where no far row outweighs the others. Then
    anchor at the row that pulls hardest with its copies, as the background of an image does."""
    # A very far row is brought nearer, which leaves its direction, and so the median, as it is.
    rows = x / (tiled.peaks(x) * (x.shape[2] / longest(x.dtype))).clamp_min_(1).unsqueeze(2)
    inverses = torch.threshold(tiled.norms(rows), shortest(x.dtype), math.inf).reciprocal_()
    pulls = _weighted(inverses, weights).unsqueeze(1)
    pull, total = ranks.sum_together(group, product(pulls, rows), pulls.sum(2, True))
    point = pull / total
    for _ in range(max(1, (steps - 1) // len(_LENGTHS))):
        radii = tiled.norms(rows - point).where(counted, math.inf)
        (anchor,) = _nearest(radii / _repeats(radii, weights), [rows], group)
        about = _about(anchor, rows, counted, weights)
        shift = point - anchor
        for length in _LENGTHS:
            before = shift
            shift, total = _anchored(group, shift, *about, length)
        point = (anchor + shift).nan_to_num_(0, 0, 0)  # All rows may be 0, or absent.
    if weights is None:  # The number of rows is guessed from this rank's, which saves a message.
        size = counted.sum(1, dtype=torch.float64).clamp_min_(1)
        size = size if group is None else size * ranks.position(group)[1]
    else:
        size = torch.threshold(ranks.reduce(weights.sum(1, dtype=torch.float64), group), 0, 1)
    # This is the length of the mean direction.
    residual = torch.linalg.vector_norm((shift - before) * total, dim=(1, 2)) / size
    return point.squeeze(1), x - point, residual


def _repeats(values: Tensor, weights: Tensor | None) -> Tensor:
    """How often each value occurs on this rank, or with how much weight."""
    ordered, order = values.sort(1)
    first = torch.searchsorted(ordered, values)
    end = torch.searchsorted(ordered, values, right=True)
    if weights is None:
        return end - first
    before = torch.nn.functional.pad(weights.gather(1, order).cumsum(1), (1, 0))
    return (before.gather(1, end) - before.gather(1, first)).maximum(weights)


def _about(
    anchor: Tensor, rows: Tensor, counted: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The rows less ``anchor``, the weights of those that differ from it, and that of the rest."""
    offsets = rows - anchor
    others = differs(offsets.abs(), anchor, rows.dtype) & counted
    copies = _weighted(counted ^ others, weights).sum(1, dtype=rows.dtype)
    return offsets, _weighted(others, weights).unsqueeze(1), copies.view(-1, 1, 1)


def _anchored(
    group: str | None,
    point: Tensor,
    offsets: Tensor,
    others: Tensor,
    copies: Tensor,
    length: float = 1,
) -> tuple[Tensor, Tensor]:
    """Weiszfeld's step on the ``others``, times ``length``, and then the exact (proximal) step on
    the ``copies`` of a row at the origin. It lands on that row if the row is the median.

    Gives the new point, ``(b, 1, p)``, and the sum of the weights.
    """
    weights = others / tiled.norms(offsets - point).unsqueeze(1).clamp_min_(shortest(point.dtype))
    pull, total, copies = ranks.sum_together(
        group, product(weights, offsets), weights.sum(2, True), copies
    )
    if length != 1:
        pull = pull.addcmul(total, point, value=1 / length - 1)
    held = copies / torch.linalg.vector_norm(pull, dim=2, keepdim=True)
    free = torch.rsub(held, length, alpha=length * (1 + 1e-12))  # a tie goes to the copies
    return pull * (free / total).relu_(), total


def _careful(
    x: Tensor, counted: Tensor, weights: Tensor | None, tol: float, max_iter: int, group: str | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Work in float64, about the median of each column, in units of a typical distance."""
    wide = x.double()
    columns = wide.mT.where(counted.unsqueeze(1), math.nan)
    column_weights = None if weights is None else weights.unsqueeze(1)
    low, high = middles(columns, group, column_weights).values.nan_to_num(0).mT
    pivot = low / 2 + high / 2
    offsets = wide - pivot
    if x.shape[-1] == 1:
        return pivot.squeeze(1).to(x.dtype), offsets.to(x.dtype), wide.new_zeros(x.shape[0])

    radii = lengths(offsets)
    unit = quantile(radii.where(counted & (radii > 0), math.nan), 0.5, group, weights)
    unit = unit.nan_to_num(1.0).unsqueeze(-1)
    # A row this far out pulls with the same unit force however much further it goes.
    scaled = offsets / torch.maximum(unit, 1e-100 * radii.unsqueeze(-1))
    step = functools.partial(_step_with_nearest_exact, x.dtype, group)
    mass = counted.double() if weights is None else weights.double()
    data = [scaled], [wide, mass]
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
    mass: Tensor,
) -> Step:
    """``_anchored`` at the nearest row. Its extras are that row, and whether it is the median."""
    counted = mass > 0
    radii = tiled.norms(rows - point.mT).where(counted, math.inf)
    anchor, nearest = _nearest(radii, [rows, raw], group)
    tied = counted & (~differs((raw - nearest).abs_(), nearest, given) | (rows == anchor).all(-1))
    others = (mass * ~tied).unsqueeze(1)
    copies = (mass * tied).sum(1).view(-1, 1, 1)
    shift, total = _anchored(group, point.mT - anchor, rows - anchor, others, copies)
    image = (anchor + shift.nan_to_num_(0)).mT  # there may be no rows
    moved = (image - point).norm(dim=1, keepdim=True)
    resolution = _TIE_ULPS * torch.finfo(dtype).eps * point.norm(dim=1, keepdim=True)
    count = torch.threshold(ranks.reduce(mass.sum(1), group), 0, 1).view(-1, 1, 1)
    residual = (moved * total / count).where(moved > resolution, 0)
    return Step(image, (nearest, (shift == 0).all(2, keepdim=True)), residual)


def _then_newton(first: Callable[..., Step], group: str | None, *args: Any) -> Step:
    """Follow a step with Newton's, searching its line for the least total distance."""
    _, _, rows, _, mass = args
    step = first(*args)
    offsets = rows - step.image.mT
    radii = torch.linalg.vector_norm(offsets, dim=-1)
    inverses = radii.clamp_min(1e-150).reciprocal().where(radii > 0, 0)
    directions = offsets * inverses.unsqueeze(-1)
    spread = ranks.reduce(gram(directions, mass * inverses), group)
    force = ranks.reduce((directions * mass.unsqueeze(-1)).sum(1), group)
    hessian = (1 + 1e-14) * trace(spread).unsqueeze(-1) * identity(spread) - spread
    newton = solve(hessian, force.unsqueeze(-1))
    reach = newton.norm(dim=1)
    axis = (newton / reach.unsqueeze(-1)).nan_to_num(0, 0, 0)

    along = torch.bmm(offsets, axis).squeeze(-1)
    across = torch.linalg.vector_norm(offsets - along.unsqueeze(-1) * axis.mT, dim=-1)
    landed = step.extras[1][:, 0]
    low = torch.zeros_like(reach)
    width = (4 * reach.nan_to_num(0, 0, 0)).where(~landed, 0)
    for _ in range(_BISECTIONS):
        width = width / 2
        past = low + width - along
        slopes = mass * past / torch.hypot(past, across).clamp_min(1e-150)
        descending = ranks.reduce(slopes.sum(-1, keepdim=True), group) < 0
        low = (low + width).where(descending, low)
    return step._replace(image=step.image + low.unsqueeze(-1) * axis)


def _nearest(radii: Tensor, tables: list[Tensor], group: str | None) -> list[Tensor]:
    """From each ``(b, n, p)`` table, the row whose radius is the least on any rank."""
    b, n, p = tables[0].shape
    if n:
        least, index = radii.unsqueeze(2).min(1, keepdim=True)
        found = [table.gather(1, index.expand(b, 1, p)) for table in tables]
    else:
        least = radii.new_full((b, 1, 1), math.inf)
        found = [table.new_zeros(b, 1, p) for table in tables]
    if group is None:
        return found
    rank, size = ranks.position(group)
    bids = torch.nn.functional.pad(torch.cat([least, *found], 2), (0, 0, rank, size - 1 - rank))
    bids = ranks.reduce(bids, group)
    return list(bids.take_along_dim(bids[..., :1].argmin(1, keepdim=True), 1)[..., 1:].split(p, 2))
