"""Which samples a dataloader gives, and in what order."""

from collections.abc import Iterable
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.seed import isolate_rng
from torch.utils import data

from . import _ranks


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


def visits_every_sample(loader: Any) -> bool:
    """Whether an epoch is the whole dataset, in batches that any other samples could make up."""
    if not is_map_style(loader) or type(loader.batch_sampler) is not data.BatchSampler:
        return False
    sampler: Any = loader.batch_sampler.sampler
    if type(sampler) is data.DistributedSampler:
        return sampler.dataset is loader.dataset and sampler.num_replicas == _ranks.size()
    plain = type(sampler) in (data.SequentialSampler, data.RandomSampler)
    return (
        plain and len(sampler) == len(loader.dataset) and not getattr(sampler, "replacement", False)
    )


def own_indices(loader: Any) -> range:
    """This rank's share of a loader that ``visits_every_sample``, without padding."""
    sampler = loader.batch_sampler.sampler
    return range(
        getattr(sampler, "rank", 0), len(loader.dataset), getattr(sampler, "num_replicas", 1)
    )


def loader_of(loader: Any, indices: list[int]) -> Iterable[Any]:
    """Batches of these samples, made as ``loader`` makes its own."""
    names = "collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context"
    return data.DataLoader(
        loader.dataset,
        getattr(loader.batch_sampler, "batch_size", None) or 1,
        sampler=indices,
        **{name: getattr(loader, name) for name in names},
    )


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
