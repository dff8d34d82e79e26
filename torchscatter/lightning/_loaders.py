"""Which samples a dataloader gives, and in what order."""

import contextlib
import copy
import types
from collections.abc import Iterator, Mapping
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor
from torch.utils import data

from .._features.state import saved_generators

# A dataset's random generators are looked for this deep, and in containers up to this length.
# That reaches a transform in a Compose in a Subset of a ConcatDataset, and skips lists of samples.
_SEARCH_DEPTH = 10
_SEARCH_LENGTH = 100


def scored_loaders(trainer: Trainer) -> list[Any]:
    """Return the loaders of the validation, test or prediction that is running."""
    if trainer.predicting:
        loaders = trainer.predict_dataloaders
    elif trainer.testing:
        loaders = trainer.test_dataloaders
    else:
        loaders = trainer.val_dataloaders
    return CombinedLoader(loaders, "sequential").flattened


def is_map_style(loader: Any) -> bool:
    """Return whether the loader's samples have indices."""
    if not isinstance(loader, data.DataLoader):
        return False
    return not isinstance(loader.dataset, data.IterableDataset)


def is_batched(loader: Any) -> bool:
    """Return whether the loader can be ``reloaded`` with indices."""
    return is_map_style(loader) and loader.batch_sampler is not None


def reloaded(loader: Any, indices: list[int] | None) -> Any:
    """Return a copy of a DataLoader that gives these samples, or else its own.

    The copy shares the dataset, but no sampler. It has as many workers as the user asked for.
    """
    # Whatever is entered here is not copied.
    shared = {id(part): part for part in (loader.dataset, loader.collate_fn, loader.worker_init_fn)}
    shared[id(loader._iterator)] = None
    changes: dict[str, Any] = {"persistent_workers": False, "in_order": True}
    if indices is not None:
        batch_size = getattr(loader.batch_sampler, "batch_size", None) or 1
        changes["sampler"] = indices
        changes["batch_sampler"] = data.BatchSampler(indices, batch_size, drop_last=False)
        shared[id(loader.sampler)] = None
        shared[id(loader.batch_sampler)] = None
    twin = copy.deepcopy(loader, shared)
    vars(twin).update(changes)  # A DataLoader refuses to have these set.
    return twin


@contextlib.contextmanager
def keeping_random_state(loader: Any) -> Iterator[None]:
    """Put back the random generators that the loader's dataset and ``collate_fn`` hold."""
    owners = [getattr(loader, name, None) for name in ("dataset", "collate_fn")]
    with contextlib.ExitStack() as undo:
        for restore in saved_generators(_reachable(owners)):
            undo.callback(restore)
        yield


def _reachable(roots: list[object]) -> list[object]:
    found: dict[int, object] = {}
    level = roots
    for _ in range(_SEARCH_DEPTH):
        new = {id(value): value for value in level if id(value) not in found}
        found.update(new)
        level = [part for value in new.values() for part in _parts(value)]
    return list(found.values())


def _parts(value: object) -> list[object]:
    if isinstance(value, dict | list | tuple):
        if len(value) > _SEARCH_LENGTH:
            return []
        return list(value.values() if isinstance(value, Mapping) else value)
    if isinstance(value, types.MethodType):
        return [value.__self__]
    if isinstance(value, type | types.ModuleType | Tensor):
        return []
    return list(getattr(value, "__dict__", {}).values())


def is_in_dataset_order(loader: Any) -> bool:
    """Return whether it goes through its whole dataset unshuffled, alone or with other ranks."""
    sampler = getattr(loader.batch_sampler, "sampler", None) if is_batched(loader) else None
    if type(sampler) is data.DistributedSampler:
        return sampler.dataset is loader.dataset and not sampler.shuffle
    return type(sampler) is data.SequentialSampler


def rows_before_padding(loader: Any) -> int | None:
    """Return how many rows this rank gets before its sampler repeats some to even out the ranks."""
    if isinstance(loader, data.DataLoader) and loader.batch_sampler is None:
        return None  # Its indices may stand for whole batches.
    for owner in (loader, getattr(loader, "batch_sampler", None)):
        sampler = getattr(owner, "sampler", None)
        if isinstance(sampler, data.DistributedSampler):
            dataset: Any = sampler.dataset
            return len(range(sampler.rank, len(dataset), sampler.num_replicas))
    return None


def noted_indices(loader: Any, position: int) -> list[Any] | None:
    """Return the indices of the batch at this position. Lightning notes them in a prediction."""
    noted = getattr(getattr(loader, "batch_sampler", None), "seen_batch_indices", ())
    return list(noted[position]) if is_map_style(loader) and position < len(noted) else None


def predicted_indices(loader: Any) -> list[Any] | None:
    """Return the indices that each batch of a prediction was made of, or ``None`` for a stream.

    Lightning notes them for a loader that batches. Any other loader must repeat its order.
    """
    if not is_map_style(loader):
        return None
    if not getattr(loader, "in_order", True):
        raise ValueError("With in_order=False, scores cannot be matched to samples. Leave it True.")
    noted = getattr(loader.batch_sampler, "seen_batch_indices", None)
    if noted is not None:
        return list(noted)
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    with isolate_rng():
        order = [plain_index(index) for index in sampler]
        order_again = [plain_index(index) for index in sampler]
    if order != order_again:
        raise ValueError(
            "This dataloader shuffles, and Lightning notes no indices for it, so scores cannot be "
            "matched to samples. Predict without shuffling, or give it a batch_size."
        )
    return order


def plain_index(index: Any) -> Any:
    """Return a sampler's tensor or array as a Python number or list."""
    return index.tolist() if hasattr(index, "tolist") else index
