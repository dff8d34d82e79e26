"""The features of a step that Lightning runs."""

import contextlib

from lightning.pytorch import Trainer
from torch import Tensor

from .._features import state
from .._features.batches import Samples
from .._features.listening import BATCH, Listener
from .._features.tap import Tap
from . import _trainers


class StepListener:
    """Listens from the hook before a step to the hook after it."""

    def __init__(self) -> None:
        self._hooks = contextlib.ExitStack()
        self._listeners: list[Listener] = []

    def start(self, trainer: Trainer, tap: Tap, batch: object) -> None:
        """Start listening. A step of training stays compiled, so that its results do not change."""
        self.stop()
        module = trainer.lightning_module
        if tap.places(module) and not trainer.training:
            self._hooks.enter_context(state.eager)
        listening = tap.listening(module, {BATCH: batch}, detach=True)
        self._listeners = self._hooks.enter_context(listening)

    def read(self, trainer: Trainer, tap: Tap, batch: object, samples: Samples) -> Tensor | None:
        """Stop, and return the features, or ``None`` if the step did not call the submodule."""
        listeners = self._listeners
        self.stop()
        with trainer.precision_plugin.forward_context():
            return tap.read(
                trainer.lightning_module,
                listeners,
                {BATCH: batch},
                samples,
                may_repeat=not _trainers.is_sharded(trainer),
            )

    def stop(self) -> None:
        """Remove the hooks."""
        self._hooks.close()
        self._listeners = []
