"""Cells in which to look for each row's neighbours, so that not all pairs need be compared."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._tables.source import chunk_rows
from .groups import Reader

_ALL_PAIRS = 8192  # rows, up to which comparing all pairs takes about a second
_CELL_SIZE = 1024  # rows on average; smaller cells make the products slow
_CELLS_A_ROW = 4  # A row is a candidate in this many cells, since a boundary may part a pair.
_ROWS_A_CENTRE = 32  # from which k-means places the centres
_STEPS = 3  # of k-means; cells need only be rough


class Cell(NamedTuple):
    """The first ``size`` of the ``candidates`` belong to the cell. The others lie close to it."""

    candidates: Tensor
    size: int


def squared_distances(rows: Tensor, others: Tensor) -> Tensor:
    """``(len(rows), len(others))``."""
    squares = torch.addmm(others.square().sum(1), rows, others.T, alpha=-2)
    return squares.add_(rows.square().sum(1, keepdim=True)).clamp_min_(0)


def cells(read: Reader, indices: Tensor) -> Iterator[Cell]:
    """Partition centred rows by their direction. The ``indices`` must come in random order."""
    if len(indices) <= _ALL_PAIRS:
        yield Cell(indices, len(indices))
        return
    count = math.ceil(len(indices) / _CELL_SIZE)
    centres = _spherical_k_means(read(indices[: count * _ROWS_A_CENTRE]), count)
    nearest = indices.new_empty(len(indices), _CELLS_A_ROW)
    size = chunk_rows(sum(centres.shape))
    for part, result in zip(indices.split(size), nearest.split(size), strict=True):
        result.copy_((read(part) @ centres.T).topk(_CELLS_A_ROW).indices)

    # All first choices come before the second ones, and a stable sort keeps it so in each cell.
    choices = nearest.T.flatten()
    by_cell = indices[choices.argsort(stable=True) % len(indices)]
    candidates = by_cell.split(choices.bincount(minlength=count).tolist())
    sizes = nearest[:, 0].bincount(minlength=count).tolist()
    for cell in map(Cell, candidates, sizes):
        if cell.size:
            yield cell


def _spherical_k_means(rows: Tensor, count: int) -> Tensor:
    """``(count, p)`` unit vectors. They start at rows, so a dense region gets more of them."""
    centres = torch.nn.functional.normalize(rows[:count])
    for _ in range(_STEPS):
        parts = rows.split(chunk_rows(count))
        nearest = torch.cat([(part @ centres.T).argmax(1) for part in parts])
        centres = torch.nn.functional.normalize(centres.index_add(0, nearest, rows))
    return centres
