"""The features of a sample of the training data, as the model would give them now.

Features seen during an epoch come from older weights, with dropout on. So a refit repeats a
recorded call in eval mode. Where no hook sees such a call, as in compiled code, it passes the
batch as a prediction would. Where neither can be done, the features seen in training must serve.
"""

import inspect
import itertools
import math
import warnings
from typing import Any, Literal

import numpy as np
from lightning.pytorch import LightningModule, Trainer, strategies
from torch import Tensor

from .._features.batches import Way, count_samples, moved
from .._features.extract import each_batch
from .._features.sources import Classes, read_labels
from .._features.state import undisturbed
from .._features.tap import Tap
from . import _loaders, _ranks
from ._held import Held, HeldBatches
from ._recording import Call, Recorder
from ._reservoir import Reservoir, Rows

_REMEDY = "Give the module a forward that takes the inputs, or pass features as a function."


class TrainingSample:
    """Follows the training batches. The first one that yields features decides how."""

    def __init__(self, tap: Tap, classes: Classes | None, max_rows: int, seed: int) -> None:
        self._tap, self._classes, self.noted = tap, classes, Reservoir(max_rows, seed)
        self._recorder: Recorder | None = None
        self.forget_run()

    def forget_run(self) -> None:
        """Let go of all that belongs to one call of ``trainer.fit``."""
        self._stop_recording()
        self._route: Literal["calls", "batches", "noted"] | None = None
        self._way: Way | None = None
        self._first: tuple[Held, Any] | None = None  # the first call, and its batch
        self._batch = None  # of the step that is running
        self._held: HeldBatches | None = None
        self.is_partial = False  # whether the last refit had fewer rows than a final one would

    def _stop_recording(self) -> Recorder | None:
        recorder, self._recorder = self._recorder, None
        if recorder is not None:
            recorder.close()
        return recorder

    @property
    def can_repeat(self) -> bool:
        """Whether ``rows`` follows the weights."""
        return self._route in ("calls", "batches")

    def before_step(self, trainer: Trainer, batch: Any, position: int) -> None:
        """Start to record the step, if its batch is wanted."""
        module = trainer.lightning_module
        if self._route is None and (reason := _why_not_repeat(trainer)):
            self._fall_back(reason)
        labels = read_labels(self._classes, batch) if batch is not None else None
        if self._route == "noted":
            return self._tap.open(module, batch, count_samples(batch, labels))
        self._held = self._held or HeldBatches(self.noted.capacity, self.noted.seed, _ranks.size())
        if self._held.wants(position, labels) or self._route is None:
            chain = [] if self._route == "batches" else self._tap.chain(module)
            self._recorder = Recorder(chain, batch)
            self._batch = None if self._route == "calls" else moved(batch, "cpu", copies=True)

    def after_step(self, trainer: Trainer, outputs: Any, batch: Any, position: int) -> None:
        """Hold what was recorded, or note the features."""
        recorder, module = self._stop_recording(), trainer.lightning_module
        if recorder is None and self._route != "noted":
            return
        labels = read_labels(self._classes, batch)
        samples = count_samples(batch, labels)
        if recorder is None:
            with trainer.precision_plugin.forward_context():
                rows = self._tap.read(module, batch, samples)
            if rows is not None:
                self.noted.add(rows, labels, position)
            elif outputs:
                raise self._tap.silence()
            return
        if self._route is None and (recorder.call or outputs or not module.automatic_optimization):
            with undisturbed(module), trainer.precision_plugin.forward_context():
                self._choose(module, recorder, Held(self._batch, labels, samples))
        data = recorder.call if self._route == "calls" else self._batch
        if self.can_repeat and self._held and data is not None:
            self._held.add(position, Held(data, labels, samples), trainer.num_training_batches)

    def _choose(self, module: LightningModule, recorder: Recorder, held: Held) -> None:
        call, batch, failure = recorder.call, moved(held.data, module.device), None
        attempts = ["calls", "batches"][:: -1 if recorder.learned else 1]
        for route in attempts if call else ["batches", "parts"]:
            try:
                if route == "calls":
                    if self._features(module, held._replace(data=call)) is None:
                        raise self._tap.silence()
                    self._route, self._first = "calls", (held._replace(data=call), held.data)
                else:
                    parts = self._tap.chain(module)[1:] * (route == "parts")
                    self._way = self._tap.find_way(module, batch, held.samples, parts)[0]
                    self._route = "batches"
            except Exception as error:
                failure = failure or error
            else:
                if route == "parts" or (route == "calls" and recorder.learned):
                    warnings.warn(
                        f"A refit cannot repeat what the training step does before it calls "
                        f"{self._tap.source!r}, so the detector may flag too much. {_REMEDY}",
                        stacklevel=1,
                    )
                return
        if call is None and failure is not None:
            raise failure if not self._tap.chain(module) else self._tap.silence() from failure
        self._fall_back(f"Its call fails in eval mode without gradients ({failure!r:.200})")

    def _fall_back(self, reason: str) -> None:
        self._route = "noted"
        warnings.warn(
            f"A refit cannot pass inputs through the model. {reason}. So the detector is fitted on "
            "features seen in training, and may flag too much. Call the callback's fit afterwards.",
            stacklevel=1,
        )

    def _features(self, module: LightningModule, held: Held) -> Tensor | None:
        way: Any = self._way
        data, masks = held.data, []
        if isinstance(call := held.data, Call):
            way, data, masks = call.repeat, call.arguments, call.masks
        data = moved(data, module.device, copies=True)
        return self._tap.run(module, way, data, held.samples, masks)

    def end_epoch(self) -> None:
        """Noted features are those of one epoch."""
        self.noted.parts = []
        self._stop_recording()  # a module may end the epoch in place of a step
        if self._held is not None:
            self._held.end_epoch()

    def rows(self, trainer: Trainer, module: LightningModule, ended: bool) -> Rows:
        """The sample over all ranks. Once training has ``ended``, a short one is topped up."""
        if not (self.can_repeat and self._held):
            return self.noted.pooled()
        reservoir = Reservoir(self.noted.capacity, self.noted.seed)
        held = list(self._held.batches(ended).items())
        # A forward may join a collective, so every rank makes as many calls.
        counts, shortages = zip(*_ranks.from_all((len(held), self._held.is_short)), strict=True)
        count, short = max(counts), any(shortages)
        self.is_partial = not ended and (short or len(held) < len(self._held.batches(True)))
        with undisturbed(module), trainer.precision_plugin.forward_context():
            for position, some in itertools.islice(itertools.cycle(held), count):
                if (rows := self._features(module, some)) is not None:
                    reservoir.add(rows, some.labels, position)
            if ended and short:
                size = max((some.rows for _, some in held), default=1)
                count = min(_ranks.from_all(math.ceil(self._held.capacity() / size)))
                try:
                    self._top_up(trainer.train_dataloader, module, reservoir, count, size)
                except Exception as error:
                    warnings.warn(
                        "The sample of the training inputs is small, and could not be loaded anew "
                        f"({error!r:.200}). Call the callback's fit for a better detector.",
                        stacklevel=1,
                    )
        return reservoir.pooled()

    def _top_up(
        self, loader: Any, module: LightningModule, reservoir: Reservoir, count: int, size: int
    ) -> None:
        """Stream ``count`` batches of ``size`` from a copy of the loader, for their features."""
        way, indices = self._way, None
        if self._first is not None:  # find the way that gives what the recorded call gives
            (call, batch), expected = self._first, self._features(module, self._first[0])
            assert expected is not None
            way = self._tap.find_way(
                module,
                moved(batch, module.device),
                call.samples,
                [call.data.callee],
                lambda found: (found - expected).norm() <= 0.02 * expected.norm(),  # as bfloat16 is
            )[0]
        if _loaders.is_in_dataset_order(loader):  # its first samples may be of a few classes
            order = np.random.default_rng(self.noted.seed).permutation(len(loader.dataset))
            each = min(count * size, math.ceil(len(order) / _ranks.size()))
            indices = np.resize(order, (_ranks.size(), each))[_ranks.rank()].tolist()
        batches = itertools.islice(_loaders.reloaded(loader, indices, in_worker=True), count)

        def take(features: Tensor, labels: Any, position: int) -> None:
            reservoir.add(features, labels, 2**30 + position)  # keys unlike those of held batches

        each_batch(module, batches, self._tap, self._classes, take, way)


def _why_not_repeat(trainer: Trainer) -> str:
    strategy = trainer.strategy
    whole = isinstance(strategy, (strategies.SingleDeviceStrategy, strategies.DDPStrategy))
    if not whole or isinstance(strategy, strategies.DeepSpeedStrategy):
        return "The weights are sharded"
    takes = inspect.signature(trainer.lightning_module.training_step).parameters
    return "The step draws its own batches" if "dataloader_iter" in takes else ""
