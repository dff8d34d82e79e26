"""Call a compiled routine. Each is given its tensors by name, and gives a status for each fit."""

import functools
import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime.compat import openmp_pool
from .._runtime.inline import is_inline
from . import backend

_WIDEST = {"avx512": 512, "avx2": 512, "portable": 96}  # features; beyond, the BLAS is faster
_CACHE_LINE, _TILE_BYTES = 64, 2**17
_WORTH_SHARING = 2**20  # multiplications in a product, from which a second thread pays


_POOL = openmp_pool()
# A child has none of the pool's threads, and would wait for them.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _POOL.__setitem__(0, 0))


def objection(x: Tensor, p: int) -> str:
    """Why the kernels cannot serve real rows of ``p`` features, if they cannot."""
    if (chosen := backend.BACKEND.get()) == "torch":
        return "use_backend asks for it"
    if backend.EXTENSION is None:
        return "the compiled kernels are not installed"
    if is_inline():
        return "steps is set"
    if not x.is_cpu or type(x) is not Tensor or x.is_neg() or not x.numel():
        return "the rows are not plain ones on the CPU"
    wide = p > _WIDEST[backend.INSTRUCTION_SETS[0]]
    return "the BLAS is faster at this width" if wide and chosen == "auto" else ""


class Tiling(NamedTuple):
    """How the kernels pack a fit's rows: as ``(tiles, p, stride)``, ``length`` to a tile."""

    n: int
    p: int
    itemsize: int
    tiles: int
    length: int
    stride: int

    def unpack(self, packed: Tensor) -> Tensor:
        """``(b, n, p)``."""
        return (
            packed[..., : self.length].transpose(2, 3).reshape(len(packed), -1, self.p)[:, : self.n]
        )


@functools.lru_cache(maxsize=64)
def tiling_for(n: int, p: int, itemsize: int, threads: int) -> Tiling:
    """Tiles that fit a cache and share out evenly, whose lines do not collide in it."""
    line = _CACHE_LINE // itemsize
    tiles = -(-n // min(1024, max(256, _TILE_BYTES // (p * itemsize))))
    if tiles > 1 or n * p * p >= _WORTH_SHARING:
        sharing = max(1, min(threads, n // 64))
        tiles = -(-tiles // sharing) * sharing
    step = max(line, 16 * (n >= 128))  # long tiles suit float32 too, for its coarse steps
    lines = -(-n // (tiles * step)) * step // line
    return Tiling(n, p, itemsize, tiles, lines * line, (lines | 1) * line)


def run(routine: str, fits: int, tiling: Tiling, **arguments: Any) -> list[int]:
    """Run a routine of ``csrc/routines.h``.

    The first axis of each tensor is the fits. Rows are ``(fits, outer, p, inner)``, with any
    strides. Every other tensor is contiguous after its first axis.
    """
    status = torch.empty(fits, dtype=torch.int32, device="cpu")
    arguments.update(
        zip(tiling._fields, tiling, strict=True),
        fits=fits,
        status=status,
        threads=torch.get_num_threads(),
    )
    backend.EXTENSION.run(backend.INSTRUCTION_SETS[0], routine, tuple(_POOL), arguments)
    return status.tolist()


def dense(tensor: Tensor | None, dtype: torch.dtype) -> Tensor | None:
    """``tensor`` as a routine needs it."""
    return None if tensor is None else tensor.resolve_neg().to("cpu", dtype).contiguous()


def solve(
    routine: str, rows: Tensor, tol: float, max_iter: int, **arguments: Any
) -> tuple[list[int], Tensor, Tensor]:
    """Run a solver on ``(b, n, p)`` rows. Give the statuses, and ``(b, 1)`` residuals and steps."""
    b, n, p = rows.shape
    residual, n_iter = (rows.new_empty(b, 1, dtype=dtype) for dtype in (torch.float64, torch.int64))
    tiling = tiling_for(n, p, rows.itemsize, torch.get_num_threads())
    limits = {"tol": tol, "max_iter": max_iter, "residual": residual, "n_iter": n_iter}
    statuses = run(routine, b, tiling, x=rows.mT.unsqueeze(1), inner=n, **limits, **arguments)
    return statuses, residual, n_iter
