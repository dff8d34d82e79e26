"""Read the decisions that the page saves. ``page.js`` writes the columns that are read here."""

import functools
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .._tables.frames import some_of
from .._tables.labels import Label
from . import findings, spreadsheet
from .findings import Decision
from .spreadsheet import inert, loosely, whole_number

if TYPE_CHECKING:
    from .result import Audit

_COLUMNS = ("row", "position", "decision", "new_label", "audit")
_DECISIONS = {"keep": Decision.KEEP, "drop": Decision.DROP, "relabel": Decision.RELABEL}


class Verdict(NamedTuple):
    """The decision for one row, and its new label if it gets one."""

    decision: Decision
    label: Label | None


class _UnreadableError(Exception):
    """What is wrong with a line, and how to mend it."""


class _Spellings:
    """Find a text among known ones, in the form that the page or a spreadsheet gave it."""

    def __init__(self, texts: Iterable[str]) -> None:
        self._exact: dict[str, set[int]] = defaultdict(set)
        self._loose: dict[str | int, set[int]] = defaultdict(set)
        for k, text in enumerate(texts):
            self._exact[inert(text)].add(k)
            for key in self._loose_keys(text) | self._loose_keys(inert(text)):
                self._loose[key].add(k)

    @staticmethod
    def _loose_keys(text: str) -> set[str | int]:
        number = whole_number(text)
        return {loosely(text)} if number is None else {number}

    def matches(self, cell: str) -> set[int]:
        """The indices of the texts that the cell may stand for."""
        (key,) = self._loose_keys(cell)
        return self._exact.get(cell) or self._loose.get(key, set())


def read(found: "Audit", path: Path) -> dict[int, Verdict]:
    """The verdict for the position of each row that has one."""
    reader = _Reader(found)
    verdicts: dict[int, Verdict] = {}
    lines: dict[int, int] = {}
    for line, cells in spreadsheet.records(path, required="decision", known=_COLUMNS):
        try:
            reader.check_audit(cells)
            row = reader.row(cells)
            verdict = reader.verdict(cells)
        except _UnreadableError as error:
            raise spreadsheet.line_error(path, line, str(error)) from None
        if verdict is None:
            continue
        if verdicts.setdefault(row, verdict) != verdict:
            problem = f"line {lines[row]} has another decision for this row. Delete one of them."
            raise spreadsheet.line_error(path, line, problem)
        lines[row] = line
    return verdicts


class _Reader:
    """Reads the cells of one line."""

    def __init__(self, found: "Audit") -> None:
        self._origin = found._origin
        self._count = len(found.scores)
        self._classes = findings.class_names(found)
        self._class_spellings = _Spellings(map(str, self._classes))

    @functools.cached_property
    def _row_spellings(self) -> _Spellings:
        return _Spellings(map(self._origin.name, range(self._count)))

    def check_audit(self, cells: dict[str, str]) -> None:
        """Refuse a decision that was made for other data."""
        given = loosely(cells.get("audit", ""))
        if given and given != self._origin.fingerprint:
            raise _UnreadableError(
                f"it belongs to the audit {given[:40]!r}, whose rows or labels differ from those "
                f"of this one, {self._origin.fingerprint!r}. To apply it all the same, delete the "
                "column 'audit'."
            )

    def row(self, cells: dict[str, str]) -> int:
        """The position of the line's row."""
        name = cells.get("row", "")
        position = cells.get("position", "").strip()
        if self._origin.index is None:
            return self._position(position or name)
        if not position:
            return self._only_match(self._row_spellings.matches(name), name)
        row = self._position(position)
        if not name.strip() or name == inert(self._origin.name(row)):
            return row
        # A spreadsheet rewrites dates and long numbers. Then the column 'audit' vouches for the
        # position, unless the name is plainly that of another row.
        matches = self._row_spellings.matches(name)
        if row in matches or (not matches and cells.get("audit", "").strip()):
            return row
        raise _UnreadableError(
            f"the row at position {row} is {self._origin.name(row)!r}, not {name[:60]!r}. "
            "Correct or clear one of the two cells."
        )

    def verdict(self, cells: dict[str, str]) -> Verdict | None:
        """``None`` if the line leaves its row undecided."""
        if "decision" not in cells:
            raise _UnreadableError("it ends before the column 'decision'. Check its separators.")
        word = loosely(cells["decision"])
        label = cells.get("new_label", "")
        if word and word not in _DECISIONS:
            raise _UnreadableError(
                f"the decision is {cells['decision'][:60]!r}. Write keep, drop or relabel."
            )
        if word == "relabel":
            return Verdict(Decision.RELABEL, self._label(label))
        if label.strip() and word != "drop":
            raise _UnreadableError(
                f"it has the new label {label[:60]!r}. Make its decision relabel, or clear that."
            )
        return Verdict(_DECISIONS[word], None) if word else None

    def _position(self, cell: str) -> int:
        position = whole_number(cell)
        if position is None or not 0 <= position < self._count:
            raise _UnreadableError(
                f"{cell[:60]!r} is not a row. Write a position from 0 to {self._count - 1}, in "
                "digits alone."
            )
        return position

    @staticmethod
    def _only_match(matches: set[int], name: str) -> int:
        if len(matches) != 1:
            which = "several rows are" if matches else "no row is"
            raise _UnreadableError(f"{which} named {name[:60]!r}. Fill in the column 'position'.")
        return min(matches)

    def _label(self, cell: str) -> Label:
        if not self._classes:
            raise _UnreadableError("this audit has no classes, so write keep or drop.")
        matches = [self._classes[k] for k in sorted(self._class_spellings.matches(cell))]
        if len(matches) == 1:
            return matches[0]
        raise _UnreadableError(
            f"the new label is {cell[:60]!r}. Write exactly one of the classes "
            f"{some_of(matches or self._classes)} in the column 'new_label'."
        )
