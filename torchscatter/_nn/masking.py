"""Give a mask to layers that sit inside a module which passes none.

Activation checkpointing runs a layer again during the backward pass, usually after its ``masked``
block has ended, and perhaps inside another. Autograd numbers its nodes in the order in which they
are made. So each block notes the numbers that were given out while it was open, and a layer that
runs during a backward pass takes the mask of the block in which the current node was made.
"""

import collections
import math
import typing
import warnings
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._runtime.autograd_order import (
    after_running_pass,
    next_node_number,
    running_node_number,
    running_pass_number,
)
from .._runtime.compat import is_exporting
from .._runtime.inline import is_inline
from .._runtime.operators import operator
from .._tables import inputs

# A layer cannot know when the last backward pass of a block has run. So it remembers ended blocks
# up to this many bytes of masks, which all its layers share, and at least the latest few.
_REMEMBERED_BYTES = 2**25
_FEWEST_BLOCKS = 8
_MOST_BLOCKS = 1024


class _Block:
    """One use of ``masked``, and the autograd nodes that were made in it."""

    def __init__(self, mask: Tensor | None) -> None:
        self.mask = mask
        self.first_node = next_node_number()
        self.end_node: float = math.inf
        self.opened_under = running_node_number()  # Set if a checkpointed function opened it.

    def made(self, node: int) -> bool:
        """Whether the node of this number was made while the block was open."""
        return self.first_node <= node < self.end_node


class _Entry(NamedTuple):
    """What ``masked`` puts back at its end."""

    block: _Block | None  # It is None under a compiler.
    masks: list[Tensor | None]
    keys: list[Tensor | None]


