"""A sample of bounded size from a stream of rows: uniform, but with room for every class."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.repeats import distinct_rows
from .._tables.labels import Label
from ._ranks import ALONE, Ranks

_MAX_PARTS = 1024  # Each new batch counts the rows of all parts, so their number is bounded.


class Rows(NamedTuple):
    """Features, with the random keys that decide which of them stay."""

    keys: Tensor
    features: Tensor
    labels: list[Label] | None = None

    def take(self, indices: Tensor) -> "Rows":
        """Return the rows at these indices."""
        labels = None if self.labels is None else [self.labels[k] for k in indices.tolist()]
        return Rows(self.keys[indices], self.features[indices], labels)

    def split(self, share: float) -> tuple["Rows", "Rows"]:
        """Return the rows to fit, and the first ``share`` to hold out, but no class's last row."""
        count = len(self.keys)
        held_out = torch.arange(count, device="cpu") < int(share * count)
        last_of_class = {label: index for index, label in enumerate(self.labels or ())}
        held_out[list(last_of_class.values())] = False
        return self.take((~held_out).nonzero()[:, 0]), self.take(held_out.nonzero()[:, 0])


def class_floor(capacity: int, classes: int) -> int:
    """Return how many rows each class keeps if it has them: half of an equal share."""
    return max(1, capacity // (2 * max(1, classes)))


def fair_choice(labels: Sequence[Label], capacity: int) -> list[int]:
    """Choose each class's first few labels, and then the first others. Return their indices."""
    floor = class_floor(capacity, len(set(labels)))
    seen = Counter[Label]()
    is_surplus = []
    for label in labels:
        seen[label] += 1
        is_surplus.append(seen[label] > floor)
    return sorted(np.argsort(is_surplus, kind="stable")[:capacity].tolist())


class Reservoir:
    """Each row draws a random key, and the rows with the smallest keys stay.

    So the reservoirs of several ranks merge into a sample of all their rows. Keys depend only
    on the seed, the rank and the batch, so a resumed run draws the same ones.
    """

    def __init__(self, capacity: int, seed: int, ranks: Ranks = ALONE) -> None:
        self.capacity = capacity
        self.seed = seed
        self.ranks = ranks
        self.parts: list[Rows] = []

    def add(self, rows: Tensor, labels: list[Label] | None, batch: int) -> None:
        """Offer the finite ones among ``rows``, which came from the batch with this number."""
        keys = np.random.default_rng([self.seed, self.ranks.rank, batch]).random(len(rows))
        part = Rows(torch.from_numpy(keys), rows.cpu(), labels)
        self.parts.append(part.take(part.features.isfinite().all(-1).nonzero()[:, 0]))
        count = sum(len(part.keys) for part in self.parts)
        if len(self.parts) > _MAX_PARTS or count > 2 * self.capacity:
            self.parts = [self._merged(self.parts)]

    def pooled(self) -> Rows:
        """Return the sample over all ranks, in random order. It is the same on each rank."""
        shares = self.ranks.from_all([self._merged(self.parts)] if self.parts else [])
        parts = [part for share in shares for part in share]
        if not parts:
            return Rows(torch.empty(0, device="cpu"), torch.empty(0, 1, device="cpu"))
        return self._merged(parts)

    def _merged(self, parts: list[Rows]) -> Rows:
        keys, features, labels = zip(*parts, strict=True)
        all_labels = None if None in labels else [label for some in labels for label in some]
        rows = Rows(torch.cat(keys), torch.cat(features), all_labels)
        # A sampler may draw a sample twice, and it must count once.
        distinct = distinct_rows(rows.features, torch.finfo(torch.float32).eps)
        order = distinct[rows.keys[distinct].argsort()]
        if rows.labels is not None:
            order = order[fair_choice([rows.labels[k] for k in order.tolist()], self.capacity)]
        return rows.take(order[: self.capacity])
