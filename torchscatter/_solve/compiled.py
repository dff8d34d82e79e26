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
    x: Tensor, counted: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor, list[int]]:
    """The results of ``centre_rows``, and the statuses."""
    anchor, shift = x.new_empty(2, x.shape[0], 1, x.shape[2])
    mask = native.dense(counted, torch.bool)
    statuses, residual, _ = native.solve(
        "median", x, tol, max_iter, mask=mask, anchor=anchor, shift=shift
    )
    centred = torch.sub(x, anchor, out=tiled.allocate(x, x.dtype)).sub_(shift)
    return (anchor + shift).squeeze(1), centred, residual.squeeze(1), statuses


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
        scatter, distances = directions.new_empty(b, p, p), directions.new_empty(b, n)
        shapes = {"mass": (b, n), "offset": (b, n), "cap": (b, n), "start": (b, p, p)}
        statuses, *reports = native.solve(
            "equation",
            directions,
            tol,
            max_iter,
            active=native.dense(active.expand(b, n), torch.bool),
            normalize=normalize,
            scatter=scatter,
            distances=distances,
            **{
                k: t
                if t is None
                else native.dense(t.expand(shapes.get(k, (b, 1))), directions.dtype)
                for k, t in terms.items()
            },
            epsilon=epsilon,
        )
        return statuses, [scatter, distances, *reports]

    epsilon = torch.finfo(directions.dtype).eps  # of the dtype that has to hold the result
    scatter, distances, residual, n_iter = _refined(attempt, directions, active=active, **terms)
    if not (sound := residual < torch.inf).all():
        scatter, distances = (
            scatter.where(sound.unsqueeze(-1), identity(scatter)),
            distances.where(sound, active),
        )
    return scatter, distances, residual, n_iter


def adjoint(
    left: Tensor, right: Tensor, tol: float, max_iter: int, **terms: Tensor
) -> tuple[Tensor, float] | None:
    """The solution and the largest residual, or ``None`` if a number is out of range."""

    def attempt(left: Tensor, right: Tensor, **terms: Tensor) -> tuple[list[int], list[Tensor]]:
        solution = left.new_empty(left.shape[:2])
        statuses, residual, _ = native.solve(
            "adjoint",
            left,
            tol,
            max_iter,
            right=right.to(left).expand_as(left).mT.unsqueeze(1),
            solution=solution,
            **{k: native.dense(t.expand_as(solution), left.dtype) for k, t in terms.items()},
        )
        return statuses, [solution, residual]

    solution, residual = _refined(attempt, left, right=right, **terms)
    return (solution, worst) if (worst := residual.max().item()) < torch.inf else None


def add_precision(
    rows: Tensor, weights: Tensor, ridge: Tensor, total: Tensor, squares: Tensor
) -> None:
    """One replicate of the bootstrap."""
    given = {"weights": native.dense(weights, rows.dtype), "ridge": native.dense(ridge, rows.dtype)}
    native.solve("add_precision", rows, 0, 0, total=total, squares=squares, **given)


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
