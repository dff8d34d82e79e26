"""The features of a sample of the training data, as the model would give them now.

Features seen during an epoch come from older weights, with dropout on. So a refit repeats
recorded calls in eval mode. Where no hook sees such a call, as in compiled code, it passes the
batch as a prediction would. Where neither can be done, the features seen in training must serve.
"""

import enum
import inspect
import itertools
import math
import warnings
from typing import Any

import numpy as np
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from .._features.batches import Samples, copied, count_samples, moved
from .._features.extract import each_batch
from .._features.listening import BATCH, Capture
from .._features.sources import Classes, read_labels
from .._features.state import undisturbed
from .._features.tap import Route, Tap
from .._features.trials import difference, tolerance
from .._tables.labels import Label
from . import _loaders, _ranks, _trainers
from ._held import MOST_ROWS, Held, HeldBatches
from ._recording import Recorder
from ._reservoir import Reservoir, Rows
from ._steps import StepListener

_FIRST_RELOADED = 2**30  # Reloaded batches count from here, so their keys are unlike held ones'.


class Method(enum.Enum):
    """How a refit gets its features."""

    CALLS = "It repeats the recorded calls."
    BATCHES = "It passes held batches to the model."
    BATCHES_TO_A_PART = "It passes held batches to a submodule, since the model takes none."
    AS_SEEN = "It takes the features that were seen in training."


