"""The products again, tuned for the loops inside operators.

Autograd must not record them. No temporary is larger than a cache-sized tile.
Numbers that belong to rows are columns, ``(b, n, 1)``. Rows are cast, a tile at a time,
to the dtype of the other operand.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._runtime.convert import cast, is_feature_major
from .._runtime.inline import is_inline
from .._runtime.precision import product

_CPU_TILE = 2**19
_GPU_TILE = 2**26
_TALL = 1024  # rows from which a single sum is worth sharing out among threads
_NARROW = 16  # features up to which a float32 product is faster transposed
_WIDE = 128  # features from which skipping a triangle's zeros, or its mirror image, pays
_HUGE = 2**22  # numbers from which first touching fresh memory costs more than filling it


def tile_size(like: Tensor) -> int:
    """How many numbers to work on at a time."""
    return _CPU_TILE if like.is_cpu else _GPU_TILE


def allocate(like: Tensor, dtype: torch.dtype) -> Tensor:
    """An empty tensor of this shape, device and memory order."""
    if is_feature_major(like):
        return allocate_on_cpu(like.mT.shape, dtype).mT
    if like.is_cpu and not is_inline():
        return allocate_on_cpu(like.shape, dtype)
    return like.new_empty(like.shape, dtype=dtype)


def allocate_on_cpu(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """An empty tensor. NumPy asks the system for huge pages, which fault far less often."""
    if math.prod(shape) >= _HUGE:
        return torch.from_numpy(np.empty(shape, f"f{dtype.itemsize}"))
    return torch.empty(shape, dtype=dtype, device="cpu")


def _tiles(rows: Tensor, like: Tensor) -> tuple[Tensor, ...]:
    if is_inline():
        return (rows,)
    b, n, p = like.shape
    length = max(2 * _TALL, tile_size(like) // (b * p) // 64 * 64)
    return (rows,) if n <= length else rows.split(length, 1)


def _halved(tile: Tensor) -> Tensor:
    """A lone fit as a batch of two. BLAS shares out a batch by rows, as other operations do."""
    b, n, k = tile.shape
    return tile.reshape(2, n // 2, k) if b == 1 and n >= _TALL and n % 2 == 0 else tile


def _by_tile(function: Callable[..., Tensor], dtype: torch.dtype, *rows: Tensor) -> Tensor:
    """One number a row, from tiles cast to ``dtype``."""
    like = rows[0]
    tiles = list(zip(*(_tiles(operand, like) for operand in rows), strict=True))
    if len(tiles) == 1:
        return function(*(cast(operand, dtype) for operand in rows))
    # Pieces kept for joining would split up the freed temporaries, so that none is reused.
    result = like.new_empty(*like.shape[:2], 1, dtype=dtype)
    for piece, operands in zip(_tiles(result, like), tiles, strict=True):
        piece.copy_(function(*(cast(operand, dtype) for operand in operands)))
    return result


def _blocks(p: int) -> list[tuple[int, int]]:
    count = 1 if p < _WIDE else 2 if p < 2 * _WIDE else 4
    return [(p * k // count, p * (k + 1) // count) for k in range(count)]


def _is_one_piece(rows: Tensor) -> bool:
    return is_inline() or (rows.shape[1] < _TALL and rows.shape[2] < _WIDE)


def cross(left: Tensor, right: Tensor) -> Tensor:
    """``sum_i left_i right_i'``."""
    halves = torch.bmm(_halved(left).mT, _halved(right))
    return halves if halves.shape[0] == left.shape[0] else halves.sum(0, keepdim=True)


def gram(rows: Tensor, weights: Tensor) -> Tensor:
    """``sum_i weights_i rows_i rows_i'``."""
    b, _, p = rows.shape
    if _is_one_piece(rows):
        rows = cast(rows, weights.dtype)
        return product((rows * weights).mT, rows)
    total = weights.new_zeros(b, p, p)
    for tile, share in zip(_tiles(rows, rows), _tiles(weights, rows), strict=True):
        tile = cast(tile, weights.dtype)
        for low, high in _blocks(p):
            total[:, low:high, :high] += cross(tile[..., low:high] * share, tile[..., :high])
    for low, high in _blocks(p)[1:]:
        total[:, :low, low:high] = total[:, low:high, :low].mT
    return total


def inverse_factor(scatter: Tensor, eye: Tensor) -> tuple[Tensor, Tensor]:
    """Upper triangular ``R`` with ``R R' = scatter^-1``, and a code that is 0 if there is one."""
    upper, failure = torch.linalg.cholesky_ex(scatter, upper=True)
    return torch.linalg.solve_triangular(upper.mT, eye.mT, upper=False).mT, failure


def squared_norms(rows: Tensor, factor: Tensor) -> Tensor:
    """``|rows_i factor|^2`` for each row, with ``factor`` upper triangular."""
    if _is_one_piece(rows):
        images = product(cast(rows, factor.dtype), factor)
        return images.mul_(images).sum(2, keepdim=True)
    return _by_tile(lambda tile: _squared_norms(tile, factor), factor.dtype, rows)


def _squared_norms(tile: Tensor, factor: Tensor) -> Tensor:
    b, n, p = tile.shape
    tile = _halved(tile)
    factor, parts = factor.expand(tile.shape[0], p, p), []
    for low, high in _blocks(p):
        rows, block = tile[..., :high], factor[:, :high, low:high]
        if tile.dtype == torch.float64 or p <= _NARROW or tile.stride(1) == 1:  # as MKL is faster
            images, axis = torch.bmm(block.mT, rows.mT), 1
        else:
            images, axis = torch.bmm(rows, block), 2
        parts.append(images.mul_(images).sum(axis))
    return functools.reduce(Tensor.add_, parts).view(b, n, 1)


def quadratic(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows_i' matrix rows_i`` for each row."""
    return _by_tile(lambda t: product(t, matrix).mul_(t).sum(2, keepdim=True), matrix.dtype, rows)


def norms(rows: Tensor) -> Tensor:
    """The length of each row, ``(b, n)``. torch's norm is slow across a stride."""
    if is_feature_major(rows):
        return dot(rows, rows).squeeze(2).sqrt_()
    return torch.linalg.vector_norm(rows, dim=2)


def peaks(rows: Tensor) -> Tensor:
    """The largest size in each row, ``(b, n)``. The CPU is faster in two passes than in one."""
    return torch.linalg.vector_norm(rows, math.inf, 2) if is_inline() else rows.abs().amax(2)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner product of each pair of rows."""
    return _by_tile(lambda one, other: (one * other).sum(2, keepdim=True), left.dtype, left, right)
