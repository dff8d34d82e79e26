"""What every estimator does before and after its own equation."""

import math
from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import _options
from .._estimate import ScatterEstimate
from .._fit import estimator as core
from .._fit.estimator import Fit, Sample
from .._fit.robust import ridge_for
from .._routes.native_fit import NativeFit
from .._runtime.compat import replace
from .._solve.options import SolverOptions
from .._tables import frames, inputs
from .._tables.faults import refuse_cells

_Fit = TypeVar("_Fit", Fit, NativeFit)


class Problem:
    """Checked data, flattened to the core's single axis of fits."""

    def __init__(
        self,
        data: Any,
        center: Any,
        mask: Any,
        given: dict[str, Any] | None = None,
        *,
        named_center: str = "median",
        group: str | None = None,
        steps: Any = None,
    ) -> None:
        given = given or {}
        for name in given:
            if name not in ("tol", "max_iter", "start", "stop"):
                raise TypeError(f"Unknown option {name!r}. Check its spelling in the docstring.")
        x = inputs.as_sample(data)
        self.like = x.to(inputs.working_dtype(x.dtype))
        self.columns = frames.columns_of(data)
        self.fits, (n, self.p) = x.shape[:-2], x.shape[-2:]
        if n == 0 and group is None:
            raise ValueError(f"x has no rows: its shape is {tuple(x.shape)}. Pass at least two.")
        b = math.prod(self.fits)
        self.x = self.like.reshape(b, n, self.p)
        self.mask = (
            None if mask is None else inputs.as_mask(mask, x.shape[:-1], x, data).reshape(b, n)
        )
        if not isinstance(data, Tensor):
            counted = True if self.mask is None else self.mask.reshape(*x.shape[:-1], 1)
            refuse_cells(x, ~x.isfinite() & counted, data, self.columns, ", or mask them")
        self.center = _options.center_for(center, self.like, named_center, self.columns)
        self.solver: SolverOptions = _options.solver_options(
            self.x.dtype, group=group, steps=steps, **given
        )

    def split(self) -> Sample:
        """The rows as directions and radii about the centre."""
        return core.split(self.x, self.mask, self.center, self.solver)

    def ridge(self, sample: Sample, ridge: Any) -> Tensor:
        """The checked ``ridge`` option for each fit."""
        return ridge_for(sample, _options.ridge_option(ridge))

    def per_fit(self, name: str, value: Any, high: float = 1, hint: str = "") -> Tensor:
        """A checked coefficient for each fit."""
        return _options.per_fit(name, value, self.like, high, hint=hint)

    def with_true_scale(self, fit: _Fit, rows: Tensor | None = None) -> _Fit:
        """The fit with ``few_rows_scale``. ``rows`` counts those of all ranks."""
        n, centred = self.x.shape[1], isinstance(self.center, str)
        if self.solver.group is None or rows is None:
            if self.mask is None and not torch.compiler.is_compiling() and n >= 2 * self.p:
                return fit
            rows = torch.full_like(fit.scale, n) if self.mask is None else self.mask.sum(1, True)
        return replace(
            fit, scale=core.few_rows_scale(fit.scatter, fit.scale, fit.ridge, rows, centred)
        )

    def estimate(
        self, fit: Fit | NativeFit, row_weights: Tensor, alpha: Tensor | None = None
    ) -> ScatterEstimate:
        """Give the results back their leading axes."""
        alpha = torch.zeros_like(fit.scale) if alpha is None else alpha
        return ScatterEstimate(
            scatter=fit.scatter.reshape(*self.fits, self.p, self.p),
            location=fit.location.reshape(*self.fits, self.p),
            scale=fit.scale.reshape(self.fits),
            weights=row_weights.reshape(self.like.shape[:-1]),
            alpha=alpha.reshape(self.fits),
            ridge=fit.ridge.reshape(self.fits),
            n_iter=fit.n_iter.reshape(self.fits),
            converged=fit.converged.reshape(self.fits),
            columns=self.columns,
        )
