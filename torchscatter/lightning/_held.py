"""A sample of the training batches, of bounded size, with room for every class."""

import copy
import math
from collections import Counter
from typing import Any, NamedTuple

from .._features.batches import Samples, tensors_in
from .._tables.labels import Label
from ._reservoir import class_floor

DEFAULT_ROWS = 16_384
# The fewest rows for a refit in training, and for the last one. They place a 1% threshold to
# within a third, and a sixth. Beyond them, a tenth of an epoch bounds the cost.
_LEAST_ROWS = {False: 1024, True: 4096}
_ROWS_A_CLASS = 16  # to place its centre
_MAX_BYTES = 2**30
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread most evenly over an interval


class Held(NamedTuple):
    """A recorded call, or a batch."""

    data: Any
    labels: list[Label] | None
    samples: Samples

    @property
    def rows(self) -> int:
        return self.samples.number or 1


class HeldBatches:
    """Each position in an epoch has a key, and the lowest keys stay. An epoch renews them."""

    def __init__(self, max_rows: int, seed: int, ranks: int) -> None:
        self._max_rows, self._seed, self._ranks = max_rows, seed, ranks
        self._held: dict[int, Held] = {}
        self._renewed: set[int] = set()
        self._classes, self._counts = set[Label](), Counter[Label]()  # all seen, and those held
        self._highest_key, self._epoch_rows = 1.0, math.inf
        self._reached = 0  # how many batches an epoch is known to have
        self._rows = self._bytes = self._settled = 0  # the last is the rows after a pruning

    def capacity(self, last: bool = True) -> int:
        """The rows that this rank should give to a refit. A size that the user chose is kept."""
        rows: float = self._max_rows
        if rows == DEFAULT_ROWS:
            least = max(_LEAST_ROWS[last], _ROWS_A_CLASS * len(self._classes))
            rows = min(rows, max(least, self._ranks * self._epoch_rows / 10))
        return math.ceil(rows / self._ranks)

    @property
    def is_short(self) -> bool:
        """Whether memory, or a late resumption, has left it under half of what it could be."""
        return 2 * self._rows < self.capacity() and 2 * len(self._held) < self._reached

    def wants(self, position: int, labels: list[Label] | None) -> bool:
        """Whether to record this batch."""
        self._classes.update(labels or ())
        self._reached = max(self._reached, position + 1)
        usual = position in self._held or self._key(position) <= self._highest_key
        return usual or self._lacks(labels, self.capacity())

    def add(self, position: int, new: Held, batches: float) -> None:
        """``batches`` is the length of an epoch."""
        if not self._renewed:
            self._epoch_rows = batches * new.rows
        fresh, self._held[position] = position not in self._held, new
        self._renewed.add(position)
        if fresh:
            self._count(new)
        if self._rows > 1.25 * self._settled or self._bytes > _MAX_BYTES:
            self._prune(self.capacity())

    def batches(self, last: bool) -> dict[int, Held]:
        """Those for a refit, by position."""
        self._prune(self.capacity())
        chosen = copy.copy(self)
        chosen._prune(self.capacity(last))
        return dict(sorted(chosen._held.items()))

    def _prune(self, capacity: int) -> None:
        ordered = sorted(self._held.items(), key=lambda entry: self._key(entry[0]))
        self._held, self._counts, self._rows, self._bytes = {}, Counter(), 0, 0
        self._highest_key = 1.0
        for position, held in ordered:
            if self._rows >= capacity or 2 * self._bytes >= _MAX_BYTES:
                self._highest_key = min(self._highest_key, self._key(position))
                if not self._lacks(held.labels, capacity):
                    continue
            self._held[position] = held
            self._count(held)
        self._settled = max(self._rows, capacity)

    def end_epoch(self) -> None:
        """Drop what an earlier epoch left, such as the batches of another loader."""
        if self._renewed:
            self._held = {at: held for at, held in self._held.items() if at in self._renewed}
        self._renewed = set()
        self._prune(self.capacity())

    def _key(self, position: int) -> float:
        return (position + 1 + 1000 * self._seed) * _GOLDEN % 1

    def _lacks(self, labels: list[Label] | None, capacity: int) -> bool:
        """Whether a class is short of rows, and there is room for more."""
        fewest = min(map(self._counts.__getitem__, set(labels or ())), default=math.inf)
        floor = class_floor(capacity, len(self._classes)) if self._rows < 4 * capacity else 1
        return fewest < floor and 1.25 * self._bytes < _MAX_BYTES

    def _count(self, held: Held) -> None:
        self._counts.update(held.labels or ())
        self._rows += held.rows
        self._bytes += sum(t.numel() * t.element_size() for t in tensors_in(held.data))
