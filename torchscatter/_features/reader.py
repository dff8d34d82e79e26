"""Turn one layer's outputs into rows, and check the recipe as batches bring something new."""

import dataclasses
import logging
import warnings

from torch import Tensor, nn

from . import axes, masks
from .batches import Samples
from .listening import Capture
from .outputs import POOL_REMEDY, refuse_copied_input
from .padding import PaddingCheck
from .places import Place
from .recipe import UNPOOLED, Layout, MaskRule, Recipe
from .trials import Trial

_LOG = logging.getLogger("torchscatter")


class Reader:
    """Keeps the recipe of one layer.

    Args:
        label: What to call the layer in messages.
        pool: One of the named ways to pool positions.
    """

    def __init__(self, label: str, pool: str) -> None:
        self.label = label
        self.recipe: Recipe | None = None
        self._pool = pool
        self._fillers: masks.Fillers | None = None
        self._warned: set[str] = set()

    def needs_check(self, capture: Capture, place: Place, samples: Samples) -> bool:
        """Return whether this batch shows something that no earlier one did."""
        if self.recipe is None:
            return True
        if not self.recipe.saw_neighbours and samples.number != 1:
            return True
        if "padding" not in self._warned and self._has_folded_padding(self.recipe, capture):
            return True
        return self._new_padding(self.recipe, capture, place, samples)

    def check(self, capture: Capture, place: Place, samples: Samples, trial: Trial | None) -> None:
        """Make the recipe, or improve it. Without a ``trial``, shapes and names must decide."""
        recipe = self.recipe
        if recipe is None or not recipe.saw_neighbours:
            refuse_copied_input(capture.output, capture.origin)
            layout, trial = axes.find_layout(capture, place, samples, trial, self._warn)
            count = samples.number if trial is None else trial.count
            if recipe is None or recipe.layout != layout:
                self._check_single_call(place, trial)
                recipe = self._first_recipe(capture, place, layout, count, trial)
            recipe = dataclasses.replace(recipe, saw_neighbours=samples.number != 1)
        elif trial is not None and recipe.layout.sample_axis == 1:
            trial = axes.find_layout(capture, place, samples, trial, self._warn).trial

        if self._new_padding(recipe, capture, place, samples):
            count = len(recipe.layout.arrange(capture, samples.number))
            sources = self._valid_sources(recipe, capture, place, count)
            check = PaddingCheck(recipe, capture, count, place, self._pool)
            recipe = check.run(sources, trial, self._warn)
        if self._has_folded_padding(recipe, capture):
            self._warn(
                "padding",
                "Each sample holds several padded sequences, whose padding is pooled too. To leave "
                f"it out, {axes.FUNCTION_REMEDY}.",
            )
        self.recipe = recipe
        self._log(recipe, capture)

    def guess(self, capture: Capture, place: Place, samples: Samples) -> None:
        """Fill the gaps of the recipe by shapes and names, without reading any value."""
        recipe = self.recipe
        if recipe is None:
            layout = axes.guess_layout(capture, samples, axes.declares_time_first(place))
            values = layout.arrange(capture, samples.number)
            feature_axis, _ = axes.find_feature_axis(values, layout, place, trial=None)
            recipe = Recipe(layout, feature_axis)

        sources = self._sources(recipe, capture, place)
        has_mask = any(rule.source in sources for rule in recipe.masks)
        new = [source for source in sources if source not in recipe.examined]
        if self.recipe is not None:  # Its batches have shown no padding in their values.
            new = [source for source in new if source.is_declared]
        needs_mask = recipe.layout.ndim == 3 and not has_mask and bool(new)
        if needs_mask:
            time_axis = 1 if recipe.feature_axis == 2 else 2
            rules = tuple(MaskRule(source, time_axis) for source in new)
            recipe = dataclasses.replace(recipe, masks=rules)
        if needs_mask or (self.recipe is None and recipe.layout.ndim > 2):
            self._warn(
                "unchecked",
                "They are exported with axes or a mask that were chosen by shapes and names, and "
                "not checked. Call the module once on a real batch, with padding, before export.",
            )
        self.recipe = recipe

    def rows(self, capture: Capture, samples: Samples) -> Tensor:
        """Follow the recipe."""
        assert self.recipe is not None
        return self.recipe.rows(capture, samples.number, self._pool)

    def _first_recipe(
        self, capture: Capture, place: Place, layout: Layout, count: int | None, trial: Trial | None
    ) -> Recipe:
        values = layout.arrange(capture, count)
        if capture.output.lengths is not None:
            feature_axis = values.ndim - 1
        else:
            feature_axis, has_evidence = axes.find_feature_axis(values, layout, place, trial)
            if not has_evidence and self._pool == "auto":
                self._warn(
                    "feature axis",
                    f"No layer tells which axis of an output of shape {tuple(values.shape)} holds "
                    f"the features, so axis {feature_axis} is taken. {POOL_REMEDY}, or pool='mean' "
                    "if that is right.",
                )
        recipe = Recipe(layout, feature_axis)
        sources = self._valid_sources(recipe, capture, place, len(values))
        check = PaddingCheck(recipe, capture, len(values), place, self._pool)
        return dataclasses.replace(recipe, masks=tuple(check.likely_rules(sources)))

    def _check_single_call(self, place: Place, trial: Trial | None) -> None:
        if trial is None or not place.may_be_reused:
            return
        if any(nn.parameter.is_lazy(weight) for weight in place.model.parameters()):
            return  # A pass to the end would initialise them.
        calls = trial.count_calls()
        if calls > 1:
            self._warn(
                "calls",
                f"This module runs {calls} times in one pass, and its first output is taken. Name "
                f"a submodule that runs once, such as its parent, or {axes.FUNCTION_REMEDY}.",
            )

    def _sources(self, recipe: Recipe, capture: Capture, place: Place) -> list[masks.MaskSource]:
        # A function of the batch that returns rows has dealt with the padding itself.
        if self._pool in UNPOOLED or (place.is_function and recipe.layout.ndim <= 2):
            return []
        if self._fillers is None:
            self._fillers = masks.fillers_of(place.model)
        time_first = recipe.layout.sample_axis == 1
        suspected = masks.suspected_sources(capture, self._fillers, time_first)
        return masks.declared_sources(capture) + suspected

    def _valid_sources(
        self, recipe: Recipe, capture: Capture, place: Place, count: int
    ) -> list[masks.MaskSource]:
        sources = self._sources(recipe, capture, place)
        return [source for source in sources if masks.is_padding_mask(source, capture, count)]

    def _new_padding(
        self, recipe: Recipe, capture: Capture, place: Place, samples: Samples
    ) -> bool:
        """Return whether a mask that has not been put to a trial shows padding."""
        if capture.output.lengths is not None:
            return False  # The output itself tells its real positions.
        sources = self._sources(recipe, capture, place)
        known = [source for source in sources if source in recipe.examined]
        new = [
            source
            for source in sources
            if not any(masks.is_same_mask(source, other, capture) for other in known)
        ]
        if not new:
            return False
        count = len(recipe.layout.arrange(capture, samples.number))
        return any(masks.shows_padding(source, capture, count) for source in new)

    def _has_folded_padding(self, recipe: Recipe, capture: Capture) -> bool:
        """Return whether a mask has a row for each folded entry, as in multiple choice."""
        if not recipe.layout.is_folded or self._pool in UNPOOLED:
            return False
        entries = capture.output.values.shape[recipe.layout.sample_axis]
        sources = masks.declared_sources(capture)
        return any(masks.shows_padding(source, capture, entries) for source in sources)

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(f"The features of {self.label}: {message}", stacklevel=1)

    def _log(self, recipe: Recipe, capture: Capture) -> None:
        mask = "none"
        if capture.output.lengths is not None:
            mask = "the output's own lengths"
        elif recipe.masks:
            rule = recipe.masks[0]
            mask = f"{rule.source}, on axis {rule.axis} at stride {rule.window.stride}"
        _LOG.debug(
            "The features of %s: output %s of shape %s, sample axis %d%s, feature axis %d after "
            "the samples are put first, pool %r, mask %s.",
            self.label,
            repr(capture.output.path) if capture.output.path else "tensor",
            tuple(capture.output.values.shape),
            recipe.layout.sample_axis,
            " (several entries a sample)" if recipe.layout.is_folded else "",
            recipe.feature_axis,
            self._pool,
            mask,
        )
