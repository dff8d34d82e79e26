"""The products again, cut into cache-sized tiles, for the loops inside primitives.

Nothing here is differentiable, and no temporary is larger than a tile.
"""

import torch
from torch import Tensor

from . import products

_CPU_TILE = 2**19
_GPU_TILE = 2**26


def tile_size(like: Tensor) -> int:
    """How many numbers to work on at a time."""
    return _CPU_TILE if like.is_cpu else _GPU_TILE


def _rows_per_tile(rows: Tensor) -> int:
    return max(1024, tile_size(rows) // max(1, rows.shape[0] * rows.shape[2]))


def gram(rows: Tensor, weights: Tensor) -> Tensor:
    """``sum_i weights_i rows_i rows_i'``."""
    size = _rows_per_tile(rows)
    if rows.shape[1] <= size:
        return products.gram(rows, weights)
    tiles = zip(rows.split(size, 1), weights.split(size, 1), strict=True)
    total = products.gram(*next(tiles))
    for tile in tiles:
        total += products.gram(*tile)
    return total


def squared_norms(rows: Tensor, factor: Tensor) -> Tensor:
    """``|rows_i factor|^2`` for each row, with ``factor`` upper triangular."""
    size = _rows_per_tile(rows)
    if rows.shape[1] <= size:
        return torch.linalg.vector_norm(torch.bmm(rows, factor), dim=-1).square_()
    return torch.cat([squared_norms(tile, factor) for tile in rows.split(size, 1)], 1)


def quadratic(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows_i' matrix rows_i`` for each row."""
    size = _rows_per_tile(rows)
    if rows.shape[1] <= size:
        return torch.bmm(rows, matrix).mul_(rows).sum(-1)
    return torch.cat([quadratic(tile, matrix) for tile in rows.split(size, 1)], 1)
