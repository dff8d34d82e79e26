"""Record the calls of a training step that lead to the features, for a refit to repeat."""

import contextlib
from collections.abc import Sequence
from functools import partial

from torch import Tensor, jit, nn

from .._features import masks
from .._features.batches import is_dense, is_plain, map_leaves, moved, named_tensors, tensors_in
from .._features.listening import BATCH, Call, Inputs, named_arguments
from .._features.places import Place
from .._features.state import own_pass_only
from .._features.tap import Route


class Recorder(contextlib.ExitStack):
    """Hooks for one training step, which record one call for each layer.

    The less is repeated, the less can have side effects. So of the calls around a layer, it takes
    the innermost one whose inputs are still those of the outermost.

    Attributes:
        calls: The chosen call, by the name of the layer.
        depends_on_weights: Whether other parts of the model made even the outermost call's inputs.
            A refit that repeats the call then uses those parts as they were in training.
    """

    def __init__(self, places: Sequence[Place], batch: object) -> None:
        super().__init__()
        self.calls: dict[str, Call] = {}
        self.depends_on_weights = False
        self._places = places
        self._others_ran = False
        self._depths: dict[str, int] = {}  # Of the chosen calls.
        self._unchanged = {place.name: _storages(batch) for place in places}
        self._copies = _HostCopies()
        self._arguments: Inputs = {}  # Of each call that was ever chosen, outer ones first.
        if not places:
            return

        self._batch_evidence = self._copies.of(masks.evidence_in(named_tensors(batch)))
        for place in places:
            for depth, link in enumerate(place.links):
                if isinstance(link.module, nn.TransformerEncoderLayer) and not link.module.training:
                    break  # A hook would switch its fused kernel off, and change the last bits.
                hook = own_pass_only(partial(self._note_call, place, depth))
                self.push(nn.Module.register_forward_pre_hook(link.module, hook, with_kwargs=True))
        for module in places[0].model.children():
            is_other = any(all(link.module is not module for link in p.links) for p in places)
            if is_other and module.training and not isinstance(module, jit.ScriptModule):
                self.push(module.register_forward_pre_hook(own_pass_only(self._note_other)))

    @property
    def is_complete(self) -> bool:
        """Whether there is a call for every layer."""
        return bool(self._places) and len(self.calls) == len(self._places)

    def recorded(self) -> tuple[Inputs, Route]:
        """Return the inputs, on the host, and the calls to pass them to.

        Of the batch and of the calls further out, only what may tell the padding is kept.
        """
        calls = {call.name: call for call in self.calls.values()}
        inputs: Inputs = {BATCH: self._batch_evidence}
        for name, arguments in self._arguments.items():
            is_repeated = name in calls
            inputs[name] = arguments if is_repeated else masks.evidence_in(named_tensors(arguments))
        return inputs, [call.repeat for call in calls.values()]

    def _note_other(self, *_: object) -> None:
        self._others_ran = True

    def _note_call(
        self,
        place: Place,
        depth: int,
        module: nn.Module,
        args: tuple[object, ...],
        kwargs: dict[str, object],
    ) -> None:
        given = args, kwargs
        is_unchanged = _storages(given) <= self._unchanged[place.name]
        if place.name not in self.calls:
            has_history = any(tensor.grad_fn is not None for tensor in tensors_in(given))
            if not is_unchanged and (has_history or self._others_ran):
                self.depends_on_weights = True
            self._unchanged[place.name] |= _storages(given)
        else:
            # Only the module around it tells one place of a shared module from another.
            is_deeper = depth > self._depths[place.name] and not place.is_shared
            if not (is_deeper and is_unchanged and is_plain(given)):
                return
        name = place.links[depth].name
        self.calls[place.name] = Call(name, module, positional=len(args))
        self._depths[place.name] = depth
        self._arguments[name] = self._copies.of(named_arguments(module, args, kwargs))


class _HostCopies:
    """Copies each tensor of a step to the host once, however many calls it is passed to."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Tensor, int, Tensor]] = {}

    def of(self, nest: object) -> object:
        """Return the nest with copies in place of its tensors."""
        return map_leaves(self._copy, nest)

    def _copy(self, leaf: object) -> object:
        if not isinstance(leaf, Tensor):
            return moved(leaf, "cpu")
        writes = 0 if leaf.is_inference() else leaf._version
        known = self._copies.get(id(leaf))
        if known is None or known[1] != writes:
            # The original is kept too, so that no other tensor can get its id.
            known = leaf, writes, leaf.detach().to("cpu", copy=True)
            self._copies[id(leaf)] = known
        return known[2]


def _storages(nest: object) -> set[int]:
    """Return the addresses of the tensors' memory, which their views share."""
    plain = (tensor for tensor in tensors_in(nest) if type(tensor) is Tensor and is_dense(tensor))
    return {tensor.untyped_storage().data_ptr() for tensor in plain}
