"""Which rows the page shows, and where. Each row is reviewed in one place only."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from . import findings

if TYPE_CHECKING:
    from .result import Audit, Crowd

_ORDINARY_ROWS = 6  # beside a crowd
_LEAST_SHOWN = 6  # rows of a large group or crowd, however many others wait for room


class Group(NamedTuple):
    """Duplicates. The row that the others repeat comes first."""

    shown: list[int]
    size: int
    conflicting: bool


class CrowdView(NamedTuple):
    """A crowd, beside rows of its class that are not suspects."""

    number: int  # its index in ``Audit.crowds``
    crowd: "Crowd"
    shown: list[int]
    ordinary: list[int]
    elsewhere: int  # how many members belong to another section


class Layout(NamedTuple):
    """The sections of a page."""

    outliers: list[int]
    leaks: list[Group]
    duplicates: list[Group]
    wrong_labels: list[int]
    crowds: list[CrowdView]
    totals: dict[str, int]  # how many rows, groups or crowds each section would have without limit


def lay_out(found: "Audit", limit: int) -> Layout:
    """Give each finding its section, and each section up to ``limit`` rows."""
    repeated = findings.in_groups(found, found.duplicate_of >= 0)
    leaking = findings.in_groups(found, found.leaks)
    crowds, crowd_count, in_crowds = _crowds(found, repeated, limit)
    free = ~repeated & ~in_crowds
    outliers = findings.ranked(found.scores, free & found.flags)
    wrong = findings.ranked(findings.doubts(found), free & found.wrong_labels & ~found.flags)
    is_original = found.duplicate_of < 0
    return Layout(
        outliers=outliers[:limit].tolist(),
        leaks=_groups(found, leaking, limit),
        duplicates=_groups(found, repeated & ~leaking, limit),
        wrong_labels=wrong[:limit].tolist(),
        crowds=crowds,
        totals={
            "outliers": len(outliers),
            "leaks": int((leaking & is_original).sum()),
            "duplicates": int((repeated & ~leaking & is_original).sum()),
            "wrong_labels": len(wrong),
            "crowds": crowd_count,
        },
    )


def ordinary_rows(found: "Audit") -> list[Tensor]:
    """For each crowd, the rows of its class that are most unlike it in an ordinary way."""
    taken = findings.in_groups(found, findings.any_of(findings.marks(found)))
    taken |= findings.crowd_of(found) >= 0
    result = []
    for crowd in found.crowds:
        central_first = crowd._class_rows[crowd._positions.abs().argsort()]
        rows = central_first[~taken[central_first]][:_ORDINARY_ROWS]
        taken[rows] = True
        result.append(rows)
    return result


def _share_of_each(sizes: list[int], limit: int) -> int:
    """How many rows of each group to show: as many as leaves room for all the other groups."""
    room = limit
    for done, size in enumerate(sorted(sizes)):
        share = room // (len(sizes) - done)
        if size > share:
            return max(share, _LEAST_SHOWN)
        room -= size
    return limit


def _groups(found: "Audit", marked: Tensor, limit: int) -> list[Group]:
    """The groups of the marked rows: those with conflicting labels first, then the largest."""
    originals = findings.originals(found)
    conflicts = findings.label_conflicts(found)
    repeats = marked & (found.duplicate_of >= 0)
    leaders, counts = originals[repeats].unique(return_counts=True)
    order = counts.argsort(descending=True, stable=True)
    order = order[conflicts[leaders[order]].int().argsort(descending=True, stable=True)]
    share = _share_of_each((counts + 1).tolist(), limit)

    groups: list[Group] = []
    room = max(limit, 2)  # A duplicate is never shown without the row that it repeats.
    for leader in leaders[order].tolist():
        if room < 2:
            break
        members = (found.duplicate_of == leader).nonzero()[:, 0]
        # What makes the group special must not be cut off: a leak, or another label.
        special = found.leaks[members]
        if found.labels is not None:
            given = found.labels[members.numpy()]
            special = special | torch.as_tensor(given != found.labels[leader], device="cpu")
        members = members[special.int().argsort(descending=True, stable=True)]
        shown = [leader, *members[: max(2, min(share, room)) - 1].tolist()]
        groups.append(Group(shown, size=len(members) + 1, conflicting=bool(conflicts[leader])))
        room -= len(shown)
    return groups


def _crowds(found: "Audit", repeated: Tensor, limit: int) -> tuple[list[CrowdView], int, Tensor]:
    """The crowds to show, how many there are without a limit, and the rows that are theirs.

    If most members of a crowd are outliers or wrong labels, that is one finding. It is shown as a
    crowd if the crowd is strong, and otherwise left to those sections.
    """
    suspects = found.flags | found.wrong_labels
    strongest = findings.crowd_of(found)
    own_rows = {}
    for number, crowd in enumerate(found.crowds):
        members = crowd.indices
        own = (strongest[members] == number) & ~repeated[members]
        if not (crowd._is_strong and 2 * suspects[members].sum() >= len(members)):
            own &= ~suspects[members]
        if 2 * own.sum() >= len(members):
            own_rows[number] = members[own]

    ordinary = ordinary_rows(found)
    sizes = {number: len(rows) + _ORDINARY_ROWS for number, rows in own_rows.items()}
    strong_sizes = [size for number, size in sizes.items() if found.crowds[number]._is_strong]
    # Weak crowds take no room from strong ones.
    strong_share = _share_of_each(strong_sizes, limit)
    weak_share = _share_of_each(list(sizes.values()), limit)
    views: list[CrowdView] = []
    claimed = torch.zeros_like(repeated)
    room = limit
    for number, rows in own_rows.items():
        if views and room < _LEAST_SHOWN:
            break
        crowd = found.crowds[number]
        share = strong_share if crowd._is_strong else weak_share
        allowed = min(max(share, _LEAST_SHOWN + _ORDINARY_ROWS), room)
        beside = ordinary[number][: allowed // 2].tolist()
        count = min(len(rows), allowed - len(beside))
        # Even steps from the furthest member to the nearest show the whole range.
        members = rows[torch.arange(count, device="cpu") * len(rows) // count]
        elsewhere = len(crowd.indices) - len(rows)
        views.append(CrowdView(number, crowd, members.tolist(), beside, elsewhere))
        claimed[rows] = True
        room -= count + len(beside)
    return views, len(own_rows), claimed
