"""How to solve."""

from typing import NamedTuple

import torch


class SolverOptions(NamedTuple):
    """The checked options of a fit that do not change its equation."""

    tol: float
    max_iter: int
    dtype: torch.dtype  # in which the covariance will be kept
    strict: bool = True  # bad data is an error; training leaves it out instead
    group: str | None = None  # the ranks that share the rows
    start: str = "identity"
    stop: str = "relative"
