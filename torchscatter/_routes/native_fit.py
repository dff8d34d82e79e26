"""The whole fit as one compiled routine, and its gradient as another.

The fit keeps the centred rows, packed, in place of its input, which the caller may overwrite.
Higher and batched derivatives, and any gradient that the kernels refuse, refit those rows by the
torch route.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._fit.ridge import constants as ridge_constants
from .._fit.robust import weights_of
from .._kernels.gate import DeclinedError
from .._math import chi_square
from .._runtime.compat import is_plain_eager, is_tracked
from .._runtime.precision import without_autocast
from .._solve.adjoint import adjoint_tol
from .._solve.diagnosis import scale_range
from .._solve.stopping import Status
from .choice import decline
from .layout import Frame
from .request import Request


class NativeFit(NamedTuple):
    """Converged fits."""

    location: Tensor  # (b, p)
    scatter: Tensor  # (b, p, p)
    scale: Tensor  # (b, 1)
    weights: Any  # (b, n), if they were asked for
    packed: Any  # the centred rows, if they were asked for or a gradient needs them
    alpha: Tensor  # (b, 1), as are the two below
    ridge: Tensor
    n_iter: Tensor

    @property
    def converged(self) -> Tensor:
        return torch.ones_like(self.n_iter, dtype=torch.bool)


def fit_natively(x: Tensor, frame: Frame, request: Request, for_layer: bool) -> NativeFit | None:
    """Fit float32 or float64 ``x``, unless a fit ends in any status but convergence."""
    alpha, center = request.alpha, request.center if isinstance(request.center, Tensor) else None
    alpha = alpha if isinstance(alpha, Tensor) else x.new_full((frame.fits, 1), alpha or 0)
    try:
        if is_tracked(x, alpha, center):
            *found, ridge, n_iter = _Fit.apply(x, alpha, center, frame, request, for_layer)
        else:
            *found, ridge, n_iter = _fit(x, alpha, center, frame, request, for_layer, for_layer)
    except DeclinedError as reason:
        decline(str(reason))
        return None
    return NativeFit._make([*found, alpha, ridge, n_iter])


def _options(request: Request, frame: Frame, alpha: Tensor) -> dict[str, Any]:
    """What the fit and its gradient are both told."""
    estimator, solver, p = request.estimator, request.solver, frame.tiling.p
    return {
        **estimator.weight._terms(p)._asdict(),
        "mask": request.mask,
        "find_median": isinstance(request.center, str),
        "alpha": alpha,
        "data_scale": estimator.data_scale or 0,
        "training": estimator.training,
        "chi_square": chi_square.quantile(0.5, p),
        "tol": solver.tol,
        "max_iter": solver.max_iter,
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
    x: Tensor,
    alpha: Tensor,
    center: Tensor | None,
    frame: Frame,
    request: Request,
    for_layer: bool,
    keep: bool,
) -> tuple[Any, ...]:
    packed = frame.new_packed() if keep else None
    least, most = scale_range(request.solver.dtype)
    ridge = request.estimator.ridge
    location, scatter, scale, used_ridge, n_iter, *weights = run(
        "fit",
        frame,
        "location scatter scale ridge n_iter" + ("" if for_layer else " weights"),
        {"packed": packed, "weights": None},
        x=frame.view(x),
        center=center,
        given_ridge=-1 if ridge is None else ridge,
        least_scale=least,
        most_scale=most,
        **(ridge_constants(frame.tiling.p) if ridge is None else {}),
        **_options(request, frame, alpha),
    )
    return location, scatter, scale, None if for_layer else weights[0], packed, used_ridge, n_iter


class _Fit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        alpha: Tensor,
        center: Any,
        frame: Frame,
        request: Request,
        for_layer: bool,
    ) -> tuple[Any, ...]:
        results = _fit(x, alpha, center, frame, request, for_layer, keep=True)
        location, scatter, _, _, packed, ridge, n_iter = results
        ctx.frame, ctx.request = (
            frame,
            request._replace(
                alpha=None, mask=None, center=None if center is not None else request.center
            ),
        )
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(ridge, n_iter)
        ctx.save_for_backward(alpha, center, request.mask, location, scatter, packed, ridge)
        return results

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        alpha, center, mask, location, scatter, packed, ridge = ctx.saved_tensors
        g_location, g_scatter, g_scale, g_weights, g_packed = cotangents[:5]
        frame, request = ctx.frame, ctx.request._replace(mask=mask)
        if g_weights is None and is_first_order(*cotangents):
            g_x = frame.new_rows()
            try:
                g_alpha, g_center = run(
                    "fit_backward",
                    frame,
                    "g_alpha g_center",
                    {"g_x": frame.view(g_x)},
                    packed=packed,
                    scatter=scatter,
                    ridge=ridge,
                    g_packed=g_packed,
                    adjoint_tol=adjoint_tol(request.solver.tol),
                    g_location=torch.zeros_like(location) if g_location is None else g_location,
                    g_scatter=torch.zeros_like(scatter) if g_scatter is None else g_scatter,
                    g_scale=torch.zeros_like(ridge) if g_scale is None else g_scale,
                    **_options(request, frame, alpha),
                )
                return g_x, g_alpha, None if center is None else g_center, None, None, None
            except DeclinedError as reason:
                decline(str(reason))

        def refit(x: Tensor, alpha: Tensor, center: Tensor | None) -> list[Tensor]:
            found = request._replace(
                alpha=alpha, center=request.center if center is None else center
            ).fit(rows := frame.rows(x))
            fit, centred = found.fit, rows - found.fit.location.unsqueeze(1)
            centred = centred if mask is None else centred.where(mask.unsqueeze(2), 0)
            return [
                fit.location,
                fit.scatter,
                fit.scale,
                weights_of(found, request.estimator),
                centred,
            ]

        with torch.enable_grad():
            x = frame.restore(frame.tiling.unpack(packed) + location.unsqueeze(1))
        g_centred = None if g_packed is None else frame.tiling.unpack(g_packed)
        return *pull_back(refit, [x, alpha, center], [*cotangents[:4], g_centred]), None, None, None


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
        if not (used := [(y, g) for y, g in pairs if g is not None and y.requires_grad]):
            return [None] * len(inputs)
        ends, weights = zip(*used, strict=True)
        found = torch.autograd.grad(
            ends, list(wanted.values()), weights, create_graph=higher, allow_unused=True
        )
    return [dict(zip(wanted, found, strict=True)).get(k) for k in range(len(inputs))]
