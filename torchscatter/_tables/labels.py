"""Class labels: any whole numbers or strings, and their places in a stored list."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from .cells import is_missing
from .frames import some_of

Label = int | str


def as_labels(classes: Any, count: int | None, counted: Tensor | None = None) -> list[Label]:
    """One label for each of ``count`` rows, less those that are not ``counted``."""
    if isinstance(classes, Tensor) and classes.dtype == torch.int64 and classes.ndim == 1:
        if counted is None and count in (None, len(classes)):  # every batch of a training run
            return classes.tolist()
    elif not isinstance(classes, (Tensor, np.ndarray)):
        series = nw.from_native(classes, series_only=True, pass_through=True)
        classes = series.to_list() if isinstance(series, nw.Series) else classes
        classes = classes.to_pylist() if hasattr(classes, "to_pylist") else classes
    array = np.array(classes.tolist() if isinstance(classes, Tensor) else classes, dtype=object)
    if array.shape[1:] not in ((), (1,)) or count not in (None, array.size):
        raise ValueError(
            f"classes must hold one label for each of the {count or 'given'} rows, but has shape "
            f"{array.shape}. For one-hot or soft labels pass their argmax."
        )
    array = array.reshape(-1) if counted is None else array.reshape(-1)[counted.cpu().numpy()]
    return [value if type(value) in (int, str) else _as_label(value) for value in array]


def _as_label(value: Any) -> Label:
    value = value.item() if isinstance(value, (np.generic, Tensor)) else value
    if isinstance(value, str):
        return str.__str__(value)
    if is_missing(value):
        raise ValueError("classes has a missing label. Remove such rows, or give them a label.")
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    raise TypeError(
        f"classes must hold whole numbers or strings, but holds a {type(value).__name__}. "
        "Convert or bin them."
    )


def distinct(labels: Sequence[Label]) -> list[Label]:
    """Each label once: numbers in order, then strings in order."""
    return sorted(set(labels), key=lambda label: (isinstance(label, str), label))


def places_of(labels: Sequence[Label], known: Sequence[Label], device: torch.device) -> Tensor:
    """The place of each label among the ``known`` ones."""
    places = {label: k for k, label in enumerate(known)}
    if unknown := distinct([label for label in labels if label not in places]):
        raise ValueError(
            f"The detector has not seen the labels {some_of(unknown)}; it knows {some_of(known)}. "
            "Leave those rows out, or fit it with them."
        )
    return torch.tensor([places[label] for label in labels], dtype=torch.int64, device=device)


def at(known: Sequence[Label], places: Tensor) -> Any:
    """The inverse of ``places_of``: a tensor if the labels fit one, or else an array of objects."""
    if all(isinstance(label, int) and abs(label) < 2**63 for label in known):
        return torch.tensor(known, device=places.device)[places]
    return np.array(known, dtype=object)[places.cpu().numpy()]
