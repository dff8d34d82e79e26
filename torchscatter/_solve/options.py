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
    steps: int | None = None  # so many and no other number; ``tol`` then only judges the result


def limits(solver: SolverOptions) -> tuple[float, int]:
    """``tol`` and ``max_iter`` for an operator, where a ``tol`` of 0 asks for fixed steps."""
    return (solver.tol, solver.max_iter) if solver.steps is None else (0.0, solver.steps)
