"""Options that point at something: a name, a key, a function or its import path."""

import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from .._tables.labels import Label, as_labels

Features = str | Callable[..., Any]
Classes = int | str | Callable[..., Any]


def check_sources(features: Any, classes: Any) -> None:
    """Refuse what can point at nothing."""
    if not (isinstance(features, str) or callable(features)) or isinstance(features, nn.Module):
        raise TypeError(
            "features must be the name of a submodule, or a function of (module, batch), "
            f"got {type(features).__name__}."
        )
    if isinstance(classes, bool) or not (
        isinstance(classes, int | str | None) or callable(classes)
    ):
        raise TypeError(
            "classes must be a key or an index into the batch, or a function of the batch, "
            f"got {type(classes).__name__}."
        )


def find_features(features: Features, module: nn.Module) -> Any:
    """The submodule or the function."""
    if not isinstance(features, str):
        return features
    try:
        return module.get_submodule(features)
    except AttributeError:
        if function := imported(features):
            return function
    names = ", ".join(repr(name) for name, _ in module.named_children())
    raise ValueError(
        f"There is no submodule {features!r}, nor a function with that import path. The top "
        f"level has {names}."
    )


def read_labels(classes: Classes | None, batch: Any) -> list[Label] | None:
    """The label of each sample."""
    if classes is None:
        return None
    if isinstance(classes, str) and not (isinstance(batch, Mapping) and classes in batch):
        classes = imported(classes) or classes
    if callable(classes):
        return as_labels(classes(batch), None)
    if isinstance(batch, Mapping):
        found, held = classes in batch, f"the keys {list(batch)[:10]}"
    elif isinstance(batch, (list, tuple)):
        found = isinstance(classes, int) and -len(batch) <= classes < len(batch)
        held = f"{len(batch)} items"
    else:
        found, held = False, "no items"
    if not found:
        raise ValueError(
            f"classes={classes!r} is not in the batch, a {type(batch).__name__} with {held}. "
            "Pass a key or an index that is, or a function of the batch."
        )
    return as_labels(batch[classes], None)


def imported(path: str) -> Callable[..., Any] | None:
    """The function with this import path, if there is one."""
    try:
        found = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError):
        return None
    return found if callable(found) and not isinstance(found, nn.Module) else None
