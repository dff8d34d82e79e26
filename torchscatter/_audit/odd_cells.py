"""The most unusual cells of the rows that a page may show."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._tables.source import chunk_rows
from . import findings, layout
from .origin import OddCells
from .scoring import Scored

if TYPE_CHECKING:
    from .result import Audit

_CELLS = 3  # of a row; as many as fit on a card


def odd_cells(found: "Audit", scored: Scored) -> OddCells | None:
    """They are taken at once, since the table may change. The cells of features say nothing."""
    if scored.is_embedding:
        return None
    wanted = findings.in_groups(found, ~found.keep) | (findings.crowd_of(found) >= 0)
    for rows in layout.ordinary_rows(found):
        wanted[rows] = True
    indices = wanted.nonzero()[:, 0]
    if not len(indices):
        return None
    width = scored.rows.p
    parts = [_oddest(scored, part) for part in indices.split(4 * chunk_rows(width))]
    names = scored.model.columns or [f"column {k}" for k in range(width)]
    return OddCells(
        rows=indices,
        columns=torch.cat([columns for columns, _ in parts]),
        values=torch.cat([values for _, values in parts]),
        names=[str(name) for name in names],
    )


def _oddest(scored: Scored, indices: Tensor) -> tuple[Tensor, Tensor]:
    """The columns and values of the oddest cells. In an unusable row, those that are not finite."""
    rows = scored.source.take(indices).to(scored.rows.device, torch.float64)
    usable = scored.scores[indices].isfinite().to(rows.device)
    sizes = torch.where(rows.isfinite(), -1.0, 1.0).to(rows)
    if usable.any():
        missing = rows[usable].isnan()
        filled = rows[usable].nan_to_num(0)
        residuals = scored.model.explain(filled, missing if missing.any() else None)
        sizes[usable] = residuals.abs().nan_to_num(-1)
    sizes, columns = sizes.topk(min(_CELLS, rows.shape[1]))
    return columns.where(sizes >= 0, -1).cpu(), rows.gather(1, columns).cpu()
