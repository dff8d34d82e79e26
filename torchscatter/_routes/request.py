"""What every route is given, and what it gives back."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._fit.robust import EstimatorOptions, Robust, fit_robust
from .._fit.transform import Affine
from .._solve.options import SolverOptions


class Request(NamedTuple):
    """A fit of ``b`` samples, as the user asked for it. All is checked."""

    mask: Tensor | None  # (b, n)
    center: Tensor | str | None  # (b, p), "median", or the origin
    alpha: Tensor | float | None  # (b, 1); None is the bootstrap
    seed: Tensor | None  # (b, 1): of the bootstrap
    estimator: EstimatorOptions
    solver: SolverOptions
    sample_weight: Tensor | None = None  # (b, n), in any unit; the fit checks its values

    def fit(self, rows: Tensor) -> Robust:
        """Fit ``(b, n, p)`` rows by the torch route."""
        alpha = self.alpha
        if isinstance(alpha, float):
            alpha = rows.new_full((rows.shape[0], 1), alpha)
        return fit_robust(
            rows,
            mask=self.mask,
            center=self.center,
            alpha=alpha,
            seed=self.seed,
            estimator=self.estimator,
            solver=self.solver,
            sample_weight=self.sample_weight,
        )


class Output(NamedTuple):
    """What a layer makes of its rows."""

    scoring: bool
    method: str
    radius: Tensor | float | None  # at which whitened rows are clipped
    weight: Tensor | None  # (features,), or a matrix for each group: (groups, p, p)
    bias: Tensor | None  # (features,)

    def affine(self, groups: int, dtype: torch.dtype) -> Affine:
        """The weight and bias, shaped to broadcast against ``(groups, n, p)`` rows."""
        if self.weight is None or self.bias is None:
            return None
        shape = (-1,) if groups == 1 else (groups, 1, -1)
        weight = self.weight if self.weight.ndim == 3 else self.weight.reshape(shape)
        return weight.to(dtype), self.bias.to(dtype).reshape(shape)


class Statistics(NamedTuple):
    """What a batch adds to running statistics. A flag of ``None`` is true for every group."""

    location: Tensor  # (b, p)
    covariance: Tensor  # (b, p, p)
    located: Tensor | None = None  # (b, 1): a constant feature has a location, though no covariance
    usable: Tensor | None = None  # (b, 1)
    residual: Tensor | None = None  # (b, 1): of fixed steps; infinite if they failed
