"""An audit as one page to review it on. The page loads nothing; its script is ``page.js``."""

import hashlib
import html
import json
from collections.abc import Callable, Iterable
from importlib import resources
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from . import findings, media, summary
from .cards import Cards
from .layout import CrowdView, Group, Layout, lay_out
from .spreadsheet import inert
from .text import counted, label_html, shortened

if TYPE_CHECKING:
    from .result import Audit

_CLASSES_IN_TABLE = 10


class _Section(NamedTuple):
    """The words and the paging of one kind of finding."""

    title: str
    note: str
    item: str  # what the section lists
    per_page: int


_SECTIONS = {
    "outliers": _Section(
        title="Outliers",
        note="Rows that are unlike every class, the oddest first. Each is judged by a fit without "
        "it. Keep those that are merely unusual.",
        item="row",
        per_page=24,
    ),
    "leaks": _Section(
        title="Leaks",
        note="A training row, beside its duplicates in other splits. A test on those would "
        "reward memory.",
        item="group",
        per_page=12,
    ),
    "duplicates": _Section(
        title="Duplicates",
        note="A row, beside those that repeat it. Where their labels conflict, check that of the "
        "row that is kept.",
        item="group",
        per_page=12,
    ),
    "wrong_labels": _Section(
        title="Wrong labels",
        note="Rows that suit another class, the clearest first. Relabel takes the class that the "
        "row looks like, and lets you choose another.",
        item="row",
        per_page=24,
    ),
    "crowds": _Section(
        title="Crowds",
        note="Rows that stand apart from their class together. If the members share a mark, a "
        "defect or a source that the ordinary rows lack, drop them. If they are a natural "
        "subgroup, such as white cats, leave them.",
        item="crowd",
        per_page=3,
    ),
}


class Page:
    """What ``to_html`` returns. ``html`` is the source of the page."""

    def __init__(self, source: str) -> None:
        self.html = source

    def _repr_html_(self) -> str:
        """In a frame, so that its style and its script stay out of the notebook."""
        return (
            '<iframe sandbox="allow-scripts allow-downloads" '
            f'style="width: 100%; height: 45rem; border: 0" srcdoc="{html.escape(self.html)}">'
            "</iframe>"
        )


def render(found: "Audit", show: Callable[[int], Any] | None, limit: int) -> str:
    """The whole page."""
    title, *lines = map(html.escape, summary.lines(found))
    cards = Cards(found, show)
    layout = lay_out(found, limit)
    items = {
        "outliers": [_single(cards, row) for row in layout.outliers],
        "leaks": [_group(cards, group) for group in layout.leaks],
        "duplicates": [_group(cards, group) for group in layout.duplicates],
        "wrong_labels": [_single(cards, row) for row in layout.wrong_labels],
        "crowds": [_crowd(cards, view) for view in layout.crowds],
    }
    cards.warn_of_failures()
    items = {key: some for key, some in items.items() if some}
    # The summary also counts the rows that are shown with a group or a crowd.
    in_summary = {"outliers": int(found.flags.sum()), "wrong_labels": int(found.wrong_labels.sum())}
    sections = "".join(
        _section(key, some, layout.totals[key], in_summary.get(key, 0))
        for key, some in items.items()
    )
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_resource('page.css')}</style>"
        f"<body><h1>{title}</h1><ul>{''.join(f'<li>{line}</li>' for line in lines)}</ul>"
        f"{_toolbar(cards, items)}{sections}{_class_table(found)}"
        f'<script type="application/json" id="data">{_script_data(found, cards, layout)}</script>'
        f"<script>{_resource('page.js')}</script></body></html>"
    )


