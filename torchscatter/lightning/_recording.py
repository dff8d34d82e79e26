"""Record the call of a training step that leads to the features, so that a refit can repeat it."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor, jit, nn

from .._features import padding
from .._features.batches import leaves_of, moved, tensors_in
from .._features.tap import hook

_PLAIN = Tensor, int, float, str, type(None)


class Call(NamedTuple):
    """With copies of its tensors, on the host."""

    callee: nn.Module
    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    masks: list[Tensor]  # of the calls around it, and of the batch

    def repeat(self, arguments: Any) -> None:
        """Call again, with the ``arguments`` back on their device."""
        self.callee(*arguments[0], **arguments[1])


class Recorder(contextlib.ExitStack):
    """Hooks for one step. The less is repeated, the less can have side effects.

    So it takes the innermost call around the submodule whose inputs are still those of the
    outermost. ``learned`` tells if even these came from other parts of the model.
    """

    def __init__(self, chain: Sequence[nn.Module], batch: Any) -> None:
        super().__init__()
        self.call: Call | None = None
        self.learned = self._others_ran = False
        self._chain, self._masks = list(chain), padding.masks_in(batch)
        self._origins = _storages(batch)
        for part in chain:
            if isinstance(part, nn.TransformerEncoderLayer) and not part.training:
                break  # a hook would switch its fused kernel off, and change the last bits
            self.push(part.register_forward_pre_hook(hook(self._note), with_kwargs=True))
        for part in chain[0].children() if chain else ():
            if part.training and part not in chain and not isinstance(part, jit.ScriptModule):
                self.push(part.register_forward_pre_hook(hook(self._note_other)))

    def _note_other(self, *_: Any) -> None:
        self._others_ran = True

    def _note(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        arguments = args, kwargs
        unchanged = _storages(arguments) <= self._origins
        if self.call is None:
            follows_weights = any(tensor.grad_fn for tensor in tensors_in(arguments))
            self.learned = not unchanged and (follows_weights or self._others_ran)
            self._origins |= _storages(arguments)
        else:
            deeper = self._chain.index(module) > self._chain.index(self.call.callee)
            plain = all(isinstance(leaf, _PLAIN) for leaf in leaves_of(arguments))  # no cache
            if not (deeper and unchanged and plain):
                return
        self._masks = padding.masks_of_call(module, args, kwargs) + self._masks
        self.call = Call(module, *moved((arguments, self._masks), "cpu", copies=True))


def _storages(nest: Any) -> set[int]:
    """Views share theirs."""
    plain = (t for t in tensors_in(nest) if type(t) is Tensor and not (t.is_sparse or t.is_nested))
    return {t.untyped_storage().data_ptr() for t in plain}
