"""Which mask belongs to an output, and whether the features ignore the padding.

The trial takes the sample with the most padding, and runs it again with its padding cut off. A mask
belongs to the output if the output then gets shorter. The features ignore the padding if they stay
as they were. A model that needs a fixed length gets other values in its padding instead.
"""

import dataclasses
import enum
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from . import cuts
from .axes import FUNCTION_REMEDY, Warn, modules_up_to
from .listening import Capture
from .masks import MaskSource, mask_of
from .places import Place
from .recipe import MaskRule, Recipe
from .strides import declared_windows, estimated_windows
from .trials import Trial, difference, tolerance

_COPIES = 2  # A trial runs its sample twice, since some models squeeze a batch of one.
_REMEDY = f"To pool in your own way, and without this warning, {FUNCTION_REMEDY}."


class _Rerun(NamedTuple):
    """One sample's output, without the padding that ``source`` marks or with other values in it."""

    source: MaskSource
    sample: int
    capture: Capture
    is_cut: bool


class _Evidence(enum.IntEnum):
    """Why a rule is thought to belong to an output, the best reason first."""

    CUT = 0  # The output got as much shorter as the rule predicts.
    SHAPE = 1  # The shapes agree.
    ESTIMATE = 2  # The output got shorter, but no layer says by how much.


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
        self._pool = pool
        self._windows = declared_windows(modules_up_to(place))
        self._values = recipe.layout.arrange(capture, count)
        self._position_axes = [
            axis for axis in range(1, self._values.ndim) if axis != recipe.feature_axis
        ]
        self._reruns: list[_Rerun] = []
        self._untried: list[MaskSource] = []  # These mark padding that no trial could remove.
        self._refuted: list[MaskSource] = []  # These turned out not to mark padding.

    def likely_rules(self, sources: list[MaskSource]) -> list[MaskRule]:
        """Return the rules that the shapes allow. They serve until a trial has been run."""
        rules = [rule for source in sources for rule in self._rules_by_shape(source)]
        return sorted(rules, key=lambda rule: not rule.keeps_positions)

    def run(self, sources: list[MaskSource], trial: Trial | None, warn: Warn) -> Recipe:
        """Return the recipe with those of the batch's masks that the trials bear out."""
        padded = [source for source in sources if not mask_of(source, self._capture).all()]
        calls = list(self._capture.inputs)
        for source in sorted(padded, key=lambda s: (not s.is_declared, calls.index(s.call))):
            if not self._cuts_of(source):  # Else it is another view of padding that has been cut.
                self._try(source, trial)

        evidence = {rule: why for source in sources for rule, why in self._candidates(source)}
        limit = tolerance(self._capture)
        errors = {rule: max(limit, self._error([rule])) for rule in evidence}
        least_error = min(errors.values(), default=limit)
        rules = sorted(
            (rule for rule in errors if errors[rule] == least_error), key=evidence.__getitem__
        )
        self._report(rules, evidence, warn)

        elsewhere = [rule for rule in self._recipe.masks if rule.source not in sources]
        examined = dict.fromkeys((*self._recipe.examined, *padded))
        return dataclasses.replace(
            self._recipe, masks=(*rules, *elsewhere), examined=tuple(examined)
        )

    # The trials.

    def _try(self, source: MaskSource, trial: Trial | None) -> None:
        """Rerun the sample with the most padding, or note why that cannot be done."""
        # An embedding's padding_idx says as much as a mask, if the output has a position a token.
        has_positions = source.kind == "token" and any(self._rules_by_shape(source))
        if trial is None:
            if source.is_declared or has_positions:
                self._untried.append(source)
            return

        mask = mask_of(source, self._capture)
        lengths = mask.sum(1)
        sample = int(lengths.where(lengths > 0, mask.shape[1] + 1).argmin())
        groups = cuts.guess_groups(source.path, mask, trial.tensors())
        rerun = self._without_padding(source, sample, groups, trial)
        if rerun is None and source.is_declared:
            rerun = self._with_other_padding(source, sample, groups, trial)

        # A mask describes no input if the inputs of its length all have other masks. A mask of
        # the loss is one such.
        is_unowned = not groups and cuts.has_other_mask(mask, trial.tensors())
        if rerun is not None:
            self._reruns.append(rerun)
        elif (source.is_declared or has_positions) and not is_unowned:
            self._untried.append(source)
        else:  # A model that needs the suspected padding shows that it is content.
            self._refuted.append(source)

    def _without_padding(
        self, source: MaskSource, sample: int, groups: list[cuts.Group], trial: Trial
    ) -> _Rerun | None:
        positions = mask_of(source, self._capture)[sample].nonzero()[:, 0]
        start = int(positions[0])
        length = int(positions[-1]) + 1 - start
        # The empty group serves a model that pads for itself, such as one that takes strings.
        for group in (*groups, {}):
            cut = partial(cuts.cut, group=group, start=start, length=length)
            capture = trial.run(
                [sample] * _COPIES, cut, name=("cut", start, length, *group.items())
            )
            if capture is not None and self._has_same_width(capture):
                rerun = _Rerun(source, sample, capture, is_cut=True)
                if self._is_cut_in(source, rerun):
                    return rerun
        return None

    def _with_other_padding(
        self, source: MaskSource, sample: int, groups: list[cuts.Group], trial: Trial
    ) -> _Rerun | None:
        real = mask_of(source, self._capture)[sample]
        for group in groups:
            overwrite = partial(cuts.overwritten, group=group, real=real)
            capture = trial.run([sample] * _COPIES, overwrite, name=(source, *group.items()))
            if capture is not None and self._has_same_width(capture):
                return _Rerun(source, sample, capture, is_cut=False)
        return None

    def _has_same_width(self, capture: Capture) -> bool:
        if capture.output.values.ndim != self._recipe.layout.ndim:
            return False
        values = self._recipe.layout.arrange(capture, _COPIES)
        axis = self._recipe.feature_axis
        return values.ndim == 1 or values.shape[axis] == self._values.shape[axis]

    def _is_cut_in(self, source: MaskSource, rerun: _Rerun) -> bool:
        if not rerun.is_cut or source.tensor_in(rerun.capture) is None:
            return False
        return mask_of(source, rerun.capture).shape[1] < mask_of(source, self._capture).shape[1]

    def _cuts_of(self, source: MaskSource) -> list[_Rerun]:
        return [rerun for rerun in self._reruns if self._is_cut_in(source, rerun)]

    def _error(self, rules: list[MaskRule]) -> float:
        """Return the most that a sample's features change in a rerun, if these rules are used."""
        recipe = dataclasses.replace(self._recipe, masks=tuple(rules))
        rows = recipe.rows(self._capture, self._count, self._pool)
        errors = [
            difference(recipe.rows(rerun.capture, _COPIES, self._pool)[0], rows[rerun.sample])
            for rerun in self._reruns
        ]
        return max(errors, default=0.0)

    # From a mask of the inputs to one of the output.

    def _rules_by_shape(self, source: MaskSource) -> Iterator[MaskRule]:
        mask = mask_of(source, self._capture)
        for axis in self._position_axes:
            size = self._values.shape[axis]
            if size == mask.shape[1] or (source.kind == "lengths" and size == mask.sum(1).max()):
                yield MaskRule(source, axis)
            else:
                windows = [w for w in self._windows if w.size_for(mask.shape[1]) == size]
                yield from (MaskRule(source, axis, window) for window in windows)

    def _candidates(self, source: MaskSource) -> list[tuple[MaskRule, _Evidence]]:
        """Return the ways in which this mask may belong to the output."""
        by_shape = list(self._rules_by_shape(source))
        reruns = self._cuts_of(source)
        if not reruns:
            if source in self._refuted:
                return []
            return [(rule, _Evidence.SHAPE) for rule in by_shape if not self._is_unmoved(rule)]

        length = mask_of(source, self._capture).shape[1]
        cut_length = mask_of(source, reruns[0].capture).shape[1]
        cut_shape = self._recipe.layout.arrange(reruns[0].capture, _COPIES).shape
        rules = []
        for axis in self._position_axes:
            size = self._values.shape[axis]
            if cut_shape[axis] != size:
                rules += [rule for rule in by_shape if rule.axis == axis]
                rules += [
                    MaskRule(source, axis, window) for window in estimated_windows(length, size)
                ]

        fitting = [
            rule for rule in rules if rule.window.size_for(cut_length) == cut_shape[rule.axis]
        ]
        exact = [rule for rule in fitting if rule in by_shape or rule.window.stride == 1]
        if exact:
            return [(rule, _Evidence.CUT) for rule in exact]
        return [(rule, _Evidence.ESTIMATE) for rule in fitting or rules]

    def _is_unmoved(self, rule: MaskRule) -> bool:
        """Return whether other padding changed nothing, though the padded outputs hold content.

        The output then belongs to another input. A model that zeroes its padded outputs is unmoved
        too, but those are all alike.
        """
        real = rule.real_positions(self._capture, self._values)
        for rerun in self._reruns:
            if rerun.source == rule.source and real is not None:
                before = self._values[rerun.sample]
                after = self._recipe.layout.arrange(rerun.capture, _COPIES)[0]
                padded = self._values.movedim(rule.axis, 1)[~real.to(self._values.device)]
                limit = tolerance(self._capture)
                has_content = difference(padded, padded[:1].expand_as(padded)) > limit
                return has_content and difference(after, before) <= limit
        return False

    def _report(
        self, rules: list[MaskRule], evidence: dict[MaskRule, _Evidence], warn: Warn
    ) -> None:
        pooled = ""
        if rules:
            pooled = " The padded positions are left out of the pooling."
        elif self._position_axes:
            pooled = " No mask fits the output, so all of its positions are pooled."
        error = self._error(rules)
        untried = [source for source in self._untried if not self._cuts_of(source)]
        if error > tolerance(self._capture):
            source = rules[0].source if rules else self._reruns[0].source
            warn(
                "padding",
                f"A sample's features changed by {error:.2g} of their size with its padding, which "
                f"{source} marks.{pooled} So scores will depend on how a batch is padded. If the "
                f"model takes a mask or position ids, pass them. {_REMEDY}",
            )
        elif untried:
            warn(
                "padding",
                f"The batch has padding, which {untried[0]} marks. The features cannot be shown to "
                f"ignore it, since the model could not be run without it.{pooled} {_REMEDY}",
            )
        elif rules and evidence[rules[0]] is _Evidence.ESTIMATE:
            warn(
                "padding",
                "The output is shorter than the input, and its padding can only be estimated. So "
                f"a score may depend a little on it. {_REMEDY}",
            )
