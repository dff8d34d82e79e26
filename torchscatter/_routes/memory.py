"""Large CPU tensors on recycled memory.

The C library hands every large block back to the system as soon as it is freed. A training step on
many rows would then fault in and clear all its pages again, which can take longer than the
arithmetic. So the blocks of freed tensors are kept for the next step, as a GPU's allocator does.
"""

import collections
import math
import weakref

import numpy as np
import torch
from torch import Tensor

_LARGE = 2**24  # Bytes. The C library recycles smaller blocks itself.
_MOST_KEPT = 2**29  # Bytes. A step on 1,000,000 x 32 float32 rows frees about this much.
_SLACK = 1.25  # A block may be this much larger than needed, since sizes of batches vary.

# A tensor may be freed by any thread at any moment, so only atomic operations touch this.
_SPARE: collections.deque[np.ndarray] = collections.deque()


def empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """An uninitialised float32 or float64 tensor on the CPU."""
    size = math.prod(shape) * dtype.itemsize
    if size < _LARGE:
        return torch.empty(shape, dtype=dtype, device="cpu")
    block = _take(size)
    # The tensor's storage keeps this view alive, for as long as any alias of it lives.
    view = block[:size].view(f"f{dtype.itemsize}").reshape(shape)
    weakref.finalize(view, _give_back, block)
    return torch.from_numpy(view)


def _take(size: int) -> np.ndarray:
    for _ in range(len(_SPARE)):
        block = _oldest()
        if block is None:
            break
        if size <= block.nbytes <= _SLACK * size:
            return block
        _SPARE.append(block)
    return np.empty(size, np.uint8)  # NumPy asks for huge pages, which fault far less often.


def _give_back(block: np.ndarray) -> None:
    _SPARE.append(block)
    while sum(spare.nbytes for spare in _SPARE.copy()) > _MOST_KEPT:
        _oldest()


def _oldest() -> np.ndarray | None:
    try:
        return _SPARE.popleft()
    except IndexError:  # Another thread has taken the last one.
        return None
