"""Batches as loaders give them: tensors in nests of mappings, sequences and dataclasses."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sized
from pathlib import PurePath
from types import NoneType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence


class Samples(NamedTuple):
    """How many samples a batch holds."""

    number: int | None
    certain: bool  # True if labels or indices gave the number, and False if a shape did.


def count_samples(batch: object, one_each: Sized | None = None) -> Samples:
    """Count by the labels or indices in ``one_each``, or else by the batch's first input."""
    if one_each is not None:
        return Samples(len(one_each), certain=True)
    return Samples(next(_leading_sizes(batch), None), certain=False)


def _leading_sizes(nest: object) -> Iterator[int]:
    if isinstance(nest, Tensor) and nest.ndim > 0:
        yield nest.size(0)
    elif isinstance(nest, list) and _are_ragged_sequences(nest):
        yield len(nest)
    else:
        for child in (children_of(nest) or {}).values():
            yield from _leading_sizes(child)


def _are_ragged_sequences(items: list[Any]) -> bool:
    """Return whether the items are tensors that differ in their lengths alone."""
    if not all(isinstance(item, Tensor) and item.ndim > 0 and is_dense(item) for item in items):
        return False
    alike = all(x.dtype == items[0].dtype and x.shape[1:] == items[0].shape[1:] for x in items)
    return alike and any(item.size(0) != items[0].size(0) for item in items)


def children_of(nest: object) -> dict[Any, Any] | None:
    """Return the items of a container by key, index or field name, or ``None`` for a leaf."""
    if isinstance(nest, Mapping):
        return dict(nest.items())
    if isinstance(nest, Tensor | PackedSequence):
        return None
    if isinstance(nest, list | tuple):
        return dict(zip(getattr(nest, "_fields", range(len(nest))), nest, strict=True))
    if dataclasses.is_dataclass(nest) and not isinstance(nest, type):
        return {field.name: getattr(nest, field.name) for field in dataclasses.fields(nest)}
    return None


def with_children(nest: Any, children: dict[Any, Any]) -> Any:
    """Return a container like ``nest`` that holds other items."""
    if isinstance(nest, MutableMapping):
        mapping = copy.copy(nest)
        for key, child in children.items():
            mapping[key] = child
        return mapping
    if isinstance(nest, Mapping):
        return children
    if isinstance(nest, list | tuple):
        items = list(children.values())
        return type(nest)(*items) if hasattr(nest, "_fields") else type(nest)(items)
    record = copy.copy(nest)
    for name, child in children.items():
        object.__setattr__(record, name, child)  # The dataclass may be frozen.
    return record


def joined(path: str, key: object) -> str:
    """Return the path of an item, such as ``"query.input_ids"``, from that of its container."""
    return f"{path}.{key}" if path else str(key)


def map_named_leaves(function: Callable[[str, Any], Any], nest: Any, path: str = "") -> Any:
    """Return the same nest, with ``function(path, leaf)`` in place of each leaf."""
    children = children_of(nest)
    if children is None:
        return function(path, nest)
    mapped = {
        key: map_named_leaves(function, child, joined(path, key)) for key, child in children.items()
    }
    return with_children(nest, mapped)


def map_leaves(function: Callable[[Any], Any], nest: Any) -> Any:
    """Return the same nest, with ``function(leaf)`` in place of each leaf."""
    return map_named_leaves(lambda _, leaf: function(leaf), nest)


def named_leaves(nest: object, path: str = "") -> dict[str, Any]:
    """Return the leaves in order, by their paths."""
    children = children_of(nest)
    if children is None:
        return {path: nest}
    leaves = {}
    for key, child in children.items():
        leaves.update(named_leaves(child, joined(path, key)))
    return leaves


def named_tensors(nest: object) -> dict[str, Tensor]:
    """Return the leaves that are tensors, by their paths."""
    return {path: leaf for path, leaf in named_leaves(nest).items() if isinstance(leaf, Tensor)}


def tensors_in(nest: object) -> list[Tensor]:
    """Return the leaves that are tensors."""
    return list(named_tensors(nest).values())


def is_plain(nest: object) -> bool:
    """Return whether the nest holds only data, and no object with a state, such as a cache."""
    plain = (
        Tensor,
        PackedSequence,
        np.ndarray,
        np.generic,
        PurePath,
        int,
        float,
        str,
        bytes,
        NoneType,
    )
    return all(isinstance(leaf, plain) for leaf in named_leaves(nest).values())


def is_dense(tensor: Tensor) -> bool:
    """Return whether the tensor has an ordinary shape, unlike a sparse or a nested one."""
    return tensor.layout == torch.strided and not tensor.is_nested


def moved(nest: Any, device: torch.device | str, *, copies: bool = False) -> Any:
    """Return the nest on ``device``. With ``copies``, it shares no tensor with the original."""
    done: dict[int, object] = {}  # A leaf that occurs twice is moved once.

    def move(leaf: Any) -> object:
        if id(leaf) in done:
            return done[id(leaf)]
        if isinstance(leaf, Tensor):
            done[id(leaf)] = leaf.detach().to(device, copy=True) if copies else leaf.to(device)
        elif callable(getattr(leaf, "to", None)) and not isinstance(leaf, nn.Module):
            done[id(leaf)] = copy.copy(leaf).to(device)  # A graph's ``to`` works in place.
        return done.get(id(leaf), leaf)

    return map_leaves(move, nest)


def copied(nest: Any) -> Any:
    """Return a copy, on the same device, that is safe from a model that writes to its inputs."""

    def duplicate(leaf: Any) -> object:
        if isinstance(leaf, Tensor):
            return leaf.detach().clone()
        is_batch_object = callable(getattr(leaf, "to", None)) and not isinstance(leaf, nn.Module)
        return copy.copy(leaf) if is_batch_object else leaf

    return map_leaves(duplicate, nest)
