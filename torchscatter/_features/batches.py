"""Batches as loaders give them: nests of tensors, and the ways to pass one to a model."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

Way = Callable[[Any], object]  # passes a batch to a model


class Samples(NamedTuple):
    """How many samples a batch holds."""

    number: int | None
    certain: bool


def count_samples(batch: Any, known: list[Any] | None) -> Samples:
    """By the labels or indices that are ``known``, or else by the batch's first tensor."""
    if known is not None:
        return Samples(len(known), certain=True)
    return Samples(next((t.size(0) for t in tensors_in(batch) if t.ndim), None), certain=False)


def map_leaves(function: Callable[[Any], Any], nest: Any) -> Any:
    """The same nest of mappings, sequences and dataclasses, with ``function`` of each leaf."""
    if isinstance(nest, Mapping):
        result: Any = copy.copy(nest) if isinstance(nest, MutableMapping) else {}
        for key, value in nest.items():
            result[key] = map_leaves(function, value)
        return result
    if isinstance(nest, (list, tuple)) and not isinstance(nest, nn.utils.rnn.PackedSequence):
        parts = [map_leaves(function, value) for value in nest]
        return type(nest)(*parts) if hasattr(nest, "_fields") else type(nest)(parts)
    if dataclasses.is_dataclass(nest) and not isinstance(nest, type):
        result = copy.copy(nest)
        for field in dataclasses.fields(nest):
            object.__setattr__(result, field.name, map_leaves(function, getattr(nest, field.name)))
        return result
    return function(nest)


def leaves_of(nest: Any) -> list[Any]:
    """In order."""
    leaves: list[Any] = []
    map_leaves(lambda leaf: leaves.append(leaf) or leaf, nest)  # type: ignore[func-returns-value]
    return leaves


def tensors_in(nest: Any) -> list[Tensor]:
    """The leaves that are tensors."""
    return [leaf for leaf in leaves_of(nest) if isinstance(leaf, Tensor)]


def moved(nest: Any, device: torch.device | str, *, copies: bool = False) -> Any:
    """On ``device``. ``copies`` are safe from a step that writes to its inputs."""

    def move(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return leaf.detach().to(device, copy=True) if copies else leaf.to(device)
        return copy.copy(leaf).to(device) if callable(getattr(leaf, "to", None)) else leaf

    return map_leaves(move, nest)


def copied(nest: Any) -> Any:
    """Return a copy that is safe from a model that writes to its inputs."""
    return map_leaves(lambda leaf: leaf.clone() if isinstance(leaf, Tensor) else leaf, nest)


def transferred(model: nn.Module, batch: Any) -> Any:
    """In the model's dtype and on its device, through the hooks of a LightningModule."""
    like = next((t for t in (*model.parameters(), *model.buffers()) if t.is_floating_point()), None)
    if like is not None:
        batch = map_leaves(functools.partial(_cast, dtype=like.dtype), batch)
    if not hasattr(model, "on_after_batch_transfer"):
        return batch if like is None else moved(batch, like.device)
    batch = _hook(model, "on_before_batch_transfer")(batch, 0)
    batch = _hook(model, "transfer_batch_to_device")(batch, model.device, 0)
    return _hook(model, "on_after_batch_transfer")(batch, 0)


def _cast(leaf: Any, dtype: torch.dtype) -> Any:
    return leaf.to(dtype) if isinstance(leaf, Tensor) and leaf.is_floating_point() else leaf


def _hook(model: Any, name: str) -> Any:
    """A datamodule's, if it has its own, or else the module's."""
    datamodule = getattr(getattr(model, "_trainer", None), "datamodule", None)
    return getattr(datamodule if _overrides(datamodule, name) else model, name)


def _overrides(owner: Any, name: str) -> bool:
    method = getattr(type(owner), name, None)
    return method is not None and not method.__qualname__.startswith(("DataHooks.", "LightningM"))


def ways_to_call(callee: nn.Module, batch: Any) -> Iterator[Way]:
    """The usual ways to pass such a batch, the likeliest first. None is ``training_step``."""
    owner: Any = type(callee)
    if _overrides(callee, "predict_step"):
        step = inspect.unwrap(owner.predict_step)
        if step is not owner.training_step and "training_step" not in step.__code__.co_names:
            takes = min(2, len(inspect.signature(step).parameters) - 1)
            yield lambda batch: owner.predict_step(callee, *(batch, 0)[:takes])
    accepted = parameters_of(callee)
    picks: list[Way] = [lambda batch: batch]
    if isinstance(batch, (list, tuple)) and batch:
        picks.insert(0, lambda batch: batch[0])
    for pick in picks:
        if isinstance(part := pick(batch), Mapping) and (named := accepted.keys() & part.keys()):
            if any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
                yield lambda batch, pick=pick: callee(**pick(batch))  # type: ignore[misc]
            yield lambda batch, pick=pick, keys=named: callee(**{k: pick(batch)[k] for k in keys})  # type: ignore[misc]
        yield lambda batch, pick=pick: callee(pick(batch))  # type: ignore[misc]
    if isinstance(batch, Mapping):
        yield lambda batch: callee(**batch)
        yield lambda batch: callee(tensors_in(batch)[0])
    if isinstance(batch, (list, tuple)):
        yield lambda batch: callee(*batch[: len(accepted)])


def parameters_of(module: nn.Module) -> Mapping[str, inspect.Parameter]:
    """Those of its ``forward``, if they can be told."""
    try:
        return inspect.signature(getattr(module, "_orig_mod", module).forward).parameters
    except (TypeError, ValueError):  # a scripted module
        return {}


def call_with(model: nn.Module, batch: Any, device: torch.device | str | None = None) -> None:
    """Pass a batch, or the first item of a list or tuple: as keywords, if ``forward`` has them."""
    inputs = batch[0] if isinstance(batch, (list, tuple)) else batch
    inputs = inputs if device is None else moved(inputs, device)
    if isinstance(inputs, Mapping) and parameters_of(model).keys() & inputs.keys():
        model(**inputs)
    else:
        model(inputs)
