"""The pooling of releases 0.1 to 0.3, which chose by names and shapes, and checked nothing.

A detector gives the results that it gave only on features that are pooled as in its fit. So a
callback state of format 1, 2 or 3 is scored with this pooling, until the next fit. Do not change
its results.
"""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from .._tables.inputs import working_dtype
from .axes import SEQUENCE_MODULES, declared_widths, declares_time_first
from .batches import Samples
from .listening import BATCH, Capture
from .masks import MaskSource, fillers_of, first_positions
from .places import Place
from .recipe import pool_positions

_TRUE_IS_PADDING = "src_key_padding_mask", "tgt_key_padding_mask", "key_padding_mask"
_EITHER_MEANING = "mask", "padding_mask", "pad_mask"


class ReleasedPooling:
    """Remembers what one batch has shown of the layout, for a batch whose sizes coincide.

    Args:
        state_format: Formats 1 and 2 used no masks, and took the features from a fixed axis.
    """

    def __init__(self, state_format: int) -> None:
        self.state_format = state_format
        self._time_first: bool | None = None
        self._feature_axes: dict[int, int] = {}  # By the number of axes.

    def rows(self, capture: Capture, place: Place, samples: Samples, pool: str) -> Tensor:
        """Return ``(samples, features)``."""
        values = capture.output.values
        values = values.to(working_dtype(values.dtype))
        if values.ndim < 3:
            return values if values.ndim == 2 else values.unsqueeze(1)
        lengths = capture.output.lengths
        if lengths is None and values.ndim == 3 and self._is_time_first(values, place, samples):
            values = values.transpose(0, 1)

        feature_axis = self._feature_axis(values, place)
        time_axis = 2 if feature_axis == 1 else 1
        real = None
        if values.ndim == 3 and lengths is not None:
            real = first_positions(lengths, values.shape[time_axis])
        elif values.ndim == 3 and self.state_format == 3:
            real = _real_positions(capture, place, values, time_axis)
        return pool_positions(values, feature_axis, pool, real, time_axis)

    def _is_time_first(self, values: Tensor, place: Place, samples: Samples) -> bool:
        declared = len(place.links) > 1 and declares_time_first(place)
        owners = [link.module for link in place.links if isinstance(link.module, SEQUENCE_MODULES)]
        is_first = values.shape[0] == samples.number
        is_second = values.shape[1] == samples.number
        if is_first != is_second and (samples.certain or not (declared and owners)):
            self._time_first = is_second
        return declared if self._time_first is None else self._time_first

    def _feature_axis(self, values: Tensor, place: Place) -> int:
        usual = 2 if values.ndim == 3 else 1
        if self.state_format < 3:
            return usual
        if values.ndim in self._feature_axes:
            return self._feature_axes[values.ndim]
        for width, channels_first in declared_widths(place):
            axes = [axis for axis in (1, values.ndim - 1) if values.shape[axis] == width]
            if len(axes) == 1:
                return self._feature_axes.setdefault(values.ndim, axes[0])
            if axes:
                return axes[0 if channels_first else 1]
        return self._feature_axes.setdefault(values.ndim, usual)


def _real_positions(
    capture: Capture, place: Place, values: Tensor, time_axis: int
) -> Tensor | None:
    """Take the first mask of the right shape. Failing that, estimate the effect of a stride."""
    count = values.shape[0]
    length = values.shape[time_axis]
    own_inputs = capture.inputs.get(place.name, {})
    own = list(_named_masks(own_inputs))
    others = [
        mask
        for call, tensors in reversed(capture.inputs.items())
        if call != place.name
        for mask in _named_masks(tensors)
    ]
    guessed = [
        mask
        for tensors in (own_inputs, capture.inputs.get(BATCH, {}))
        for mask in _masks_from_values(tensors, place, time_axis)
    ]
    for mask in (*own, *others, *guessed):
        if mask.shape == (count, length):
            return mask
        if mask.shape == (count,) and mask.max() <= length:
            return first_positions(mask, length)
    for mask in (*own, *guessed):
        if mask.ndim == 2 and len(mask) == count and mask.shape[1] > length and not mask.all():
            stride = round(mask.shape[1] / length)
            padding = (~mask).sum(1).div(stride).ceil()
            return first_positions((length - padding).clamp_min(1), length)
    return None


def _named_masks(tensors: Mapping[str, Tensor]) -> Iterator[Tensor]:
    """Yield ``(samples, time)`` masks, True at real positions, or ``(samples,)`` lengths."""
    for path, tensor in tensors.items():
        name = path.rpartition(".")[2]
        if name == "lengths" and tensor.ndim == 1:
            yield tensor.long()
        elif name == "attention_mask" and tensor.ndim == 2:
            yield tensor != 0
        elif name in _TRUE_IS_PADDING and tensor.ndim == 2:
            yield tensor == 0
        elif name in _EITHER_MEANING and tensor.ndim == 2 and tensor.numel() > 0:
            yield MaskSource(BATCH, path, "either").mask(tensor)


def _masks_from_values(
    tensors: Mapping[str, Tensor], place: Place, time_axis: int
) -> Iterator[Tensor]:
    """Yield the mask of a first input with vectors of zeros at its end, or with padding tokens."""
    first = next(iter(tensors.values()), torch.empty(0, device="cpu"))
    if first.ndim == 3 and first.is_floating_point() and not first.is_nested:
        yield MaskSource(BATCH, "", "trailing", time_axis).mask(first)
    elif first.ndim == 2 and not first.is_floating_point():
        token = fillers_of(place.model).padding_idx
        if token is not None:
            yield first != token
