"""Questions to a trainer, from either of the packages ``lightning`` and ``pytorch_lightning``."""

import contextlib
from collections.abc import Iterator
from typing import Any

from lightning.pytorch import Trainer
from torch import nn

from ._ranks import trainer_of


def _is_a(value: object, *class_names: str) -> bool:
    """Each package has its own copy of every class, so ``isinstance`` would know only one."""
    return any(kind.__name__ in class_names for kind in type(value).__mro__)


def is_sharded(trainer: Trainer) -> bool:
    """Return whether a rank may hold only a part of the weights."""
    has_whole_model = _is_a(trainer.strategy, "SingleDeviceStrategy", "DDPStrategy")
    return not has_whole_model or _is_a(trainer.strategy, "DeepSpeedStrategy")


def is_last_step(trainer: Trainer) -> bool:
    """Return whether training has reached ``max_epochs`` or ``max_steps``."""
    is_last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
    return (is_last_epoch and trainer.is_last_batch) or trainer.global_step == trainer.max_steps


def precision_of(module: nn.Module) -> contextlib.AbstractContextManager[Any]:
    """Return the context in which the module's trainer, if it has one, runs a forward pass."""
    trainer = trainer_of(module)
    if trainer is None:
        return contextlib.nullcontext()
    return trainer.precision_plugin.forward_context()


@contextlib.contextmanager
def with_validation_weights(trainer: Trainer) -> Iterator[None]:
    """Swap in any averaged weights, which are also those that a checkpoint holds.

    ``WeightAveraging`` offers no way to do so but its validation hooks.
    """
    module = trainer.lightning_module
    with contextlib.ExitStack() as undo:
        for callback in getattr(trainer, "callbacks", []):
            if _is_a(callback, "WeightAveraging"):
                callback.on_validation_epoch_start(trainer, module)
                undo.callback(callback.on_validation_epoch_end, trainer, module)
        yield
