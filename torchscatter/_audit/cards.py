"""One row on the page: its picture or text, what was found, and the buttons to decide on it."""

import html
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import torch

from . import findings, media
from .findings import Decision
from .text import MAX_TEXT, isolated, label_html, shortened

if TYPE_CHECKING:
    from .result import Audit

_RAREST = 1_000_000  # A p-value under one in this many is an extrapolation.
_REVIEWED = {
    Decision.KEEP: "Kept by a review",
    Decision.DROP: "Dropped by a review",
    Decision.RELABEL: "Relabelled by a review",
}


class Cards:
    """Makes the cards of one page, and remembers which rows they were for."""

    def __init__(self, found: "Audit", show: Callable[[int], Any] | None) -> None:
        self.class_numbers = {name: k for k, name in enumerate(findings.class_names(found))}
        self.reviewable: list[int] = []
        self._found = found
        self._keep = found.keep
        self._show = show
        self._failures: list[tuple[str, Exception]] = []

    def for_review(self, row: int) -> str:
        """A card with buttons."""
        self.reviewable.append(row)
        found = self._found
        attributes = f'class="card" tabindex="0" data-row="{row}"'
        actions = ["keep", "drop"]
        if found.labels is not None:
            attributes += f' data-class="{self.class_numbers[_label(found.labels, row)]}"'
            attributes += f' data-suggested="{self.class_numbers[_label(found.suggested, row)]}"'
        if len(self.class_numbers) > 1:
            actions.append("relabel")
        buttons = "".join(
            f'<button type="button" data-decision="{action}">{action.title()}</button>'
            for action in actions
        )
        notes = "".join(f"<span>{note}</span>" for note in self._notes(row))
        return (
            f"<figure {attributes}>{self._content(row)}"
            f"<figcaption>{self._name(row)}{notes}</figcaption>"
            f'<div class="actions">{buttons}</div></figure>'
        )

    def for_comparison(self, row: int) -> str:
        """A card without findings or buttons."""
        return f"<figure>{self._content(row)}<figcaption>{self._name(row)}</figcaption></figure>"

    def classes_of(self, rows: Iterable[int]) -> str:
        """The attribute by which the class filter finds an item with these rows."""
        if self._found.labels is None:
            return ""
        numbers = {self.class_numbers[_label(self._found.labels, row)] for row in rows}
        return f' data-classes="{" ".join(map(str, sorted(numbers)))}"'

    def warn_of_failures(self) -> None:
        """One warning for all the rows that got a placeholder."""
        if self._failures:
            name, error = self._failures[0]
            warnings.warn(
                f"The page has a placeholder for {len(self._failures)} of its rows, which could "
                f"not be shown. The first is row {name}: {type(error).__name__}: {error}",
                stacklevel=4,  # the caller of to_html
            )

    def _name(self, row: int) -> str:
        return f"row {html.escape(isolated(self._found._origin.name(row)))}"

    def _notes(self, row: int) -> Iterator[str]:
        found = self._found
        if found.labels is not None:
            yield f"Label: {label_html(_label(found.labels, row))}"
        if found.split is not None:
            yield f"Split: {label_html(_label(found.split, row))}"
        if found.scores[row].isinf():
            yield "Has a value that is not finite"
        elif found.flags[row]:
            yield f"Outlier: {_rarity(float(found.p_values[row]))}"
        if found.wrong_labels[row]:
            yield f"Looks like <b>{label_html(_label(found.suggested, row))}</b>{self._doubt(row)}"
        if found.duplicate_of[row] >= 0:
            yield f"Repeats {self._name(int(found.duplicate_of[row]))}"
        outcome = "Kept by default" if self._keep[row] else "Dropped by default"
        yield f"<i>{_REVIEWED.get(Decision(int(found._decisions[row])), outcome)}</i>"

    def _doubt(self, row: int) -> str:
        chances = self._found._origin.wrong_label_chances
        if chances is None:
            return ""
        chance = float(chances[row])
        words = "over 99%" if chance > 0.99 else f"{chance:.0%}"
        return f": {words} likely mislabelled"

    def _content(self, row: int) -> str:
        if self._show is None:
            return self._odd_cells(row)
        name = self._found._origin.name(row)
        try:
            value = self._show(row)
            if media.is_picture(value):
                return media.picture_html(value, f"row {shortened(name)}")
            return f'<p dir="auto">{html.escape(shortened(value, MAX_TEXT))}</p>'
        except (ImportError, media.ShapeError):
            raise
        except Exception as error:  # Decoders raise all kinds, and broken files are what we seek.
            self._failures.append((name, error))
            cause = html.escape(shortened(f"{type(error).__name__}: {error}"))
            return f'<p class="broken">Cannot show {self._name(row)}<small>{cause}</small></p>'

    def _odd_cells(self, row: int) -> str:
        cells = self._found._origin.cells
        if cells is None:
            return ""
        k = int(torch.searchsorted(cells.rows, row))
        if k == len(cells.rows) or cells.rows[k] != row:
            return ""
        pairs = zip(cells.columns[k].tolist(), cells.values[k].tolist(), strict=True)
        lines = (f"{isolated(cells.names[j])} = {value:.6g}" for j, value in pairs if j >= 0)
        text = "\n".join(lines)
        return f"<p>{html.escape(text)}</p>"


def _label(labels: Any, row: int) -> int | str:
    """From a tensor or an array."""
    return labels[row : row + 1].tolist()[0]


def _rarity(p_value: float) -> str:
    if p_value * _RAREST <= 1:
        return "under 1 clean row in a million is this odd"
    one_in = 1 / p_value
    two_digits = round(one_in, 1 - math.floor(math.log10(one_in)))
    return f"1 clean row in {two_digits:,.0f} is this odd"
