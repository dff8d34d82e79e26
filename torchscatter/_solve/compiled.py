"""The solvers on the compiled kernels, for use inside their operators.

A float32 fit that does not converge is done again in float64, as in the converging loop.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._kernels import native
from .._math import tiled
from .._math.products import identity
from .stopping import Status


def serves(rows: Tensor, group: str | None) -> bool:
    """Whether the kernels take these ``(b, n, p)`` rows."""
    return group is None and not native.objection(rows, rows.shape[2])


def median(
    x: Tensor, counted: Tensor, weights: Tensor | None, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor, list[int]]:
    """The results of ``centre_rows``, and the statuses."""
    statuses, (anchor, shift, residual, _) = native.solve(
        "median", x, "anchor shift", mask=counted, sample_weight=weights, tol=tol, max_iter=max_iter
    )
    centred = torch.sub(x, anchor.unsqueeze(1), out=tiled.allocate(x, x.dtype))
    return anchor + shift, centred.sub_(shift.unsqueeze(1)), residual.squeeze(1), statuses


def equation(
    directions: Tensor,
    active: Tensor,
    normalize: bool,
    tol: float,
    max_iter: int,
    **terms: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The scatter, distances, residual and steps. A singular fit has an infinite residual."""

    def attempt(
        directions: Tensor, active: Tensor, **terms: Tensor | None
    ) -> tuple[list[int], list[Tensor]]:
        b, n, p = directions.shape
        shapes = {"mass": (b, n), "offset": (b, n), "cap": (b, n), "start": (b, p, p)}
        return native.solve(
            "equation",
            directions,
            "scatter distances",
            active=active.expand(b, n),
            normalize=normalize,
            epsilon=epsilon,
            tol=tol,
            max_iter=max_iter,
            **{k: t if t is None else t.expand(shapes.get(k, (b, 1))) for k, t in terms.items()},
        )

    epsilon = torch.finfo(directions.dtype).eps  # of the dtype that has to hold the result
    scatter, distances, residual, n_iter = _refined(attempt, directions, active=active, **terms)
    sound = residual < torch.inf
    if not sound.all():
        scatter = scatter.where(sound.unsqueeze(-1), identity(scatter))
        distances = distances.where(sound, active)
    return scatter, distances, residual, n_iter


def adjoint(
    left: Tensor, right: Tensor, tol: float, max_iter: int, **terms: Tensor
) -> tuple[Tensor, float] | None:
    """The solution and the largest residual, or ``None`` if a number is out of range."""

    def attempt(left: Tensor, right: Tensor, **terms: Tensor) -> tuple[list[int], list[Tensor]]:
        return native.solve(
            "adjoint",
            left,
            "solution",
            right=right.expand_as(left).mT.unsqueeze(1),
            tol=tol,
            max_iter=max_iter,
            **{k: t.expand(left.shape[:2]) for k, t in terms.items()},
        )

    solution, residual, _ = _refined(attempt, left, right=right, **terms)
    worst = residual.max().item()
    return (solution, worst) if worst < torch.inf else None


def add_precision(
    rows: Tensor, weights: Tensor, ridge: Tensor, total: Tensor, squares: Tensor
) -> None:
    """One replicate of the bootstrap."""
    sums = {"total": total, "squares": squares}
    native.solve("add_precision", rows, "", sums, weights=weights, ridge=ridge)


def _refined(
    attempt: Callable[..., tuple[list[int], list[Tensor]]], rows: Tensor, **by_fit: Any
) -> list[Tensor]:
    statuses, results = attempt(rows, **by_fit)
    again = [fit for fit, status in enumerate(statuses) if status != Status.CONVERGED]
    if again and rows.dtype == torch.float32:
        parts = {name: t if t is None else t[again] for name, t in by_fit.items()}
        for result, exact in zip(results, attempt(rows[again].double(), **parts)[1], strict=True):
            result[again] = exact.to(result.dtype)
    return results
