"""The tensors among a model's inputs that may tell which positions are padding.

Each is only a candidate. ``padding.py`` finds out by trial which one belongs to an output.
"""

import functools
import re
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from .batches import is_dense
from .listening import BATCH, Capture

Kind = Literal[
    "keep",  # A mask that is nonzero at real positions, as in Hugging Face.
    "ignore",  # A mask that is nonzero at padding, as in torch.nn.
    "either",  # A mask whose name does not say which.
    "lengths",  # The number of real positions of each sample.
    "token",  # Token ids, with an embedding's padding_idx at either end.
    "trailing",  # Any values, with a filler such as zero at the end.
]

_IGNORED_LABEL = -100  # The default ignore_index of torch's losses, which pads target sequences.
_MASK_WORDS = {"mask", "masks", "padding"}
_LENGTH_WORDS = {"lengths", "length", "lens", "len"}
# These words say what a tensor is. Any other word of its name says which sequence it belongs to.
_ROLE_WORDS = {
    *_MASK_WORDS,
    *_LENGTH_WORDS,
    *("attention", "attn", "key", "pad", "input", "inputs", "ids", "token", "tokens"),
    *("type", "position", "embeds", "values", "features", "hidden", "states"),
}


class MaskSource(NamedTuple):
    """A tensor among the inputs, and how to read a mask from it."""

    call: str  # A key of ``Capture.inputs``.
    path: str
    kind: Kind
    time_axis: int = 1
    filler: int = 0

    @property
    def is_declared(self) -> bool:
        """Whether the user marked the padding. Otherwise it is only suspected from the values."""
        return self.kind not in ("token", "trailing")

    def tensor_in(self, capture: Capture) -> Tensor | None:
        """Return the tensor, if this pass had it."""
        tensor = capture.inputs.get(self.call, {}).get(self.path)
        if tensor is None or (self.kind != "lengths" and tensor.ndim <= max(1, self.time_axis)):
            return None
        return tensor

    def mask(self, tensor: Tensor) -> Tensor:
        """Return the ``(samples, time)`` mask that is True at real positions."""
        if self.kind == "lengths":
            return first_positions(tensor, int(tensor.max()))
        marked = (tensor != self.filler).movedim(self.time_axis, 1)
        if marked.ndim > 2:
            marked = marked.flatten(2).any(2)
        if self.kind == "keep":
            return marked
        if self.kind == "ignore":
            return ~marked
        if self.kind == "either":
            return _with_either_meaning(marked)
        before_end = marked.flip(1).long().cumsum(1).flip(1) > 0
        if self.kind == "trailing":
            return before_end
        return before_end & (marked.long().cumsum(1) > 0)

    def __str__(self) -> str:
        owner = {BATCH: "the batch", "": "the model's call"}.get(self.call)
        owner = owner or f"the call of {self.call!r}"
        name = f"{self.path!r} of {owner}" if self.path else owner
        return name if self.is_declared else f"the filler {self.filler} in {name}"


def first_positions(lengths: Tensor, size: int) -> Tensor:
    """Return the ``(samples, size)`` mask that is True at the first ``lengths`` positions."""
    return torch.arange(size, device=lengths.device) < lengths.unsqueeze(1)


def _with_either_meaning(marked: Tensor) -> Tensor:
    """No sample is all padding, so a row of one value shows the value of real positions.

    If there is no such row, padding is taken to come last.
    """
    is_uniform = (marked == marked[:, :1]).all(1)
    row = is_uniform.long().argmax(0, keepdim=True)
    return marked == marked[:, :1].index_select(0, row)


@functools.lru_cache(maxsize=1024)  # Every batch brings the same names.
def words_of(path: str) -> frozenset[str]:
    """Return the words of a path such as ``"query.input_ids"``."""
    return frozenset(re.findall(r"[a-z]+|\d+", path.lower()))


def sequence_name(path: str) -> frozenset[str]:
    """Return the words that tell one sequence from another, such as ``{"decoder"}``."""
    return words_of(path) - _ROLE_WORDS


def declared_kind(path: str, tensor: Tensor) -> Kind | None:
    """Return the kind of mask that a tensor of this name and shape is, if it is one."""
    name = path.rpartition(".")[2]
    words = words_of(name)
    if tensor.ndim == 1 and words & _LENGTH_WORDS and not tensor.is_floating_point():
        return "lengths"
    if tensor.ndim == 3 and name == "pixel_mask":
        return "keep"
    if tensor.ndim != 2 or not words & _MASK_WORDS:
        return None
    if {"key", "padding"} <= words:
        return "ignore"
    return "keep" if "attention" in words else "either"


def declared_sources(capture: Capture) -> list[MaskSource]:
    """Return the masks and lengths among the inputs, those of the innermost call first."""
    sources = []
    for call, tensors in reversed(capture.inputs.items()):
        for path, tensor in tensors.items():
            kind = declared_kind(path, tensor) if is_dense(tensor) else None
            if kind is not None:
                axes = range(1, max(2, tensor.ndim))  # An image is padded along two axes.
                sources += [MaskSource(call, path, kind, time_axis=axis) for axis in axes]
    return sources


class Fillers(NamedTuple):
    """The token ids that a model pads with."""

    padding_idx: int | None  # Of its first embedding.
    pad_token_id: int | None  # Of a Hugging Face configuration. It may also start a sequence.


