"""A uniform sample of bounded size from a stream of rows."""

import math

import numpy as np
import torch
from torch import Tensor

from . import _ranks


class Reservoir:
    """Each row draws a random key, and the smallest keys stay.

    So the reservoirs of several ranks merge into a uniform sample of all their rows. Keys
    depend only on the seed, the rank and the batch, so a resumed run draws the same ones.
    """

    def __init__(self, capacity: int, seed: int) -> None:
        self._capacity, self._seed = capacity, seed
        self.clear()

    def clear(self) -> None:
        """Forget every row."""
        self.parts: list[tuple[Tensor, Tensor]] = []
        self._bar = math.inf

    def add(self, rows: Tensor, epoch: int, batch: int) -> None:
        """Offer the finite ones among ``rows``."""
        rng = np.random.default_rng([self._seed, _ranks.rank(), epoch, batch])
        keys, rows = torch.from_numpy(rng.random(len(rows))), rows.cpu()
        wanted = (keys < self._bar) & rows.isfinite().all(-1)
        self.parts.append((keys[wanted], rows[wanted]))
        if len(self.parts) > 256 or sum(len(k) for k, _ in self.parts) > 2 * self._capacity:
            self._compact()

    def _compact(self) -> None:
        keys, rows = (torch.cat(pieces) for pieces in zip(*self.parts, strict=True))
        order = keys.argsort()[: self._capacity]
        self.parts = [(keys[order], rows[order])]
        if len(order) == self._capacity:
            self._bar = keys[order[-1]].item()

    def pooled(self) -> Tensor:
        """The sample over all ranks, the same on each. Only rows that stay are sent."""
        if self.parts:
            self._compact()
        offers = [keys for part in _ranks.from_all([k for k, _ in self.parts]) for keys in part]
        if not sum(map(len, offers)):
            return torch.empty(0, 1, device="cpu")
        bar = torch.cat(offers).sort().values[: self._capacity][-1]
        mine = [rows[keys <= bar] for keys, rows in self.parts]
        return torch.cat([rows for part in _ranks.from_all(mine) for rows in part])
