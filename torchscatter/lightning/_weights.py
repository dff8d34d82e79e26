"""Tell whether a model still holds the weights that a detector was fitted to."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._features.state import is_ordinary, undisturbed
from .._features.tap import Tap
from .._nn.detector import OutlierDetector
from . import _ranks, _trainers

_VALUES_A_TENSOR = 8  # A step of training changes nearly every value, so a few are enough.
_LEAST_TOLERANCE = 1e-5  # Another device sums in another order, and adapters merge inexactly.
_LEAST_FLOAT16 = 2**-24  # A cast may round any value by this much, however small it is.


class Fingerprint(NamedTuple):
    """A few numbers of each weight and buffer, by name."""

    numbers: dict[str, list[float]]  # The root mean square, and then some of the values.
    epsilon: float  # That of the coarsest dtype among the tensors.

    def changed_in(self, other: "Fingerprint") -> list[str]:
        """Return the names of the tensors that differ by more than a cast would explain."""
        tolerance = _LEAST_TOLERANCE
        if self.epsilon != other.epsilon:
            tolerance = max(tolerance, self.epsilon, other.epsilon)
        changed = []
        for name, numbers in self.numbers.items():
            others = other.numbers.get(name, numbers)
            limit = tolerance * max(map(abs, numbers)) + _LEAST_FLOAT16
            if any(abs(a - b) > limit for a, b in zip(numbers, others, strict=False)):
                changed.append(name)
        return changed


def fingerprint(model: nn.Module, names: set[str] | None = None) -> Fingerprint:
    """Return the fingerprint of the named tensors, or of all."""
    numbers = {}
    epsilon = 0.0
    for name, _, tensor in _stored_tensors(model):
        if names is None or name in names:
            values = tensor.detach().flatten()
            # The size also shows a change in a few rows of an embedding.
            size = values.float().square().mean().sqrt().item()
            numbers[name] = [size, *values[:: len(values) // _VALUES_A_TENSOR + 1].tolist()]
            epsilon = max(epsilon, torch.finfo(values.dtype).eps)
    return Fingerprint(numbers, epsilon)


def _stored_tensors(model: nn.Module) -> Iterator[tuple[str, nn.Module, Tensor]]:
    """Yield the floating-point tensors that a checkpoint holds, with their names and owners."""
    for prefix, module in model.named_modules(remove_duplicate=False):
        transient = getattr(module, "_non_persistent_buffers_set", ())
        own = *module.named_parameters(recurse=False), *module.named_buffers(recurse=False)
        for name, tensor in own:
            if name in transient or not is_ordinary(tensor):
                continue
            if tensor.is_floating_point() and tensor.numel() > 0:
                # torch.compile adds a level to the names.
                yield f"{prefix}.{name}".replace("_orig_mod.", "").lstrip("."), module, tensor


class FittedWeights:
    """The fingerprint of the weights that a detector's features came from.

    A detector that the user fitted, or that an earlier release stored, comes without one. It is
    taken to belong to the first weights that it meets.
    """

    def __init__(self) -> None:
        self._fingerprint: Fingerprint | None = None
        self._location: list[float] = []  # Of the detector. It tells one fit from another.

    def note(self, module: nn.Module, tap: Tap, detector: OutlierDetector) -> None:
        """Remember the module's present weights as those of this fit."""
        self._fingerprint = _in_eval_mode(module, _names_behind_features(module, tap))
        self._location = detector.location.tolist()

    def changed_in(self, module: nn.Module, tap: Tap, detector: OutlierDetector) -> list[str]:
        """Return the names of the module's tensors that are no longer those of the fit."""
        # Under DDP, the buffers of the other ranks keep changing to those of rank 0.
        if not detector.fitted or _ranks.of_module(module).rank > 0:
            return []
        known = self._of(detector)
        if known is None:
            self.note(module, tap, detector)
            return []
        present = _in_eval_mode(module, set(known.numbers))
        return [] if present is None else known.changed_in(present)

    def state(self, detector: OutlierDetector) -> dict[str, Any] | None:
        """Return the fingerprint as plain values."""
        known = self._of(detector)
        return None if known is None else known._asdict()

    def load_state(self, state: dict[str, Any] | None, detector: OutlierDetector) -> None:
        """Take over the stored fingerprint of a detector that has just been loaded."""
        self._fingerprint = None if state is None else Fingerprint(**state)
        self._location = detector.location.tolist()

    def _of(self, detector: OutlierDetector) -> Fingerprint | None:
        return self._fingerprint if detector.location.tolist() == self._location else None


def _in_eval_mode(module: nn.Module, names: set[str]) -> Fingerprint | None:
    """Adapters may merge their weights in eval mode. Shards differ from one run to the next."""
    trainer = _ranks.trainer_of(module)
    if trainer is not None and _trainers.is_sharded(trainer):
        return None
    merging = (part for part in module.modules() if type(part).train is not nn.Module.train)
    if not any(part.training for part in merging):
        return fingerprint(module, names)
    with undisturbed(module):
        return fingerprint(module, names)


def _names_behind_features(model: nn.Module, tap: Tap) -> set[str]:
    """Return the names of the tensors that the features depend on, as far as can be told.

    These are the tensors of the named layers, and of the modules that ran before them. So a head
    that is trained on a frozen backbone does not count.
    """
    places = tap.places(model)
    around = {model} | {link.module for place in places for link in place.links[:-1]}
    owners = {module for name, module in model.named_modules() if name in tap.modules_run}
    # A module may use a child's weights without calling it, as nn.MultiheadAttention does.
    for module in (owners - around) | {place.module for place in places}:
        owners.update(module.modules())
    return {name for name, owner, _ in _stored_tensors(model) if owner in owners}
