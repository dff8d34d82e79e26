"""An audit in a few lines, and class by class."""

from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._tables.labels import Label
from . import findings
from .findings import Decision
from .text import counted, isolated

if TYPE_CHECKING:
    from .result import Audit, Crowd

_NAMED = 3  # rows or crowds in a line
_SURE = 0.8  # If a smaller share of the marked labels is expected to be wrong, the summary warns.


class Tally(NamedTuple):
    """The rows of a class, those with each kind of finding, and those that are dropped."""

    label: Label
    rows: int
    outliers: int
    duplicates: int
    wrong_labels: int
    in_crowds: int
    dropped: int


def tallies(found: "Audit") -> list[Tally]:
    """The class that loses the highest share of its rows comes first."""
    columns = (
        torch.ones_like(found.flags),
        found.flags,
        found.duplicate_of >= 0,
        found.wrong_labels,
        findings.crowd_of(found) >= 0,
        ~found.keep,
    )
    counts = [Counter(found.labels[marked.numpy()].tolist()) for marked in columns]
    rows = (Tally(label, *(count[label] for count in counts)) for label in counts[0])
    return sorted(rows, key=lambda tally: -tally.dropped / tally.rows)


def lines(found: "Audit") -> list[str]:
    """The summary. Its first line names what was audited."""
    n = len(found.scores)
    classes = 0 if found.labels is None else len(set(found.labels.tolist()))
    title = f"Audit of {n:,} rows"
    if classes:
        title += f" in {counted(classes, 'class', 'classes')}"
    result = [title, _outcome(found)]

    not_finite = int(found.scores.isinf().sum())
    if not_finite:
        result.append(f"Not finite, and so flagged: {not_finite:,}")
    outliers = _leaders(found, findings.ranked(found.scores, found.flags))
    rate = 100 * found._origin.false_alarm_rate
    result.append(f"Outliers: {outliers}. Chance flags {rate:g}% of clean rows.")
    if found.split is not None:
        result.append(_leaks(found))
    result.append(_duplicates(found))
    if classes > 1:
        wrong = findings.ranked(findings.doubts(found), found.wrong_labels)
        result.append(f"Wrong labels: {_leaders(found, wrong)}.{_label_caveat(found)}")
    result += _crowds(found)
    result.append(f'The rows were scored by the detector\'s "{found.fitted_model}" model.')
    return result


def crowd_title(crowd: "Crowd") -> str:
    """Its size, its class, and its strength in a word."""
    title = counted(len(crowd.indices), "row")
    if crowd.label is not None:
        title += f" of class {isolated(crowd.label)}"
    return f"{title} ({'strong' if crowd._is_strong else 'weak'})"


def _share(count: int, found: "Audit") -> str:
    return f"{count:,} ({count / len(found.scores):.1%})"


def _leaders(found: "Audit", rows: Tensor) -> str:
    """How many these rows are, and the names of the first."""
    if not len(rows):
        return "none"
    names = ", ".join(isolated(found._origin.name(row)) for row in rows[:_NAMED].tolist())
    return f"{_share(len(rows), found)}, led by rows {names}"


def _outcome(found: "Audit") -> str:
    kept = int(found.keep.sum())
    line = f"Keep {_share(kept, found)} and drop {len(found.scores) - kept:,}."
    reviewed = int((found._decisions != Decision.NONE).sum())
    if reviewed:
        relabelled = int((found._decisions == Decision.RELABEL).sum())
        line += f" A review decided on {counted(reviewed, 'row')}, and relabelled {relabelled:,}."
    return line


def _label_caveat(found: "Audit") -> str:
    """Where classes overlap, even the best cut marks many right labels. Say so."""
    chances = found._origin.wrong_label_chances
    if chances is None:
        return " The features do not predict the labels, so none could be checked."
    if not found.wrong_labels.any():
        return ""
    precision = chances[found.wrong_labels].mean().item()
    if precision >= _SURE:
        return ""
    return f" The classes overlap, so expect only about {precision:.0%} of these to be wrong."


def _leaks(found: "Audit") -> str:
    training = f'the training split, "{isolated(found._origin.training_split)}"'
    count = int(found.leaks.sum())
    return f"Leaks: {counted(count, 'row')} outside {training}, with a duplicate inside it."


def _duplicates(found: "Audit") -> str:
    """Leaks have their own line, so they are not counted again."""
    origin = found._origin
    repeats = (found.duplicate_of >= 0) & ~found.leaks
    line = "Duplicates: none."
    if repeats.any():
        groups = counted(len(found.duplicate_of[repeats].unique()), "other row")
        line = f"Duplicates: {_share(int(repeats.sum()), found)}, which repeat {groups}."
    conflicts = int((findings.label_conflicts(found) & (found.duplicate_of < 0)).sum())
    if conflicts:
        line += f" Labels conflict in {counted(conflicts, 'group')}."
    if not origin.near_duplicates:
        line += " Only equal or all but equal rows count."
    if origin.natural_repeats:
        line += (
            f" {counted(origin.natural_repeats, 'equal row')} did not count: with so few "
            "distinct values, rows coincide by chance."
        )
    return line


def _crowds(found: "Audit") -> list[str]:
    if not found.crowds:
        return ["Crowds: none."]
    leaders = "; ".join(crowd_title(crowd) for crowd in found.crowds[:_NAMED])
    return [
        f"Crowds: {len(found.crowds):,}, led by {leaders}.",
        "No row is dropped for being in a crowd, since a natural subgroup is one too. Look for a "
        "mark, a defect or a source that the members share.",
    ]
