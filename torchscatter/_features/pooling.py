"""From a module's output to one row for each sample."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._tables.inputs import working_dtype
from . import padding
from .batches import Samples
from .sources import imported

Pool = str | Callable[[Any], Any]
_NAMED = "auto", "mean", "first", "last"
_SEQUENCE_MODULES = (
    nn.RNNBase,
    nn.MultiheadAttention,
    nn.Transformer,
    nn.TransformerEncoder,
    nn.TransformerDecoder,
    nn.TransformerEncoderLayer,
    nn.TransformerDecoderLayer,
)
_REMEDY = "Pass pool= as a function of the output that gives one row a sample"


class Pooling:
    """It remembers what one batch has shown of the layout, for a batch whose sizes coincide.

    ``as_released`` pools as releases 0.1 and 0.2 did, for a detector that they fitted.
    """

    def __init__(self, pool: Pool) -> None:
        if not (callable(pool) or (isinstance(pool, str) and (pool in _NAMED or imported(pool)))):
            raise ValueError(
                f"pool must be one of {', '.join(map(repr, _NAMED))}, a function of the output, "
                f"or its import path, got {pool!r}."
            )
        self.pool, self.as_released = pool, False
        self._time_first: bool | None = None
        self._channels: dict[int, int] = {}  # the axis of the features, by the number of axes
        self._warned: set[str] = set()

    def __call__(
        self, output: Any, chain: Sequence[nn.Module], clues: padding.Clues, samples: Samples
    ) -> Tensor:
        """A new tensor. ``chain`` runs from the model down to the module that gave ``output``."""
        if self.pool not in _NAMED:
            function: Any = imported(self.pool) if isinstance(self.pool, str) else self.pool
            output = function(output)
        x, lengths = _as_tensor(output)
        x = x.detach().to(working_dtype(x.dtype), copy=x.ndim < 3)
        if x.ndim < 3:
            return x.reshape(len(x), -1)
        if lengths is None and x.ndim == 3 and self._is_time_first(x, chain, samples):
            x = x.transpose(0, 1)
        axis, sequences, real = self._channel_axis(x, chain), x.ndim == 3, None
        x = x.movedim(axis, -1).flatten(1, -2)
        if sequences and (lengths is not None or not self.as_released):
            clues = clues if lengths is None else padding.Clues([lengths], [], [])
            real, exact = padding.real_positions(clues, chain[0], len(x), x.shape[1], 3 - axis)
            if not exact:
                self._warn(
                    "The padding of a strided output can only be estimated, so a score may depend "
                    "a little on it. Pass a function of (module, batch) that pools exactly."
                )
        real = (x.new_ones(x.shape[:2], dtype=torch.bool) if real is None else real).to(x.device)
        if self.pool in ("first", "last"):
            counts = real.cumsum(1)
            real = real & (counts == (1 if self.pool == "first" else counts[:, -1:]))
        return x.where(real.unsqueeze(2), 0).sum(1) / real.sum(1, keepdim=True).clamp_min(1)

    def _is_time_first(self, x: Tensor, chain: Sequence[nn.Module], samples: Samples) -> bool:
        """By the shape where it tells, else as last time, else by what the modules declare."""
        first, second = (size == samples.number for size in x.shape[:2])
        owner = next((m for m in reversed(chain) if isinstance(m, _SEQUENCE_MODULES)), None)
        parts = (owner or chain[-1]).modules() if len(chain) > 1 else ()
        declared = any(getattr(part, "batch_first", True) is False for part in parts)
        if first != second and (samples.certain or not (declared and owner)):
            self._time_first = second
        return declared if self._time_first is None else self._time_first

    def _channel_axis(self, x: Tensor, chain: Sequence[nn.Module]) -> int:
        """The axis whose size is the width of the last layer that declares one."""
        usual = 2 if x.ndim == 3 else 1
        if self.as_released or x.ndim in self._channels:
            return usual if self.as_released else self._channels[x.ndim]
        for width, channels_first in _widths(chain):
            if len(axes := [k for k in (1, x.ndim - 1) if x.shape[k] == width]) == 1:
                return self._channels.setdefault(x.ndim, axes[0])
            if axes:
                return axes[0 if channels_first else 1]
        if self.pool == "auto":
            self._warn(
                f"No layer tells which axis of an output of shape {tuple(x.shape)} holds the "
                f"features, so axis {usual} is taken. {_REMEDY}, or pool='mean' if that is right."
            )
        return self._channels.setdefault(x.ndim, usual)

    def _warn(self, message: str) -> None:
        if (kind := message[:16]) not in self._warned:
            self._warned.add(kind)
            warnings.warn(message, stacklevel=1)


def _widths(chain: Sequence[nn.Module]) -> Iterator[tuple[int, bool]]:
    """Of the last module's layers and then of those before it, and whether channels come first."""
    parts = list(chain[0].modules())
    end = parts.index(list(chain[-1].modules())[-1]) + 1
    for part in reversed(parts[:end]):
        if isinstance(part, nn.RNNBase):
            yield (part.proj_size or part.hidden_size) * (1 + part.bidirectional), False
        for name in ("out_channels", "num_features", "num_channels"):
            if isinstance(width := getattr(part, name, None), int):
                yield width, getattr(part, "dim", 1) != -1
        for name in ("out_features", "embedding_dim", "embed_dim", "hidden_size", "nf"):
            if isinstance(width := getattr(part, name, None), int):
                yield width, False
        if isinstance(part, nn.LayerNorm | nn.RMSNorm):
            yield part.normalized_shape[-1], getattr(part, "data_format", "") == "channels_first"


def _as_tensor(output: Any) -> tuple[Tensor, Tensor | None]:
    """The first tensor, padded if it comes as sequences; and then their lengths too."""
    if isinstance(output, nn.utils.rnn.PackedSequence):
        return nn.utils.rnn.pad_packed_sequence(output, batch_first=True)
    if isinstance(output, (list, tuple, Mapping)):
        parts = output.values() if isinstance(output, Mapping) else output
        for part in parts:  # a model's loss may come first
            if part is not None and getattr(part, "ndim", 1) > 0:
                return _as_tensor(part)
    if not isinstance(output, Tensor) or output.ndim == 0:
        raise TypeError(
            f"Features must be a tensor with one entry a sample, got {type(output).__name__}. "
            f"{_REMEDY}."
        )
    if output.is_nested:
        sequences = list(output.unbind())
        lengths = torch.tensor([len(sequence) for sequence in sequences], device="cpu")
        return nn.utils.rnn.pad_sequence(sequences, batch_first=True), lengths
    return output, None
