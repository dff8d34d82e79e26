"""What an audit found."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._detect.model import Model
from .._tables import frames
from .._tables.index import index_of
from .._tables.source import Source
from . import page, summary


class Origin(NamedTuple):
    """What was audited, and how."""

    source: Source
    model: Model
    false_alarm_rate: float


@dataclass(frozen=True, eq=False)
class Crowd:
    """Rows that stand apart from their class together.

    A backdoor is a crowd, and so is a natural subgroup, such as white cats. Only a person can
    tell them apart, so look at the members.

    Attributes:
        label: The class; ``None`` without classes.
        indices: The places of the members among all rows, the furthest out first.
        strength: The gain in log likelihood from giving them a centre of their own, less the cost
            of naming them. It grows with their number and their distance, and is comparable
            across classes of any size.
    """

    label: int | str | None
    indices: Tensor
    strength: float
    _class_rows: Tensor = field(repr=False)
    _positions: Tensor = field(repr=False)  # of those rows, along the axis that parts the crowd


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """One entry for each row, on the CPU. Print it for a summary, or look at ``to_html``.

    Attributes:
        scores: As the detector's: higher is odder.
        p_values: The estimated chance that a clean row scores as high.
        flags: True where that is at most the detector's ``false_alarm_rate``.
        labels: As they were given: a tensor, or an array of strings. ``None`` without classes,
            as are the next two.
        label_scores: Higher means that the label is more likely wrong. Above zero, another class
            suits the row better. It is zero for the only row of a class.
        suggested: The class that suits each row best.
        crowd_scores: The squared distance along the axes on which the row's class has spikes,
            near 1 for an ordinary row. A crowd shows only among all its members, so this alone
            comes from a fit that includes the row.
        crowds: The strongest first.
    """

    scores: Tensor
    p_values: Tensor
    flags: Tensor
    labels: Any
    label_scores: Tensor | None
    suggested: Any
    crowd_scores: Tensor
    crowds: list[Crowd]
    _origin: Origin

    def __repr__(self) -> str:
        return "\n".join(summary.lines(self))

    def _repr_html_(self) -> str:
        return page.Page(page.render(self, None))._repr_html_()

    def to_frame(self) -> Any:
        """A frame of the input's library and index, or else of pandas.

        Its column ``crowd`` has the place in ``crowds`` of the row's strongest one, or -1.
        """
        columns = {"score": self.scores, "p_value": self.p_values, "flag": self.flags}
        if self.label_scores is not None:
            columns |= {"label": self.labels, "label_score": self.label_scores}
            columns |= {"suggested": self.suggested}
        columns |= {"crowd_score": self.crowd_scores, "crowd": summary.crowd_of(self)}
        arrays = {k: v.numpy() if torch.is_tensor(v) else np.asarray(v) for k, v in columns.items()}
        if frames.is_frame(given := self._origin.source.given):
            return frames.like(given, arrays)
        try:
            return importlib.import_module("pandas").DataFrame(arrays, index=index_of(given))
        except ModuleNotFoundError:
            raise ModuleNotFoundError("to_frame needs pandas. Run 'pip install pandas'.") from None

    def to_html(
        self, path: str | Path | None = None, *, show: Callable[[int], Any] | None = None
    ) -> Any:
        """Write one self-contained page. What is returned shows it in a notebook.

        Args:
            path: The file, if one is wanted.
            show: Maps the place of a row to a text, or to an image: from Pillow, or a tensor or
                array with or without channels. Without it, a table shows each row's oddest cells.
        """
        result = page.Page(page.render(self, show))
        if path is not None:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).write_text(result.html, "utf-8", "replace")
        return result


Audit.__module__ = Crowd.__module__ = "torchscatter"
