"""Chi-square constants, as plain numbers that a compiler may fold."""

import torch
from scipy import special


@torch.compiler.assume_constant_result
def _quantile(level: float, p: int) -> float:
    return float(special.chdtri(p, 1 - level))


def quantile(level: float, p: int) -> float:
    """The ``level`` quantile of chi-square with ``p`` degrees of freedom."""
    # Indexing a range makes a symbolic width concrete; the constant depends on its value.
    return _quantile(level, len(range(p)))
