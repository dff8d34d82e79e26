"""Options that point at something: a name, a key, a function or its import path."""

import pkgutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._tables.labels import Label, as_labels

Features = str | Sequence[str] | Callable[..., Any]
Classes = int | str | Callable[..., Any]
Pool = str | Callable[[Any], Any]

NAMED_POOLS = "auto", "mean", "first", "last", "none"


def check_features(features: object) -> None:
    """Refuse a value that can name neither submodules nor a function."""
    if isinstance(features, list | tuple):
        if not features or not all(isinstance(name, str) for name in features):
            raise TypeError(f"A list of layers must hold one name or more, got {features!r}.")
        if len(set(features)) < len(features):
            raise ValueError(f"The list of layers {features!r} repeats a name. Give each once.")
    elif isinstance(features, nn.Module) or not (isinstance(features, str) or callable(features)):
        raise TypeError(
            "features must be the name of a submodule, a list of such names, or a function of "
            f"(module, batch), got {type(features).__name__}."
        )


def check_classes(classes: object) -> None:
    """Refuse a value that cannot point at a batch's labels."""
    is_key = isinstance(classes, int | str) and not isinstance(classes, bool)
    if not (classes is None or is_key or callable(classes)):
        raise TypeError(
            "classes must be a key or an index into the batch, or a function of the batch, "
            f"got {type(classes).__name__}."
        )


def pool_function(pool: object) -> Callable[[Any], Any] | None:
    """Return the function that ``pool`` stands for, or ``None`` if it is one of the names."""
    if callable(pool):
        return pool
    if pool in NAMED_POOLS:
        return None
    function = imported(pool) if isinstance(pool, str) else None
    if function is None:
        raise ValueError(
            f"pool must be one of {', '.join(map(repr, NAMED_POOLS))}, a function of the output, "
            f"or its import path, got {pool!r}."
        )
    return function


def feature_function(features: Features, model: nn.Module) -> Callable[..., Any] | None:
    """Return the function that ``features`` stands for, or ``None`` if it names submodules."""
    if callable(features):
        return features
    if not isinstance(features, str):
        return None
    return imported(features) if submodule(model, features) is None else None


def submodule(model: nn.Module, name: str) -> nn.Module | None:
    """Return the named submodule, if any. A scripted model has no ``get_submodule``."""
    found: object = model
    for part in name.split(".") if name else ():
        found = getattr(found, part, None)
    return found if isinstance(found, nn.Module) else None


def read_labels(classes: Classes | None, batch: Any) -> list[Label] | None:
    """Return the label of each sample, or ``None`` without ``classes``."""
    if classes is None:
        return None
    is_key = isinstance(batch, Mapping) and classes in batch
    if isinstance(classes, str) and not is_key:
        classes = imported(classes) or classes
    labels = classes(batch) if callable(classes) else _item(batch, classes)
    _warn_if_rounded(labels)
    return as_labels(labels, None)


def _item(batch: Any, key: int | str) -> Any:
    if isinstance(batch, Mapping):
        if key in batch:
            return batch[key]
        contents = f"the keys {list(batch)[:10]}"
    elif isinstance(batch, list | tuple):
        if isinstance(key, int) and -len(batch) <= key < len(batch):
            return batch[key]
        contents = f"{len(batch)} items"
    else:
        contents = "no items"
    raise ValueError(
        f"classes={key!r} is not in the batch, a {type(batch).__name__} with {contents}. "
        "Pass a key or an index that is, or a function of the batch."
    )


def _warn_if_rounded(labels: object) -> None:
    """In true half precision, Lightning casts a batch before any callback sees it."""
    if not isinstance(labels, Tensor) or labels.dtype not in (torch.float16, torch.bfloat16):
        return
    largest_exact = 2 / torch.finfo(labels.dtype).eps
    if (labels.abs() > largest_exact).any():
        warnings.warn(
            f"The labels arrive as {labels.dtype}, which rounds those over {largest_exact:.0f}, so "
            "classes may have merged. Let the dataset give them as integers.",
            stacklevel=1,
        )


def imported(path: str) -> Callable[..., Any] | None:
    """Return the function with this import path, if there is one."""
    try:
        found = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError):
        return None
    return found if callable(found) and not isinstance(found, nn.Module) else None
