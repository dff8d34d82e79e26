"""The whole fit as one compiled routine, and its gradient as another.

The fit keeps the centred rows, packed, in place of its input, which the caller may overwrite.
Higher and batched derivatives, those of complex rows, and any that the kernels refuse, refit
those rows by the torch route.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._fit.ridge import constants as ridge_constants
from .._fit.robust import weights_of
from .._fit.scale import gaussian_square, smooth_width
from .._kernels.gate import DeclinedError
from .._runtime.compat import is_plain_eager, is_tracked
from .._runtime.precision import without_autocast
from .._solve.adjoint import adjoint_tol
from .._solve.diagnosis import scale_range
from .._solve.stopping import Status
from .choice import decline
from .layout import Frame
from .request import Request

_AUTOMATIC = -1  # The kernels' number for an automatic ridge.


class NativeFit(NamedTuple):
    """Converged fits."""

    location: Tensor  # (b, p)
    scatter: Tensor  # (b, p, p)
    scale: Tensor  # (b, 1)
    weights: Any  # (b, n), if they were asked for
    packed: Any  # the centred rows, if they were asked for or a gradient needs them
    ridge: Tensor  # (b, 1), as are the four below
    n_iter: Tensor
    rows: Tensor  # how many count, or their effective number; it has no gradient
    true_scale: Any  # by ``few_rows_scale``, and without a gradient; a layer gets none
    alpha: Tensor

    @property
    def converged(self) -> Tensor:
        return torch.ones_like(self.n_iter, dtype=torch.bool)


class _Inputs(NamedTuple):
    """The tensors that a fit can be differentiated in."""

    x: Tensor
    alpha: Tensor
    center: Tensor | None
    ridge: Tensor | None
    sample_weight: Tensor | None

    def put_into(self, request: Request) -> Request:
        """The request with these tensors as its options."""
        estimator = request.estimator
        if self.ridge is not None:
            estimator = estimator._replace(ridge=self.ridge)
        return request._replace(
            alpha=self.alpha,
            center=request.center if self.center is None else self.center,
            estimator=estimator,
            sample_weight=self.sample_weight,
        )


def _if_tensor(option: object) -> Tensor | None:
    return option if isinstance(option, Tensor) else None


def fit_natively(x: Tensor, frame: Frame, request: Request, for_layer: bool) -> NativeFit | None:
    """Fit float32 or float64 ``x``, unless a fit ends in any status but convergence."""
    alpha = request.alpha
    if not isinstance(alpha, Tensor):
        alpha = x.new_full((frame.fits, 1), alpha or 0)
    center = _if_tensor(request.center)
    inputs = _Inputs(x, alpha, center, _if_tensor(request.estimator.ridge), request.sample_weight)
    try:
        if is_tracked(*inputs):
            results = _Fit.apply(frame, request, for_layer, *inputs)
        else:
            results = _fit(inputs, frame, request, for_layer, keep_rows=for_layer)
    except DeclinedError as reason:
        decline(str(reason))
        return None
    return NativeFit._make([*results, alpha])


def _options(request: Request, frame: Frame, inputs: _Inputs) -> dict[str, Any]:
    """What the fit and its gradient are both told."""
    estimator = request.estimator
    p = frame.tiling.p
    return {
        **estimator.weight._terms(p)._asdict(),
        **(ridge_constants(p) if estimator.ridge is None else {}),
        "mask": request.mask,
        "sample_weight": inputs.sample_weight,
        "find_median": isinstance(request.center, str),
        "alpha": inputs.alpha,
        "data_scale": estimator.data_scale or 0,
        "gaussian_square": gaussian_square(estimator.scale, p),
        "smooth_width": smooth_width(p) if estimator.scale == "smooth" else 0,
        "tol": request.solver.tol,
        "max_iter": request.solver.max_iter,
    }


def run(
    routine: str, frame: Frame, wanted: str, into: dict[str, Any], **inputs: Any
) -> list[Tensor]:
    """Run a routine, and decline unless every fit ends well."""
    statuses, results = frame.call.run(routine, wanted, into, **inputs)
    if any(statuses):
        step = "a gradient" if routine.endswith("backward") else "a fit"
        raise DeclinedError(f"{step} ended as {Status(max(statuses)).name}")
    return results


def _fit(
    inputs: _Inputs, frame: Frame, request: Request, for_layer: bool, keep_rows: bool
) -> tuple[Any, ...]:
    """The fields of a ``NativeFit``, but for ``alpha``."""
    packed = frame.new_packed() if keep_rows else None
    least, most = scale_range(request.solver.dtype)
    ridge = request.estimator.ridge
    location, scatter, scale, used_ridge, n_iter, rows, *of_estimate = run(
        "fit",
        frame,
        "location scatter scale ridge n_iter rows" + ("" if for_layer else " weights true_scale"),
        {"packed": packed, "weights": None},
        x=frame.view(inputs.x),
        center=inputs.center,
        ridges=inputs.ridge,
        given_ridge=ridge if isinstance(ridge, float) else _AUTOMATIC,
        training=request.estimator.training,
        circular=request.estimator.circular,
        least_scale=least,
        most_scale=most,
        **_options(request, frame, inputs),
    )
    row_weights, true_scale = of_estimate or (None, None)
    return location, scatter, scale, row_weights, packed, used_ridge, n_iter, rows, true_scale


class _Fit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, frame: Frame, request: Request, for_layer: bool, *tensors: Any
    ) -> tuple[Any, ...]:
        inputs = _Inputs(*tensors)
        results = _fit(inputs, frame, request, for_layer, keep_rows=True)
        location, scatter, scale, _, packed, ridge, *constants = results
        estimator = request.estimator
        ctx.ridge_follows_weights = (
            estimator.ridge is None and not estimator.training and inputs.sample_weight is not None
        )
        ctx.frame = frame
        # Tensors are kept only where autograd can see them, and are put back for the gradient.
        ctx.request = request._replace(
            alpha=None,
            mask=None,
            center=request.center if inputs.center is None else None,
            estimator=estimator if inputs.ridge is None else estimator._replace(ridge=0.0),
            sample_weight=None,
        )
        ctx.set_materialize_grads(False)
        if not ctx.ridge_follows_weights and inputs.ridge is None:
            constants.append(ridge)
        ctx.mark_non_differentiable(*(t for t in constants if t is not None))
        ctx.save_for_backward(request.mask, location, scatter, scale, packed, ridge, *tensors[1:])
        return results

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        mask, location, scatter, scale, packed, ridge, *options = ctx.saved_tensors
        g_location, g_scatter, g_scale, g_weights, g_packed, g_used_ridge = cotangents[:6]
        frame = ctx.frame
        request = ctx.request._replace(mask=mask)
        if g_weights is None and not request.estimator.circular and is_first_order(*cotangents):
            inputs = _Inputs(packed, *options)
            wants_weights = ctx.needs_input_grad[-1]
            g_x = frame.new_rows()
            try:
                g_alpha, g_center, g_ridge, *g_sample_weight = run(
                    "fit_backward",
                    frame,
                    "g_alpha g_center g_ridge" + (" g_sample_weight" if wants_weights else ""),
                    {"g_x": frame.view(g_x), "g_sample_weight": None},
                    packed=packed,
                    scatter=scatter,
                    scale=scale,
                    ridge=ridge,
                    ridge_follows_weights=ctx.ridge_follows_weights,
                    adjoint_tol=adjoint_tol(request.solver.tol),
                    g_packed=g_packed,
                    g_used_ridge=g_used_ridge,
                    g_location=torch.zeros_like(location) if g_location is None else g_location,
                    g_scatter=torch.zeros_like(scatter) if g_scatter is None else g_scatter,
                    g_scale=torch.zeros_like(scale) if g_scale is None else g_scale,
                    **_options(request, frame, inputs),
                )
            except DeclinedError as reason:
                decline(str(reason))
            else:
                gradients = _Inputs(
                    x=g_x,
                    alpha=g_alpha,
                    center=None if inputs.center is None else g_center,
                    ridge=None if inputs.ridge is None else g_ridge,
                    sample_weight=g_sample_weight[0] if wants_weights else None,
                )
                return None, None, None, *gradients

        def refit(*tensors: Any) -> list[Tensor]:
            inputs = _Inputs(*tensors)
            rows = frame.rows(inputs.x)
            found = inputs.put_into(request).fit(rows)
            fit = found.fit
            n = rows.shape[1]  # The sample of complex rows has their quarter turns too.
            weights = weights_of(found, request.estimator)[:, :n]
            centred = (rows - fit.location.unsqueeze(1)).where(found.sample.counted[:, :n, None], 0)
            return [fit.location, fit.scatter, fit.scale, weights, centred, fit.ridge]

        with torch.enable_grad():
            x = frame.restore(frame.tiling.unpack(packed) + location.unsqueeze(1))
        g_centred = None if g_packed is None else frame.tiling.unpack(g_packed)
        given = [g_location, g_scatter, g_scale, g_weights, g_centred, g_used_ridge]
        return None, None, None, *pull_back(refit, [x, *options], given)


def is_first_order(*cotangents: Any) -> bool:
    """Whether a backward pass is a plain one, which nothing differentiates or maps."""
    given = [g for g in cotangents if g is not None]
    return not (torch.is_grad_enabled() or is_tracked(*given)) and (
        not given or is_plain_eager(*given)
    )


def pull_back(
    function: Callable[..., list[Tensor]], inputs: Sequence[Any], cotangents: Sequence[Any]
) -> list[Tensor | None]:
    """The gradients of a function of tensor operations, in a form that can be differentiated."""
    higher = torch.is_grad_enabled()
    with torch.enable_grad(), without_autocast(inputs[0]):
        # Aliases, or an input that also helped to make another would be counted twice.
        wanted = {
            k: t.view_as(t) for k, t in enumerate(inputs) if t is not None and t.requires_grad
        }
        outputs = function(*(wanted.get(k, t) for k, t in enumerate(inputs)))
        pairs = zip(outputs, cotangents, strict=True)
        used = [(y, g) for y, g in pairs if g is not None and y.requires_grad]
        if not used:
            return [None] * len(inputs)
        ends, weights = zip(*used, strict=True)
        found = torch.autograd.grad(
            ends, list(wanted.values()), weights, create_graph=higher, allow_unused=True
        )
    return [dict(zip(wanted, found, strict=True)).get(k) for k in range(len(inputs))]
