"""Call a compiled routine on rows, and leave whatever it declines to the torch route."""

from typing import Any

from torch import Tensor

from .._fit.native_selection import run_on_rows
from .._kernels.gate import DeclinedError


def run(
    routine: str, rows: Tensor, wanted: str, into: dict[str, Tensor], **inputs: Any
) -> list[Tensor] | None:
    """The ``wanted`` results for ``(b, n, p)`` rows, or ``None`` unless every fit ends well."""
    try:
        return run_on_rows(routine, rows, wanted, into, **inputs)
    except DeclinedError:
        return None
