"""Estimate what absent cells hold, by expectation and maximisation (EM) on a bounded sample."""

import math
import warnings

import torch
from torch import Tensor

from .._fit import reweight
from .._fit.pooled import moments_of
from .._fit.ridge import auto_ridge
from .._math import conditional
from .._math.products import dot, identity
from .._math.quantiles import quantile
from .._math.roots import inverse_cholesky
from .._solve.diagnosis import ConvergenceWarning
from .data import Data, Imputation
from .moments import Regularisation, regularisation_for

_ROBUST_STEPS = 8  # enough to tell outliers apart; the Gaussian fit then converges on its own
_MAX_STEPS = 1000  # EM converges linearly, at the share of the information that is missing
_TOLERANCE = 0.1  # a step this small, in standard errors, is the last


def impute(data: Data, kept: Tensor | None = None, added: Regularisation | None = None) -> None:
    """Set ``data.imputation`` to the Gaussian likelihood's maximum for the ``kept`` rows.

    Without them it takes all, weighed as Student's t does, so that no outlier spoils the filling.
    """
    if not data.holes:
        return
    eye, everyone = identity(data.units.unit), torch.ones_like(data.index, dtype=torch.bool)
    at = data.fair_sample(everyone if kept is None else kept, data.sample_size)
    rows, index = data.read(at)[0], data.index[at]
    added = added or Regularisation(auto_ridge(eye.new_tensor(len(at)), data.p).item(), 0 * eye[0])
    absent, weights = rows.isnan(), torch.ones_like(rows[:, 0])
    fit = Imputation(eye.new_zeros(data.classes, data.p), eye, 0 * eye)
    fit, present = (fit if kept is None else data.imputation or fit), (~absent).sum(1)
    for _ in range(_ROBUST_STEPS if kept is None else _MAX_STEPS):
        data.tick()
        total, centres = torch.zeros_like(eye), fit.means[index]
        centred = conditional.fill(rows - centres, absent, fit.whitener @ fit.whitener.T, total)
        if kept is None:
            ratios = dot(white := centred @ fit.whitener, white) / present
            ratios /= quantile(ratios.where(ratios > 0, math.nan), 0.5, None).nan_to_num(1.0)
            weights = (present + 1) / (present * ratios + 1)
        found = moments_of([(centred + centres, index, weights)], fit.means)
        whitener = inverse_cholesky(added.apply(found.pooled + total / len(at)))
        change = torch.linalg.solve_triangular(fit.whitener, whitener, upper=True) - eye
        change = torch.cat([change, (found.means - fit.means) @ whitener])
        data.imputation = fit = Imputation(found.means, whitener, total / len(at))
        if change.square().mean() * len(at) < _TOLERANCE**2:
            return
    if kept is not None:
        fault = f"The fit of the missing cells did not settle in {_MAX_STEPS} steps."
        warnings.warn(f"{fault} Drop the almost empty columns.", ConvergenceWarning, stacklevel=2)


def readmit(data: Data, kept: Tensor) -> Tensor:
    """Filled rows make complete ones look odd. So let in all whose own cells are plausible."""
    impute(data, kept, regularisation_for(data, data.distinct(kept)))
    if (fit := data.imputation) is None:
        return kept

    def level(at: Tensor, rows: Tensor) -> Tensor:  # under chi-square
        white = (rows - fit.means[data.index[at]]) @ fit.whitener
        cells = data.read(at)[0].isfinite().sum(1).double()
        return torch.special.gammainc(cells / 2, dot(white, white) / 2)

    return kept | (data.map(level) <= reweight.LEVEL)
