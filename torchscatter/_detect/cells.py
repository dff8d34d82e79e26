"""What a row's other cells say about each cell, under a Gaussian of zero mean.

With precision ``P``, the absent cells ``M`` of a row have the conditional covariance ``P_MM^-1``.
So the work grows with the number of cells that are absent, and no two rows need share a pattern.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

_AT_ONCE = 2**22  # numbers


def _blocks(absent: Tensor, precision: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Rows ``(c, 1)`` that lack ``m`` cells each, those columns ``(c, m)``, and ``P_MM^-1``."""
    counts, p = absent.sum(1), absent.shape[1]
    for m in counts[counts > 0].unique().tolist():
        for rows in (counts == m).nonzero().split(max(1, _AT_ONCE // (m * p))):
            columns = absent[rows[:, 0]].nonzero()[:, 1].view(-1, m)
            block = precision[columns.unsqueeze(2), columns.unsqueeze(1)]
            yield rows, columns, torch.linalg.inv_ex(block).inverse


def fill(rows: Tensor, absent: Tensor, precision: Tensor) -> Tensor:
    """The rows with conditional means in their absent cells. Differentiable."""
    return expect(rows, absent, precision, None)[0]


def expect(
    rows: Tensor, absent: Tensor, precision: Tensor, counted: Tensor | None
) -> tuple[Tensor, Tensor]:
    """``fill``, and the sum of the conditional covariances of the ``counted`` rows."""
    filled, lost = rows.where(~absent, 0), torch.zeros_like(precision)
    pull = filled @ precision
    for at, columns, covariance in _blocks(absent, precision):
        filled[at, columns] = -(covariance @ pull[at, columns].unsqueeze(2)).squeeze(2)
        if counted is not None:
            places = columns.unsqueeze(2) * len(precision) + columns.unsqueeze(1)
            shares = covariance * counted[at].unsqueeze(2)
            lost.view(-1).index_add_(0, places.flatten(), shares.flatten())
    return filled, lost


def residuals(rows: Tensor, absent: Tensor | None, precision: Tensor) -> Tensor:
    """Each cell less its conditional mean, in conditional standard deviations; NaN if absent."""
    if absent is None:
        return rows @ precision / precision.diagonal().sqrt()
    diagonals = precision.diagonal().repeat(len(rows), 1)
    for at, columns, covariance in _blocks(absent, precision):
        links = precision[columns]
        diagonals[at[:, 0]] -= (covariance @ links * links).sum(1)
    found = fill(rows, absent, precision) @ precision / diagonals.where(~absent, 1).sqrt()
    return found.where(~absent, torch.nan)
