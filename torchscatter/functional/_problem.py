"""What every estimator does before and after its own equation."""

import math
from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import _options
from .._covariance.fit import CovarianceFit
from .._estimate import ScatterEstimate
from .._fit.estimator import Fit
from .._fit.robust import ridge_for
from .._fit.sample import Sample, split
from .._fit.sample_weights import effective_size, relative_weights
from .._fit.scale import few_rows_scale
from .._fit.weights import Huber, Weight, as_weight
from .._math.circular import from_real_matrix, from_real_rows, to_real_rows
from .._routes.choice import choose_route
from .._routes.layout import Frame
from .._routes.native_fit import NativeFit, fit_natively
from .._routes.request import Request
from .._runtime.compat import replace
from .._solve.options import SolverOptions
from .._tables import frames, inputs
from .._tables.faults import refuse_cells

_Fit = TypeVar("_Fit", Fit, NativeFit)


class Problem:
    """Checked data, flattened to the core's single axis of fits.

    Attributes:
        x: ``(b, n, p)``: the rows. Complex ones are in the real form of ``_math/circular.py``.
        p: Their width, which for complex rows is twice the number of features.
        like: The real rows with their leading axes, to broadcast options against.
        fits: Those leading axes.
        mask: ``(b, n)``, or ``None``.
        sample_weight: ``(b, n)``, or ``None``. Its values are checked by the fit.
    """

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
        sample_weight: Any = None,
        allow_complex: bool = False,
    ) -> None:
        given = given or {}
        for name in given:
            if name not in ("tol", "max_iter", "start", "stop"):
                raise TypeError(f"Unknown option {name!r}. Check its spelling in the docstring.")
        x = inputs.as_sample(data, allow_complex)
        self.is_complex = x.is_complex()
        self.columns = frames.columns_of(data)
        self.fits = x.shape[:-2]
        b = math.prod(self.fits)
        n = x.shape[-2]
        if n == 0 and group is None:
            raise ValueError(f"x has no rows: its shape is {tuple(x.shape)}. Pass at least two.")

        self.mask = None
        if mask is not None:
            self.mask = inputs.as_mask(mask, x.shape[:-1], x, data).reshape(b, n)
        self.sample_weight = None
        if sample_weight is not None:
            weights = inputs.as_sample_weight(sample_weight, x.shape[:-1], x, data, along_rows=True)
            self.sample_weight = weights.reshape(b, n)
        if not isinstance(data, Tensor):
            wanted = self.wanted_rows()
            bad = ~x.isfinite()
            bad = bad if wanted is None else bad & wanted.reshape(*x.shape[:-1], 1)
            refuse_cells(x, bad, data, self.columns, ", or mask them")

        x = x.to(inputs.working_dtype(x.dtype, self.is_complex))
        self.center = _options.center_for(center, x, named_center, self.columns)
        self.like = to_real_rows(x) if self.is_complex else x
        self.p = self.like.shape[-1]
        self.x = self.like.reshape(b, n, self.p)
        self.solver: SolverOptions = _options.solver_options(
            self.x.dtype, group=group, steps=steps, **given
        )

    def wanted_rows(self) -> Tensor | None:
        """``(b, n)``: the rows that are neither masked nor of weight zero. ``None`` is all."""
        if self.sample_weight is None:
            return self.mask
        weighted = self.sample_weight != 0
        return weighted if self.mask is None else weighted & self.mask

    def split(self) -> Sample:
        """The rows as directions and radii about the centre."""
        return split(
            self.x,
            self.mask,
            self.center,
            self.solver,
            sample_weight=self.sample_weight,
            circular=self.is_complex,
        )

    def estimate_natively(self, request: Request) -> ScatterEstimate | None:
        """The estimate from the fused kernels, unless the torch route must serve."""
        if choose_route(self.x, (self.x.shape[0], self.p), request, None) != "native":
            return None
        fit = fit_natively(self.x, Frame.of(self.x, -1, 0), request, for_layer=False)
        if fit is None:
            return None
        return self.estimate(self.with_true_scale(fit), fit.weights, fit.alpha)

    def weight(self, weight: Any) -> Weight:
        """The checked ``weight`` option, for the real rows.

        Their squared distances are twice those of complex rows, so a given cutoff doubles too.
        """
        weight = as_weight(weight)
        if self.is_complex and isinstance(weight, Huber) and weight.c is not None:
            return Huber(2 * weight.c)
        return weight

    def ridge(self, sample: Sample, ridge: Any) -> Tensor:
        """The checked ``ridge`` option for each fit."""
        return ridge_for(sample, _options.ridge_option(ridge, self.like))

    def per_fit(self, name: str, value: Any, high: float = 1, hint: str = "") -> Tensor:
        """A checked coefficient for each fit."""
        return _options.per_fit(name, value, self.like, high, hint=hint)

    def with_true_scale(self, fit: _Fit, rows: Tensor | None = None) -> _Fit:
        """The fit with ``few_rows_scale``. ``rows`` is that of its sample, unless it is native."""
        if isinstance(fit, NativeFit):
            if not fit.scale.requires_grad:
                return replace(fit, scale=fit.true_scale)
            if min(fit.rows.view(-1).tolist()) >= 2 * self.p:
                return fit
            rows = fit.rows
            if self.sample_weight is not None:  # The same number, with its gradient.
                weights = relative_weights(self.sample_weight, self.mask, rows.dtype, self.solver)
                rows = effective_size(weights, None) * (2 if self.is_complex else 1)
        elif self._has_enough_rows():
            return fit
        assert rows is not None
        centre_rows = 0
        if isinstance(self.center, str):
            centre_rows = 2 if self.is_complex else 1
        scale = few_rows_scale(fit.scatter, fit.scale, fit.ridge, rows, centre_rows)
        return replace(fit, scale=scale)

    def _has_enough_rows(self) -> bool:
        """Whether the shape alone shows that ``few_rows_scale`` would change nothing."""
        if self.mask is not None or self.sample_weight is not None:
            return False
        if self.solver.group is not None or torch.compiler.is_compiling():
            return False
        features = self.p // 2 if self.is_complex else self.p
        return self.x.shape[1] >= 2 * features

    def estimate(
        self, fit: Fit | NativeFit | CovarianceFit, row_weights: Tensor, alpha: Tensor | None = None
    ) -> ScatterEstimate:
        """Give the results back their leading axes, and make them complex if the rows were."""
        alpha = torch.zeros_like(fit.scale) if alpha is None else alpha
        scatter = fit.scatter.reshape(*self.fits, self.p, self.p)
        location = fit.location.reshape(*self.fits, self.p)
        if self.is_complex:
            scatter = from_real_matrix(scatter)
            location = from_real_rows(location)
            row_weights = row_weights.narrow(1, 0, self.x.shape[1])
        return ScatterEstimate(
            scatter=scatter,
            location=location,
            scale=fit.scale.reshape(self.fits),
            weights=row_weights.reshape(self.like.shape[:-1]),
            alpha=alpha.reshape(self.fits),
            ridge=fit.ridge.reshape(self.fits),
            n_iter=fit.n_iter.reshape(self.fits),
            converged=fit.converged.reshape(self.fits),
            columns=self.columns,
        )
