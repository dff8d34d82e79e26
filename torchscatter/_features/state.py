"""Run someone else's model over their batches, and leave it as it was."""

import contextlib
import random
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin

Restore = Callable[[], object]

# A model with more bytes of weights is trusted not to write to them, except in its adapters.
_MAX_SAVED_BYTES = 2**30


class _Eager:
    """Switches compilation off, since compiled code ignores hooks that are added later.

    The setting belongs to the process, so the first user in changes it and the last one out puts
    it back.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._stance = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._stance.close()


class _ExtraPasses(threading.local):
    """How many ``undisturbed`` blocks this thread is in."""

    depth = 0


eager = _Eager()
_extra_passes = _ExtraPasses()


def own_pass_only(hook: Callable[..., None], one_thread: bool = False) -> Callable[..., None]:
    """Wrap a module hook so that it hears only the forward pass that it was made for.

    It ignores the extra passes of other listeners, and the tracing of ``torch.compile``, which
    would otherwise build the hook into the compiled code. Other threads are taken to work for this
    pass, unless ``one_thread`` says that they run passes of their own.
    """
    thread = threading.get_ident()
    depth = _extra_passes.depth

    def guarded(*args: object) -> None:
        if torch.compiler.is_dynamo_compiling():
            return
        if threading.get_ident() != thread:
            if not one_thread:
                hook(*args)
        elif _extra_passes.depth == depth:
            hook(*args)

    return guarded


@contextlib.contextmanager
def observing(model: nn.Module, *, training: bool | None) -> Iterator[None]:
    """Run without gradients, in the given mode if any. Then give each module its own mode back."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        with torch.no_grad():
            if training is not None:
                with contextlib.suppress(NotImplementedError):  # An exported program has no modes.
                    model.train(training)
            yield
    finally:
        for module, mode in modes:  # Parents come first, since ``train`` also sets their children.
            if module.training != mode:
                module.train(mode)  # Adapters merge and unmerge their weights here.
                module.training = mode


@contextlib.contextmanager
def undisturbed(model: nn.Module, *, weights: bool = True) -> Iterator[None]:
    """Run in eval mode, eagerly and without gradients. Then undo all that a pass may change.

    That is each module's mode, attributes and buffers, the random states, and, unless ``weights``
    is False, the weights.
    """
    attributes = [value for module in model.modules() for value in vars(module).values()]
    with contextlib.ExitStack() as undo:
        for restore in (*_global_random_states(model), *saved_generators(attributes)):
            undo.callback(restore)
        undo.callback(_saved_modules(model, weights))
        undo.callback(setattr, _extra_passes, "depth", _extra_passes.depth)
        _extra_passes.depth += 1
        with eager, observing(model, training=False):
            yield


def _global_random_states(model: nn.Module) -> Iterator[Restore]:
    yield partial(random.setstate, random.getstate())
    yield partial(np.random.set_state, np.random.get_state())
    yield partial(torch.set_rng_state, torch.get_rng_state())
    for device in {parameter.device for parameter in model.parameters()}:
        backend: Any = getattr(torch, device.type, None)
        if hasattr(backend, "get_rng_state"):
            yield partial(backend.set_rng_state, backend.get_rng_state(device), device)


def saved_generators(values: Iterable[object]) -> Iterator[Restore]:
    """Yield a function that restores the state of each random generator among ``values``."""
    for value in values:
        if isinstance(value, random.SystemRandom):
            continue  # It has no state.
        if isinstance(value, random.Random):
            yield partial(value.setstate, value.getstate())
        elif isinstance(value, np.random.Generator):
            yield partial(setattr, value.bit_generator, "state", value.bit_generator.state)
        elif isinstance(value, np.random.RandomState | torch.Generator):
            generator: Any = value
            yield partial(generator.set_state, generator.get_state())


def is_ordinary(tensor: Tensor) -> bool:
    """Return whether it has dense values of its own, unlike a lazy, sharded or offloaded tensor."""
    is_plain = type(tensor) in (Tensor, nn.Parameter)
    return is_plain and tensor.layout == torch.strided and not tensor.is_meta


def _saved_modules(model: nn.Module, weights: bool) -> Restore:
    # Weights wait on the host, where there is room. Buffers alone are saved for every batch of
    # some callers, and stay on their device, which is faster.
    tensors = [*_weights_at_risk(model), *model.buffers()] if weights else list(model.buffers())
    values = [
        (tensor, tensor.detach().to("cpu" if weights else tensor.device, copy=True))
        for tensor in tensors
        if is_ordinary(tensor)
    ]
    tables: list[tuple[dict[str, Any], dict[str, Any]]] = []
    for module in model.modules():
        if not isinstance(module, LazyModuleMixin | torch.jit.ScriptModule):
            tables += [(table, dict(table)) for table in (vars(module), module._buffers)]

    def restore() -> None:
        for table, before in tables:
            for added in table.keys() - before.keys():
                del table[added]
            table.update(before)
        for tensor, value in values:
            _put_back(tensor, value)

    return restore


def _weights_at_risk(model: nn.Module) -> list[nn.Parameter]:
    """Adapters merge their weights in ``train``, and taking them out again is not exact."""
    weights = list(model.parameters())
    if sum(weight.nbytes for weight in weights if is_ordinary(weight)) <= _MAX_SAVED_BYTES:
        return weights
    submodules = list(model.modules())[1:]
    adapters = [module for module in submodules if type(module).train is not nn.Module.train]
    return [weight for adapter in adapters for weight in adapter.parameters(recurse=False)]


def _put_back(tensor: Tensor, value: Tensor) -> None:
    value = value.to(tensor.device)
    if tensor.equal(value):
        return
    with torch.inference_mode(tensor.is_inference()):
        if tensor.shape == value.shape:
            tensor.data.copy_(value)
        else:  # A quantisation observer sizes its buffers at the first call.
            tensor.data = value
