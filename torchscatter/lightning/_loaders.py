"""Which samples a dataloader gives, and in what order."""

import copy
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.seed import isolate_rng
from torch.utils import data


def scored_loaders(trainer: Trainer) -> list[Any]:
    """Those of the validation, test or prediction that is running."""
    if trainer.predicting:
        loaders = trainer.predict_dataloaders
    else:
        loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
    return flattened(loaders)


def flattened(loaders: Any) -> list[Any]:
    """One loader, or a nest of them, as a list."""
    return CombinedLoader(loaders, "sequential").flattened


def is_map_style(loader: Any) -> bool:
    """Whether its samples have indices."""
    return isinstance(loader, data.DataLoader) and not isinstance(
        loader.dataset, data.IterableDataset
    )


def reloaded(loader: Any, indices: list[int] | None, in_worker: bool = False) -> Any:
    """A copy of a DataLoader that gives these samples, or its own. No generator is shared.

    A dataset may have a generator too. ``in_worker`` asks another process's copy of it.
    """
    shared = {id(loader.dataset): loader.dataset, id(loader._iterator): None}
    shared |= {id(function): function for function in (loader.collate_fn, loader.worker_init_fn)}
    changes: dict[str, Any] = {"persistent_workers": False, "in_order": True}
    if indices is not None:
        size = getattr(loader.batch_sampler, "batch_size", None) or 1
        changes |= {"sampler": indices, "batch_sampler": data.BatchSampler(indices, size, False)}
        shared |= {id(getattr(loader, name)): None for name in ("sampler", "batch_sampler")}
    if in_worker and not loader.num_workers:
        changes |= {"num_workers": 1, "prefetch_factor": 2}
    twin = copy.deepcopy(loader, shared)
    vars(twin).update(changes)
    return twin


def is_batched(loader: Any) -> bool:
    """Whether it can be ``reloaded`` with indices."""
    return is_map_style(loader) and loader.batch_sampler is not None


def is_in_dataset_order(loader: Any) -> bool:
    """Whether it goes through its whole dataset without shuffling, alone or with other ranks."""
    sampler = getattr(loader.batch_sampler, "sampler", None) if is_batched(loader) else None
    if type(sampler) is data.DistributedSampler:
        return sampler.dataset is loader.dataset and not sampler.shuffle
    return type(sampler) is data.SequentialSampler


def rows_before_padding(loader: Any) -> int | None:
    """How many rows this rank gets before its sampler repeats some to even out the ranks."""
    if isinstance(loader, data.DataLoader) and loader.batch_sampler is None:
        return None  # its indices may stand for whole batches
    for owner in (loader, getattr(loader, "batch_sampler", None)):
        sampler: Any = getattr(owner, "sampler", None)
        if isinstance(sampler, data.DistributedSampler):
            dataset: Any = sampler.dataset
            return len(range(sampler.rank, len(dataset), sampler.num_replicas))
    return None


def noted_indices(loader: Any, position: int) -> list[Any] | None:
    """The indices of a batch, which Lightning notes in a prediction."""
    noted = getattr(getattr(loader, "batch_sampler", None), "seen_batch_indices", ())
    return list(noted[position]) if is_map_style(loader) and position < len(noted) else None


def predicted_indices(loader: Any) -> list[Any] | None:
    """What each batch of a prediction was asked for; ``None`` for a stream.

    Lightning notes that for a loader that batches. Any other must repeat its order.
    """
    if not is_map_style(loader):
        return None
    if not getattr(loader, "in_order", True):
        raise ValueError("With in_order=False, scores cannot be matched to samples. Leave it True.")
    if (noted := getattr(loader.batch_sampler, "seen_batch_indices", None)) is not None:
        return list(noted)
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    with isolate_rng():
        first, second = ([_plain(index) for index in sampler] for _ in range(2))
    if first != second:
        raise ValueError(
            "This dataloader shuffles, and Lightning notes no indices for it, so scores cannot be "
            "matched to samples. Predict without shuffling, or give it a batch_size."
        )
    return first


def _plain(index: Any) -> Any:
    return index.tolist() if hasattr(index, "tolist") else index
