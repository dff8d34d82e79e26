"""Bring a batch to a model, and find out how the model takes it."""

import functools
import inspect
import itertools
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .batches import copied, map_leaves, moved, tensors_in

BatchCall = Callable[[Any], object]  # Passes a batch to a model.

_TRANSFER_HOOKS = "on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"
_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


class ModelCaller:
    """Run a whole model on any batch that ``extract_features`` takes.

    The first batch decides how batches are passed. ``forward`` is tried before a LightningModule's
    ``predict_step``, which may run only a part of the model. The mode is left to the caller.

    Args:
        model: The module to run.
        device: Where to move the batches. By default they go where the model needs them.
    """

    def __init__(self, model: nn.Module, device: torch.device | str | None = None) -> None:
        self._model = model
        self._device = device
        self._call: BatchCall | None = None

    def __call__(self, batch: object) -> object:
        """Return the model's output for this batch."""
        batch = transferred(self._model, batch, self._device)
        if self._call is not None:
            return self._call(batch)

        buffers = [buffer for buffer in self._model.buffers() if not nn.parameter.is_lazy(buffer)]
        saved = [buffer.clone() for buffer in buffers]
        errors = []
        for call in (*forward_calls(self._model, batch), *predict_calls(self._model)):
            try:
                output = call(copied(batch))
            except Exception as error:
                errors.append(error)
                # The attempt may have updated some running statistics before it failed.
                for buffer, value in zip(buffers, saved, strict=True):
                    buffer.detach().copy_(value)
            else:
                self._call = call
                return output
        raise most_telling(errors)


def most_telling(errors: Sequence[Exception]) -> Exception:
    """Choose the error to report when no way to pass a batch has worked."""
    for error in errors:
        # These two kinds mostly say that the arguments did not suit the signature.
        if not isinstance(error, TypeError | NotImplementedError):
            return error
    return errors[0]


def predict_calls(module: nn.Module) -> Iterator[BatchCall]:
    """Yield a call of the module's own ``predict_step``, unless that runs ``training_step``."""
    if not _overrides(module, "predict_step"):
        return
    owner: Any = type(module)
    step = inspect.unwrap(owner.predict_step)
    if step is owner.training_step or "training_step" in step.__code__.co_names:
        return

    # After self and the batch, a step may ask for batch_idx and dataloader_idx. Both get zero.
    others = list(inspect.signature(step).parameters.values())[2:]
    positional = [0 for parameter in others[:2] if parameter.kind in _POSITIONAL]
    keywords = {
        parameter.name: 0
        for parameter in others
        if parameter.kind is parameter.KEYWORD_ONLY
        and parameter.name in ("batch_idx", "dataloader_idx")
    }
    if others and others[0].kind is inspect.Parameter.VAR_POSITIONAL:
        positional = [0]
    yield lambda batch: owner.predict_step(module, batch, *positional, **keywords)


def forward_calls(module: nn.Module, batch: object) -> Iterator[BatchCall]:
    """Yield the usual ways to pass such a batch to ``forward``, the likeliest first."""
    if isinstance(batch, list | tuple) and batch:
        for call in _calls_with_one_item(module, batch[0]):
            yield functools.partial(_on_first_item, call)
    yield from _calls_with_one_item(module, batch)
    if isinstance(batch, list | tuple):
        count = len(parameters_of(module))
        yield lambda batch: module(*batch[:count])


def _on_first_item(call: BatchCall, batch: Sequence[object]) -> object:
    return call(batch[0])


def _calls_with_one_item(module: nn.Module, item: object) -> Iterator[BatchCall]:
    if not isinstance(item, Mapping):
        yield module
        return
    names = [name for name in parameters_of(module) if name in item]
    if names and takes_any_keyword(module):
        yield lambda item: module(**item)
    if names:
        yield lambda item: module(**{name: item[name] for name in names if name in item})
    yield module
    yield lambda item: module(**item)
    yield lambda item: module(tensors_in(item)[0])


