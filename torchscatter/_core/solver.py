"""The one fixed-point loop: Anderson mixing, safeguarded and judged fit by fit.

It finds the spatial median, the scatter and the solution of the adjoint system. Each
step sends one vector of residuals to the host, which makes every decision from it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from . import ranks, tiled

_MEMORY = 6  # iterates that are mixed
_DAMPING = 1e-10  # relative; keeps the mixing weights finite when iterates are dependent
_GROWTH = 2.0  # a mixed step may raise the best residual by this factor and still count
_FLOAT32_FLOOR = 1e-6  # float32 steps are not trusted to take a float64 problem below this
_FLOAT32_PATIENCE = 4  # steps without progress before moving up to float64
_FLOAT64_PATIENCE = 20  # steps without progress, at a tiny residual, before giving up
_WORTH_FLOAT32 = 2**21  # multiplications a step, above which a float32 start pays


class Step(NamedTuple):
    """One application of the map. A non-finite residual says that it failed."""

    image: Tensor
    extras: tuple[Tensor, ...] = ()
    residual: Tensor | None = None  # (b,); by default the length of image - state


class Solution(NamedTuple):
    """The last step of each fit. The residual is infinite where the map itself failed."""

    image: Tensor
    extras: tuple[Tensor, ...]
    residual: Tensor
    n_iter: Tensor


def iterate(
    step: Callable[..., Step],
    state: Tensor,
    rows: Sequence[Tensor],
    operands: Sequence[Tensor | None],
    *,
    tol: float,
    max_iter: int,
    group: str | None = None,
    lockstep: bool = False,
    mix: bool = True,
    vary_precision: bool = True,
) -> Solution:
    """Solve ``state = step(state, *rows, *operands).image`` for each fit.

    Args:
        step: The map. It computes in the dtype of the rows it is handed.
        state: The start, ``(b, k)`` in float64.
        rows: The ``(b, n, p)`` operands.
        operands: Any others. Like the rows, they lose a fit once it has finished.
        tol: The residual at which a fit is finished.
        max_iter: The most steps that a fit may take.
        group: The ranks over which the state is spread.
        lockstep: The step talks to other ranks, although each has the whole state.
        mix: False gives the plain iteration.
        vary_precision: Let large float64 problems start in float32, and float32 problems
            that rounding holds up finish in float64.
    """
    b, n, p = rows[0].shape
    dtype = rows[0].dtype
    # Ranks hold different numbers of rows, so a choice made by size would part them.
    alone = group is None and not lockstep
    chunk = max(8, tiled.tile_size(state) // max(1, n * p)) if alone else b
    if vary_precision and mix and alone and min(b, chunk) * n * p * p >= _WORTH_FLOAT32:
        dtype = torch.float32

    pieces: list[tuple[NDArray[np.intp], list[Tensor]]] = []
    for first in range(0, b, max(1, chunk)):
        part = slice(first, first + chunk)
        data = [t if t is None or b <= chunk else t[part] for t in (*rows, *operands)]
        run = _Run(state[part], data, len(rows), dtype, np.arange(b)[part])
        pieces += run.finish(step, tol, max_iter, group, mix, vary_precision)

    results = pieces[0][1]
    if len(pieces) > 1:
        order = _to_device(np.argsort(np.concatenate([fits for fits, _ in pieces])), state)
        results = [torch.cat(parts)[order] for parts in zip(*(r for _, r in pieces), strict=True)]
    return Solution(results[0], tuple(results[3:]), results[1], results[2])


class _Run:
    """The unfinished fits of one chunk: their data, recent iterates and progress."""

    def __init__(
        self,
        state: Tensor,
        data: list[Tensor | None],
        n_rows: int,
        dtype: torch.dtype,
        fits: NDArray[np.intp],
    ) -> None:
        self.state, self.data, self.fits = state, data, fits
        self.given = [t for t in data[:n_rows] if t is not None]
        self.first_fit = int(fits[0])
        self.compute_in(dtype)
        self.images = state.new_empty(len(fits), _MEMORY, state.shape[1])
        self.moves = torch.empty_like(self.images)
        self.best = np.full(len(fits), math.inf)
        self.best_at = np.zeros(len(fits), dtype=int)
        self.mixed = np.zeros(len(fits), dtype=bool)

    def compute_in(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        for k, rows in enumerate(self.given):
            self.data[k] = None  # free the old copy before making the new one
            if len(self.fits) < len(rows):
                rows = rows[_to_device(self.fits - self.first_fit, rows)]
            self.data[k] = rows.to(dtype)

    def keep(self, which: NDArray[np.bool_]) -> Tensor:
        index = _to_device(np.flatnonzero(which), self.state)
        self.data = [t if t is None else t[index] for t in self.data]
        self.images, self.moves = self.images[index], self.moves[index]
        self.fits, self.mixed = self.fits[which], self.mixed[which]
        self.best, self.best_at = self.best[which], self.best_at[which]
        return index

    def finish(
        self,
        step: Callable[..., Step],
        tol: float,
        max_iter: int,
        group: str | None,
        mix: bool,
        vary_precision: bool,
    ) -> list[tuple[NDArray[np.intp], list[Tensor]]]:
        pieces = []
        stored = 0
        for count in range(1, max_iter + 1):
            coarse = self.dtype != torch.float64 and self.given[0].dtype == torch.float64
            if coarse and count == max_iter:
                self.compute_in(torch.float64)
                coarse = False
            can_refine = vary_precision and self.dtype != torch.float64 and count < max_iter

            image, extras, measured = step(self.state, *self.data)
            slot, depth = stored % _MEMORY, min(stored + 1, _MEMORY)
            self.images[:, slot] = image
            torch.sub(image, self.state, out=self.moves[:, slot])
            moves = self.moves[:, :depth]
            overlaps = ranks.reduce(torch.bmm(moves, moves.mT), group)
            measured = overlaps[:, slot, slot].sqrt() if measured is None else measured
            residual = np.fmin(np.array(measured.tolist()), math.inf)  # NaN becomes inf

            rejected = self.mixed & (residual > _GROWTH * self.best)
            failed = np.isinf(residual) & ~rejected
            if can_refine and failed.any():
                self.compute_in(torch.float64)
                continue
            stored += 1
            before, self.best = self.best, np.minimum(self.best, residual)
            self.best_at[residual < before] = count
            idle = count - self.best_at

            done = failed | (count == max_iter)
            if not coarse:
                done |= residual <= tol
            if not can_refine and count > _FLOAT64_PATIENCE:
                done |= (idle >= _FLOAT64_PATIENCE) & (residual < _FLOAT32_FLOOR)
            if done.any():
                results = [image, _to_device(residual, image), _to_device(0 * idle + count, image)]
                results += [extra.to(self.given[0].dtype) for extra in extras]
                if done.all():
                    return [*pieces, (self.fits, results)]
                index = _to_device(np.flatnonzero(done), image)
                pieces.append((self.fits[done], [result[index] for result in results]))
                index = self.keep(~done)
                image, overlaps = image[index], overlaps[index]
                rejected, before, idle = rejected[~done], before[~done], idle[~done]

            if can_refine and (
                idle.max() >= _FLOAT32_PATIENCE or (coarse and self._near(before, tol))
            ):
                self.compute_in(torch.float64)
                self.best = np.maximum(self.best, _FLOAT32_FLOOR)
            self.state = self._mix(overlaps, slot, rejected) if mix and depth > 1 else image
        raise AssertionError("The last step finishes every fit.")

    def _near(self, before: NDArray[np.float64], tol: float) -> bool:
        """Whether the next step, at the present rate, takes most fits as far as float32 can."""
        expected = self.best**2 / np.clip(before, 1e-30, np.maximum(self.best, 1e-30) * 1e3)
        return bool(np.mean(expected <= max(tol, _FLOAT32_FLOOR)) >= 0.5)

    def _mix(self, overlaps: Tensor, slot: int, rejected: NDArray[np.bool_]) -> Tensor:
        """The affine combination of recent images whose moves come nearest to cancelling."""
        depth = overlaps.shape[-1]
        overlaps.diagonal(0, 1, 2).mul_(1 + _DAMPING)
        ones = overlaps.new_ones(len(overlaps), depth, 1)
        shares = torch.linalg.solve_ex(overlaps, ones).result.mT
        state = torch.bmm(shares / shares.sum(-1, keepdim=True), self.images[:, :depth]).squeeze(1)
        self.mixed = ~rejected
        if rejected.any():  # forget all but the last good iterate, and step plainly from it
            index = _to_device(np.flatnonzero(rejected), state)
            for history in (self.images, self.moves):
                history[index] = history[index, (slot - 1) % _MEMORY].unsqueeze(1)
            state[index] = self.images[index, 0]
        return state


def _to_device(values: NDArray[np.generic], like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like.device, non_blocking=True)
