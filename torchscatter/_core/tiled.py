"""The products again, tuned for the loops inside primitives.

Autograd must not record them. No temporary is larger than a cache-sized tile.
Numbers that belong to rows are columns, ``(b, n, 1)``. Rows are cast, a tile at a time,
to the dtype of the other operand.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

_CPU_TILE = 2**19
_GPU_TILE = 2**26
_TALL = 1024  # rows from which a single sum is worth sharing out among threads
_WIDE = 128  # features from which skipping a triangle's zeros, or its mirror image, pays
_HUGE = 2**22  # numbers from which first touching fresh memory costs more than filling it


def tile_size(like: Tensor) -> int:
    """How many numbers to work on at a time."""
    return _CPU_TILE if like.is_cpu else _GPU_TILE


def allocate(like: Tensor, dtype: torch.dtype) -> Tensor:
    """An empty tensor. NumPy asks the system for huge pages, which fault far less often."""
    if like.is_cpu and like.numel() >= _HUGE:
        return torch.from_numpy(np.empty(like.shape, f"f{dtype.itemsize}"))
    return like.new_empty(like.shape, dtype=dtype)


def _tiles(rows: Tensor, like: Tensor) -> tuple[Tensor, ...]:
    b, _, p = like.shape
    return rows.split(max(2 * _TALL, tile_size(like) // (b * p) // 64 * 64), 1)


def _tiles_as(rows: Tensor, dtype: torch.dtype) -> Iterator[Tensor]:
    return (tile.to(dtype) for tile in _tiles(rows, rows))


def _blocks(p: int) -> list[tuple[int, int]]:
    count = 1 if p < _WIDE else 2 if p < 2 * _WIDE else 4
    return [(p * k // count, p * (k + 1) // count) for k in range(count)]


def gram(rows: Tensor, weights: Tensor) -> Tensor:
    """``sum_i weights_i rows_i rows_i'``."""
    b, n, p = rows.shape
    if n < _TALL and p < _WIDE and rows.dtype == weights.dtype:
        return torch.bmm((rows * weights).mT, rows)
    total = weights.new_zeros(b, p, p)
    for tile, share in zip(_tiles_as(rows, weights.dtype), _tiles(weights, rows), strict=True):
        # BLAS shares out the entries of a result, which are few; a batch shares out the sum.
        parts = 2 if b == 1 and tile.shape[1] % 2 == 0 and n >= _TALL else 1
        right = tile.reshape(b * parts, -1, p)
        left = (tile * share).reshape(right.shape).mT
        for low, high in _blocks(p):
            block = torch.bmm(left[:, low:high], right[..., :high])
            total[:, low:high, :high] += block.sum(0) if parts > 1 else block
    return total if p < _WIDE else total.tril() + total.tril(-1).mT


def squared_norms(rows: Tensor, factor: Tensor) -> Tensor:
    """``|rows_i factor|^2`` for each row, with ``factor`` upper triangular."""
    _, n, p = rows.shape
    if n < _TALL and p < _WIDE and rows.dtype == factor.dtype:
        return _squares(rows, factor)
    result = factor.new_zeros(len(rows), n, 1)
    for tile, total in zip(_tiles_as(rows, factor.dtype), _tiles(result, rows), strict=True):
        for low, high in _blocks(p):
            total += _squares(tile[..., :high], factor[:, :high, low:high])
    return result


def _squares(rows: Tensor, matrix: Tensor) -> Tensor:
    norms: Tensor = torch.linalg.vector_norm(torch.bmm(rows, matrix), dim=2, keepdim=True)
    return norms.mul_(norms)


def quadratic(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows_i' matrix rows_i`` for each row."""
    if rows.shape[1] < _TALL and rows.dtype == matrix.dtype:
        return torch.bmm(rows, matrix).mul_(rows).sum(2, keepdim=True)
    tiles = _tiles_as(rows, matrix.dtype)
    return torch.cat([torch.bmm(t, matrix).mul_(t).sum(2, keepdim=True) for t in tiles], 1)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner product of each pair of rows, as ``(b, n)``."""
    pairs = zip(_tiles(left, left), _tiles(right, left), strict=True)
    return torch.cat([(one * other).sum(2) for one, other in pairs], 1)
