"""The converging loop: accelerated, safeguarded, and judged fit by fit.

It finds the spatial median, the scatter and the solution of the adjoint system.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.backend import BACKEND
from .._math import tiled
from .._runtime.convert import cast, to_device
from .anderson import History
from .stopping import FLOAT32_FLOOR, Policy, Progress, Status

MOST_LEVERAGE = 0.45  # maps lengthen a move by 1 / (1 - leverage); under 2 is always stable
_FLOAT32_PATIENCE = 4  # steps without progress before moving up to float64
_LARGEST_COPY = 2**24  # numbers; more are cast tile by tile on every step, to save memory
_WORTH_FLOAT32 = 2**20  # multiplications in a product, from which a float32 start pays


class Step(NamedTuple):
    """One application of the map."""

    image: Tensor
    extras: tuple[Tensor, ...] = ()
    residual: Tensor | None = None  # (b, 1, 1); by default the length of image - state
    failure: Tensor | None = None  # (b,): not zero where a factorisation failed


class Solution(NamedTuple):
    """The last step of each fit."""

    image: Tensor
    extras: list[Tensor]
    residuals: list[float]
    n_iter: list[int]
    statuses: list[Status]


def is_small(rows: Tensor) -> bool:
    """Whether a few more passes over the rows cost a device less than waiting for it does.

    The CPU never waits, but under the torch backend it is the reference, and acts as a device.
    """
    return rows.numel() <= 2**22 and (not rows.is_cpu or BACKEND.get() == "torch")


def unread_steps(rows: Tensor, group: str | None, count: int) -> int:
    """``count`` for a small float32 fit, which will need about so many steps in any case."""
    return count if group is None and rows.dtype == torch.float32 and is_small(rows) else 0


def iterate(
    step: Callable[..., Step],
    state: Tensor,
    rows: Sequence[Tensor],
    operands: Sequence[Tensor | None],
    policy: Policy,
    units: Tensor | None = None,
) -> Solution:
    """Solve ``state = step(state, dtype, *rows, *operands).image`` for each fit.

    Args:
        step: The map. It computes in ``dtype``, which very large rows may not have.
        state: The start, ``(b, k, 1)`` in float64.
        rows: The ``(b, n, p)`` operands.
        operands: Any others. Like the rows, they lose a fit once it has finished.
        policy: How to iterate.
        units: ``(b, 1, 1)``: this rank's part of the squared length that a move is relative to.
    """
    b, n, p = rows[0].shape
    # Ranks hold different numbers of rows, so a choice made by size would part them.
    chunk = b if policy.group else max(8, tiled.tile_size(state) // max(1, n * p))
    large = not policy.group and min(b, chunk) * n * p * p >= _WORTH_FLOAT32
    dtype = torch.float32 if large and policy.mix and policy.vary_precision else rows[0].dtype

    if unread := min(policy.unread, policy.max_iter - 1):
        ahead = state
        for _ in range(unread):
            ahead = step(ahead, rows[0].dtype, *rows, *operands).image
        state = ahead.where(ahead.sum(1, keepdim=True).isfinite(), state)
    progress = [Progress(fit, n_iter=unread) for fit in range(b)]
    pieces: list[tuple[list[int], list[Tensor]]] = []
    for first in range(0, b, chunk):
        part = slice(first, first + chunk)
        others = [t if t is None or b <= chunk else t[part] for t in (units, *operands)]
        pieces += _run(step, state[part], rows, others, progress[part], dtype, policy)

    image, *extras = pieces[0][1]
    if len(pieces) > 1:
        order = to_device([fit for fits, _ in pieces for fit in fits], state).argsort()
        image, *extras = (torch.cat(t)[order] for t in zip(*(r for _, r in pieces), strict=True))
    residuals, n_iter, statuses = zip(
        *((f.residual, f.n_iter, f.status) for f in progress), strict=True
    )
    return Solution(image, extras, list(residuals), list(n_iter), list(statuses))


def _run(
    step: Callable[..., Step],
    state: Tensor,
    given: Sequence[Tensor],
    operands: list[Tensor | None],
    active: list[Progress],
    dtype: torch.dtype,
    policy: Policy,
) -> list[tuple[list[int], list[Tensor]]]:
    """Finish one chunk of fits, with their units before the operands, set by set."""
    history = History(state, policy.group if policy.sharded else None)
    rows = _rows_of(given, active, dtype)
    pieces: list[tuple[list[int], list[Tensor]]] = []
    while True:
        image, extras, *reports = step(state, dtype, *rows, *operands[1:])
        outcomes = history.record(state, image, operands[0], *reports)
        for progress, report in zip(active, outcomes, strict=True):
            progress.update(*report)

        provisional = dtype != given[0].dtype and dtype == torch.float32
        can_refine = policy.vary_precision and dtype == torch.float32
        last = active[0].n_iter >= policy.max_iter
        if can_refine and not last and any(f.failed for f in active):
            dtype, rows = torch.float64, _rows_of(given, active, torch.float64)
            history = History(state, policy.group if policy.sharded else None)
            for progress in active:
                progress.best, progress.mixed = math.inf, False
            continue

        done = [f.judge(policy, provisional) for f in active]
        if any(done):
            results = [image, *(cast(extra, given[0].dtype) for extra in extras)]
            fits = [f.fit for f, finished in zip(active, done, strict=True) if finished]
            if all(done):
                return [*pieces, (fits, results)]
            remaining = [k for k, finished in enumerate(done) if not finished]
            leaving = to_device([k for k, finished in enumerate(done) if finished], image)
            pieces.append((fits, [result.index_select(0, leaving) for result in results]))
            index = to_device(remaining, image)
            history.keep(remaining, index)
            active, image = [active[k] for k in remaining], image.index_select(0, index)
            rows = [t.index_select(0, index) for t in rows]
            operands = [t if t is None else t.index_select(0, index) for t in operands]

        if can_refine and _needs_float64(active, provisional, policy):
            dtype, rows = torch.float64, _rows_of(given, active, torch.float64)
            for progress in active:
                progress.best = max(progress.best, FLOAT32_FLOOR)
        for k, progress in enumerate(active):
            if progress.rejected and policy.mix:
                history.retract(k)
        plain = [k for k, f in enumerate(active) if f.pause > 0 and not f.rejected]
        state = history.mix(plain) if policy.mix and active[0].n_iter > 1 else image
        del image, extras  # or they would add to the next step's peak memory


def _needs_float64(active: list[Progress], provisional: bool, policy: Policy) -> bool:
    """Whether rounding holds a fit up, or a float32 start is a step from all it can give."""
    if any(f.idle >= _FLOAT32_PATIENCE for f in active):
        return True
    near = sum(f.best * f.rate <= max(policy.tol, FLOAT32_FLOOR) for f in active)
    return provisional and (2 * near >= len(active) or active[0].n_iter + 1 >= policy.max_iter)


def _rows_of(given: Sequence[Tensor], active: list[Progress], dtype: torch.dtype) -> list[Tensor]:
    if len(active) < len(given[0]):
        index = to_device([f.fit for f in active], given[0])
        given = [rows.index_select(0, index) for rows in given]
    if given[0].numel() > _LARGEST_COPY:
        return list(given)
    return [
        rows if rows.dtype == dtype else tiled.allocate(rows, dtype).copy_(rows) for rows in given
    ]
