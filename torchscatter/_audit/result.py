"""What an audit found."""

import dataclasses
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tables.labels import at as labels_at
from .._tables.labels import distinct, places_of
from . import findings, page, review, storage, summary
from .findings import Decision
from .origin import Origin

# In the backdoor benchmark, natural subgroups stay under this strength and this distance. The
# strength alone would not do, since it grows with the size of a class.
_STRONG = 70
_FAR = 5  # standard deviations
_NOT_GIVEN: Any = None  # the default of a field that ``__post_init__`` fills in


@dataclass(frozen=True, eq=False)
class Crowd:
    r"""An anomalous cluster within a class: rows that stand apart from it together.

    A backdoor is a crowd, and so is a natural subgroup, such as white cats. Only a person can
    tell them apart, so a crowd has no effect on ``Audit.keep``. With a share :math:`s` of the
    class's :math:`n` rows in the crowd, a share :math:`b` of the variance along their axis
    between the two groups, and :math:`H` the entropy, the strength is

    .. math:: -\tfrac{n}{2} \log(1 - b) - n H(s)

    less small penalties for the crowd's centre and for a class that is merely skewed.

    Attributes:
        label: The class; ``None`` without classes.
        indices: The positions of the members among all rows, the furthest out first.
        strength: It grows with the number of members and with their distance. The summary calls
            a crowd strong from 70 on, if it lies at least 5 standard deviations from the rest.

    Shape:
        - ``indices``: :math:`(m,)`, for a crowd of :math:`m` rows.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(500, 8, generator=torch.Generator().manual_seed(0))
        >>> x[:40, 0] += 15
        >>> len(ts.audit(x).crowds[0].indices)
        40
    """

    label: int | str | None
    indices: Tensor
    strength: float
    _class_rows: Tensor = field(repr=False)
    _positions: Tensor = field(repr=False)  # of those rows, along the axis that parts the crowd

    @property
    def _distance(self) -> float:
        """Of the median member from the rest of the class, in standard deviations."""
        return self._positions[torch.isin(self._class_rows, self.indices)].median().item()

    @property
    def _is_strong(self) -> bool:
        return self.strength >= _STRONG and self._distance >= _FAR


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """The result of ``audit``. Print it for a summary, or review it with ``to_html``.

    Until a review says otherwise, ``keep = ~(flags | wrong_labels | (duplicate_of >= 0))``.

    Attributes:
        scores: As the detector's: higher is odder. Infinite for a row that is not finite.
        p_values: The estimated chance that a clean row scores as high.
        flags: The outliers: true where that is at most the detector's ``false_alarm_rate``.
        labels: As they were given, or as a review changed them: a tensor, or an array of strings.
            ``None`` without classes, as are the next two.
        label_scores: Higher means that the label is more likely wrong. Above zero, another class
            suits the row better. It is zero for the only row of a class.
        suggested: The class that suits each row best.
        crowd_scores: The squared distance along the axes on which the row's class has spikes,
            near 1 for an ordinary row. A crowd shows only among all its members, so this alone
            comes from a fit that includes the row.
        crowds: The strongest first.
        duplicate_of: The position of the row that this one repeats, or -1. All rows of a group
            name its first row, or its first training row if it has one.
        leaks: True for a row outside the training split that repeats one inside it.
        wrong_labels: True where the label is judged to be wrong. All false without classes.
        split: As it was given, in the form of ``labels``, or ``None``.

    Shape:
        - Every attribute but ``crowds``: :math:`(n,)`, on the CPU.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(200, 5, generator=torch.Generator().manual_seed(0))
        >>> x[150] = x[3]
        >>> found = ts.audit(x)
        >>> int(found.duplicate_of[150]), bool(found.keep[150])
        (3, False)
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
    duplicate_of: Tensor = _NOT_GIVEN
    leaks: Tensor = _NOT_GIVEN
    wrong_labels: Tensor = _NOT_GIVEN
    split: Any = None
    _decisions: Tensor = _NOT_GIVEN  # (n,): a ``Decision`` for each row

    def __post_init__(self) -> None:
        nothing_found = {
            "duplicate_of": torch.full_like(self.flags, -1, dtype=torch.int64),
            "leaks": torch.zeros_like(self.flags),
            "wrong_labels": torch.zeros_like(self.flags),
            "_decisions": torch.full_like(self.flags, Decision.NONE.value, dtype=torch.int8),
        }
        for name, default in nothing_found.items():
            if getattr(self, name) is _NOT_GIVEN:
                object.__setattr__(self, name, default)

    def __repr__(self) -> str:
        return "\n".join(summary.lines(self))

    def _repr_html_(self) -> str:
        return self.to_html()._repr_html_()

    @property
    def keep(self) -> Tensor:
        """``(n,)``: true for the rows to train and test on."""
        return ~findings.any_of(findings.dropped(self))

    @property
    def fitted_model(self) -> str:
        """The detector's model for these rows: ``"table"`` or ``"embedding"``."""
        return self._origin.fitted_model

    def to_frame(self) -> Any:
        """Gather the findings in a frame, with one row for each row of the input.

        Beside the attributes, in the singular, it has these columns:

        - ``reason``: why a row is dropped. It is the first that applies of ``"review"``,
          ``"not finite"``, ``"leak"``, ``"duplicate"``, ``"outlier"`` and ``"wrong label"``, and
          empty for a row that is kept.
        - ``crowd``: the index in ``crowds`` of the row's strongest crowd, or -1.
        - ``label_conflict``: true in a group of duplicates whose labels differ.

        Returns:
            A frame of the input's library and with its index, or else one of pandas.
            ``duplicate_of`` holds positions, as ``iloc`` takes them.
        """
        columns: dict[str, Any] = {"score": self.scores, "p_value": self.p_values}
        columns["flag"] = self.flags
        if self.labels is not None:
            columns["label"] = self.labels
            columns["label_score"] = self.label_scores
            columns["suggested"] = self.suggested
        columns["crowd_score"] = self.crowd_scores
        columns["crowd"] = findings.crowd_of(self)
        if self.split is not None:
            columns["split"] = self.split
        columns["duplicate_of"] = self.duplicate_of
        columns["leak"] = self.leaks
        columns["wrong_label"] = self.wrong_labels
        if self.labels is not None:
            columns["label_conflict"] = findings.label_conflicts(self)
        columns["keep"] = self.keep
        columns["reason"] = findings.reasons(self)
        return self._origin.frame({name: np.asarray(v).copy() for name, v in columns.items()})

    def to_html(
        self,
        path: str | Path | None = None,
        *,
        show: Callable[[int], Any] | None = None,
        limit: int = 200,
    ) -> page.Page:
        """Make a page on which to review the findings. It is one file, and needs no network.

        Args:
            path: The file, if one is wanted.
            show: Maps the position of a row to a text, or to an image: from Pillow, or a tensor or
                array with or without channels. A row for which it fails gets a placeholder, with
                a warning. Without it, a table shows each row's oddest cells.
            limit: The most rows in a section.

        Returns:
            An object that shows the page in a notebook. Its attribute ``html`` is the source.
        """
        if isinstance(limit, bool) or not isinstance(limit, numbers.Integral):
            raise TypeError(f"limit must be a whole number of rows, got {limit!r}.")
        if limit < 1:
            raise ValueError(f"limit must be at least 1, got {limit}.")
        if show is not None and not callable(show):
            raise TypeError("show must be a function of a position, such as lambda i: images[i].")
        result = page.Page(page.render(self, show, int(limit)))
        if path is not None:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).write_text(result.html, encoding="utf-8", errors="replace")
        return result

    def apply_review(self, path: str | Path) -> "Audit":
        """Apply the decisions that were downloaded from the page.

        A decision overrides the findings for its row: ``keep`` and ``relabel`` keep it, and
        ``drop`` drops it. The other rows stay as they were, also after an earlier review.

        Args:
            path: The CSV file, as the page or a spreadsheet saved it.

        Returns:
            A new audit, whose ``keep``, ``labels`` and ``wrong_labels`` follow the decisions.

        Raises:
            ValueError: If a line cannot be read. The message names it, and nothing is applied.
        """
        decisions = self._decisions.clone()
        given = [] if self.labels is None else self.labels.tolist()
        for row, verdict in review.read(self, Path(path)).items():
            decisions[row] = verdict.decision.value
            if verdict.label is not None:
                given[row] = verdict.label
        labels = None
        if self.labels is not None:
            names = distinct([*given, *self.suggested.tolist()])
            labels = labels_at(names, places_of(given, names, torch.device("cpu")))
        label_confirmed = (decisions == Decision.KEEP) | (decisions == Decision.RELABEL)
        return dataclasses.replace(
            self,
            labels=labels,
            wrong_labels=self.wrong_labels & ~label_confirmed,
            _decisions=decisions,
        )

    def save(self, path: str | Path) -> None:
        """Write the audit, with any review, to one file. It holds no pickle and no features.

        Args:
            path: The file, which is a NumPy ``.npz`` archive whatever its name.
        """
        storage.write(self, Path(path))

    @classmethod
    def load(cls, path: str | Path) -> "Audit":
        """Read what ``save`` wrote.

        Args:
            path: The file.

        Returns:
            The audit, whose methods all work without the data.
        """
        fields, crowds = storage.read(Path(path))
        return cls(**fields, crowds=[Crowd(**crowd) for crowd in crowds])


Audit.__module__ = "torchscatter"
Crowd.__module__ = "torchscatter"
