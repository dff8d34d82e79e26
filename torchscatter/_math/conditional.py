"""What a row's other cells say about each cell, under a Gaussian of zero mean.

With precision ``P``, the absent cells ``M`` of a row have the conditional covariance ``P_MM^-1``.
So the work grows with the number of cells that are absent, and no two rows need share a pattern.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .roots import inverse

_AT_ONCE = 2**21  # numbers in the largest temporary


def _blocks(absent: Tensor, precision: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Rows ``(c, 1)`` that lack ``m`` cells each, those columns ``(c, m)``, and ``P_MM^-1``."""
    counts, p = absent.sum(1), absent.shape[1]
    for m in counts[counts > 0].unique().tolist():
        for rows in (counts == m).nonzero().split(max(1, _AT_ONCE // (m * p))):
            columns = absent[rows[:, 0]].nonzero()[:, 1].view(-1, m)
            block = precision[columns.unsqueeze(2), columns.unsqueeze(1)]
            yield rows, columns, inverse(block)


def fill(rows: Tensor, absent: Tensor, precision: Tensor, total: Tensor | None = None) -> Tensor:
    """The rows with conditional means in their absent cells: the E-step. Differentiable.

    The conditional covariance of each row is added to ``total``, ``(p, p)``.
    """
    filled = rows.where(~absent, 0)
    gradient = filled @ precision
    for at, columns, covariance in _blocks(absent, precision):
        filled[at, columns] = -(covariance @ gradient[at, columns].unsqueeze(2)).squeeze(2)
        if total is not None:
            places = columns.unsqueeze(2) * len(precision) + columns.unsqueeze(1)
            total.view(-1).index_add_(0, places.flatten(), covariance.flatten())
    return filled


def distances(rows: Tensor, absent: Tensor, precision: Tensor) -> Tensor:
    """The squared distance of each row, on the cells that it has."""
    filled = fill(rows, absent, precision)
    return (filled @ precision * filled).sum(1).clamp_min(0)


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
