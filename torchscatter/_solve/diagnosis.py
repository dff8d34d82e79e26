"""Every warning and error that depends on the values of the data.

They are raised inside operators whose results are used, so compilation keeps them.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from .._runtime import ranks
from .._runtime.inline import is_inline
from .._runtime.operators import operator
from .stopping import has_solution


class ConvergenceWarning(UserWarning):
    """A fit or its gradient did not reach its tolerance. The message gives the remedy."""


ConvergenceWarning.__module__ = "torchscatter"


def scale_range(dtype: torch.dtype) -> tuple[float, float]:
    """The variances whose covariance, precision and gradients all fit in ``dtype``."""
    info = torch.finfo(dtype)
    return info.tiny / info.eps, info.max * info.eps


def refuse_non_finite(finite: Tensor, group: str | None) -> None:
    """Raise on every rank if any of the ``(b, n)`` rows on any rank is not finite."""
    bad = (~finite).nonzero()
    if not ranks.reduce(bad.new_full((), len(bad)), group).item():
        return
    where = "A row on another rank"
    if len(bad):
        fit, row = bad[0].tolist()
        where = f"Row {row}" + (f" of fit {fit}" if len(finite) > 1 else "")
    raise ValueError(
        f"{where} holds NaN or infinity. Remove such rows, or leave them out with "
        "mask=torch.isfinite(x).all(-1)."
    )


@operator("require_finite", lambda finite: finite.new_empty(finite.shape))
def require_finite(finite: Tensor) -> Tensor:
    """``finite``, once it is known to be true throughout."""
    refuse_non_finite(finite, None)
    return finite.clone()


@operator("_require", lambda holds, message: holds.new_empty(holds.shape))
def _require(holds: Tensor, message: str) -> Tensor:
    if not holds.all():
        raise ValueError(message)
    return holds.clone()


def require(value: Tensor, holds: Tensor, message: str) -> Tensor:
    """``value``, or a ``ValueError`` unless ``holds``, of the same shape, is true throughout.

    The inline mode cannot raise, and gives NaN, which no fit converges with.
    """
    return (
        value.where(holds, torch.nan) if is_inline() else value.where(_require(holds, message), 0)
    )


def warn_if_adjoint_unconverged(residual: float, tol: float, max_iter: int) -> None:
    """Warn that a gradient is inexact."""
    if residual > tol:
        _warn(
            f"The backward solve did not converge: residual {residual:.2g}, tol {tol:.2g}, so the "
            f"gradient is inexact. Raise max_iter (now {max_iter}), alpha or ridge."
        )


def warn_if_steps_fell_short(residual: float, tol: float, steps: int) -> None:
    """Warn that a fixed number of steps was not enough for some batch."""
    if residual == math.inf:
        _warn(
            "A batch had a singular scatter, or a variance that its dtype cannot carry, and was "
            "not whitened. Raise ridge, or rescale the features."
        )
    elif residual > tol:
        _warn(
            f"With steps={steps} a batch did not converge: residual {residual:.2g}, tol {tol:.2g}. "
            "Raise steps, alpha or ridge, or loosen tol."
        )


def judge(
    scale: Tensor, solvable: Tensor, residual: Tensor, dtype: torch.dtype, tol: float
) -> tuple[Tensor, Tensor]:
    """The result of ``review``, without its messages."""
    in_range = scale == scale.detach().clamp(*scale_range(dtype))
    residual = residual.where(solvable & in_range, math.inf)
    return has_solution(residual), residual <= tol


def _fake(scale: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return scale.new_empty(scale.shape, dtype=torch.bool), scale.new_empty(
        scale.shape, dtype=torch.bool
    )


@operator("review", _fake)
def review(
    scale: Tensor,
    spread: Tensor,
    solvable: Tensor,
    residual: Tensor,
    dtype: torch.dtype,
    strict: bool,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, Tensor]:
    """Which fits are usable, and which have converged as well.

    An unusable fit is a warning, so that it does not cost the others their results, and an
    error if ``strict`` and there are no others. A fit with no ``spread`` is ordinary in
    training, so it is reported only if ``strict``. The scale must suit ``dtype``.
    """
    usable, converged = judge(scale, solvable, residual, dtype, tol)
    if converged.all():
        return usable, converged

    low, high = scale_range(dtype)
    singular = solvable & ~has_solution(residual)
    faults = {
        "every row that counts lies on the centre, so there is no scatter to estimate. "
        "Pass at least two different rows, and check the mask.": ~spread & strict,
        "the equation has no solution: the share of rows on the centre must be below "
        "1 - p / kappa, or 1 - (1 - alpha) p / kappa in the convex form. Use a weight with "
        "a larger kappa (Tyler's is only p), or mask those rows.": spread & ~solvable,
        f"the scatter is singular in {scale.dtype}: there are too few rows, dependent "
        "columns, or too many rows in one subspace. Pass ridge='auto' or a larger ridge "
        "where there is one, or use an estimator that shrinks the covariance.": singular,
        f"the variance is outside the {low:.0e} to {high:.0e} that {dtype} can carry. "
        "Rescale the data, or use float64.": solvable & ~singular & ~usable,
    }
    for cause, fits in faults.items():
        if fits.any():
            if strict and not usable.any():
                raise ValueError(f"In {_name(fits)}, {cause}")
            _warn(f"In {_name(fits)}, {cause} The result there is a placeholder.")
    slow = usable & ~converged
    if slow.any():
        _warn(
            f"No convergence in {_name(slow)}: residual {residual[slow].max().item():.2g}, tol "
            f"{tol:.2g}. Raise max_iter (now {max_iter}), alpha or ridge, or loosen tol."
        )
    return usable, converged


def _name(fits: Tensor) -> str:
    if len(fits) == 1:
        return "this fit"
    return f"{int(fits.sum())} of {len(fits)} fits (the first is fit {int(fits.nonzero()[0, 0])})"


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=2)
