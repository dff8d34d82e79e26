"""Run the paper's estimator on standardised rows, and choose the clean ones from its distances."""

import contextlib
import math

import torch
from torch import Tensor

from .._fit import native_selection, reweight
from .._fit.estimator import Fit
from .._fit.robust import EstimatorOptions
from .._fit.selection_constants import CORE, LEAST_RATIO, LOPSIDED, SMALL_CORE, UPPER_LEVEL
from .._fit.weights import Tyler
from .._kernels import native
from .._kernels.gate import DeclinedError
from .._math import tiled
from .._math.quantiles import quantiles
from .._math.roots import inverse_cholesky
from .._routes.layout import Frame
from .._routes.native_fit import NativeFit, fit_natively
from .._routes.request import Request
from .._solve.options import SolverOptions
from .columns import Columns

_ALPHA = 0.3  # The default of the paper's estimator.
# The pilot only orders the rows. This is exact enough that the routes order them alike.
_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-7}
_MAX_ITER = 500

_MARGIN = 0.05  # The core is this much smaller than a clean share that the user gives.


def choose_rows(
    columns: Columns,
    counted: Tensor,
    weights: Tensor | None,
    contamination: float | None,
    group: str | None,
) -> tuple[Tensor, Tensor]:
    """The plausible rows, and each row's squared distance from a fit of the others among them."""
    rows = columns.rows
    pilot = _fit(rows, counted, weights, group)
    blur = columns.ties.blur()
    largest_share = CORE
    if contamination is not None:
        largest_share = min(CORE, max(0.5, 1 - contamination - _MARGIN))
    if group is None and not native.objection(rows, rows.shape[2]):
        with contextlib.suppress(DeclinedError):
            found = native_selection.select(
                rows,
                counted,
                center=pilot.location,
                scatter=pilot.scatter,
                jitter=blur,
                share=largest_share,
                small_share=SMALL_CORE,
                find_mean=True,
                weights=weights,
            )
            return found.kept, found.distances

    centred = _centred(rows, counted, pilot.location)
    factor = inverse_cholesky(pilot.scatter.double()).to(rows.dtype)
    distances = tiled.squared_norms(centred, factor).squeeze(2)
    return reweight.choose_centred(
        centred,
        counted,
        distances=distances,
        blur=blur,
        share=_core_share(distances, weights, group).clamp_max(largest_share),
        weights=weights,
        group=group,
    )


def _fit(
    rows: Tensor, counted: Tensor, weights: Tensor | None, group: str | None
) -> Fit | NativeFit:
    request = Request(
        mask=counted,
        center="median",
        alpha=_ALPHA,
        seed=None,
        estimator=EstimatorOptions(Tyler(), ridge=None, data_scale=None, reweight=False),
        solver=SolverOptions(
            _TOLERANCES[rows.dtype], _MAX_ITER, rows.dtype, strict=False, group=group
        ),
        sample_weight=weights,
    )
    if group is None and rows.shape[2] > 1 and not native.objection(rows, rows.shape[2]):
        fit = fit_natively(rows, Frame.of(rows, -1, 0), request, for_layer=False)
        if fit is not None:
            return fit
    return request.fit(rows).fit


def _centred(rows: Tensor, counted: Tensor, centre: Tensor) -> Tensor:
    """The rows about the centre, with zeros for a row that is on it or is not counted."""
    centred = rows - centre.unsqueeze(1)
    # The spatial median often lies on a row, which rounding must not move off it.
    rounding = 4 * torch.finfo(rows.dtype).eps * torch.linalg.vector_norm(centre, dim=1)
    off_centre = counted & (tiled.norms(centred) > rounding.unsqueeze(1))
    return centred.mul_(off_centre.unsqueeze(2))


def _core_share(distances: Tensor, weights: Tensor | None, group: str | None) -> Tensor:
    """The share of the rows that is taken to be clean, as ``(b, 1)``.

    A small core withstands more scattered outliers. But it loses more of a heavy tail, and a tight
    cluster fills more of it. So it is taken only if over a quarter of the rows stand apart.
    """
    present = distances.where(distances > 0, math.nan)
    logs = quantiles(present, [0.25, 0.5, UPPER_LEVEL], group, weights).double().log()
    below, above = logs.diff(dim=1).split(1, dim=1)
    apart = (above > LOPSIDED * below) & (above > math.log(LEAST_RATIO))
    return torch.full_like(above, CORE).masked_fill_(apart, SMALL_CORE)
