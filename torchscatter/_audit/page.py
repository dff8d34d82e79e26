"""An audit as one page, which loads nothing and runs nothing."""

import html
from collections.abc import Callable, Iterable, Iterator
from importlib import resources
from typing import Any

import torch

from .._tables.index import index_of
from . import media, summary
from .media import text

_CLASSES, _ROWS, _CROWDS, _MEMBERS = 10, 24, 12, 10  # as many as a person will look through


class Page:
    """What ``to_html`` returns."""

    def __init__(self, source: str) -> None:
        self.html = source

    def _repr_html_(self) -> str:
        """In a frame, so that its style stays out of the notebook."""
        size = "width: 100%; height: 45rem; border: 0"
        return f'<iframe sandbox style="{size}" srcdoc="{html.escape(self.html)}"></iframe>'


def render(found: Any, show: Callable[[int], Any] | None) -> str:
    """The whole page."""
    title, *lines = summary.lines(found)
    style = resources.files(__package__).joinpath("page.css").read_text()
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{text(title)}</title><style>{style}</style><body><h1>{text(title)}</h1>"
        f"<ul>{''.join(f'<li>{text(line)}</li>' for line in lines)}</ul>"
        f"{''.join(_Sections(found, show))}</body></html>"
    )


class _Sections:
    def __init__(self, found: Any, show: Callable[[int], Any] | None) -> None:
        self.found, self.show = found, show or self._oddest_cells
        self.index = index_of(found._origin.source.given)

    def __iter__(self) -> Iterator[str]:
        found = self.found
        if found.labels is not None:
            yield _heading("Classes", "Those with the highest share of suspects.")
            yield _table(summary.tallies(found)[:_CLASSES])
        if found.flags.any():
            yield _heading("Worst outliers", "Each is judged by a fit without it.")
            yield self._rows(summary.highest(found.scores, found.flags, _ROWS), self._rarity)
        if found.labels is not None and (doubted := found.label_scores > 0).any():
            yield _heading("Likeliest wrong labels", "The given label, and the suggested class.")
            yield self._rows(summary.highest(found.label_scores, doubted, _ROWS), self._suggestion)
        if found.crowds:
            yield _heading("Crowds", "Members vouch for each other, so they need not be outliers.")
            yield from map(self._crowd, found.crowds[:_CROWDS])

    def _crowd(self, crowd: Any) -> str:
        inside = torch.isin(crowd._class_rows, crowd.indices)
        others, positions = crowd._class_rows[~inside], crowd._positions
        members = crowd.indices[:: max(1, len(crowd.indices) // _MEMBERS)][:_MEMBERS]
        ordinary = others[positions[~inside].abs().argsort()[:_MEMBERS]]
        return (
            f"<h3>{text(summary.title(crowd))}, strength {crowd.strength:,.0f}</h3>"
            f'<div class="apart"><div><h4 class="crowd">Members</h4>{self._rows(members.tolist())}'
            f"</div><div><h4>Ordinary rows</h4>{self._rows(ordinary.tolist())}</div>"
            f"{media.histogram(positions[~inside].numpy(), positions[inside].numpy())}</div>"
        )

    def _rows(self, places: Iterable[int], caption: Callable[[int], str] = lambda _: "") -> str:
        figures = []
        for place in places:
            name = f"row {place if self.index is None else self.index[place]}"
            content = media.shown(self.show(place), name)
            figures.append(
                f"<figure>{content}<figcaption>{text(name)}{caption(place)}</figcaption></figure>"
            )
        return f'<div class="rows">{"".join(figures)}</div>'

    def _suggestion(self, place: int) -> str:
        given, suggested = (_label(k, place) for k in (self.found.labels, self.found.suggested))
        return f"<br>{given} → <b>{suggested}</b>"

    def _rarity(self, place: int) -> str:
        label = "" if self.found.labels is None else f"{_label(self.found.labels, place)}, "
        return f"<br>{label}p&nbsp;{self.found.p_values[place]:.0e}"

    def _oddest_cells(self, place: int) -> str:
        source, model, _ = self.found._origin
        if self.found.scores[place].isinf():
            return "not finite"
        if model.units.length is not None or model.gaussians.background is not None:
            return f"score {self.found.scores[place]:.3g}"  # the cells of features say nothing
        row = source.take(slice(place, place + 1)).to(model.units.unit)
        sizes = model.explain(row.nan_to_num(0), row.isnan())[0].abs().nan_to_num(-1)
        names = model.columns or [f"column {k}" for k in range(len(sizes))]
        cells = sizes.argsort(descending=True)[:3].tolist()
        return ", ".join(f"{names[k]} = {row[0, k]:.4g}" for k in cells)


def _label(labels: Any, place: int) -> str:
    return text(labels[place : place + 1].tolist()[0])


def _heading(title: str, note: str) -> str:
    return f'<h2>{title}</h2><p class="note">{note}</p>'


def _table(tallies: list[summary.Tally]) -> str:
    names = "Class", "Rows", "Outliers", "Better elsewhere", "In crowds", "Suspects"
    rows = ["".join(f"<th>{name}</th>" for name in names)]
    for label, *counts, suspects in tallies:
        cells = text(label), *(f"{count:,}" for count in counts), f"{suspects / counts[0]:.0%}"
        rows.append("".join(f"<td>{cell}</td>" for cell in cells))
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
