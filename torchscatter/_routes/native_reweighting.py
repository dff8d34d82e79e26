"""The native route with ``reweight=True``, which is the default of a layer that scores.

The first fit only decides which rows are kept, so it and the selection need no gradient. That
passes through the moments of the kept rows alone.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._fit import native_selection, ridge
from .._fit.kept import shortage_of_rows
from .._fit.refit import regularised
from .._fit.reweight import consistency
from .._fit.selection_constants import CORE
from .._fit.ties import Ties
from .._kernels.gate import DeclinedError
from .._math.matmul import bmm
from .._math.products import trace
from .choice import decline
from .layout import Frame
from .native_fit import NativeFit, fit_natively, is_first_order, run
from .request import Request

_AUTOMATIC = -1  # The kernels' number for an automatic ridge.


class _Selected(NamedTuple):
    first_fit: NativeFit
    kept: Tensor  # (b, n)
    least_deviation: Tensor  # (b, p)


def first_fit_of(request: Request) -> Request:
    """The same request without reweighting."""
    if not request.estimator.reweight:
        return request
    return request._replace(estimator=request.estimator._replace(reweight=False))


def reweight_natively(x: Tensor, frame: Frame, request: Request) -> NativeFit | None:
    """``fit_natively`` for a layer that reweights, unless the torch route must take over."""
    p = frame.tiling.p
    estimator = request.estimator
    may_be_singular = estimator.ridge is not None and estimator.ridge < _least_ridge(p)
    if request.sample_weight is not None or may_be_singular:
        decline("the refit has row weights, or so small a ridge that it may be singular")
        return None
    try:
        selected = _select(x, frame, request)
        if selected is None:
            return None
        center = request.center
        if not isinstance(center, Tensor):
            center = selected.first_fit.location
        packed, location, covariance, share = _Moments.apply(
            x, center, selected.kept, frame, request
        )
    except DeclinedError as reason:
        decline(str(reason))
        return None

    variance = trace(covariance) / p
    scatter, scale, share = regularised(
        covariance / variance.unsqueeze(2),
        variance,
        ridge=share,
        least_deviation=selected.least_deviation,
        location=location,
        by_column=estimator.ridge is None and not estimator.training,
    )
    return selected.first_fit._replace(
        location=location, scatter=scatter, scale=scale * consistency(p), ridge=share, packed=packed
    )


def _least_ridge(p: int) -> float:
    return ridge.constants(p)["least_ridge"]


@torch.no_grad()
def _select(x: Tensor, frame: Frame, request: Request) -> _Selected | None:
    fit = fit_natively(x, frame, first_fit_of(request), for_layer=True)
    if fit is None:
        return None
    n = frame.tiling.n
    p = frame.tiling.p
    ties = Ties(*native_selection.column_ties(frame.rows(x.detach()), request.mask))
    # The packed rows are exactly zero where they lie on the centre. This copy transposes nothing.
    by_feature = fit.packed[..., : frame.tiling.length].transpose(1, 2).reshape(frame.fits, p, -1)
    kept = native_selection.select(
        by_feature[..., :n].mT,
        request.mask,
        jitter=ties.blur(),
        share=CORE,
        find_mean=isinstance(request.center, str),
        scatter=fit.scatter,
    ).kept
    shortage = shortage_of_rows(kept.sum(1, keepdim=True, dtype=torch.float64), p)
    return _Selected(fit._replace(packed=None), kept, ties.least_deviation(shortage))


class _Moments(torch.autograd.Function):
    """The packed rows about their centre, that centre, the covariance, and the ridge."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, center: Tensor, kept: Tensor, frame: Frame, request: Request
    ) -> tuple[Tensor, ...]:
        estimator = request.estimator
        find_mean = isinstance(request.center, str)
        packed = frame.new_packed()
        location, covariance, share = run(
            "moments",
            frame,
            "location covariance ridge",
            {"packed": packed},
            x=frame.view(x),
            mask=request.mask,
            kept=kept,
            center=center,
            find_mean=find_mean,
            given_ridge=_AUTOMATIC if estimator.ridge is None else estimator.ridge,
            training=estimator.training,
            **ridge.constants(frame.tiling.p),
        )
        ctx.frame = frame
        ctx.find_mean = find_mean
        ctx.mark_non_differentiable(share)
        ctx.save_for_backward(packed, kept, request.mask)
        return packed, location, covariance, share

    @staticmethod
    def backward(
        ctx: Any, g_packed: Tensor, g_location: Tensor, g_covariance: Tensor, _: Tensor
    ) -> tuple[Tensor | None, ...]:
        packed, kept, mask = ctx.saved_tensors
        frame = ctx.frame
        if is_first_order(g_packed, g_location, g_covariance):
            g_x = frame.new_rows()
            try:
                (g_center,) = run(
                    "moments_backward",
                    frame,
                    "g_center",
                    {"g_x": frame.view(g_x)},
                    packed=packed,
                    mask=mask,
                    kept=kept,
                    find_mean=ctx.find_mean,
                    g_packed=g_packed,
                    g_location=g_location,
                    g_covariance=g_covariance,
                )
                return g_x, None if ctx.find_mean else g_center, None, None, None
            except DeclinedError as reason:
                decline(str(reason))

        # The formula of csrc/moments.h, in operations that can be differentiated or mapped.
        shares = kept.to(packed.dtype).unsqueeze(2) / kept.sum(1)[:, None, None]
        through_covariance = bmm(frame.tiling.unpack(packed), g_covariance + g_covariance.mT)
        g_rows = frame.tiling.unpack(g_packed) + shares * through_covariance
        if mask is not None:
            g_rows = g_rows.where(mask.unsqueeze(2), 0)
        g_center = g_location - g_rows.sum(1)
        if ctx.find_mean:
            return frame.restore(g_rows + shares * g_center.unsqueeze(1)), None, None, None, None
        return frame.restore(g_rows), g_center, None, None, None
