"""Scores as they come in, batch by batch, and their pooling over ranks."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._nn.detector import OutlierDetector
from .._nn.scored import scores_and_p_values
from ._loaders import plain_index
from ._ranks import Ranks


class Summary(NamedTuple):
    """What is logged for one dataloader, over all ranks."""

    mean_score: float
    flagged_share: float


class Predictions(NamedTuple):
    """One entry for each sample of one dataloader, over all ranks."""

    scores: Tensor
    p_values: Tensor
    flags: Tensor
    indices: list[Any]


class Results:
    """One dataloader's scores and p-values on this rank."""

    def __init__(self) -> None:
        self._batches: list[Tensor] = []  # Each has a column of scores and one of p-values.

    def add(self, detector: OutlierDetector, rows: Tensor) -> None:
        """Score a batch."""
        rows = rows.to(detector.location.device).double()
        self._batches.append(torch.stack(scores_and_p_values(detector, rows), dim=1).cpu())

    def _table(self) -> Tensor:
        return torch.cat([torch.empty(0, 2, dtype=torch.float64, device="cpu"), *self._batches])

    def summary(self, rate: float, limit: int | None, ranks: Ranks) -> Summary | None:
        """Summarise the first ``limit`` rows of each rank. Return ``None`` if there are none."""
        scores, p_values = self._table()[:limit].unbind(1)
        finite = scores[scores.isfinite()]
        own = finite.sum().item(), len(finite), (p_values <= rate).sum().item(), len(scores)
        total, scored, flagged, rows = map(sum, zip(*ranks.from_all(own), strict=True))
        if rows == 0:
            return None
        return Summary(total / scored if scored else math.inf, flagged / rows)

    def predictions(self, rate: float, requested: list[Any] | None, ranks: Ranks) -> Predictions:
        """Return the rows of all ranks in the order of the dataset, each sample once.

        ``requested`` has the index, or the list of indices, of each batch. A stream has none.
        """
        shares = ranks.from_all((self._table(), self._keys(requested or [])))
        table = torch.cat([table for table, _ in shares])
        indices = list(range(len(table)))
        if requested is not None:
            keys = [key for _, keys in shares for key in keys]
            row_of_key = {key: row for row, key in enumerate(keys)}
            order = sorted(row_of_key)
            table = table[[row_of_key[key] for key in order]]
            indices = [index for index, _ in order]
        scores, p_values = table.unbind(1)
        return Predictions(scores, p_values, p_values <= rate, indices)

    def _keys(self, requested: list[Any]) -> list[tuple[Any, int]]:
        """Return each row's index in the dataset, and its position within that item."""
        keys: list[tuple[Any, int]] = []
        for indices, rows in zip(requested, self._batches, strict=False):
            if isinstance(indices, list | tuple) and len(indices) == len(rows):
                keys += [(plain_index(index), 0) for index in indices]
            else:  # One item of the dataset is a whole batch.
                keys += [(indices, position) for position in range(len(rows))]
        return keys
