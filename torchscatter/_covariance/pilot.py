"""Run the paper's estimator on standardised rows, and choose the clean ones from its distances."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit import reweight
from .._fit.estimator import Fit
from .._fit.robust import EstimatorOptions
from .._fit.selection_constants import CORE
from .._fit.weights import Tyler
from .._kernels import native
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

SMALL_CORE = 0.55  # It leaves room for 40% of outliers, and a margin.
_MARGIN = 0.05  # The same margin, for a share that the user gives.
# On a log scale, the upper quartile of the distances lies at most 1.5 times as far from the median
# as the lower one, even for Cauchy rows. Well beyond that, it must belong to the outliers.
_LOPSIDED = 2.0
_LEAST_RATIO = 1.5  # Of that quartile to the median. Less is chance, however lopsided.


class _Pilot(NamedTuple):
    centred: Tensor  # (b, n, p): about the spatial median; zero for a row on it or not counted
    scatter: Tensor  # (b, p, p)


def choose_rows(
    columns: Columns,
    counted: Tensor,
    weights: Tensor | None,
    contamination: float | None,
    group: str | None,
) -> tuple[Tensor, Tensor]:
    """The plausible rows, and each row's squared distance from a fit of the others among them.

    The rows of ``columns`` are centred in place.
    """
    pilot = _fit(columns.rows, counted, weights, group)
    factor = inverse_cholesky(pilot.scatter.double()).to(pilot.scatter.dtype)
    distances = tiled.squared_norms(pilot.centred, factor).squeeze(2)
    share = _core_share(distances, weights, group)
    if contamination is not None:
        share = share.clamp_max(max(0.5, 1 - contamination - _MARGIN))
    return reweight.choose_centred(
        pilot.centred,
        counted,
        distances=distances,
        blur=columns.ties.blur(),
        share=share,
        weights=weights,
        group=group,
    )


def _fit(rows: Tensor, counted: Tensor, weights: Tensor | None, group: str | None) -> _Pilot:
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
    fit: Fit | NativeFit | None = None
    if group is None and rows.shape[2] > 1 and not native.objection(rows, rows.shape[2]):
        fit = fit_natively(rows, Frame.of(rows, -1, 0), request, for_layer=False)
    if fit is None:
        fit = request.fit(rows).fit
    centred = rows.sub_(fit.location.unsqueeze(1))
    # The median often lies on a row, which rounding must not move off it.
    rounding = 4 * torch.finfo(rows.dtype).eps * torch.linalg.vector_norm(fit.location, dim=1)
    off_centre = counted & (tiled.norms(centred) > rounding.unsqueeze(1))
    if not off_centre.all():
        centred.mul_(off_centre.unsqueeze(2))
    return _Pilot(centred, fit.scatter)


def _core_share(distances: Tensor, weights: Tensor | None, group: str | None) -> Tensor:
    """The share of the rows that is taken to be clean, as ``(b, 1)``.

    A small core withstands more scattered outliers. But it loses more of a heavy tail, and a tight
    cluster fills more of it. So it is taken only if over a quarter of the rows stand apart.
    """
    present = distances.where(distances > 0, math.nan)
    logs = quantiles(present, [0.25, 0.5, CORE + 0.01], group, weights).double().log()
    below, above = logs.diff(dim=1).split(1, dim=1)
    apart = (above > _LOPSIDED * below) & (above > math.log(_LEAST_RATIO))
    return torch.full_like(above, CORE).masked_fill_(apart, SMALL_CORE)
