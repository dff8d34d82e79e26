"""A sample of bounded size from a stream of rows: uniform, but with room for every class."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.repeats import distinct_rows
from .._tables.labels import Label
from . import _ranks


class Rows(NamedTuple):
    """Features, with the random keys that decide which stay."""

    keys: Tensor
    features: Tensor
    labels: list[Label] | None = None

    def take(self, places: Tensor) -> "Rows":
        """Those at these places."""
        labels = None if self.labels is None else [self.labels[k] for k in places.tolist()]
        return Rows(self.keys[places], self.features[places], labels)

    def split(self, share: float) -> tuple["Rows", "Rows"]:
        """The rows to fit, and the first ``share`` to hold out, but never a class's last row."""
        held = torch.arange(len(self.keys), device="cpu") < int(share * len(self.keys))
        last = {label: place for place, label in enumerate(self.labels or ())}
        held[list(last.values())] = False
        return self.take((~held).nonzero()[:, 0]), self.take(held.nonzero()[:, 0])


def class_floor(capacity: int, classes: int) -> int:
    """The rows that each class keeps if it has them: half of an equal share."""
    return max(1, capacity // (2 * max(1, classes)))


def fair_choice(labels: Sequence[Label], capacity: int) -> list[int]:
    """The places, in order, of each class's first few labels, and then of the first others."""
    floor, seen = class_floor(capacity, len(set(labels))), Counter[Label]()
    later = []
    for label in labels:
        seen[label] += 1
        later.append(seen[label] > floor)
    return sorted(np.argsort(later, kind="stable")[:capacity].tolist())


class Reservoir:
    """Each row draws a random key, and the smallest keys stay.

    So the reservoirs of several ranks merge into a sample of all their rows. Keys depend only
    on the seed, the rank and the batch, so a resumed run draws the same ones.
    """

    def __init__(self, capacity: int, seed: int) -> None:
        self.capacity, self.seed = capacity, seed
        self.parts: list[Rows] = []

    def add(self, rows: Tensor, labels: list[Label] | None, batch: int) -> None:
        """Offer the finite ones among ``rows``."""
        keys = np.random.default_rng([self.seed, _ranks.rank(), batch]).random(len(rows))
        part = Rows(torch.from_numpy(keys), rows.cpu(), labels)
        self.parts.append(part.take(part.features.isfinite().all(-1).nonzero()[:, 0]))
        if len(self.parts) > 1024 or sum(len(part.keys) for part in self.parts) > 2 * self.capacity:
            self.parts = [self._merged(self.parts)]

    def _merged(self, parts: list[Rows]) -> Rows:
        keys, features, labels = zip(*parts, strict=True)
        joined = None if None in labels else [label for some in labels for label in some]
        rows = Rows(torch.cat(keys), torch.cat(features), joined)
        once = distinct_rows(rows.features, torch.finfo(torch.float32).eps)  # samplers repeat some
        order = once[rows.keys[once].argsort()]
        if rows.labels is not None:
            order = order[fair_choice([rows.labels[k] for k in order.tolist()], self.capacity)]
        return rows.take(order[: self.capacity])

    def pooled(self) -> Rows:
        """The sample over all ranks, in random order, the same on each."""
        shares = _ranks.from_all([self._merged(self.parts)] if self.parts else [])
        if parts := [part for share in shares for part in share]:
            return self._merged(parts)
        return Rows(torch.empty(0, device="cpu"), torch.empty(0, 1, device="cpu"))