class TrainingSample:
    """Follows the batches of one ``trainer.fit``. The first that has features decides the method.

    Attributes:
        tap: Holds the recipes that the features are pooled by.
        seen: The features that were seen in this epoch, for ``Method.AS_SEEN``.
        is_partial: Whether the last refit had fewer rows than one at the end of training would.
    """

    def __init__(self, tap: Tap, classes: Classes | None, max_rows: int | None, seed: int) -> None:
        self.tap = tap
        self.seen = Reservoir(max_rows or MOST_ROWS, seed)
        self._classes = classes
        self._max_rows = max_rows
        self._seed = seed
        self._recorder: Recorder | None = None
        self._step = StepListener()
        self.forget_run()

    def forget_run(self) -> None:
        """Let go of all that belongs to one call of ``trainer.fit``."""
        self._stop_hooks()
        self.tap = self.tap.fresh()
        self.is_partial = False
        self._method: Method | None = None
        self._batch_route: Route | None = None
        self._batch: object = None  # A copy of the batch of the step that is running.
        self._first_batch: object = None
        self._first_calls: Held | None = None  # Those that the first batch led to.
        self._held: HeldBatches | None = None

    def _stop_hooks(self) -> None:
        self._step.stop()
        if self._recorder is not None:
            self._recorder.close()
        self._recorder = None

    @property
    def follows_weights(self) -> bool:
        """Whether ``rows`` gives the features of the present weights."""
        return self._method not in (None, Method.AS_SEEN)

    def before_step(self, trainer: Trainer, batch: object, position: int) -> None:
        """Start to record the step, if its batch is wanted."""
        self.seen.ranks = _ranks.of_trainer(trainer)
        if self._method is None:
            reason = _why_not_repeat(trainer)
            if reason:
                self._take_features_as_seen(reason)
        if self._method is Method.AS_SEEN:
            self._step.start(trainer, self.tap, batch)
            return

        if self._held is None:
            self._held = HeldBatches(self._max_rows, self._seed, self.seen.ranks.size)
        if self._held.wants(position, read_labels(self._classes, batch)) or self._method is None:
            may_use_calls = self._method in (None, Method.CALLS)
            places = self.tap.places(trainer.lightning_module) if may_use_calls else []
            self._recorder = Recorder(places, batch)
            self._batch = None if self._method is Method.CALLS else moved(batch, "cpu", copies=True)

    def after_step(self, trainer: Trainer, outputs: object, batch: object, position: int) -> None:
        """Hold what was recorded, or keep the features that were seen."""
        recorder = self._recorder
        if recorder is None and self._method is not Method.AS_SEEN:
            return
        labels = read_labels(self._classes, batch)
        samples = count_samples(batch, labels)
        if recorder is None:
            rows = self._step.read(trainer, self.tap, batch, samples)
            if rows is not None:
                self.seen.add(rows, labels, position)
            elif outputs:
                raise self.tap.silence()
            return

        self._stop_hooks()
        module = trainer.lightning_module
        was_skipped = not recorder.calls and not outputs and module.automatic_optimization
        if self._method is None and not was_skipped:
            with undisturbed(module), trainer.precision_plugin.forward_context():
                self._choose_method(module, recorder, labels, samples)

        held = None
        if self._method is Method.CALLS and recorder.is_complete:
            held = Held(*recorder.recorded(), labels, samples)
        elif self._batch_route is not None:
            held = Held({BATCH: self._batch}, self._batch_route, labels, samples)
        if held is not None and self._held is not None:
            self._held.add(position, held, trainer.num_training_batches)

    def _choose_method(
        self,
        module: LightningModule,
        recorder: Recorder,
        labels: list[Label] | None,
        samples: Samples,
    ) -> None:
        if not recorder.is_complete:
            methods = Method.BATCHES, Method.BATCHES_TO_A_PART
        elif recorder.depends_on_weights:
            methods = Method.BATCHES, Method.CALLS
        else:
            methods = Method.CALLS, Method.BATCHES

        failures = []
        for method in methods:
            try:
                self._try_method(method, module, recorder, labels, samples)
            except Exception as error:
                failures.append(error)
                continue
            self._method = method
            skips_a_part = method is Method.CALLS and recorder.depends_on_weights
            if skips_a_part or method is Method.BATCHES_TO_A_PART:
                warnings.warn(
                    "A refit cannot repeat what the training step does before it calls "
                    f"{self.tap.features!r}, so the detector may flag too much. Give the module a "
                    "forward that takes the inputs, or pass features as a function.",
                    stacklevel=1,
                )
            return

        if recorder.is_complete:
            reason = f"Its call fails in eval mode without gradients ({failures[0]!r:.200})"
            self._take_features_as_seen(reason)
        elif self.tap.places(module):
            raise self.tap.silence() from failures[0]
        else:
            raise failures[0]

    def _try_method(
        self,
        method: Method,
        module: LightningModule,
        recorder: Recorder,
        labels: list[Label] | None,
        samples: Samples,
    ) -> None:
        """Run the first batch by this method, or raise."""
        if method is Method.CALLS:
            held = Held(*recorder.recorded(), labels, samples)
            self._captures(module, held)
            self._first_calls = held
            self._first_batch = self._batch
        else:
            callees = self._parts(module) if method is Method.BATCHES_TO_A_PART else []
            batch = moved(self._batch, module.device)
            self._batch_route, _ = self.tap.find_route(module, batch, callees)

    def _parts(self, module: LightningModule) -> list[nn.Module]:
        """Return the submodules on the way to the layers, the outermost first."""
        return [link.module for place in self.tap.places(module) for link in place.links[1:]]

    def _take_features_as_seen(self, reason: str) -> None:
        self._method = Method.AS_SEEN
        warnings.warn(
            f"A refit cannot pass inputs through the model. {reason}. So the detector is fitted on "
            "features seen in training, and may flag too much. Call the callback's fit afterwards.",
            stacklevel=1,
        )

    def _captures(self, module: LightningModule, held: Held) -> list[Capture]:
        inputs = copied(moved(held.inputs, module.device))
        captures = self.tap.hear(module, held.route, inputs).captures
        if captures is None:
            raise self.tap.silence()
        return captures

    def end_epoch(self) -> None:
        """Forget the features that were seen, which are those of one epoch."""
        self.seen.parts = []
        self._stop_hooks()  # A module may end the epoch in place of a step.
        if self._held is not None:
            self._held.end_epoch()

    def rows(self, trainer: Trainer, module: LightningModule, at_the_end: bool) -> Rows:
        """Return the sample over all ranks. At the end of training, a short one is topped up."""
        ranks = _ranks.of_trainer(trainer)
        if not self.follows_weights or self._held is None:
            self.seen.ranks = ranks
            return self.seen.pooled()

        batches = list(self._held.batches(at_the_end).items())
        # A forward may join a collective, so every rank makes as many calls.
        shares = ranks.from_all((len(batches), self._held.is_short))
        calls = max(count for count, _ in shares)
        is_short = any(is_short for _, is_short in shares)
        has_more = len(batches) < len(self._held.batches(at_the_end=True))
        self.is_partial = not at_the_end and (is_short or has_more)

        reservoir = Reservoir(self.seen.capacity, self._seed, ranks)
        with undisturbed(module), trainer.precision_plugin.forward_context():
            for position, held in itertools.islice(itertools.cycle(batches), calls):
                inputs = moved(held.inputs, module.device)
                rows = self.tap.run(module, held.route, inputs, held.samples)
                if rows is not None:
                    reservoir.add(rows, held.labels, position)
            if at_the_end and is_short:
                batch_size = max((held.rows for _, held in batches), default=1)
                count = min(ranks.from_all(math.ceil(self._held.capacity() / batch_size)))
                try:
                    self._top_up(trainer.train_dataloader, module, reservoir, count, batch_size)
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
        """Add the features of ``count`` batches of ``size`` samples, from a copy of the loader."""
        route = self._batch_route
        if route is None:
            route = self._route_like_the_first_calls(module)
        indices = None
        if _loaders.is_in_dataset_order(loader):  # Its first samples may be of a few classes.
            ranks = reservoir.ranks
            order = np.random.default_rng(self._seed).permutation(len(loader.dataset))
            each = min(count * size, math.ceil(len(order) / ranks.size))
            indices = np.resize(order, (ranks.size, each))[ranks.rank].tolist()

        def take(rows: Tensor, labels: list[Label] | None, position: int) -> None:
            reservoir.add(rows, labels, _FIRST_RELOADED + position)

        with _loaders.keeping_random_state(loader):
            batches = itertools.islice(_loaders.reloaded(loader, indices), count)
            each_batch(module, batches, self.tap, self._classes, take, route)

    def _route_like_the_first_calls(self, module: LightningModule) -> Route:
        """Find the way to pass a batch that gives what its recorded calls give."""
        assert self._first_calls is not None
        expected = self._captures(module, self._first_calls)

        def agrees(captures: list[Capture]) -> bool:
            return all(
                difference(found.output.values, known.output.values) <= tolerance(known)
                for found, known in zip(captures, expected, strict=True)
            )

        batch = moved(self._first_batch, module.device)
        route, _ = self.tap.find_route(module, batch, self._parts(module), accept=agrees)
        return route


def _why_not_repeat(trainer: Trainer) -> str | None:
    if _trainers.is_sharded(trainer):
        return "The weights are sharded"
    if "dataloader_iter" in inspect.signature(trainer.lightning_module.training_step).parameters:
        return "The step draws its own batches"
    return None
