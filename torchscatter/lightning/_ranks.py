"""The processes that share a run."""

from typing import NamedTuple, TypeVar

import torch.distributed as dist
from lightning.pytorch import Trainer
from torch import nn

from .._runtime.collectives import has_other_ranks

_T = TypeVar("_T")


class Ranks(NamedTuple):
    """This process's rank, and the number of ranks that take part."""

    rank: int = 0
    size: int = 1

    def from_all(self, value: _T) -> list[_T]:
        """Return every rank's ``value``, in order of rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values


ALONE = Ranks()


def of_trainer(trainer: Trainer) -> Ranks:
    """Return the trainer's ranks. A trainer of one device is alone, even in a distributed program.

    So is the parent process after ``ddp_spawn``, whose workers have ended.
    """
    if trainer.world_size > 1 and has_other_ranks():
        return Ranks(trainer.global_rank, trainer.world_size)
    return ALONE


def trainer_of(module: nn.Module) -> Trainer | None:
    """Return the trainer that the module is attached to, if any."""
    try:
        trainer = getattr(module, "trainer", None)
    except RuntimeError:  # This is how a LightningModule says that it has none.
        return None
    return trainer if hasattr(trainer, "precision_plugin") else None  # Fabric's stand-in has none.


def of_module(module: nn.Module) -> Ranks:
    """Return the ranks of the module's trainer. Without one, all of the program's take part."""
    trainer = trainer_of(module)
    if trainer is not None:
        return of_trainer(trainer)
    return Ranks(dist.get_rank(), dist.get_world_size()) if has_other_ranks() else ALONE
