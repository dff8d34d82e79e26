"""The features of a sample of the training data, as the model would give them now.

Features noted during an epoch come from older weights, with dropout on. So the training step is
run again on a sample of its inputs, without gradients, and is ended as soon as the features
exist. Where that cannot be done, the noted features are used after all.
"""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer, strategies
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from .._nn.passes import observing
from . import _loaders
from ._features import Tap, count_samples, require_one_row_each
from ._inputs import Batch, BatchSample, DatasetSample, cloned, sample_for
from ._reservoir import Reservoir, Rows, without_repeats
from ._sources import Classes, read_labels


class TrainingSample:
    """Follows the training batches."""

    def __init__(self, tap: Tap, classes: Classes | None, capacity: int, seed: int) -> None:
        self._tap, self._classes = tap, classes
        self.noted = Reservoir(capacity, seed)
        self.forget_run()

    def forget_run(self) -> None:
        """Let go of all that belongs to one call of ``trainer.fit``."""
        self._inputs: DatasetSample | BatchSample | None = None
        self._repeatable: bool | None = None
        self._seen = 0

    @property
    def can_repeat(self) -> bool:
        """Whether ``rows`` follows the weights."""
        return bool(self._repeatable)

    def before_step(self, trainer: Trainer, data: Any, position: int) -> None:
        """Offer the batch, and listen to its step if that cannot be repeated."""
        module, loader = trainer.lightning_module, trainer.train_dataloader
        if self._repeatable is None:
            self._repeatable = self._try_to_repeat(trainer, Batch(data, position))
        if self._repeatable is False:
            return self._tap.open(module)
        if self._inputs is None or self._inputs.loader is not loader:
            self._inputs = sample_for(trainer, self._classes, self.noted.capacity, self.noted.seed)
        labels = read_labels(self._classes, data)
        rows = count_samples(data, labels).number or 1
        self._inputs.offer(Batch(data, position, self._limit(loader, rows)), labels, rows)

    def after_step(self, trainer: Trainer, outputs: Any, data: Any, position: int) -> None:
        """Note the features of a step that cannot be repeated."""
        if self._repeatable is None and outputs:
            raise self._tap.silence()
        if self._repeatable is False:
            labels = read_labels(self._classes, data)
            samples = count_samples(data, labels)
            with trainer.precision_plugin.forward_context():
                rows = self._tap.read(trainer.lightning_module, data, samples)
            if rows is None and outputs:
                raise self._tap.silence()
            if rows is not None:
                require_one_row_each(rows, samples)
                limit = self._limit(trainer.train_dataloader, len(rows))
                self.noted.add(rows[:limit], labels and labels[:limit], position)

    def _limit(self, loader: Any, rows: int) -> int | None:
        limit, before = _loaders.rows_before_padding(loader), self._seen
        self._seen += rows
        return None if limit is None or limit >= self._seen else max(0, limit - before)

    def next_epoch(self) -> None:
        """Start a new sample."""
        self._seen, self.noted.parts = 0, []
        if self._inputs is not None:
            self._inputs.next_epoch()

    def rows(self, trainer: Trainer) -> Rows:
        """The sample over all ranks, from the model in its present mode."""
        reservoir = self.noted
        if self._repeatable and self._inputs is not None:
            reservoir = Reservoir(self.noted.capacity, self.noted.seed)
            with _unnoticed(trainer.lightning_module):
                for batch in self._inputs.batches(trainer):
                    labels = read_labels(self._classes, batch.data)
                    if (rows := self._repeat(trainer, batch, labels)) is not None:
                        part = slice(batch.limit)
                        reservoir.add(rows[part], labels and labels[part], batch.position)
        # Several loaders are padded and cycled, and which of them gave the features is unknown.
        several = len(_loaders.flattened(trainer.train_dataloader)) > 1
        return without_repeats(reservoir.pooled()) if several else reservoir.pooled()

    def _repeat(self, trainer: Trainer, batch: Batch, labels: Any) -> Tensor | None:
        module, samples = trainer.lightning_module, count_samples(batch.data, labels)
        takes = len(inspect.signature(module.training_step).parameters)
        step = functools.partial(module.training_step, *(batch.data, batch.position)[:takes])
        with trainer.precision_plugin.forward_context():
            rows = self._tap.run(module, step, batch.data, samples)
        if rows is not None:
            require_one_row_each(rows, samples)
        return rows

    def _try_to_repeat(self, trainer: Trainer, batch: Batch) -> bool | None:
        """``None`` if the step skips this batch."""
        module, strategy = trainer.lightning_module, trainer.strategy
        whole = isinstance(strategy, (strategies.SingleDeviceStrategy, strategies.DDPStrategy))
        if not whole or isinstance(strategy, strategies.DeepSpeedStrategy):
            return False  # the weights are sharded, and ranks would have to keep in step
        if "dataloader_iter" in inspect.signature(module.training_step).parameters:
            return False
        if not self._tap.is_submodule(module):
            return True
        try:
            with _unnoticed(module), observing(module, training=False):
                return True if self._repeat(trainer, cloned(batch), None) is not None else None
        except Exception as error:
            warnings.warn(
                f"The training step cannot run in eval mode without gradients ({error!r:.200}), so "
                "the detector is fitted on features seen in training, and may flag too much. Pass "
                "features as a function of (module, batch).",
                stacklevel=1,
            )
            return False


@contextlib.contextmanager
def _unnoticed(module: LightningModule) -> Iterator[None]:
    """A step in here leaves the random state alone, logs nothing, and cannot train."""

    def refuse(*_: Any, **__: Any) -> None:
        raise RuntimeError("it optimises before it calls the submodule")

    stand_ins = {"log": lambda *_, **__: None, "manual_backward": refuse}
    own = {name: vars(module)[name] for name in stand_ins if name in vars(module)}
    vars(module).update(stand_ins)
    try:
        with isolate_rng(), torch.no_grad():
            yield
    finally:
        for name in stand_ins:
            del vars(module)[name]
        vars(module).update(own)
