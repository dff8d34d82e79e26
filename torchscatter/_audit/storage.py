"""A saved audit: a NumPy archive of plain arrays, one of which is a header in JSON."""

import importlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._tables import labels
from .origin import FRAME_LIBRARIES, OddCells, Origin

if TYPE_CHECKING:
    from .result import Audit

FORMAT = 1
_KIND = "torchscatter.Audit"
_TENSORS = ("scores", "p_values", "flags", "crowd_scores", "duplicate_of", "leaks", "wrong_labels")
_LABELS = ("labels", "suggested", "split")  # Each is stored as codes, with names in the header.
_PLAIN_ORIGIN = (
    "false_alarm_rate",
    "fitted_model",
    "library",
    "fingerprint",
    "near_duplicates",
    "natural_repeats",
    "training_split",
)
_CROWD_TENSORS = ("indices", "_class_rows", "_positions")
_CELL_TENSORS = ("rows", "columns", "values")

Fields = dict[str, Any]  # the arguments of a constructor


def write(found: "Audit", path: Path) -> None:
    """An older file at ``path`` is replaced only once the new one is complete."""
    origin = found._origin
    tensors = {name: getattr(found, name) for name in (*_TENSORS, "label_scores", "_decisions")}
    tensors["wrong_label_chances"] = origin.wrong_label_chances
    header: dict[str, Any] = {"kind": _KIND, "format": FORMAT}
    header["origin"] = {name: getattr(origin, name) for name in _PLAIN_ORIGIN}
    header["index"] = None if origin.index is None else _describe_index(origin.index)
    for name in _LABELS:
        if getattr(found, name) is not None:
            values = getattr(found, name).tolist()
            header[name] = labels.distinct(values)
            tensors[name] = labels.places_of(values, header[name], torch.device("cpu"))
    header["crowds"] = [{"label": c.label, "strength": c.strength} for c in found.crowds]
    for k, crowd in enumerate(found.crowds):
        tensors |= {f"crowd.{k}.{name}": getattr(crowd, name) for name in _CROWD_TENSORS}
    if origin.cells is not None:
        header["columns"] = origin.cells.names
        tensors |= {f"cells.{name}": getattr(origin.cells, name) for name in _CELL_TENSORS}

    arrays = {name: tensor.numpy() for name, tensor in tensors.items() if tensor is not None}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            np.savez_compressed(file, **arrays)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: Path) -> tuple[Fields, list[Fields]]:
    """The fields of the audit but its crowds, and those of each crowd."""
    unreadable = ValueError(f"{path} is damaged, or was not written by Audit.save.")
    with path.open("rb") as file:
        try:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            header = json.loads(arrays.pop("header").tobytes())
            kind = header["kind"]
            number = header["format"]
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
            raise unreadable from error
    if kind != _KIND:
        raise unreadable
    if number != FORMAT:
        raise ValueError(
            f"{path} has format {number}, but this version of torchscatter reads format {FORMAT}. "
            "Upgrade torchscatter."
        )
    try:
        return _fields(header, {name: torch.from_numpy(array) for name, array in arrays.items()})
    except (IndexError, KeyError, TypeError, ValueError) as error:
        raise unreadable from error


def _fields(
    header: Mapping[str, Any], tensors: Mapping[str, torch.Tensor]
) -> tuple[Fields, list[Fields]]:
    fields: Fields = {name: tensors[name] for name in (*_TENSORS, "_decisions")}
    if len({tensor.shape for tensor in fields.values()}) != 1:
        raise ValueError("The arrays differ in length.")
    if header["origin"]["library"] not in FRAME_LIBRARIES:  # A file must not choose an import.
        raise ValueError("The library of frames is unknown.")
    fields["label_scores"] = tensors.get("label_scores")
    for name in _LABELS:
        fields[name] = labels.at(header[name], tensors[name]) if name in header else None
    cells = None
    if "columns" in header:
        parts = {name: tensors[f"cells.{name}"] for name in _CELL_TENSORS}
        cells = OddCells(**parts, names=header["columns"])
    fields["_origin"] = Origin(
        **header["origin"],
        index=None if header["index"] is None else _restore_index(header["index"]),
        wrong_label_chances=tensors.get("wrong_label_chances"),
        cells=cells,
    )
    crowds = [
        crowd | {name: tensors[f"crowd.{k}.{name}"] for name in _CROWD_TENSORS}
        for k, crowd in enumerate(header["crowds"])
    ]
    return fields, crowds


def _plain(value: Any) -> Any:
    """A value that JSON can hold. Dates, paths and other objects become their text."""
    if isinstance(value, np.generic):
        value = value.item()
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


def _describe_index(index: Any) -> list[dict[str, Any]]:
    """The name, dtype and values of each level of a pandas index."""
    levels = []
    for k in range(index.nlevels):
        level = index.get_level_values(k)
        description = {"name": _plain(level.name)}
        if str(level.dtype) == "category":
            description["categories"] = _describe_index(level.categories)
            description["ordered"] = bool(level.ordered)
            description["values"] = level.codes.tolist()
        else:
            pairs = zip(level.tolist(), level.isna().tolist(), strict=True)
            description["dtype"] = str(level.dtype)
            description["values"] = [None if missing else _plain(v) for v, missing in pairs]
        levels.append(description)
    return levels


def _restore_index(descriptions: list[dict[str, Any]]) -> Any:
    try:
        pandas = importlib.import_module("pandas")
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            "This audit names its rows by a pandas index. Run 'pip install pandas'."
        ) from None
    levels = [_restore_level(pandas, level).rename(level["name"]) for level in descriptions]
    return levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)


def _restore_level(pandas: Any, level: dict[str, Any]) -> Any:
    values = level["values"]
    if "categories" in level:
        categories = _restore_index(level["categories"])
        return pandas.Index(pandas.Categorical.from_codes(values, categories, level["ordered"]))
    if level["dtype"] == "str":  # Before pandas 3, this would turn a missing name into "None".
        return pandas.Index(values)
    try:
        return pandas.Index(values, dtype=level["dtype"])
    except (TypeError, ValueError):  # This dtype cannot be read from text, so the text stays.
        return pandas.Index(values, dtype=object)
