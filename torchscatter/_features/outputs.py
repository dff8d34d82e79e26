"""Which tensor of a module's output holds its features."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence, pad_sequence

from .batches import is_dense, named_leaves

POOL_REMEDY = "Pass pool= as a function of the output that gives one row a sample"


class Output(NamedTuple):
    """The tensor that was chosen."""

    values: Tensor
    lengths: Tensor | None  # Of each sequence, if they came packed or nested.
    path: str  # Where it is in the output. It is empty if the output is the tensor itself.
    alternatives: tuple[str, ...] = ()  # The paths of the tensors that were passed over.


def choose_output(
    output: object, given: Sequence[Tensor], batch: Sequence[Tensor], *, wants_positions: bool
) -> Output:
    """Return the first floating-point tensor that the module has computed, scalars aside.

    A mapping that hands the module's inputs back is a record of a pipeline, to which each stage
    adds its result. There the last tensor is taken.

    Args:
        output: What the module returned.
        given: The tensors that the module was called with.
        batch: The tensors that the model was called with.
        wants_positions: Whether to prefer a sequence or a map to a pipeline's pooled result.
    """
    tensors = _tensors_with_axes(output)
    # An Identity, or a Dropout in eval mode, rightly returns its input. But token ids are not
    # features.
    if list(tensors) == [""] and (_is_real(tensors[""]) or not _is_among(tensors[""], batch)):
        return as_output(tensors[""], path="")

    handed_back = [path for path, tensor in tensors.items() if _is_among(tensor, given)]
    from_model = [path for path, tensor in tensors.items() if not _is_among(tensor, batch)]
    real = [path for path in from_model if _is_real(tensors[path])]
    paths = [path for path in real if path not in handed_back] or real
    if not paths:
        raise ValueError(
            f"The output holds no features: each of its tensors {list(tensors)} is an input that "
            "was handed back, or is not of floating point. Name another submodule. Or "
            f"{POOL_REMEDY.lower()}."
        )

    if isinstance(output, Mapping) and handed_back:
        paths.reverse()
        if wants_positions:
            paths.sort(key=lambda path: getattr(tensors[path], "ndim", 3) < 3)
    chosen = as_output(tensors[paths[0]], paths[0])
    return chosen._replace(alternatives=tuple(paths[1:]))


def first_output(output: object) -> Output:
    """Return the first tensor that is no scalar. This serves for what a user's function returns."""
    path, tensor = next(iter(_tensors_with_axes(output).items()))
    return as_output(tensor, path)


def as_output(tensor: Tensor | PackedSequence, path: str) -> Output:
    """Pad packed or nested sequences to one length."""
    if isinstance(tensor, PackedSequence):
        values, lengths = pad_packed_sequence(tensor, batch_first=True)
        return Output(values, lengths, path)
    if tensor.is_nested:
        sequences = list(tensor.unbind())
        lengths = torch.tensor([len(sequence) for sequence in sequences], device="cpu")
        return Output(pad_sequence(sequences, batch_first=True), lengths, path)
    return Output(tensor, None, path)


def refuse_copied_input(output: Output, batch: Mapping[str, Tensor]) -> None:
    """Raise if the chosen tensor only repeats an input, although the module computed others."""
    if not output.alternatives or output.values.is_meta:
        return
    values = output.values.flatten()
    for name, tensor in batch.items():
        comparable = is_dense(tensor) and tensor.numel() == values.numel()
        if comparable and values.equal(tensor.flatten().to(values)):
            raise ValueError(
                f"The output's tensor {output.path!r} is a copy of the input {name!r}. Pass pool= "
                f"as a function of the output that picks one of {list(output.alternatives)[:8]}."
            )


def _tensors_with_axes(output: object) -> dict[str, Tensor | PackedSequence]:
    """A scalar, such as the loss that a model returns first, holds no features.

    But a lone scalar may be the squeezed output for a single sample.
    """
    if isinstance(output, Tensor) and output.ndim == 0:
        return {"": output.unsqueeze(0)}
    tensors = {
        path: leaf
        for path, leaf in named_leaves(output).items()
        if isinstance(leaf, PackedSequence) or (isinstance(leaf, Tensor) and leaf.ndim > 0)
    }
    if not tensors:
        raise TypeError(
            f"Features must be a tensor with one entry a sample, got {type(output).__name__}. "
            f"{POOL_REMEDY}."
        )
    return tensors


def _is_real(tensor: Tensor | PackedSequence) -> bool:
    return isinstance(tensor, PackedSequence) or tensor.is_floating_point()


def _is_among(tensor: object, others: Sequence[Tensor]) -> bool:
    return any(tensor is other for other in others)
