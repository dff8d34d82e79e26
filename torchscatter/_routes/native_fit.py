"""The whole fit as one compiled routine, and its gradient as another.

The fit keeps the centred rows, packed, in place of its input, which the caller may overwrite.
Higher and batched derivatives, and any gradient that the kernels refuse, refit those rows by the
torch route.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._fit.robust import weights_of
from .._kernels import native
from .._math import chi_square, tiled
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


class DeclinedError(Exception):
    """The kernels leave this call to the torch route."""


def fit_natively(x: Tensor, frame: Frame, request: Request, for_layer: bool) -> NativeFit | None:
    """Fit float32 or float64 ``x``, unless a fit ends in any status but convergence."""
    alpha, center = request.alpha, request.center if isinstance(request.center, Tensor) else None
    alpha = alpha if isinstance(alpha, Tensor) else x.new_full((frame.fits, 1), alpha or 0)
    try:
        if is_tracked(x, alpha, center):
            *found, ridge, n_iter = _Fit.apply(x, alpha, center, frame, request, for_layer)
        else:
            *found, ridge, n_iter = _fit(x, alpha, center, frame, request, for_layer, for_layer)
    except DeclinedError as status:
        decline(f"a fit ended as {status}")
        return None
    return NativeFit._make([*found, alpha, ridge, n_iter])


def _options(request: Request, frame: Frame, alpha: Tensor) -> dict[str, Any]:
    """What the fit and its gradient are both told."""
    estimator, solver, p = request.estimator, request.solver, frame.tiling.p
    return {
        **estimator.weight._terms(p)._asdict(),
        "mask": native.dense(request.mask, torch.bool),
        "find_median": isinstance(request.center, str),
        "alpha": alpha,
        "data_scale": estimator.data_scale or 0,
        "training": estimator.training,
        "chi_square": chi_square.quantile(0.5, p),
        "tol": solver.tol,
        "max_iter": solver.max_iter,
        "inner": frame.inner,
    }


def new_packed(like: Tensor, frame: Frame) -> Tensor:
    """Room for packed rows."""
    tiling = frame.tiling
    return tiled.allocate(
        like.new_empty(()).expand(frame.fits, tiling.tiles, tiling.p, tiling.stride), like.dtype
    )


def _fit(
    x: Tensor,
    alpha: Tensor,
    center: Tensor | None,
    frame: Frame,
    request: Request,
    for_layer: bool,
    keep: bool,
) -> tuple[Any, ...]:
    b, (n, p), empty = frame.fits, frame.tiling[:2], x.new_empty
    results = {
        "location": empty(b, p),
        "scatter": empty(b, p, p),
        "scale": empty(b, 1),
        "weights": None if for_layer else empty(b, n),
        "packed": new_packed(x, frame) if keep else None,
        "used_ridge": empty(b, 1),
        "n_iter": empty(b, 1, dtype=torch.int64),
    }
    least, most = scale_range(request.solver.dtype)
    ridge = request.estimator.ridge
    statuses = native.run(
        "fit",
        b,
        frame.tiling,
        x=frame.view(x),
        center=native.dense(center, x.dtype),
        ridge=-1 if ridge is None else ridge,
        least_scale=least,
        most_scale=most,
        **_options(request, frame, alpha),
        **results,
    )
    if any(statuses):
        raise DeclinedError(Status(max(statuses)).name)
    return tuple(results.values())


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
            g_x, g_alpha, g_center = (
                frame.new_like(packed),
                torch.empty_like(ridge),
                torch.empty_like(location),
            )
            given = {
                "g_location": (g_location, location),
                "g_scatter": (g_scatter, scatter),
                "g_scale": (g_scale, ridge),
            }
            statuses = native.run(
                "fit_backward",
                frame.fits,
                frame.tiling,
                packed=packed.contiguous(),
                scatter=scatter.contiguous(),
                used_ridge=ridge,
                g_packed=native.dense(g_packed, packed.dtype),
                g_x=frame.view(g_x),
                g_alpha=g_alpha,
                g_center=g_center,
                adjoint_tol=adjoint_tol(request.solver.tol),
                **{
                    k: torch.zeros_like(t) if g is None else native.dense(g, t.dtype)
                    for k, (g, t) in given.items()
                },
                **_options(request, frame, alpha),
            )
            if not any(statuses):
                return g_x, g_alpha, None if center is None else g_center, None, None, None
            decline(f"a gradient ended as {Status(max(statuses)).name}")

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
