"""A sample of the training batches, of bounded size, with room for every class."""

import copy
import math
from collections import Counter
from typing import NamedTuple

from .._features.batches import Samples, tensors_in
from .._features.listening import Inputs
from .._features.tap import Route
from .._tables.labels import Label
from ._reservoir import class_floor

# Without max_rows, the sample holds a tenth of an epoch, which bounds the cost of a refit.
_EPOCH_OVER_SAMPLE = 10
MOST_ROWS = 16_384
# But 1024 rows are needed to place a 1% threshold to within a third, and 4096 to within a sixth.
_LEAST_ROWS = 1024
_LEAST_ROWS_AT_THE_END = 4096
_ROWS_A_CLASS = 16  # These place a class's centre to within a quarter of its spread.

# Half of the memory goes to the uniform sample, and the rest is room for rare classes.
_MAX_BYTES = 2**30
_SLACK = 1.25  # The sample may grow by this factor between two prunings.
_MOST_GROWTH = 4  # Rare classes may fill the sample up to this many times its capacity.

_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread most evenly over an interval.
_POSITIONS_A_SEED = 1000  # Each seed starts this much further along those multiples.


class Held(NamedTuple):
    """A batch, or the recorded calls of a step, on the host."""

    inputs: Inputs
    route: Route
    labels: list[Label] | None
    samples: Samples

    @property
    def rows(self) -> int:
        return self.samples.number or 1


class HeldBatches:
    """Each position in an epoch has a key, and the batches with the lowest keys stay.

    Each epoch replaces them by the batches that then come at those positions.
    """

    def __init__(self, max_rows: int | None, seed: int, ranks: int) -> None:
        self._max_rows = max_rows
        self._seed = seed
        self._ranks = ranks
        self._held: dict[int, Held] = {}  # By position.
        self._renewed: set[int] = set()  # The positions that this epoch has filled.
        self._classes: set[Label] = set()  # All that training has seen.
        self._counts = Counter[Label]()  # The rows that are held of each class.
        self._highest_key = 1.0
        self._rows_in_epoch = math.inf
        self._batches_in_epoch = 0  # As far as is known.
        self._rows = 0
        self._bytes = 0
        self._rows_after_pruning = 0

    def capacity(self, at_the_end: bool = True) -> int:
        """Return how many rows this rank should give to a refit."""
        rows: float | None = self._max_rows
        if rows is None:
            least = _LEAST_ROWS_AT_THE_END if at_the_end else _LEAST_ROWS
            least = max(least, _ROWS_A_CLASS * len(self._classes))
            share = self._ranks * self._rows_in_epoch / _EPOCH_OVER_SAMPLE
            rows = min(MOST_ROWS, max(least, share))
        return math.ceil(rows / self._ranks)

    @property
    def is_short(self) -> bool:
        """Whether memory, or a late resumption, has left it under half of what it could be."""
        return 2 * self._rows < self.capacity() and 2 * len(self._held) < self._batches_in_epoch

    def wants(self, position: int, labels: list[Label] | None) -> bool:
        """Return whether to record this batch."""
        self._classes.update(labels or ())
        self._batches_in_epoch = max(self._batches_in_epoch, position + 1)
        if position in self._held or self._key(position) <= self._highest_key:
            return True
        return self._fills_a_class(labels, self.capacity())

    def add(self, position: int, new: Held, batches_in_epoch: float) -> None:
        """Hold a batch, in place of the one that an earlier epoch had at this position."""
        if not self._renewed:
            self._rows_in_epoch = batches_in_epoch * new.rows
        if position not in self._held:
            self._count(new)
        self._held[position] = new
        self._renewed.add(position)
        if self._rows > _SLACK * self._rows_after_pruning or self._bytes > _MAX_BYTES:
            self._prune(self.capacity())

    def batches(self, at_the_end: bool) -> dict[int, Held]:
        """Return those for a refit, by position."""
        self._prune(self.capacity())
        chosen = copy.copy(self)
        chosen._prune(self.capacity(at_the_end))
        return dict(sorted(chosen._held.items()))

    def end_epoch(self) -> None:
        """Drop what an earlier epoch left, such as the batches of another loader."""
        if self._renewed:
            kept = self._held.keys() & self._renewed
            self._held = {position: self._held[position] for position in kept}
        self._renewed = set()
        self._prune(self.capacity())

    def _prune(self, capacity: int) -> None:
        candidates = self._held
        self._held = {}
        self._counts = Counter()
        self._rows = 0
        self._bytes = 0
        self._highest_key = 1.0
        for position in sorted(candidates, key=self._key):
            held = candidates[position]
            if self._rows >= capacity or 2 * self._bytes >= _MAX_BYTES:
                self._highest_key = min(self._highest_key, self._key(position))
                if not self._fills_a_class(held.labels, capacity):
                    continue
            self._held[position] = held
            self._count(held)
        self._rows_after_pruning = max(self._rows, capacity)

    def _key(self, position: int) -> float:
        return (position + 1 + _POSITIONS_A_SEED * self._seed) * _GOLDEN % 1

    def _fills_a_class(self, labels: list[Label] | None, capacity: int) -> bool:
        """Return whether one of these classes is short of rows, and there is room for more."""
        if not labels or _SLACK * self._bytes >= _MAX_BYTES:
            return False
        fewest = min(self._counts[label] for label in set(labels))
        if self._rows >= _MOST_GROWTH * capacity:
            return fewest == 0
        return fewest < class_floor(capacity, len(self._classes))

    def _count(self, held: Held) -> None:
        self._counts.update(held.labels or ())
        self._rows += held.rows
        distinct = {id(tensor): tensor for tensor in tensors_in(held.inputs)}
        self._bytes += sum(tensor.numel() * tensor.element_size() for tensor in distinct.values())
