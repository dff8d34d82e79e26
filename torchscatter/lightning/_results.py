"""Scores as they come in, batch by batch, and their pooling over ranks."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._nn.detector import OutlierDetector
from . import _ranks


class Summary(NamedTuple):
    """Over all ranks."""

    mean_score: float
    flagged_share: float


class Results:
    """One dataloader's scores and p-values on this rank."""

    def __init__(self) -> None:
        self._batches: list[Tensor] = []

    def add(self, detector: OutlierDetector, rows: Tensor) -> None:
        """Score a batch. A row that is not finite scores infinity."""
        rows = rows.to(detector.location.device).double()
        finite = rows.isfinite().all(-1)
        scores = detector(rows.where(finite.unsqueeze(-1), 0))
        p_values = detector._fitted().null.p_values(scores).where(finite, 0)
        self._batches.append(torch.stack([scores.where(finite, math.inf), p_values], 1).cpu())

    def _table(self) -> Tensor:
        return torch.cat([torch.empty(0, 2, dtype=torch.float64, device="cpu"), *self._batches])

    def summary(self, rate: float, limit: int | None) -> Summary | None:
        """Of the first ``limit`` rows of each rank; ``None`` if there are none."""
        scores, p_values = self._table()[:limit].unbind(1)
        finite = scores[scores.isfinite()]
        sums = finite.sum().item(), len(finite), (p_values <= rate).sum().item(), len(scores)
        total, scored, flagged, rows = map(sum, zip(*_ranks.from_all(sums), strict=True))
        return Summary(total / scored if scored else math.inf, flagged / rows) if rows else None

    def in_dataset_order(self, asked: list[Any] | None) -> tuple[Tensor, list[Any]]:
        """The table of all ranks, a row a sample, and each row's index in the dataset.

        ``asked`` has the index, or the list of indices, of each batch. A stream has none.
        """
        keys: list[tuple[Any, int]] = []
        for wanted, rows in zip(asked or (), self._batches, strict=False):
            if isinstance(wanted, (list, tuple)) and len(wanted) == len(rows):
                keys += [(index.item() if hasattr(index, "item") else index, 0) for index in wanted]
            else:  # one item of the dataset is a whole batch
                keys += [(wanted, k) for k in range(len(rows))]
        tables, shares = zip(*_ranks.from_all((self._table(), keys)), strict=True)
        table, keys = torch.cat(tables), [key for share in shares for key in share]
        if asked is None:
            return table, list(range(len(table)))
        places = {key: place for place, key in enumerate(keys)}
        order = sorted(places)
        return table[[places[key] for key in order]], [index for index, _ in order]
