"""Get one row of features for each sample of a batch."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._nn.passes import observing
from .._tables.inputs import working_dtype
from ._sources import Features, find_features

_SEQUENCE_MODULES = (
    nn.RNNBase,
    nn.MultiheadAttention,
    nn.Transformer,
    nn.TransformerEncoder,
    nn.TransformerDecoder,
    nn.TransformerEncoderLayer,
    nn.TransformerDecoderLayer,
)


class _Heard(BaseException):
    """Ends a step once its features exist. No ``except Exception`` of the model's catches it."""


class Samples(NamedTuple):
    """How many samples a batch holds."""

    number: int | None
    certain: bool


class Tap:
    """Reads a named submodule through a hook that lasts one step, or calls a function."""

    def __init__(self, source: Features) -> None:
        self.source = source
        self._open: contextlib.ExitStack | None = None
        self._heard: Tensor | None = None
        self._time_first = False

    def is_submodule(self, module: nn.Module) -> bool:
        """Whether a step has to run, for there to be features."""
        return isinstance(find_features(self.source, module), nn.Module)

    def open(self, module: nn.Module, interrupt: bool = False) -> None:
        """Start listening, before a step. Compiled code ignores hooks, so the step is eager."""
        self.close()
        if not isinstance(target := find_features(self.source, module), nn.Module):
            return

        def listen(_module: nn.Module, _inputs: Any, output: Any) -> None:
            if self._heard is None:
                self._heard = _copy_of(output)
            if interrupt:
                raise _Heard

        self._open = contextlib.ExitStack()
        self._open.enter_context(target.register_forward_hook(listen))
        self._open.enter_context(torch.compiler.set_stance("force_eager"))

    def read(self, module: nn.Module, batch: Any, samples: Samples) -> Tensor | None:
        """The features of the step just run, or ``None`` if it did not call the submodule."""
        output, target = self._heard, find_features(self.source, module)
        self.close()
        if not isinstance(target, nn.Module):
            with observing(module, training=False):
                output = _copy_of(target(module, batch))
        if output is None:
            return None
        if output.ndim == 3:
            return output.mean(0 if self._is_time_first(output, target, samples) else 1)
        return output.flatten(2).mean(2) if output.ndim > 3 else output.view(len(output), -1)

    def run(
        self, module: nn.Module, step: Callable[[], Any], batch: Any, samples: Samples
    ) -> Tensor | None:
        """``read``, after as much of ``step`` as it takes."""
        try:
            self.open(module, interrupt=True)
            if self._open is not None:
                with contextlib.suppress(_Heard):
                    step()
            return self.read(module, batch, samples)
        finally:
            self.close()

    def _is_time_first(self, output: Tensor, target: Any, samples: Samples) -> bool:
        """By the shape where it tells, else by what the submodule declares, else as last time."""
        first, second = (size == samples.number for size in output.shape[:2])
        declared = isinstance(target, _SEQUENCE_MODULES) and any(
            getattr(part, "batch_first", True) is False for part in target.modules()
        )
        if first != second and (samples.certain or not declared):
            self._time_first = second
            return second
        return declared or self._time_first

    def close(self) -> None:
        """Stop listening."""
        if self._open is not None:
            self._open.close()
        self._open = self._heard = None

    def silence(self) -> RuntimeError:
        """The error for a step that gave no features."""
        return RuntimeError(
            f"The step did not call the submodule {self.source!r} for its batch. Name one that "
            "it calls, or pass a function of (module, batch)."
        )


def _copy_of(output: Any) -> Tensor:
    """A copy, since a later in-place layer may overwrite the original."""
    if isinstance(output, nn.utils.rnn.PackedSequence):
        padded, lengths = nn.utils.rnn.pad_packed_sequence(output)
        output = padded.sum(0) / lengths.to(padded).unsqueeze(1)
    if isinstance(output, (list, tuple, Mapping)) and output:
        return _copy_of(next(iter(output.values() if isinstance(output, Mapping) else output)))
    if not isinstance(output, Tensor) or output.ndim == 0:
        raise TypeError(
            f"Features must be a tensor with one entry a sample, got {type(output).__name__}. "
            "Pass a function of (module, batch) that picks them out."
        )
    if output.is_nested:
        output = torch.stack([sequence.mean(0) for sequence in output.unbind()])
    return output.detach().to(working_dtype(output.dtype), copy=True).contiguous()


def tensors_in(batch: Any) -> list[Tensor]:
    """Every tensor of a nested batch."""
    if isinstance(batch, (list, tuple, Mapping)):
        parts = batch.values() if isinstance(batch, Mapping) else batch
        return [tensor for part in parts for tensor in tensors_in(part)]
    return [batch] if isinstance(batch, Tensor) else []


def count_samples(batch: Any, known: list[Any] | None) -> Samples:
    """By the labels or indices that are ``known``, or else by the batch's first tensor."""
    if known is not None:
        return Samples(len(known), certain=True)
    return Samples(next((t.size(0) for t in tensors_in(batch) if t.ndim), None), certain=False)


def require_one_row_each(rows: Tensor, samples: Samples) -> None:
    """Raise unless the features have a row for each sample."""
    if samples.certain and len(rows) != samples.number:
        raise ValueError(
            f"A batch of {samples.number} samples gave {len(rows)} rows of features. Name another "
            "submodule, or pass a function of (module, batch) that returns one row a sample."
        )
