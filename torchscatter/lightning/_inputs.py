"""The training inputs that a refit passes through the model again."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning_utilities import apply_to_collection
from torch import Tensor

from .._tables.labels import Label
from . import _loaders, _ranks
from ._features import tensors_in
from ._reservoir import class_floor, fair_choice
from ._sources import Classes, read_labels

DEFAULT_ROWS, _ENOUGH_ROWS = 16_384, 4096
_MOST_BYTES = 2**30


class Batch(NamedTuple):
    """A batch as a step gets it."""

    data: Any
    position: int  # in the epoch
    limit: int | None = None  # how many of its rows are not padding


class DatasetSample:
    """Chosen samples of a dataset, which are loaded again for each refit."""

    def __init__(self, loader: Any, classes: Classes | None, capacity: int, seed: int) -> None:
        self.loader, self._classes = loader, classes
        self._capacity = math.ceil(capacity / _ranks.size())
        rng = np.random.default_rng([seed, _ranks.rank()])
        self._order: list[int] = rng.permutation(_loaders.own_indices(loader)).tolist()
        self._fair: list[int] | None = None
        self._counts = Counter[Label]()

    def offer(self, batch: Batch, labels: list[Label] | None, rows: int) -> None:
        """Learn how unequal the classes are."""
        self._counts.update(labels or ())

    def next_epoch(self) -> None:
        """The choice stays."""

    def batches(self, trainer: Trainer) -> Iterator[Batch]:
        """A uniform sample, unless that would starve a class. Then all labels are read, once."""
        if self._fair is None and len(self._order) > self._capacity and self._counts:
            expected = min(self._counts.values()) / self._counts.total() * self._capacity
            if expected < class_floor(self._capacity, len(self._counts)):
                batches = self._load(trainer, self._order)
                labels = [
                    k for batch in batches for k in read_labels(self._classes, batch.data) or ()
                ]
                if len(labels) == len(self._order):
                    self._fair = [self._order[k] for k in fair_choice(labels, self._capacity)]
        return self._load(trainer, sorted(self._fair or self._order[: self._capacity]))

    def _load(self, trainer: Trainer, indices: list[int]) -> Iterator[Batch]:
        module = trainer.lightning_module
        hooks: Any = getattr(trainer, "datamodule", None)
        for position, batch in enumerate(_loaders.loader_of(self.loader, indices)):
            batch = trainer.precision_plugin.convert_input(batch)
            batch = _owner("on_before_batch_transfer", hooks, module)(batch, 0)
            yield Batch(trainer.strategy.batch_to_device(batch, module.device), position)


def _owner(name: str, datamodule: Any, module: Any) -> Any:
    """A datamodule's hook, if it has its own, or else the module's."""
    return getattr(datamodule if is_overridden(name, datamodule) else module, name)


class _Held(NamedTuple):
    key: float
    batch: Batch
    labels: Counter[Label]
    rows: int
    size: int  # in bytes


class BatchSample:
    """Copies of random batches of this epoch, for loaders that cannot be asked again."""

    def __init__(self, loader: Any, capacity: int, seed: int) -> None:
        self.loader, self._seed = loader, seed
        self._capacity = math.ceil(capacity / _ranks.size())
        self._held: list[_Held] = []
        self._classes: set[Label] = set()
        self._stale = False

    def offer(self, batch: Batch, labels: list[Label] | None, rows: int) -> None:
        """Hold the batch if its random key is among the lowest, in all or for a class."""
        if self._stale:
            self._held, self._stale = [], False
        key = np.random.default_rng([self._seed, _ranks.rank(), batch.position]).random()
        size = sum(tensor.numel() * tensor.element_size() for tensor in tensors_in(batch.data))
        new = _Held(key, batch, Counter(labels or ()), rows, size)
        self._classes |= set(new.labels)
        floor, counts = class_floor(self._capacity, len(self._classes)), Counter[Label]()
        candidates, self._held = sorted([*self._held, new], key=lambda held: held.key), []
        rows = size = 0
        for held in candidates:
            fewest = min((counts[label] for label in held.labels), default=math.inf)
            needed = rows < self._capacity or (fewest < floor and rows < 4 * self._capacity)
            if fewest == 0 or (needed and size < _MOST_BYTES):
                counts.update(held.labels)
                rows, size = rows + held.rows, size + held.size
                self._held.append(
                    held._replace(batch=cloned(batch, "cpu")) if held is new else held
                )

    def next_epoch(self) -> None:
        """The batches stay until the next epoch brings its first."""
        self._stale = True

    def batches(self, trainer: Trainer) -> Iterator[Batch]:
        """On the model's device."""
        return (cloned(held.batch, trainer.lightning_module.device) for held in self._held)


def cloned(batch: Batch, device: torch.device | str | None = None) -> Batch:
    """The batch with copies of its tensors, since a step may write to them."""
    data = apply_to_collection(batch.data, Tensor, lambda t: t.detach().to(device, copy=True))
    return batch._replace(data=data)


def sample_for(
    trainer: Trainer, classes: Classes | None, capacity: int, seed: int
) -> DatasetSample | BatchSample:
    """The kind of sample that suits the training loader."""
    loader: Any = trainer.train_dataloader
    if _loaders.visits_every_sample(loader) and trainer.num_training_batches == len(loader):
        if capacity == DEFAULT_ROWS:  # a size that the user chose is kept
            capacity = min(capacity, max(_ENOUGH_ROWS, len(loader.dataset) // 10))
        return DatasetSample(loader, classes, capacity, seed)
    return BatchSample(loader, capacity, seed)
