"""How one module's output becomes one row for each sample.

A recipe is plain data, so that it can be stored. Following it takes only tensor operations, so
that it can be exported.
"""

import dataclasses
from typing import Any, NamedTuple

from torch import Tensor

from .._tables.inputs import working_dtype
from .listening import Capture
from .masks import MaskSource, first_positions
from .strides import Window

_SAME_LENGTH = Window()
# The first keeps the output's own order of axes, and the second puts the features last.
UNPOOLED = "none", "positions"


class Layout(NamedTuple):
    """Where the samples are in a module's output."""

    ndim: int
    sample_axis: int = 0
    is_folded: bool = False  # Whether that axis holds several entries a sample, such as windows.

    def arrange(self, capture: Capture, count: int | None) -> Tensor:
        """Return the output with one entry for each of the ``count`` samples on its first axis."""
        values = capture.output.values
        if capture.output.lengths is not None:
            return values
        if values.ndim < self.ndim and count in (1, None):
            # A model that calls squeeze() drops the axis of a single sample.
            values = values.unsqueeze(self.sample_axis)
        if values.ndim != self.ndim:
            raise ValueError(
                f"The output had {self.ndim} axes on the first batch, and now has the shape "
                f"{tuple(values.shape)}. Pass pool= as a function of the output that always gives "
                "one row a sample."
            )
        values = values.movedim(self.sample_axis, 0)
        return values.unflatten(0, (count, -1)) if self.is_folded else values


class MaskRule(NamedTuple):
    """How a mask of the inputs carries over to an axis of the arranged output."""

    source: MaskSource
    axis: int
    window: Window = _SAME_LENGTH  # Gives the number of real outputs from that of real inputs.

    @property
    def keeps_positions(self) -> bool:
        """Whether the output has one position for each of the input's."""
        return self.window == _SAME_LENGTH

    def real_positions(self, capture: Capture, values: Tensor) -> Tensor | None:
        """Return the ``(samples, positions)`` mask, or ``None`` if this pass has none that fits."""
        tensor = self.source.tensor_in(capture)
        if tensor is None:
            return None
        size = values.shape[self.axis]
        if self.source.kind == "lengths":
            lengths = tensor
        else:
            mask = self.source.mask(tensor)
            if self.keeps_positions:
                return mask if mask.shape[1] == size else None
            lengths = mask.sum(1)
        real_outputs = (lengths + self.window.offset) // self.window.stride
        return first_positions(real_outputs.clamp_min(1), size)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The choices for one module, and how far they have been checked.

    Attributes:
        layout: Where the samples are.
        feature_axis: The axis of the arranged output that is kept. All others are positions.
        masks: The first of these that a batch has tells which positions are real.
        examined: The masks whose padding has been put to a trial.
        saw_neighbours: Whether a batch of more than one sample has been checked.
    """

    layout: Layout
    feature_axis: int
    masks: tuple[MaskRule, ...] = ()
    examined: tuple[MaskSource, ...] = ()
    saw_neighbours: bool = False

    def rows(self, capture: Capture, count: int | None, pool: str) -> Tensor:
        """Return ``(samples, features)``, or all of the arranged output if it is ``UNPOOLED``."""
        values = self.layout.arrange(capture, count)
        values = values.to(working_dtype(values.dtype))
        if pool == "none" or values.ndim == 2:
            return values
        if values.ndim == 1:
            return values.unsqueeze(1)
        if pool == "positions":
            return values.movedim(self.feature_axis, -1)
        if capture.output.lengths is not None:
            real = first_positions(capture.output.lengths, values.shape[1])
            return pool_positions(values, values.ndim - 1, pool, real, time_axis=1)
        for rule in self.masks:
            mask = rule.real_positions(capture, values)
            if mask is not None:
                return pool_positions(values, self.feature_axis, pool, mask, rule.axis)
        return pool_positions(values, self.feature_axis, pool)

    def as_state(self) -> dict[str, Any]:
        """Return the recipe as plain values, which suit JSON and ``weights_only`` loading."""
        return {
            "layout": self.layout._asdict(),
            "feature_axis": self.feature_axis,
            "masks": [
                {"source": rule.source._asdict(), "axis": rule.axis, **rule.window._asdict()}
                for rule in self.masks
            ],
            "examined": [source._asdict() for source in self.examined],
            "saw_neighbours": self.saw_neighbours,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Recipe":
        """The inverse of ``as_state``."""
        rules = [
            MaskRule(
                MaskSource(**rule["source"]), rule["axis"], Window(rule["stride"], rule["offset"])
            )
            for rule in state["masks"]
        ]
        return cls(
            layout=Layout(**state["layout"]),
            feature_axis=state["feature_axis"],
            masks=tuple(rules),
            examined=tuple(MaskSource(**source) for source in state["examined"]),
            saw_neighbours=state["saw_neighbours"],
        )


def pool_positions(
    values: Tensor, feature_axis: int, pool: str, real: Tensor | None = None, time_axis: int = 1
) -> Tensor:
    """Average the real positions of each sample, or take the "first" or the "last" of them.

    ``real`` is a ``(samples, time)`` mask along ``time_axis``. Without it, all positions are real.
    """
    positions = values.movedim(feature_axis, -1).flatten(1, -2)
    if real is None:
        if pool in ("first", "last"):
            return positions.select(1, 0 if pool == "first" else -1).clone()
        return positions.mean(1)

    real = real.to(values.device)
    if values.ndim > 3:  # Spread the mask over the other axes of positions.
        shape = [size if axis in (0, time_axis) else 1 for axis, size in enumerate(values.shape)]
        real = real.reshape(shape).expand_as(values).select(feature_axis, 0).flatten(1)
    if pool in ("first", "last"):
        ranks = real.long().cumsum(1)
        real = real & (ranks == (1 if pool == "first" else ranks[..., -1:]))
    totals = positions.masked_fill(~real.unsqueeze(2), 0).sum(1)  # Padding may hold NaN.
    return totals / real.sum(1, keepdim=True).clamp_min(1)
