"""Call a compiled routine on rows, and leave whatever it declines to the torch route."""

from typing import Any

import torch
from torch import Tensor

from .._kernels import native
from .._kernels.gate import DeclinedError


def run(
    routine: str, rows: Tensor, wanted: str, into: dict[str, Tensor], **inputs: Any
) -> list[Tensor] | None:
    """The ``wanted`` results for ``(b, n, p)`` rows, or ``None`` unless every fit ends well."""
    fits, n, p = rows.shape
    tiling = native.tiling_for(n, p, rows.itemsize, torch.get_num_threads())
    try:
        call = native.call_for(fits, tiling, n, rows.dtype)
        statuses, results = call.run(routine, wanted, into, x=rows.mT.unsqueeze(1), **inputs)
    except DeclinedError:
        return None
    return None if any(statuses) else results
