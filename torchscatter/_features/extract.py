"""The features of every sample of a loader."""

import contextlib
import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._runtime.progress import progress_bar
from .._tables import labels as class_labels
from .._tables.labels import Label
from .batches import count_samples
from .calling import has_transfer_hooks, transferred
from .listening import BATCH
from .sources import Classes, Features, Pool, check_classes, read_labels
from .state import undisturbed
from .tap import Route, Tap


class _Found(NamedTuple):
    """The recipes of one extraction."""

    state: dict[str, Any]
    pool_function: Callable[[], object] | None  # A weak reference, since it may hold the model.

    def suits(self, tap: Tap) -> bool:
        """Return whether the tap has the same layers and the same ``pool``."""
        is_same_function = self.pool_function is None or self.pool_function() is tap.pool
        return tap.has_options_of(self.state) and is_same_function


# The recipes that ``extract_features`` has found for each living model. A ``ScoredModel`` of
# that model starts from them, and so pools as the detector's features were.
_FOUND: weakref.WeakKeyDictionary[nn.Module, list[_Found]] = weakref.WeakKeyDictionary()


def extract_features(
    model: nn.Module,
    loader: Iterable[Any],
    layer: Features,
    *,
    classes: Classes | None = None,
    pool: Pool = "auto",
) -> tuple[Tensor, Any]:
    r"""Compute one row of features for each sample, in eval mode. The model is left as it was.

    With the layer's output :math:`h_{it}` for sample :math:`i` at position :math:`t`, and a mask
    :math:`m_{it}` that is 1 at real positions and 0 at padding, the default row is

    .. math:: x_i = \frac{\sum_t m_{it} h_{it}}{\sum_t m_{it}}

    The axes and the mask are found on the first batches, by running a few samples again in another
    order and without their padding. If a sample's features depend on its neighbours or on its
    padding, a warning says so. The logger ``"torchscatter"`` gives the choices at level DEBUG.

    Args:
        model: Any module. A LightningModule's ``predict_step`` and transfer hooks are used.
        loader: Yields batches, which are moved to the model. A mapping is passed as keywords, if
            ``forward`` has such arguments. Of a list or tuple, the first item is passed.
        layer: The name of a submodule, with ``""`` for the model. Each pass ends there. A list of
            names gives their features side by side. A function of ``(model, batch)`` computes the
            features itself.
        classes: Where a batch has its labels: a key, an index, or a function of the batch.
        pool: How sequences and maps become rows. ``"auto"`` and ``"mean"`` average the real
            positions, and ``"first"`` and ``"last"`` take one of them. ``"none"`` keeps the whole
            output of one layer, padding included, with the samples first. A function gets the
            submodule's output as it is.

    Returns:
        The features, on the CPU and in the loader's order, and the labels: a tensor of whole
        numbers, an array of strings, or ``None`` without ``classes``.

    Shape:
        - Features: :math:`(n, p)`, or :math:`(n, *)` with ``pool="none"``.
        - Labels: :math:`(n,)`.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, 16, 3))
        >>> batches = torch.randn(40, 3, 12, 12).split(16)
        >>> features, _ = ts.extract_features(model, batches, ["1", "2"])
        >>> features.shape
        torch.Size([40, 24])
        >>> maps, _ = ts.extract_features(model, batches, "2", pool="none")
        >>> maps.shape
        torch.Size([40, 16, 8, 8])
    """
    check_classes(classes)
    tap = Tap(layer, pool)
    rows, labels = all_features(model, loader, tap, classes)
    _remember(tap, model)
    return rows, None if labels is None else _as_array(labels)


def _remember(tap: Tap, model: nn.Module) -> None:
    # A few callables cannot be weakly referenced. A ScoredModel then checks for itself.
    with contextlib.suppress(TypeError):
        found = _Found(tap.state(), weakref.ref(tap.pool) if callable(tap.pool) else None)
        others = [other for other in _FOUND.get(model, []) if not tap.has_options_of(other.state)]
        _FOUND[model] = [*others, found]


def with_found_recipes(tap: Tap, model: nn.Module) -> Tap:
    """Return the tap with the recipes that ``extract_features`` found for these layers, if any."""
    for found in _FOUND.get(model, []):
        if found.suits(tap):
            return tap.with_state(found.state)
    return tap


def _as_array(labels: list[Label]) -> Tensor | np.ndarray:
    known = class_labels.distinct(labels)
    return class_labels.at(known, class_labels.places_of(labels, known, torch.device("cpu")))


def each_batch(
    model: nn.Module,
    loader: Iterable[Any],
    tap: Tap,
    classes: Classes | None,
    take: Callable[[Tensor, list[Label] | None, int], object],
    route: Route | None = None,
) -> None:
    """Call ``take`` with the features, on the CPU, the labels and the position of each batch."""
    with undisturbed(model), progress_bar("Extracting features", iterable=loader) as batches:
        for position, given in enumerate(batches):
            batch = transferred(model, given)
            # A cast to half precision would round the labels. But a hook may be what makes them.
            labels = read_labels(classes, batch if has_transfer_hooks(model) else given)
            captures = None
            if route is None:
                route, captures = tap.find_route(model, batch)
            rows = tap.run(model, route, {BATCH: batch}, count_samples(batch, labels), captures)
            if rows is None:
                raise tap.silence()
            take(rows.cpu(), labels, position)


def all_features(
    model: nn.Module, loader: Iterable[Any], tap: Tap, classes: Classes | None
) -> tuple[Tensor, list[Label] | None]:
    """Return the features of all batches, and their labels."""
    parts: list[Tensor] = []
    all_labels: list[Label] = []

    def take(rows: Tensor, labels: list[Label] | None, position: int) -> None:
        if parts and rows.shape[1:] != parts[0].shape[1:]:
            remedy = "Pass pool= as a function of the output that gives rows of a fixed width."
            if tap.pool == "none":
                remedy = "With pool='none', pad or resize every batch to one size."
            raise ValueError(
                f"Batches gave features of different widths, {tuple(parts[0].shape[1:])} and "
                f"{tuple(rows.shape[1:])}. {remedy}"
            )
        parts.append(rows)
        all_labels.extend(labels or ())

    each_batch(model, loader, tap, classes, take)
    if not parts:
        raise ValueError("The loader gave no batches. Pass one that is not used up.")
    return torch.cat(parts), None if classes is None else all_labels
