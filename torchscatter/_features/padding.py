"""Which positions of a padded batch are real, by the names and habits of torch and Hugging Face."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .batches import parameters_of, tensors_in

_TRUE_IS_PADDING = "src_key_padding_mask", "tgt_key_padding_mask", "key_padding_mask"
_EITHER_WAY = "mask", "padding_mask", "pad_mask"


class Clues(NamedTuple):
    """What is known of a batch's padding, the most trusted first."""

    own: list[Tensor]  # the masks that the submodule was given
    others: list[Tensor]  # those of calls around it, and of the batch
    inputs: list[Any]  # of the submodule, and the batch


def masks_of_call(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Tensor]:
    """``masks_in`` the arguments."""
    return masks_in([dict(zip(parameters_of(module), args, strict=False)), kwargs])


def masks_in(nest: Any) -> list[Tensor]:
    """Boolean ``(batch, time)``, True where real; or ``(batch,)``, the number of real positions."""
    if isinstance(nest, (list, tuple)):
        return [mask for part in nest[:8] for mask in masks_in(part)]  # a long list holds samples
    masks = []
    for name, value in nest.items() if isinstance(nest, Mapping) else ():
        if not isinstance(value, Tensor):
            masks += masks_in(value)
        elif name == "lengths" and value.ndim == 1:
            masks.append(value.long())
        elif value.ndim == 2 and name == "attention_mask":
            masks.append(value != 0)
        elif value.ndim == 2 and name in _TRUE_IS_PADDING:
            masks.append(value == 0)
        elif value.ndim == 2 and name in _EITHER_WAY and value.numel():
            masks.append(_either_way(value != 0))
    return masks


def _either_way(marks: Tensor) -> Tensor:
    """No sample is all padding. If none is all real either, padding is taken to come last."""
    uniform = (marks == marks[:, :1]).all(1)
    return marks == marks[uniform.int().argmax(), 0]


def real_positions(
    clues: Clues, model: nn.Module, count: int, length: int, time_axis: int
) -> tuple[Tensor | None, bool]:
    """The mask for ``count`` sequences of this ``length``, if there is one, and if it is exact."""
    guessed = [mask for inputs in clues.inputs for mask in _from_values(model, inputs, time_axis)]
    for mask in (*clues.own, *clues.others, *guessed):
        if mask.shape == (count, length):
            return mask, True
        if mask.shape == (count,) and mask.max() <= length:
            return torch.arange(length, device=mask.device) < mask.unsqueeze(1), True
    for mask in (*clues.own, *guessed):  # a convolution has shortened the sequences
        if mask.ndim == 2 and len(mask) == count and mask.shape[1] > length and not mask.all():
            stride = round(mask.shape[1] / length)
            real = length - (~mask).sum(1, keepdim=True).div(stride).ceil()
            return torch.arange(length, device=mask.device) < real.clamp_min(1), stride == 1
    return None, True


def _from_values(model: nn.Module, inputs: Any, time_axis: int) -> list[Tensor]:
    """Where nothing says so: the padding token of an embedding, or vectors of zeros at the end."""
    x = next(iter(tensors_in(inputs)), torch.empty(0, device="cpu"))
    if x.ndim == 3 and x.is_floating_point() and not x.is_nested:
        return [(x != 0).any(3 - time_axis).flip(1).cumsum(1).flip(1) > 0]
    if x.ndim != 2 or x.is_floating_point():
        return []
    tables = (part for part in model.modules() if isinstance(part, nn.Embedding))
    token = getattr(next(tables, None), "padding_idx", None)
    return [] if token is None else [x != token]