def parameters_of(module: nn.Module) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of the module's ``forward``, or none if they cannot be told."""
    forward = getattr(module, "_orig_mod", module).forward  # torch.compile wraps the original.
    if isinstance(forward, torch.ScriptMethod):
        names = [argument.name for argument in forward.schema.arguments[1:]]
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return {name: inspect.Parameter(name, kind) for name in names}
    try:
        if isinstance(forward, types.MethodType):
            return _parameters_of_method(forward.__func__)
        return inspect.signature(forward).parameters
    except (TypeError, ValueError):
        return {}


@functools.lru_cache(maxsize=256)  # A signature is slow to read, and is needed for every batch.
def _parameters_of_method(function: Callable[..., object]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(types.MethodType(function, object())).parameters


def positional_names(module: nn.Module) -> list[str]:
    """Return the names of the arguments that ``forward`` takes by position."""
    parameters = parameters_of(module).values()
    return [parameter.name for parameter in parameters if parameter.kind in _POSITIONAL]


def has_forward(module: nn.Module) -> bool:
    """Return whether the module can be called, unlike a container or some LightningModules."""
    inherited = "_forward_unimplemented", "LightningModule.forward"
    return getattr(module.forward, "__qualname__", "") not in inherited


def takes_any_keyword(module: nn.Module) -> bool:
    """Return whether ``forward`` has ``**kwargs``."""
    kinds = [parameter.kind for parameter in parameters_of(module).values()]
    return inspect.Parameter.VAR_KEYWORD in kinds


def transferred(model: nn.Module, batch: object, device: torch.device | str | None = None) -> Any:
    """Return the batch in the model's dtype and on its device, as a Lightning trainer would.

    The transfer hooks of a LightningModule, or of its datamodule, are applied.
    """
    tensors = list(itertools.chain(model.parameters(), model.buffers()))
    dtype = next((tensor.dtype for tensor in tensors if tensor.is_floating_point()), None)
    if device is None and tensors and not _is_offloaded(model):
        device = tensors[0].device

    if not has_transfer_hooks(model):
        batch = map_leaves(functools.partial(_cast, dtype=dtype), batch)
        return batch if device is None else moved(batch, device)

    batch = map_leaves(functools.partial(_cast_unless_labels, dtype=dtype), batch)
    before, transfer, after = (getattr(_hook_owner(model, name), name) for name in _TRANSFER_HOOKS)
    batch = before(batch, 0)
    batch = transfer(batch, torch.device(device or "cpu"), 0)
    return after(batch, 0)


def has_transfer_hooks(model: nn.Module) -> bool:
    """Return whether the model is a LightningModule that changes its batches on their way in."""
    is_lightning = all(hasattr(model, name) for name in _TRANSFER_HOOKS)
    return is_lightning and any(
        _overrides(_hook_owner(model, name), name) for name in _TRANSFER_HOOKS
    )


def _is_offloaded(model: nn.Module) -> bool:
    """Accelerate keeps such weights elsewhere, and its own hooks move the inputs."""
    hooks = (vars(module).get("_hf_hook") for module in model.modules())
    return any(hook is not None for hook in hooks) and any(p.is_meta for p in model.parameters())


def _cast(leaf: object, dtype: torch.dtype | None) -> object:
    if dtype is not None and isinstance(leaf, Tensor) and leaf.is_floating_point():
        return leaf.to(dtype)
    return leaf


def _cast_unless_labels(leaf: object, dtype: torch.dtype | None) -> object:
    """Labels are read after the hooks, so a column of whole numbers must not be rounded before."""
    result = _cast(leaf, dtype)
    if result is leaf or not (isinstance(leaf, Tensor) and isinstance(result, Tensor)):
        return result
    is_column = leaf.ndim > 0 and leaf.numel() == len(leaf)
    if is_column and leaf.equal(leaf.round()) and not leaf.equal(result.to(leaf.dtype)):
        return leaf
    return result


def _hook_owner(model: nn.Module, name: str) -> object:
    """As in Lightning, a datamodule's hook takes the place of the module's."""
    datamodule = getattr(getattr(model, "_trainer", None), "datamodule", None)
    return datamodule if _overrides(datamodule, name) else model


def _overrides(owner: object, name: str) -> bool:
    method = getattr(type(owner), name, None)
    inherited = ("DataHooks.", "LightningModule.")
    return method is not None and not method.__qualname__.startswith(inherited)