def _resource(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _toolbar(cards: Cards, sections: Iterable[str]) -> str:
    if not cards.reviewable:
        return ""
    links = "".join(f'<a href="#{key}">{_SECTIONS[key].title}</a>' for key in sections)
    class_filter = ""
    relabel = ""
    if len(cards.class_numbers) > 1:
        options = "".join(
            f'<option value="{k}">{html.escape(shortened(name))}</option>'
            for name, k in cards.class_numbers.items()
        )
        class_filter = (
            '<select id="filter" aria-label="Filter by class">'
            f'<option value="">All classes</option>{options}</select>'
        )
        relabel = "<kbd>R</kbd> to relabel, "
    return (
        '<p class="note">Each row is shown once, with all that was found in it. Mark those on '
        "which you disagree, download the decisions, and pass the file to "
        '<code>apply_review</code>. <span class="keys">On a row, press <kbd>K</kbd> to keep, '
        f"<kbd>D</kbd> to drop, {relabel}<kbd>U</kbd> to undo, and the arrows to move.</span></p>"
        f'<header><nav>{links}</nav>{class_filter}<span id="status" role="status"></span>'
        '<button type="button" id="download">Download CSV</button></header>'
    )


def _section(key: str, items: list[str], total: int, in_summary: int) -> str:
    section = _SECTIONS[key]
    count = counted(total, section.item)
    note = section.note
    if len(items) < total:
        count = f"the first {len(items):,} of {count}"
        note += " Raise <code>limit</code> to see the rest."
    if in_summary > total:
        count += f", and {in_summary - total:,} under other findings"
    return (
        f'<section id="{key}" data-per-page="{section.per_page}">'
        f"<h2>{section.title} <small>{count}</small></h2>"
        f'<p class="note">{note}</p><div class="items {section.item}s">{"".join(items)}</div>'
        '<div class="pager"><button type="button" data-step="-1">Previous</button><span></span>'
        '<button type="button" data-step="1">Next</button></div></section>'
    )


def _single(cards: Cards, row: int) -> str:
    return f'<div class="item"{cards.classes_of([row])}>{cards.for_review(row)}</div>'


def _group(cards: Cards, group: Group) -> str:
    heading = counted(group.size, "row")
    if group.conflicting:
        heading += " <b>with conflicting labels</b>"
    if len(group.shown) < group.size:
        heading += f", of which {len(group.shown):,} are shown"
    return (
        f'<div class="item group"{cards.classes_of(group.shown)}><h4>{heading}</h4>'
        f'<div class="side-by-side">{"".join(map(cards.for_review, group.shown))}</div></div>'
    )


def _crowd(cards: Cards, view: CrowdView) -> str:
    crowd = view.crowd
    inside = torch.isin(crowd._class_rows, crowd.indices)
    chart = media.histogram_html(
        crowd._positions[~inside].numpy(), crowd._positions[inside].numpy()
    )
    words = f"The members lie {crowd._distance:.1f} standard deviations from the rest. "
    if crowd._is_strong:
        words += "The evidence is as strong as a planted backdoor gives, so look closely."
    else:
        words += "At this size and distance, it may well be a natural subgroup."
    if view.elsewhere:
        words += f" Members that are listed under another finding: {view.elsewhere:,}."
    size = len(crowd.indices)
    members = "Members" if len(view.shown) == size else f"{len(view.shown):,} of the members"
    button = f'<button type="button" data-crowd="{view.number}">Drop all {size:,}</button>'
    return (
        f'<div class="item"{cards.classes_of(view.shown)}>'
        f"<h3>{html.escape(summary.crowd_title(crowd))}</h3>"
        f'<div class="evidence">{chart}<div><p class="note">{words}</p>{button}</div></div>'
        "<h4>Ordinary rows, for comparison</h4>"
        f'<div class="rows">{"".join(map(cards.for_comparison, view.ordinary))}</div>'
        f"<h4><b>{members}</b></h4>"
        f'<div class="rows">{"".join(map(cards.for_review, view.shown))}</div></div>'
    )


def _class_table(found: "Audit") -> str:
    if found.labels is None:
        return ""
    names = ("Class", "Rows", "Outliers", "Duplicates", "Wrong labels", "In crowds", "Dropped")
    rows = ["".join(f"<th>{name}</th>" for name in names)]
    for tally in summary.tallies(found)[:_CLASSES_IN_TABLE]:
        label, *counts, dropped = tally
        cells = [label_html(label), *(f"{count:,}" for count in counts)]
        cells.append(f"{dropped / tally.rows:.0%}")
        rows.append("".join(f"<td>{cell}</td>" for cell in cells))
    return (
        '<h2>Classes</h2><p class="note">Those that lose the highest share of their rows.</p>'
        f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
    )


def _script_data(found: "Audit", cards: Cards, layout: Layout) -> str:
    """What the script needs, as JSON in which no text can end the element that holds it."""
    origin = found._origin
    crowds = {view.number: view.crowd.indices.tolist() for view in layout.crowds}
    names = None
    if origin.index is not None:
        rows = set(cards.reviewable).union(*crowds.values())
        names = {row: inert(origin.name(row)) for row in sorted(rows)}
    # Two data sets may have the same names and labels, but they must not share their decisions.
    digest = hashlib.sha256(found.scores.numpy().tobytes()).hexdigest()[:10]
    data = {
        "audit": origin.fingerprint,
        "storageKey": f"torchscatter-{origin.fingerprint}-{digest}",
        "classCells": [inert(str(name)) for name in findings.class_names(found)],
        "rowCells": names,
        "crowds": crowds,
    }
    return json.dumps(data).replace("<", "\\u003c")