def fillers_of(model: nn.Module) -> Fillers:
    """Return the padding tokens that the model declares."""
    modules = list(model.modules())
    tables = [module for module in modules if isinstance(module, nn.Embedding)]
    configured = [getattr(vars(module).get("config"), "pad_token_id", None) for module in modules]
    return Fillers(
        padding_idx=tables[0].padding_idx if tables else None,
        pad_token_id=next((token for token in configured if isinstance(token, int)), None),
    )


def suspected_sources(capture: Capture, fillers: Fillers, time_first: bool) -> list[MaskSource]:
    """Return the inputs of the model whose values may show padding that no mask declares."""
    masked = [
        (source.path, capture.inputs[source.call][source.path])
        for source in declared_sources(capture)
    ]
    calls = dict.fromkeys([capture.outermost_call, BATCH])
    sources: list[MaskSource] = []
    for call in calls:
        for path, tensor in possible_sequences(capture.inputs.get(call, {})).items():
            if not any(_is_covered(path, tensor, *mask) for mask in masked):
                sources += _readings(call, path, tensor, fillers, time_first)
    return sources


def possible_sequences(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the first input, and any token ids or labels, if they have the axes of a sequence."""
    found = {}
    for index, (path, tensor) in enumerate(tensors.items()):
        if not is_dense(tensor) or declared_kind(path, tensor) is not None:
            continue
        if tensor.is_floating_point():
            if index == 0 and tensor.ndim in (2, 3):
                found[path] = tensor
        elif tensor.ndim == 2 and (index == 0 or path.endswith(("input_ids", "labels"))):
            found[path] = tensor
    return found


def evidence_in(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return those of a call's tensors that a mask may be read from."""
    declared = {
        path: tensor
        for path, tensor in tensors.items()
        if is_dense(tensor) and declared_kind(path, tensor) is not None
    }
    return possible_sequences(tensors) | declared


def _is_covered(path: str, tensor: Tensor, mask_path: str, mask: Tensor) -> bool:
    """A mask overrules the values, since a zero or a padding token can be real content."""
    if path.endswith("labels"):
        return False  # They may be another sequence, which has this length by chance.
    if path.endswith("input_ids") and mask_path.endswith("attention_mask"):
        return sequence_name(path.rpartition(".")[2]) == sequence_name(mask_path.rpartition(".")[2])
    return mask.ndim == 1 or mask.shape[1] in tensor.shape[1:]


def _readings(
    call: str, path: str, tensor: Tensor, fillers: Fillers, time_first: bool
) -> Iterator[MaskSource]:
    for axis in range(0 if time_first else 1, tensor.ndim):
        if tensor.is_floating_point():
            yield MaskSource(call, path, "trailing", axis, filler=0)
        elif path.endswith("labels"):
            yield MaskSource(call, path, "trailing", axis, filler=_IGNORED_LABEL)
        elif fillers.padding_idx is not None:
            yield MaskSource(call, path, "token", axis, filler=fillers.padding_idx)
        elif fillers.pad_token_id is not None:
            yield MaskSource(call, path, "trailing", axis, filler=fillers.pad_token_id)


def is_padding_mask(source: MaskSource, capture: Capture, count: int) -> bool:
    """Return whether the values can describe the padding of ``count`` samples.

    Something else may be called a mask too, such as the hidden cells of a table. But padding lies
    at the ends of a sequence.
    """
    tensor = source.tensor_in(capture)
    if tensor is None or tensor.is_meta or tensor.numel() == 0:
        return False
    mask = source.mask(tensor)
    if len(mask) != count or not mask.any():
        return False
    if source.kind != "either":
        return True
    is_binary = ((tensor == 0) | (tensor == 1)).all()
    runs = mask[:, 0].long() + (mask[:, 1:] & ~mask[:, :-1]).sum(1)
    return bool(is_binary and (runs == 1).all())


def is_same_mask(source: MaskSource, other: MaskSource, capture: Capture) -> bool:
    """Return whether two sources read one tensor in one way, as when a call passes its mask on."""
    if source == other:
        return True
    is_same_tensor = source.tensor_in(capture) is other.tensor_in(capture)
    return is_same_tensor and source._replace(call=other.call, path=other.path) == other


def shows_padding(source: MaskSource, capture: Capture, count: int) -> bool:
    """Return whether the source is a mask of ``count`` samples, and marks some padding."""
    tensor = source.tensor_in(capture)
    if tensor is None or tensor.is_meta or tensor.numel() == 0:
        return False
    # Most inputs end in no filler, which is quick to see.
    if source.kind == "trailing" and (tensor.select(source.time_axis, -1) != source.filler).all():
        return False
    return is_padding_mask(source, capture, count) and not mask_of(source, capture).all()


def mask_of(source: MaskSource, capture: Capture) -> Tensor:
    """Return the source's ``(samples, time)`` mask in this pass, as long as the padded input."""
    tensor = source.tensor_in(capture)
    assert tensor is not None
    if source.kind != "lengths":
        return source.mask(tensor)
    # Lengths do not say how far the input was padded. Take an input's axis that can hold them.
    longest = int(tensor.max())
    for other in capture.inputs[source.call].values():
        sizes = list(other.shape) if is_dense(other) else []
        if len(sizes) > 1 and len(tensor) in sizes[:2]:
            sizes.remove(len(tensor))
            sizes = [size for size in sizes if size >= longest]
            if sizes:
                return first_positions(tensor, longest if longest in sizes else sizes[0])
    return first_positions(tensor, longest)
