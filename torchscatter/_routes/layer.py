"""A layer's output, from the batch's own statistics or from given ones."""

import math

import torch
from torch import Tensor

from .._fit import transform
from .._fit.robust import Robust
from .._math import roots
from .._math.products import finite_rows
from .._runtime.convert import cast
from .._runtime.precision import without_autocast
from .._solve.options import SolverOptions
from .._tables.inputs import working_dtype
from .choice import choose_route
from .layout import Frame, Layout
from .native_fit import fit_natively
from .native_whitening import whiten_natively
from .request import Output, Request, Statistics


def by_batch(
    x: Tensor, layout: Layout, request: Request, output: Output
) -> tuple[Tensor, Statistics]:
    """Fit ``x``, and transform it by that fit."""
    with without_autocast(x):
        fast = choose_route(x, (layout.groups, layout.size), request, output) == "native"
        if fast and (found := by_kernels(x, layout, request, output)):
            return found
        result, statistics = by_torch(layout.flatten(x), request, output)
    return _restore(result, x, layout, request.mask, output), statistics


def by_kernels(
    x: Tensor, layout: Layout, request: Request, output: Output
) -> tuple[Tensor, Statistics] | None:
    """The native route of ``by_batch``, unless the kernels decline."""
    wide = cast(x, working_dtype(x.dtype))
    frame = Frame.of(wide, layout.dim, layout.groups)
    if (fit := fit_natively(wide, frame, request, for_layer=True)) is None:
        return None
    statistics = Statistics(
        fit.location.detach(), fit.scatter.detach() * fit.scale.detach()[..., None]
    )
    if output.scoring:
        whitener = roots.whitener(fit.scatter, output.method) * fit.scale.rsqrt()[..., None]
        scores = transform.squared_distances(frame.tiling.unpack(fit.packed), whitener)
        return _restore(scores, x, layout, request.mask, output), statistics
    white = whiten_natively(fit, frame, request.mask, output)
    return None if white is None else (cast(white, x.dtype), statistics)


def by_torch(rows: Tensor, request: Request, output: Output) -> tuple[Tensor, Statistics]:
    """The reference route of ``by_batch``, on ``(b, n, p)`` rows."""
    found = request.fit(rows)
    sample, fit, mask = found.sample, found.fit, request.mask
    whitener = roots.whitener(fit.scatter, output.method)
    if output.scoring or request.estimator.reweight:
        counted = finite_rows(rows) if mask is None else finite_rows(rows) & mask
        whitener = whitener / fit.scale.sqrt().unsqueeze(-1)
        result = _transform(rows, fit.location, whitener, counted, output)
    else:
        counted, affine = sample.counted, output.affine(rows.shape[0], rows.dtype)
        result = transform.whitened_sample(sample, fit, whitener, output.radius, affine)
    # Added last, so that a loss which skips the bad rows has finite gradients.
    marks = torch.where(counted, 0, math.nan)
    result = result.add_(marks if output.scoring else marks.unsqueeze(-1))
    return result, statistics_of(found, request.solver)


def statistics_of(found: Robust, solver: SolverOptions) -> Statistics:
    """What running statistics take from a fit."""
    fit, sample, residual = found.fit, found.sample, None
    covariance = fit.scatter.detach() * fit.scale.detach().unsqueeze(-1)
    if solver.steps is not None:  # a batch without spread has nothing to converge to
        residual = fit.residual.where(fit.usable, math.inf).where(sample.size > 0, 0)
    return Statistics(fit.location.detach(), covariance, sample.rows > 1, fit.usable, residual)


def by_statistics(
    x: Tensor,
    layout: Layout,
    mask: Tensor | None,
    location: Tensor,
    whitener: Tensor,
    output: Output,
) -> Tensor:
    """Transform ``x`` by a ``(b, p)`` location and a ``(b, p, p)`` whitener."""
    with without_autocast(x):
        result = _transform(layout.flatten(x), location, whitener, mask, output)
    return _restore(result, x, layout, mask, output)


def _transform(
    rows: Tensor, location: Tensor, whitener: Tensor, mask: Tensor | None, output: Output
) -> Tensor:
    centred = rows - cast(location, rows.dtype).unsqueeze(1)
    centred = centred if mask is None else centred.where(mask.unsqueeze(-1), 0)
    whitener = cast(whitener, rows.dtype)
    if output.scoring:
        return transform.squared_distances(centred, whitener)
    affine = output.affine(rows.shape[0], rows.dtype)
    return transform.whitened(centred, whitener, output.radius, affine)


def _restore(
    result: Tensor, x: Tensor, layout: Layout, mask: Tensor | None, output: Output
) -> Tensor:
    if mask is not None:
        result = result.where(mask if output.scoring else mask.unsqueeze(-1), 0)
    if output.scoring:
        return layout.restore_scores(transform.saturate(result.sum(0), x.dtype), x)
    return layout.restore(result, x)