class MaskSlot:
    """Where a layer finds the mask of a ``masked`` block. A copy of a slot is empty."""

    def __init__(self) -> None:
        self.mask: Tensor | None = None  # That of the innermost open block.
        self.key: Tensor | None = None  # It names this slot to a compiled graph, once it is used.
        self._open: list[_Block] = []
        self._ended: collections.deque[_Block] = collections.deque()
        self._forgotten_before = -math.inf
        self._outer_pass: int | None = None  # The outermost backward pass that reruns the layer.
        self._rerun_mask: Tensor | None = None  # The mask of its latest rerun.

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return MaskSlot, ()

    def is_idle(self) -> bool:
        """Whether it is certain that no mask applies to this call of the layer."""
        if torch.compiler.is_compiling():
            return self.mask is None and not self._looks_up_when_run()
        return self.key is None or self._current() is None

    def mask_for(self, x: Tensor, shape: torch.Size) -> Tensor | None:
        """The mask for this call, if any. ``shape`` is that of ``x`` without its feature axis."""
        if not torch.compiler.is_compiling():
            mask = self._current()
        elif self.key is not None and self._looks_up_when_run():
            return _block_mask(self.key, x.detach(), list(shape))
        else:
            mask = self.mask
        # Nobody chose this mask for this layer, so it is not broadcast: a match could be chance.
        if mask is not None and mask.shape != shape:
            raise ValueError(
                f"ts.masked gave a mask of shape {tuple(mask.shape)}, but this RobustScatter has "
                f"an input of shape {tuple(x.shape)}, and needs a mask of shape {tuple(shape)}. "
                "Transpose the mask if the batch is not the first axis. If this layer sees other "
                "rows, exempt it with an inner ts.masked(submodule, None)."
            )
        return mask

    def _looks_up_when_run(self) -> bool:
        """Whether a graph that is being compiled must ask for its mask each time that it runs.

        Checkpointing may call it again in the backward pass, which no guard can tell. With fixed
        steps an open block's mask is a plain input instead, since a CUDA graph repeats no Python.
        """
        if self.key is None or not torch.is_grad_enabled() or is_exporting():
            return False
        return not is_inline() or self.mask is None

    def _current(self) -> Tensor | None:
        node = None if self.key is None else running_node_number()
        if node is None:
            self._outer_pass = None  # A backward pass that failed has not said that it ended.
            return self.mask
        if self._open and self._open[-1].opened_under == node:
            return self.mask
        return self._mask_of_node(node)

    def _mask_of_node(self, node: int) -> Tensor | None:
        if node < self._forgotten_before:
            raise RuntimeError(
                "Activation checkpointing ran RobustScatter again, but so many ts.masked blocks "
                "have ended since the forward pass that its mask is forgotten. Call backward() "
                "sooner, or pass the mask to the layer as an argument."
            )
        # Of nested blocks, the innermost one ends first, or was opened last.
        blocks = (*self._ended, *reversed(self._open))
        block = next((block for block in blocks if block.made(node)), None)
        running_pass = running_pass_number()
        if self._outer_pass is None:
            self._outer_pass = running_pass
            after_running_pass(self._end_outer_pass)
        if running_pass == self._outer_pass:
            self._rerun_mask = None if block is None else block.mask
            return self._rerun_mask
        # This checkpoint lies within a reentrant one, and its nodes were made when that ran again.
        return self._rerun_mask if block is None else block.mask

    def _end_outer_pass(self) -> None:
        self._outer_pass = None
        self._rerun_mask = None

    def open(self, block: _Block) -> None:
        """Note that a block begins."""
        if self.key is None:
            _SLOTS[id(self)] = self
            with torch.inference_mode(False):
                self.key = torch.tensor(id(self), device="cpu")
        is_forward = block.opened_under is None
        if is_forward and self._ended and block.first_node < self._ended[-1].end_node:
            # Another thread has taken over, and its numbers start again from zero.
            self._ended.clear()
            self._forgotten_before = -math.inf
        self._open.append(block)

    def close(self, block: _Block) -> None:
        """Note that a block has ended, and remember it if a backward pass may follow."""
        self._open.remove(block)
        if block.end_node == block.first_node:
            return
        self._ended.append(block)
        size = 1 if block.mask is None else max(1, block.mask.numel())
        capacity = min(max(_REMEMBERED_BYTES // size, _FEWEST_BLOCKS), _MOST_BLOCKS)
        while len(self._ended) > capacity:
            self._forgotten_before = self._ended.popleft().end_node


_SLOTS: weakref.WeakValueDictionary[int, MaskSlot] = weakref.WeakValueDictionary()


# Torch 2.6 infers a schema from typing.Sequence, but not from list.
@operator("block_mask", lambda key, x, shape: x.new_empty(shape, dtype=torch.bool))
def _block_mask(key: Tensor, x: Tensor, shape: typing.Sequence[int]) -> Tensor:
    """``mask_for`` at the time when a compiled graph runs. Without a mask, every row counts."""
    mask = _SLOTS[int(key)].mask_for(x, torch.Size(shape))
    result = x.new_ones(shape, dtype=torch.bool)
    return result if mask is None else result.copy_(mask)


class masked:
    """A context in which every ``RobustScatter`` of a model leaves the padding out.

    Use it where the layer sits inside a module that passes it no mask, such as
    ``nn.TransformerEncoderLayer``. Within the block, ``layer(x)`` computes ``layer(x, mask)``. A
    layer that is given a mask of its own uses that one. Blocks may be nested, and the innermost
    wins. The backward pass may come after the block, also under activation checkpointing.

    Args:
        model: A layer, or any module that holds some.
        mask: Boolean or 0 and 1, True for the rows that count. This is the opposite of a
            ``key_padding_mask``. ``None`` switches off the mask of an outer block, for instance
            in a head that sees pooled rows.

    Shape:
        ``mask`` has exactly the shape of each layer's input without the feature axis: ``(N, L)``
        for ``(N, L, C)``. A layer with any other input raises a ``ValueError``.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 4), ts.RobustScatter(4, dim=-1))
        >>> tokens = torch.randn(8, 10, 4)
        >>> real = (torch.arange(10) < 6).expand(8, 10)
        >>> with ts.masked(model, real):
        ...     padded = model(tokens)
        >>> torch.allclose(padded[:, :6], model(tokens[:, :6]), atol=1e-3)
        True
    """

    def __init__(self, model: nn.Module, mask: Any) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.")
        found = [getattr(module, "_mask_slot", None) for module in model.modules()]
        self._slots = [slot for slot in found if isinstance(slot, MaskSlot)]
        if not self._slots and not torch.compiler.is_compiling():
            warnings.warn(
                "The model holds no RobustScatter, so ts.masked does nothing. Other normalisers "
                "do not see the mask.",
                stacklevel=2,
            )
        self._mask = None if mask is None else _private_copy(mask)
        self._entries: list[_Entry] = []

    def __enter__(self) -> None:
        block = None if torch.compiler.is_compiling() else _Block(self._mask)
        masks = [slot.mask for slot in self._slots]
        keys = [slot.key for slot in self._slots]
        self._entries.append(_Entry(block, masks, keys))
        for slot in self._slots:
            slot.mask = self._mask
            if block is None:
                slot.key = None  # The block is part of the graph, so there is nothing to look up.
            else:
                slot.open(block)

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        block, masks, keys = self._entries.pop()
        if block is not None:
            block.end_node = next_node_number()
        for slot, mask, key in zip(self._slots, masks, keys, strict=True):
            slot.mask = mask
            if block is None:
                slot.key = key
            else:
                slot.close(block)


def _private_copy(mask: Any) -> Tensor:
    """The mask as Booleans. The caller may fill their own tensor again before the backward pass."""
    if not isinstance(mask, Tensor):
        mask = torch.tensor(mask, device="cpu")
    return inputs.as_mask(mask, mask.shape, mask).clone()
