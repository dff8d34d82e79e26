"""A layer's output, from the batch's own statistics or from given ones.

There are three routes. The torch route, in this file, is the reference and serves every call.
Two faster ones serve plain eager calls on the CPU, and hand back whatever they cannot do: the
native route for the batch's statistics, and ``folded.py`` for running statistics.
"""

import math

import torch
from torch import Tensor

from .._fit import transform
from .._fit.robust import Robust
from .._math import roots
from .._math.products import finite_rows
from .._runtime.compat import replace
from .._runtime.convert import cast
from .._runtime.precision import without_autocast
from .._solve.options import SolverOptions
from .._tables.inputs import working_dtype
from . import dead
from .choice import choose_route
from .layout import Frame, Layout
from .native_fit import fit_natively
from .native_reweighting import first_fit_of, reweight_natively
from .native_scores import score_natively
from .native_whitening import whiten_natively
from .request import Output, Request, Statistics


def by_batch(
    x: Tensor, layout: Layout, request: Request, output: Output
) -> tuple[Tensor, Statistics]:
    """Fit ``x``, and transform it by that fit."""
    with without_autocast(x):
        found = None if torch.compiler.is_compiling() else _by_kernels(x, layout, request, output)
        if found is not None:
            return found
        result, statistics = _by_torch(layout.flatten(x), request, output)
    return _restore(result, x, layout, request.mask, output), statistics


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
        rows = layout.flatten(x)
        centred = _centred(rows, cast(location, rows.dtype), mask)
        result = _transform(centred, cast(whitener, rows.dtype), output)
    return _restore(result, x, layout, mask, output)


def statistics_of(found: Robust, solver: SolverOptions) -> Statistics:
    """What running statistics take from a fit."""
    fit = found.fit
    residual = None
    if solver.steps is not None:  # A batch without spread has nothing to converge to.
        residual = fit.residual.where(fit.usable, math.inf).where(found.sample.size > 0, 0)
    return Statistics(
        location=fit.location.detach(),
        covariance=fit.scatter.detach() * fit.scale.detach().unsqueeze(-1),
        located=found.sample.rows > 1,
        usable=fit.usable,
        residual=residual,
    )


def _by_kernels(
    x: Tensor, layout: Layout, request: Request, output: Output
) -> tuple[Tensor, Statistics] | None:
    """The native route of ``by_batch``, unless the kernels decline."""
    shape = layout.groups, layout.size
    if choose_route(x, shape, first_fit_of(request), output) != "native":
        return None
    wide = cast(x, working_dtype(x.dtype))
    frame = Frame.of(wide, layout.dim, layout.groups)
    reweights = request.estimator.reweight
    if reweights:
        fit = reweight_natively(wide, frame, request)
    else:
        fit = fit_natively(wide, frame, request, for_layer=True)
    if fit is None:
        return None
    if dead.applies_to(request.estimator) and dead.has_any(fit.scatter, fit.ridge):
        scatter, scale = dead.mended(fit.scatter, fit.scale, fit.ridge, not reweights)
        fit = fit._replace(scatter=scatter, scale=scale)
    covariance = fit.scatter.detach() * fit.scale.detach().unsqueeze(-1)
    statistics = Statistics(fit.location.detach(), covariance)

    if not output.scoring:
        white = whiten_natively(fit, frame, request.mask, output)
        return None if white is None else (cast(white, x.dtype), statistics)
    scores = score_natively(fit.packed, fit.scatter, fit.scale, frame)
    if scores is None:
        return None
    return _restore(scores, x, layout, request.mask, output), statistics


def _by_torch(rows: Tensor, request: Request, output: Output) -> tuple[Tensor, Statistics]:
    """The reference route of ``by_batch``, on ``(b, n, p)`` rows."""
    found = request.fit(rows)
    fit = found.fit
    if dead.applies_to(request.estimator):
        from_distances = not request.estimator.reweight
        scatter, scale = dead.mended(fit.scatter, fit.scale, fit.ridge, from_distances)
        fit = replace(fit, scatter=scatter, scale=scale)

    counted = found.sample.counted
    if request.estimator.reweight:  # The sample then counts only the kept rows.
        counted = finite_rows(rows) if request.mask is None else finite_rows(rows) & request.mask
    whitener = roots.whitener(fit.scatter, output.method)
    result = _transform(_centred(rows, fit.location, counted), whitener, output, fit.scale)
    # NaN is added last, so that a loss which skips the bad rows has finite gradients.
    marks = torch.where(counted, 0, math.nan)
    result = result + (marks if output.scoring else marks.unsqueeze(-1))
    return result, statistics_of(replace(found, fit=fit), request.solver)


def _centred(rows: Tensor, location: Tensor, counted: Tensor | None) -> Tensor:
    centred = rows - location.unsqueeze(1)
    return centred if counted is None else centred.where(counted.unsqueeze(-1), 0)


def _transform(
    centred: Tensor, whitener: Tensor, output: Output, scale: Tensor | None = None
) -> Tensor:
    """``whitener`` is that of the covariance, or of the scatter if its ``scale`` is given."""
    if output.scoring:
        return transform.squared_distances(centred, transform.with_scale(whitener, scale))
    affine = output.affine(centred.shape[0], centred.dtype)
    return transform.whitened(centred, whitener, output.radius, affine, scale)


def _restore(
    result: Tensor, x: Tensor, layout: Layout, mask: Tensor | None, output: Output
) -> Tensor:
    if mask is not None:
        result = result.where(mask if output.scoring else mask.unsqueeze(-1), 0)
    if output.scoring:
        return layout.restore_scores(transform.saturate(result.sum(0), x.dtype), x)
    return layout.restore(result, x)
