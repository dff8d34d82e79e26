"""Run a model again on altered copies of a batch: fewer samples, or shorter ones."""

import logging
import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._runtime.collectives import refusing_collectives
from .batches import (
    children_of,
    copied,
    is_dense,
    joined,
    named_leaves,
    named_tensors,
    with_children,
)
from .listening import Capture, Inputs
from .masks import declared_kind

_LOG = logging.getLogger("torchscatter")

# Takes the path of an input, the input, and the axis of its samples. Returns the altered input.
Alter = Callable[[str, Tensor, int], Tensor]


class Heard(NamedTuple):
    """The outcome of one pass."""

    captures: list[Capture] | None  # One for each layer, or ``None`` if a layer did not run.
    calls: list[int]  # How often each layer ran within one call of its parent.


class Trials:
    """The passes that check one batch. Each runs once, however many layers ask for it.

    Args:
        inputs: The batch, or the arguments of a call.
        run: Passes such inputs to the model. Its second argument says whether to go on after the
            last layer has been heard.
    """

    def __init__(self, inputs: Inputs, run: Callable[[Inputs, bool], Heard]) -> None:
        self.inputs = inputs
        self._run = run
        self._results: dict[Hashable, Heard] = {}

    def hear(
        self, key: Hashable, make_inputs: Callable[[], Inputs], to_the_end: bool = False
    ) -> Heard:
        """Return the outcome of the trial named ``key``. It is empty if the pass fails."""
        if key not in self._results:
            try:
                with refusing_collectives(), warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # They would be about inputs that we made.
                    self._results[key] = self._run(copied(make_inputs()), to_the_end)
            except Exception as error:
                _LOG.debug("The trial %s could not be run: %.200r", key, error)
                self._results[key] = Heard(captures=None, calls=[])
        return self._results[key]

    def unchanged(self) -> list[Capture] | None:
        """Return the outputs for the inputs as they are."""
        return self.hear("unchanged", lambda: self.inputs).captures


class Trial:
    """The ``Trials`` of a batch of ``count`` samples, as one layer hears them."""

    def __init__(self, trials: Trials, layer: int, count: int, time_first: bool = False) -> None:
        self._trials = trials
        self._layer = layer
        self.count = count
        self.time_first = time_first

    def with_time_first(self, count: int) -> "Trial":
        """Return the same trials, for inputs that have their samples on the second axis."""
        return Trial(self._trials, self._layer, count, time_first=True)

    def tensors(self) -> list[tuple[str, Tensor, int]]:
        """Return the path, the values and the axis of the samples of each input that has one."""
        found = []
        for nest in self._trials.inputs.values():
            for path, tensor in named_tensors(nest).items():
                axis = self._sample_axis(path, tensor)
                if axis is not None:
                    found.append((path, tensor, axis))
        return found

    def run(
        self, indices: Sequence[int], alter: Alter | None = None, name: Hashable = None
    ) -> Capture | None:
        """Return the output for these samples, or ``None`` if the model cannot be run on them.

        ``name`` must tell ``alter`` from the alterations of other trials.
        """
        key = tuple(indices), self.count, self.time_first, name
        captures = self._trials.hear(key, partial(self._inputs, list(indices), alter)).captures
        return None if captures is None else captures[self._layer]

    def count_calls(self) -> int:
        """Return how often the module runs within its parent, in a pass that goes to the end."""
        inputs = partial(self._inputs, [0, 0], alter=None)
        heard = self._trials.hear("to the end", inputs, to_the_end=True)
        return heard.calls[self._layer] if heard.calls else 1

    def _inputs(self, indices: list[int], alter: Alter | None) -> Inputs:
        given = self._trials.inputs
        return {call: self._selected(nest, "", indices, alter) for call, nest in given.items()}

    def _sample_axis(self, path: str, tensor: Tensor) -> int | None:
        if not is_dense(tensor):
            return None
        # Even where sequences have their time first, their masks have the samples first.
        prefers_second = self.time_first and declared_kind(path, tensor) is None
        axes = (1, 0) if prefers_second else (0, 1)
        return next((k for k in axes if k < tensor.ndim and tensor.shape[k] == self.count), None)

    def _selected(self, nest: Any, path: str, indices: list[int], alter: Alter | None) -> Any:
        if isinstance(nest, Tensor):
            return self._selected_tensor(nest, path, indices, alter)
        if isinstance(nest, np.ndarray) and nest.shape[:1] == (self.count,):
            return nest[indices]
        children = children_of(nest)
        if children is None:
            return nest
        if self._is_list_of_samples(nest):
            return type(nest)(nest[index] for index in indices)
        selected = {
            key: self._selected(child, joined(path, key), indices, alter)
            for key, child in children.items()
        }
        return with_children(nest, selected)

    def _selected_tensor(
        self, tensor: Tensor, path: str, indices: list[int], alter: Alter | None
    ) -> Tensor:
        axis = self._sample_axis(path, tensor)
        if axis is None:
            # These may be indices, as the edges of a graph are. With fewer samples they would
            # point out of range, which a GPU does not recover from.
            is_integer = not tensor.is_floating_point() and tensor.dtype != torch.bool
            if is_integer and tensor.ndim > 0 and tensor.size(0) > 1:
                raise ValueError(f"{path!r} cannot be split into samples.")
            return tensor
        selected = tensor.index_select(axis, torch.tensor(indices, device=tensor.device))
        return selected if alter is None else alter(path, selected, axis)

    def _is_list_of_samples(self, nest: object) -> bool:
        """Texts, or images of different sizes, come as a list. So does a pair of two batches."""
        if not isinstance(nest, list | tuple) or hasattr(nest, "_fields"):
            return False
        if len(nest) != self.count or len({type(item) for item in nest}) > 1:
            return False
        return not all(self._is_batch(item) for item in nest)

    def _is_batch(self, item: object) -> bool:
        if isinstance(item, list | tuple) and len(item) == self.count:
            return True
        shapes = [getattr(leaf, "shape", ()) for leaf in named_leaves(item).values()]
        return any(shape[:1] == (self.count,) for shape in shapes)


def difference(found: Tensor, expected: Tensor) -> float:
    """Return the distance between two results, relative to the size of the second."""
    if found.shape != expected.shape:
        return math.inf
    found = found.detach().cpu().double().nan_to_num(0, 0, 0)
    expected = expected.detach().cpu().double().nan_to_num(0, 0, 0)
    distance = (found - expected).norm()
    return 0.0 if distance == 0 else float(distance / expected.norm())


def tolerance(capture: Capture) -> float:
    """Return the largest ``difference`` that is put down to rounding.

    Another shape of batch changes the order of every sum. Half of the digits is the customary
    allowance for that. Models in float64 often have parts in float32, such as a softmax.
    """
    return math.sqrt(max(torch.finfo(capture.precision).eps, torch.finfo(torch.float32).eps))


def is_sharded(model: nn.Module) -> bool:
    """Such a model gathers its weights in every pass, and cannot be stopped while it does."""
    packages = (kind.__module__ for module in model.modules() for kind in type(module).__mro__)
    is_fsdp = any(package.startswith("torch.distributed.fsdp") for package in packages)
    return is_fsdp or any(hasattr(weight, "ds_id") for weight in model.parameters())  # DeepSpeed
