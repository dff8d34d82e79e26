"""Anderson mixing: combine recent images so that their moves come nearest to cancelling."""

import math

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from .._runtime import ranks
from .._runtime.convert import to_device

_MEMORY = 6
_UNUSED = 1e300  # a squared length that earns an iterate no share
_DAMPING = 1 + 1e-10  # keeps the shares finite when moves are dependent
_BLANK = _UNUSED * np.eye(_MEMORY)[None]
_ONES = np.ones((1, _MEMORY, 1))


class History:
    """The recent iterates of each fit, in a ring.

    The vectors stay on their device. Their inner products go to the host, which needs the
    residual anyway, and solves so small a system faster than any device.
    """

    def __init__(self, state: Tensor, group: str | None) -> None:
        self._group, self._slot = group, -1
        self._overlaps = _BLANK.repeat(state.shape[0], 0)
        self._images = state.new_zeros(state.shape[0], _MEMORY, state.shape[1]).mT
        self._moves = torch.zeros_like(self._images)

    def record(
        self,
        state: Tensor,
        image: Tensor,
        unit: Tensor | None,
        measured: Tensor | None,
        failure: Tensor | None,
    ) -> list[tuple[float, bool]]:
        """Store a step. Give each fit's residual, or relative move, and if it was sound."""
        self._slot = slot = (self._slot + 1) % _MEMORY
        self._images.narrow(2, slot, 1).copy_(image)
        move = torch.sub(image, state, out=self._moves.narrow(2, slot, 1))
        news = torch.bmm(move.mT, self._moves)
        news = ranks.reduce(news if unit is None else torch.cat([news, unit], 2), self._group)
        reports = [measured, None if failure is None else failure.view(-1, 1, 1)]
        if given := [report for report in reports if report is not None]:
            news = torch.cat([news, *given], 2)
        overlaps, outcomes = [], []
        for (row,) in news.tolist():  # the one synchronisation of a step
            square, failed = row[slot], failure is not None and row.pop()
            residual = square**0.5 if measured is None else row.pop()
            size = 1 if unit is None else row.pop()
            residual /= size**0.5 if measured is None and size > 0 else 1
            outcomes.append((residual, not failed and math.isfinite(square + residual)))
            row[slot] = _DAMPING * square + 1 / _UNUSED
            overlaps.append(row)
        self._overlaps[:, slot] = self._overlaps[:, :, slot] = np.array(overlaps)
        return outcomes

    def retract(self, fit: int) -> None:
        """Forget all of a fit's iterates but the one before the latest."""
        previous = (self._slot - 1) % _MEMORY
        square = self._overlaps[fit, previous, previous]
        self._overlaps[fit] = _BLANK
        self._overlaps[fit, previous, previous] = square
        self._images[fit, :, self._slot] = self._moves[fit, :, self._slot] = 0

    def keep(self, fits: list[int], index: Tensor) -> None:
        """Drop the other fits. ``index`` is ``fits``, on the device."""
        self._overlaps = self._overlaps[fits]
        self._images, self._moves = (
            vectors.mT.index_select(0, index).mT for vectors in (self._images, self._moves)
        )

    def mix(self, plain: list[int]) -> Tensor:
        """The next state, which for the ``plain`` fits is their latest image."""
        if len(self._overlaps) == 1:  # straight to LAPACK, past NumPy's overhead
            shares = lapack.dgesv(self._overlaps[0], _ONES[0])[2][None]
            shares /= sum(shares.flat)
        else:
            shares = np.linalg.solve(self._overlaps, _ONES)
            shares /= shares.sum(1, keepdims=True)
        if plain:
            shares[plain] = np.eye(_MEMORY)[:, [self._slot]]
        return torch.bmm(self._images, to_device(shares, self._images))
