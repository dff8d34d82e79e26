"""The features of every sample of a loader."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._runtime.progress import progress_bar
from .._tables import labels as class_labels
from .._tables.labels import Label
from .batches import Way, count_samples, transferred
from .pooling import Pool
from .sources import Classes, Features, check_sources, read_labels
from .state import undisturbed
from .tap import Tap


def extract_features(
    model: nn.Module,
    loader: Iterable[Any],
    layer: Features,
    *,
    classes: Classes | None = None,
    pool: Pool = "auto",
) -> tuple[Tensor, Any]:
    """One row of features for each sample, in eval mode. The model is left as it was.

    A batch is moved to the model. A mapping is passed as keywords, if ``forward`` has such
    arguments; of a list or tuple, the first item is passed. Each pass ends at ``layer``.

    Args:
        model: Any module. A LightningModule's ``predict_step`` and transfer hooks are used.
        loader: Yields batches.
        layer: The name of a submodule, with ``""`` for the model, or a function of
            ``(model, batch)``.
        classes: Where a batch has its labels: a key, an index, or a function of the batch.
        pool: How sequences and maps become rows. ``"auto"`` and ``"mean"`` average the positions
            that are not padding, and ``"first"`` and ``"last"`` take one of those. A function
            gets the submodule's output.

    Returns:
        The ``(n, p)`` features on the CPU, in the loader's order, and the labels: a tensor of
        whole numbers, an array of strings, or ``None`` without ``classes``.
    """
    check_sources(layer, classes)
    rows, labels = all_features(model, loader, Tap(layer, pool), classes)
    if labels is None:
        return rows, None
    known = class_labels.distinct(labels)
    return rows, class_labels.at(known, class_labels.places_of(labels, known, rows.device))


def each_batch(
    model: nn.Module,
    loader: Iterable[Any],
    tap: Tap,
    classes: Classes | None,
    take: Callable[[Tensor, list[Label] | None, int], object],
    way: Way | None = None,
) -> None:
    """Call ``take`` with the features, on the CPU, the labels and the position of each batch."""
    with undisturbed(model), progress_bar("Extracting features", iterable=loader) as batches:
        for position, batch in enumerate(batches):
            labels = read_labels(classes, batch := transferred(model, batch))
            if way is None:
                way, rows = tap.find_way(model, batch, count_samples(batch, labels))
            elif (found := tap.run(model, way, batch, count_samples(batch, labels))) is None:
                raise tap.silence()
            else:
                rows = found
            take(rows.cpu(), labels, position)


def all_features(
    model: nn.Module, loader: Iterable[Any], tap: Tap, classes: Classes | None
) -> tuple[Tensor, list[Label] | None]:
    """Those of all batches, and their labels."""
    found: list[tuple[Any, ...]] = []
    each_batch(model, loader, tap, classes, lambda *part: found.append(part))
    if not found:
        raise ValueError("The loader gave no batches. Pass one that is not used up.")
    parts, labels, _ = zip(*found, strict=True)
    if len(widths := {rows.shape[1] for rows in parts}) > 1:
        raise ValueError(
            f"Batches gave features of different widths, {sorted(widths)[:5]}. Pass pool= as a "
            "function of the output that gives one row of a fixed width a sample."
        )
    return torch.cat(parts), None if classes is None else [k for some in labels for k in some]
