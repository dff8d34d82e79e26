"""Run someone else's model over their batches, and leave it as it was."""

import contextlib
import copy
import random
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin

_MAX_SAVED_BYTES = 2**30  # of ordinary weights; a larger model is trusted not to write to them


class _Eager:
    """Compiled code ignores hooks. Its stance is global, so the last user out puts it back."""

    def __init__(self) -> None:
        self._users, self._stance = 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        if not self._users:
            self._stance.enter_context(torch.compiler.set_stance("force_eager"))
        self._users += 1

    def __exit__(self, *_: object) -> None:
        self._users -= 1
        if not self._users:
            self._stance.close()


eager = _Eager()
extra_passes: list[nn.Module] = []  # the models in ``undisturbed``; a step's hooks ignore those


@contextlib.contextmanager
def observing(model: nn.Module, *, training: bool | None) -> Iterator[None]:
    """The given mode, if any, without gradients; then each submodule gets its own mode back."""
    modes = [(part, part.training) for part in model.modules()]
    try:
        with torch.no_grad():
            if training is not None:
                model.train(training)
            yield
    finally:
        for part, mode in modes:  # parents first
            if part.training != mode:
                part.train(mode)  # adapters merge and unmerge their weights here
                part.training = mode


@contextlib.contextmanager
def undisturbed(model: nn.Module, *, weights: bool = True) -> Iterator[None]:
    """Eval mode, eagerly and without gradients. Then all that a pass may change is put back.

    That is each module's mode, attributes and buffers, its ``weights``, and the random states.
    """
    with contextlib.ExitStack() as undo:
        for restore in (*_random_states(model), _saved_modules(model, weights)):
            undo.callback(restore)
        extra_passes.append(model)
        undo.callback(extra_passes.pop)
        with eager, observing(model, training=False):
            yield


def _random_states(model: nn.Module) -> Iterator[Callable[[], object]]:
    """A function that restores each global generator, and each that a module holds."""
    yield partial(random.setstate, random.getstate())
    yield partial(np.random.set_state, np.random.get_state())
    for device in {t.device for t in model.parameters()} - {torch.device("cpu")}:
        backend: Any = getattr(torch, device.type, None)
        if hasattr(backend, "get_rng_state"):
            yield partial(backend.set_rng_state, backend.get_rng_state(device), device)
    held: Iterator[Any] = (value for part in model.modules() for value in vars(part).values())
    for value in (torch.default_generator, *held):
        if isinstance(value, random.Random):
            yield partial(value.setstate, value.getstate())
        elif isinstance(value, np.random.Generator):
            yield partial(setattr, value.bit_generator, "state", value.bit_generator.state)
        elif isinstance(value, torch.Generator | np.random.RandomState):
            yield partial(value.set_state, value.get_state())  # type: ignore[arg-type]


def is_ordinary(tensor: Tensor) -> bool:
    """Whether it has dense values of its own, unlike a lazy, sharded or offloaded one."""
    plain = type(tensor) in (Tensor, nn.Parameter)
    return plain and tensor.layout == torch.strided and not tensor.is_meta


def _saved_modules(model: nn.Module, weights: bool) -> Callable[[], None]:
    """Adapters merge their weights in ``train``, and taking them out again is not exact."""
    parts, tensors = list(model.modules()), list(model.parameters()) if weights else []
    if sum(t.nbytes for t in filter(is_ordinary, tensors)) > _MAX_SAVED_BYTES:
        adapters = (part for part in parts[1:] if type(part).train is not nn.Module.train)
        tensors = [t for part in adapters for t in part.parameters(recurse=False)]
    saved = filter(is_ordinary, [*tensors, *model.buffers()])
    values = [(t, t.detach().to("cpu" if weights else t.device, copy=True)) for t in saved]
    built = (p for p in parts if not isinstance(p, LazyModuleMixin | torch.jit.ScriptModule))
    tables = [(table, copy.copy(table)) for part in built for table in (vars(part), part._buffers)]

    def restore() -> None:
        for table, before in tables:
            table.clear()
            table.update(before)
        for tensor, value in values:
            _put_back(tensor, value)

    return restore


def _put_back(tensor: Tensor, value: Tensor) -> None:
    if not tensor.equal(value := value.to(tensor.device)):
        with torch.inference_mode(tensor.is_inference()):
            if tensor.shape == value.shape:
                tensor.data.copy_(value)
            else:  # an observer sizes its buffers at the first call
                tensor.data = value
