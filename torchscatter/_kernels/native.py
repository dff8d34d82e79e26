"""Call a compiled routine. Each is given its tensors by name, and gives a status for each fit."""

import functools
import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime.compat import openmp_pool
from .._runtime.inline import is_inline
from . import backend, gate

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
    if not x.is_cpu or type(x) is not Tensor or not x.numel():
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


class Call:
    """The sizes that all arguments of a routine of ``csrc/routines.h`` must agree with."""

    def __init__(self, fits: int, tiling: Tiling, inner: int, dtype: torch.dtype) -> None:
        if dtype not in (torch.float32, torch.float64):
            raise gate.DeclinedError(f"The rows have dtype {dtype}. Pass float32 or float64.")
        n, p, _, tiles, _, stride = tiling
        self.dtype, self.sizes = dtype, {**tiling._asdict(), "fits": fits, "inner": inner}
        self.forms = gate.forms_for(
            dtype, b=fits, n=n, p=p, o=n // inner, i=inner, t=tiles, s=stride
        )

    def run(
        self, routine: str, wanted: str, into: dict[str, Any], /, **inputs: Any
    ) -> tuple[list[int], list[Tensor]]:
        """Give the status of each fit and the ``wanted`` results. Others are written ``into``."""
        arguments: dict[str, Any] = {**self.sizes, "threads": torch.get_num_threads()}
        for name, value in (inputs | into).items():
            if value is None or (form := self.forms.get(name)) is None:
                arguments[name] = value if value is None else float(value)
            elif place := gate.locate(name, value, form):
                arguments[name] = place
            elif name in into:
                raise gate.DeclinedError(f"{name} must be a contiguous tensor of {form.dtype}.")
            else:
                inputs[name] = copy = gate.copy(value, form)  # which keeps it alive
                arguments[name] = gate.locate(name, copy, form)
        results = []
        for name in (*wanted.split(), "status"):
            result, arguments[name] = gate.allocate(self.forms[name])
            results.append(result)
        backend.EXTENSION.run(backend.INSTRUCTION_SETS[0], routine, tuple(_POOL), arguments)
        return results.pop().tolist(), results


call_for = functools.lru_cache(maxsize=64)(Call)


def solve(
    routine: str, rows: Tensor, wanted: str, sums: dict[str, Tensor] | None = None, /, **inputs: Any
) -> tuple[list[int], list[Tensor]]:
    """Run a solver on ``(b, n, p)`` rows.

    Give the statuses and the ``wanted`` results, followed by the residuals and the step counts.
    ``sums`` are results that it adds to.
    """
    b, n, p = rows.shape
    call = call_for(b, tiling_for(n, p, rows.itemsize, torch.get_num_threads()), n, rows.dtype)
    wanted += " residual n_iter"
    return call.run(routine, wanted, sums or {}, x=rows.mT.unsqueeze(1), **inputs)
