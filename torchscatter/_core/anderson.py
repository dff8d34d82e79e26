"""Anderson mixing: combine recent images so that their moves come nearest to cancelling."""

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from . import ranks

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
        self._hold(state.new_zeros(2, state.shape[0], _MEMORY, state.shape[1]))

    def _hold(self, vectors: Tensor) -> None:
        self._vectors = vectors
        self._images, self._moves = vectors.mT.unbind()
        slots = vectors.unsqueeze(-1).transpose(1, 2)
        self._image_slots, self._move_slots = slots[0].unbind(), slots[1].unbind()

    def record(self, state: Tensor, image: Tensor, measured: Tensor | None) -> list[float]:
        """Store a step, and give its residuals: ``measured``, or the lengths of the moves."""
        self._slot = slot = (self._slot + 1) % _MEMORY
        self._image_slots[slot].copy_(image)
        move = torch.sub(image, state, out=self._move_slots[slot])
        news = ranks.reduce(torch.bmm(move.mT, self._moves), self._group)
        if measured is not None:
            news = torch.cat([news, measured], 2)
        received = news.cpu().numpy()[:, 0]  # the one synchronisation of a step
        self._overlaps[:, slot] = self._overlaps[:, :, slot] = received[:, :_MEMORY]
        squares = received[:, slot].tolist()
        self._overlaps[:, slot, slot] = [_DAMPING * square + 1 / _UNUSED for square in squares]
        residuals = [s**0.5 for s in squares] if measured is None else received[:, -1].tolist()
        return [
            r if s < _UNUSED and r == r else np.inf for r, s in zip(residuals, squares, strict=True)
        ]

    def retract(self, fit: int) -> None:
        """Forget all of a fit's iterates but the one before the latest."""
        previous = (self._slot - 1) % _MEMORY
        square = self._overlaps[fit, previous, previous]
        self._overlaps[fit] = _BLANK
        self._overlaps[fit, previous, previous] = square
        self._vectors[:, fit, self._slot] = 0

    def keep(self, fits: list[int], index: Tensor) -> None:
        """Drop the other fits. ``index`` is ``fits``, on the device."""
        self._overlaps = self._overlaps[fits]
        self._hold(self._vectors.index_select(1, index))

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


def to_device(values: object, like: Tensor) -> Tensor:
    """Send host numbers to the device of ``like``, without waiting for it."""
    tensor = torch.from_numpy(np.asarray(values))
    return tensor if like.is_cpu else tensor.to(like.device, non_blocking=True)
