"""Take the padding out of a batch's inputs, or put other values in it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .masks import declared_kind, sequence_name

# The inputs that make up one sequence, by their paths, each with its axis of time.
Group = dict[str, int]


def guess_groups(
    mask_path: str, mask: Tensor, inputs: Sequence[tuple[str, Tensor, int]]
) -> list[Group]:
    """Return guesses at the inputs that a mask describes, the narrowest first.

    Two sequences of a batch may have one length by chance, as a source and a target do. So first
    come the inputs that are named like the mask, then those that hold one filler in its padding,
    and then all that no other mask is named for. The model refuses a guess that is too narrow,
    since its shapes disagree.

    Args:
        mask_path: The name of the mask.
        mask: ``(samples, time)``, True at real positions.
        inputs: The path, the values and the axis of the samples of each input.
    """
    own_name = sequence_name(mask_path)
    content = {path for path, tensor, _ in inputs if declared_kind(path, tensor) is None}
    other_names = [
        sequence_name(path)
        for path, tensor, _ in inputs
        if path not in content and sequence_name(path) != own_name and not _equals(tensor, mask)
    ]

    named: list[Group] = []
    filled: list[Group] = []
    unclaimed: list[Group] = []
    for end in (0, -1):  # Time is the first or the last of the axes that have its length.
        axes = _time_axes(mask, inputs, end)
        constant = {
            path
            for path, tensor, sample_axis in inputs
            if path in axes
            and _has_one_filler(tensor.movedim((sample_axis, axes[path]), (0, 1)), mask)
        }
        named.append({p: axis for p, axis in axes.items() if sequence_name(p) == own_name})
        filled.append({p: axis for p, axis in axes.items() if p in constant})
        unclaimed.append(
            {
                p: axis
                for p, axis in axes.items()
                if p in constant or sequence_name(p) not in other_names
            }
        )

    groups: list[Group] = []
    for group in (*named, *filled, *unclaimed):
        if content & group.keys() and group not in groups:
            groups.append(group)
    return groups


def has_other_mask(mask: Tensor, inputs: Sequence[tuple[str, Tensor, int]]) -> bool:
    """Return whether the inputs declare a different mask of the same shape."""
    masks = [tensor for path, tensor, _ in inputs if declared_kind(path, tensor) is not None]
    return any(other.shape == mask.shape and not _equals(other, mask) for other in masks)


def _time_axes(mask: Tensor, inputs: Sequence[tuple[str, Tensor, int]], end: int) -> Group:
    found = {}
    for path, tensor, sample_axis in inputs:
        axes = [axis for axis, size in enumerate(tensor.shape) if size == mask.shape[1]]
        axes = [axis for axis in axes if axis != sample_axis]
        if axes:
            found[path] = axes[end]
    return found


def _equals(tensor: Tensor, mask: Tensor) -> bool:
    """Return whether a declared mask says the same, with either meaning of its values."""
    if tensor.ndim == 1:
        return tensor.tolist() == mask.sum(1).tolist()
    marked = (tensor != 0).to(mask.device)
    return marked.equal(mask) or marked.equal(~mask)


def _has_one_filler(sequences: Tensor, mask: Tensor) -> bool:
    padding = sequences[~mask.to(sequences.device)]
    return bool((padding == padding[:1]).all())


def cut(
    path: str, tensor: Tensor, sample_axis: int, group: Group, start: int, length: int
) -> Tensor:
    """Keep ``length`` positions of an input of the group, from ``start`` on."""
    return tensor.narrow(group[path], start, length) if path in group else tensor


def overwritten(path: str, tensor: Tensor, sample_axis: int, group: Group, real: Tensor) -> Tensor:
    """Repeat the last real position in the padding, so that every value is a valid input."""
    if path not in group or declared_kind(path, tensor) is not None:
        return tensor
    positions = torch.arange(len(real), device=real.device)
    positions = positions.where(real, positions[real][-1])
    return tensor.index_select(group[path], positions.to(tensor.device))
