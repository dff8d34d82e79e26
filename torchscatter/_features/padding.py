"""Which mask belongs to an output, and whether the features ignore the padding.

The trial takes the sample with the most padding, and runs it again with its padding cut off. A mask
belongs to the output if the output then gets shorter. The features ignore the padding if they stay
as they were. A model that needs a fixed length gets other values in its padding instead.
"""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from torch import Tensor, nn

from .axes import FUNCTION_REMEDY, Warn, modules_up_to
from .listening import Capture
from .masks import MaskSource, declared_kind, first_positions, sequence_name
from .places import Place
from .recipe import MaskRule, Recipe
from .trials import Trial, difference, tolerance

_COPIES = 2  # A trial runs its sample twice, since some models squeeze a batch of one.
_SLIDING = nn.Conv1d, nn.Conv2d, nn.MaxPool1d, nn.MaxPool2d, nn.AvgPool1d, nn.AvgPool2d


class _Rerun(NamedTuple):
    """One sample's output, without its padding or with other values in it."""

    sample: int
    capture: Capture
    is_cut: bool


class PaddingCheck:
    """Chooses the masks of a recipe, from one batch.

    Args:
        recipe: The choices so far.
        capture: The output for the whole batch.
        count: The number of samples.
        place: Where the output came from.
        pool: How positions are pooled.
    """

    def __init__(
        self, recipe: Recipe, capture: Capture, count: int, place: Place, pool: str
    ) -> None:
        self._recipe = recipe
        self._capture = capture
        self._count = count
        self._place = place
        self._pool = pool
        self._misfits: set[MaskRule] = set()  # These mispredict the length of a rerun's output.
        self._values = recipe.layout.arrange(capture, count)
        axes = range(1, self._values.ndim) if self._values.ndim > 2 else range(0)
        self._position_axes = [axis for axis in axes if axis != recipe.feature_axis]

    def likely_rules(self, sources: list[MaskSource]) -> list[MaskRule]:
        """Return the rules that the shapes allow. They serve until a trial has been run."""
        rules = [rule for source in sources for rule in self._exact_rules(source)]
        return sorted(rules, key=lambda rule: not rule.keeps_positions)

    def run(
        self, sources: list[MaskSource], padded: list[MaskSource], trial: Trial | None, warn: Warn
    ) -> Recipe:
        """Return the recipe with the masks that the trials bear out.

        ``sources`` are all the masks of this batch, and ``padded`` those that show padding.
        """
        reruns: list[_Rerun] = []
        untried = []
        for source in sorted(padded, key=self._outermost_first):
            if any(self._is_cut_in(source, rerun) for rerun in reruns):
                continue  # It is another view of some padding that has been cut already.
            rerun = None if trial is None else self._rerun(source, trial)
            if rerun is not None:
                reruns.append(rerun)
            elif source.is_declared:
                untried.append(source)
        untried = [s for s in untried if not any(self._is_cut_in(s, rerun) for rerun in reruns)]

        rules = [rule for source in sources for rule in self._rules(source, padded, reruns, trial)]
        errors = {rule: self._error((rule,), reruns) for rule in rules}
        limit = tolerance(self._capture)
        rules.sort(key=lambda rule: (max(errors[rule], limit), self._is_estimate(rule)))
        if rules:
            best = max(errors[rules[0]], limit)
            rules = [rule for rule in rules if errors[rule] <= best]

        self._report(rules, self._error(tuple(rules), reruns), padded, untried, warn)
        elsewhere = [rule for rule in self._recipe.masks if rule.source not in sources]
        examined = dict.fromkeys((*self._recipe.examined, *padded))
        return dataclasses.replace(
            self._recipe, masks=(*rules, *elsewhere), examined=tuple(examined)
        )

    def _report(
        self,
        rules: list[MaskRule],
        error: float,
        padded: list[MaskSource],
        untried: list[MaskSource],
        warn: Warn,
    ) -> None:
        remedy = f"To pool in your own way, and without this warning, {FUNCTION_REMEDY}."
        pooled = ""
        if self._position_axes:
            pooled = " No mask fits the output, so all of its positions are pooled."
        if rules:
            pooled = f" The padded positions are left out by {rules[0].source}."
        if error > tolerance(self._capture):
            source = rules[0].source if rules else padded[0]
            warn(
                "padding",
                f"A sample's features changed by {error:.2g} of their size with its padding, which "
                f"{source} marks. So scores will depend on the padding.{pooled} Give the model a "
                f"mask and position ids, or pad every batch to one length. {remedy}",
            )
        elif untried:
            warn(
                "padding",
                f"The batch has padding, by {untried[0]}, and the features cannot be shown to "
                f"ignore it, since the model could not be run without it.{pooled} {remedy}",
            )
        elif rules and self._is_estimate(rules[0]):
            warn(
                "padding",
                "The output is not as long as the input, and its padding can only be estimated. So "
                f"a score may depend a little on it. {remedy}",
            )

    def _error(self, rules: tuple[MaskRule, ...], reruns: list[_Rerun]) -> float:
        """Return the most that a sample's features change in a rerun, if these rules are used."""
        recipe = dataclasses.replace(self._recipe, masks=rules)
        rows = recipe.rows(self._capture, self._count, self._pool)
        errors = [
            difference(recipe.rows(rerun.capture, _COPIES, self._pool)[0], rows[rerun.sample])
            for rerun in reruns
        ]
        return max(errors, default=0.0)

    # The masks of the batch.

    def _outermost_first(self, source: MaskSource) -> int:
        return list(self._capture.inputs).index(source.call)

    def _mask(self, source: MaskSource) -> Tensor:
        return mask_of(source, self._capture)

    def _is_cut_in(self, source: MaskSource, rerun: _Rerun) -> bool:
        if not rerun.is_cut or source.tensor_in(rerun.capture) is None:
            return False
        return mask_of(source, rerun.capture).shape[1] < self._mask(source).shape[1]

    # The trials.

    def _rerun(self, source: MaskSource, trial: Trial) -> _Rerun | None:
        mask = self._mask(source)
        size = mask.shape[1]
        lengths = mask.sum(1)
        sample = int(lengths.where(lengths > 0, size + 1).argmin())
        real = mask[sample].nonzero()[:, 0]
        start = int(real[0])
        length = int(real[-1]) + 1 - start
        groups = list(_groups(source, mask, trial))

        # The empty group serves a model that pads for itself, such as one that takes strings.
        for axes in (*groups, {}):
            cut = partial(_cut, axes=axes, start=start, length=length)
            name = "cut", tuple(axes.items()), start, length
            capture = trial.run([sample] * _COPIES, cut, name) if length < size else None
            if capture is not None:
                rerun = _Rerun(sample, capture, is_cut=True)
                if self._is_cut_in(source, rerun) and self._has_same_width(capture):
                    return rerun

        # Where padding is only suspected, a model that needs it shows that it is content.
        for axes in groups if source.is_declared else ():
            overwrite = partial(_overwritten, axes=axes, real=mask[sample])
            capture = trial.run([sample] * _COPIES, overwrite, (source, *axes.items()))
            if capture is not None and self._has_same_width(capture):
                return _Rerun(sample, capture, is_cut=False)
        return None

    def _has_same_width(self, capture: Capture) -> bool:
        if capture.output.values.ndim != self._capture.output.values.ndim + self._squeezed():
            return False
        values = self._recipe.layout.arrange(capture, _COPIES)
        axis = self._recipe.feature_axis
        return values.ndim == 1 or values.shape[axis] == self._values.shape[axis]

    def _squeezed(self) -> int:
        return self._recipe.layout.ndim - self._capture.output.values.ndim

    # From a mask of the inputs to one of the output.

    def _rules(
        self,
        source: MaskSource,
        padded: list[MaskSource],
        reruns: list[_Rerun],
        trial: Trial | None,
    ) -> list[MaskRule]:
        """Return the ways in which this mask may belong to the output."""
        exact = list(self._exact_rules(source))
        cuts = [rerun for rerun in reruns if self._is_cut_in(source, rerun)]
        if not cuts:
            is_refuted = trial is not None and source in padded and not source.is_declared
            return [] if is_refuted else exact

        rules = []
        shorter = self._recipe.layout.arrange(cuts[0].capture, _COPIES)
        for axis in self._position_axes:
            if shorter.shape[axis] != self._values.shape[axis]:
                rules += [rule for rule in exact if rule.axis == axis]
                rules += self._estimated_rules(source, axis)
        length = mask_of(source, cuts[0].capture).shape[1]
        fitting = [rule for rule in rules if rule.size_for(length) == shorter.shape[rule.axis]]
        if not fitting:
            self._misfits.update(rules)
        return list(dict.fromkeys(fitting or rules))

    def _exact_rules(self, source: MaskSource) -> Iterator[MaskRule]:
        mask = self._mask(source)
        for axis in self._position_axes:
            size = self._values.shape[axis]
            if size == mask.shape[1] or (source.kind == "lengths" and size == mask.sum(1).max()):
                yield MaskRule(source, axis)
                continue
            for stride, offset in _sliding_windows(self._place):
                if (mask.shape[1] + offset) // stride == size:
                    yield MaskRule(source, axis, stride, offset)

    def _estimated_rules(self, source: MaskSource, axis: int) -> list[MaskRule]:
        """Go by the two lengths alone: extra tokens come first, and a stride is their ratio."""
        length = self._mask(source).shape[1]
        size = self._values.shape[axis]
        rules = [MaskRule(source, axis, stride=1, offset=size - length)]
        stride = round(length / size)
        if stride > 1:
            offsets = 0, stride - 1, size * stride - length
            offsets_that_fit = [k for k in offsets if (length + k) // stride == size]
            rules += [MaskRule(source, axis, stride, offset) for offset in offsets_that_fit]
        return rules

    def _is_estimate(self, rule: MaskRule) -> bool:
        if rule in self._misfits:
            return True
        return rule.stride > 1 and rule not in self._exact_rules(rule.source)


def mask_of(source: MaskSource, capture: Capture) -> Tensor:
    """Return the ``(samples, time)`` mask, as long as the padded input."""
    tensor = source.tensor_in(capture)
    assert tensor is not None
    if source.kind != "lengths":
        return source.mask(tensor)
    # Lengths do not say how far the input was padded. Take the shortest axis that can hold them.
    longest = int(tensor.max())
    for other in capture.inputs[source.call].values():
        sizes = [] if other.is_nested else list(other.shape)
        if len(sizes) > 1 and len(tensor) in sizes[:2]:
            sizes.remove(len(tensor))
            sizes = [size for size in sizes if size >= longest]
            if sizes:
                return first_positions(tensor, longest if longest in sizes else sizes[0])
    return first_positions(tensor, longest)


def _groups(source: MaskSource, mask: Tensor, trial: Trial) -> Iterator[dict[str, int]]:
    """Yield guesses at the inputs that this mask describes, each with its axis of time.

    Two sequences of a batch may have one length by chance, as a source and a target. So the narrow
    guesses come first: the inputs named like the mask, and then those that hold one filler in its
    padding. The model refuses a guess that is too narrow, since its shapes disagree.
    """
    guesses = []
    for end in (0, -1):  # Time is the first or the last of the axes that are long enough.
        everything: dict[str, int] = {}
        filled: dict[str, int] = {}
        content = set()
        for path, tensor, sample_axis in trial.tensors():
            axes = [k for k, size in enumerate(tensor.shape) if size == mask.shape[1]]
            axes = [axis for axis in axes if axis != sample_axis]
            if not axes:
                continue
            everything[path] = axes[end]
            padding = tensor.movedim((sample_axis, axes[end]), (0, 1))[~mask.to(tensor.device)]
            if (padding == padding[:1]).all():
                filled[path] = axes[end]
            if declared_kind(path, tensor) is None:
                content.add(path)
        name = sequence_name(source.path)
        named = {path: axis for path, axis in everything.items() if sequence_name(path) == name}
        guesses += [(named, 0), (filled, 1), (everything, 2)]
        guesses = [guess for guess in guesses if content & guess[0].keys()]

    seen = []
    for group, _ in sorted(guesses, key=lambda guess: guess[1]):
        if group not in seen:
            seen.append(group)
            yield group


def _cut(
    path: str, tensor: Tensor, sample_axis: int, axes: dict[str, int], start: int, length: int
) -> Tensor:
    return tensor.narrow(axes[path], start, length) if path in axes else tensor


def _overwritten(
    path: str, tensor: Tensor, sample_axis: int, axes: dict[str, int], real: Tensor
) -> Tensor:
    """Repeat the last real position in the padding, so that every value is a valid input."""
    if path not in axes or declared_kind(path, tensor) is not None:
        return tensor
    positions = real.new_ones(len(real)).long().cumsum(0) - 1
    positions = positions.where(real, positions[real][-1])
    return tensor.index_select(axes[path], positions.to(tensor.device))


def _sliding_windows(place: Place) -> list[tuple[int, int]]:
    """Return the stride and offset of each run of convolutions and poolings before this place.

    One such layer turns a length into ``(length + offset) // stride``, and so do two in a row.
    """
    layers = [module for module in modules_up_to(place) if isinstance(module, _SLIDING)]
    found = []
    for axis in (0, -1):
        steps = [_window_of(layer, axis) for layer in layers]
        for start in range(len(steps)):
            total_stride = 1
            total_offset = 0
            for stride, offset in steps[start:]:
                total_offset += offset * total_stride
                total_stride *= stride
                found.append((total_stride, total_offset))
    return list(dict.fromkeys(found))


def _window_of(layer: nn.Module, axis: int) -> tuple[int, int]:
    """Return the stride and offset in the formula that torch gives for a layer's output size."""

    def along_axis(name: str) -> int:
        value = getattr(layer, name, 1)
        return value[axis] if isinstance(value, tuple | list) else value

    if layer.padding == "same":
        return 1, 0
    padding = 0 if layer.padding == "valid" else along_axis("padding")
    stride = along_axis("stride")
    reach = along_axis("dilation") * (along_axis("kernel_size") - 1) + 1
    rounding = stride - 1 if getattr(layer, "ceil_mode", False) else 0
    return stride, 2 * padding - reach + stride + rounding
