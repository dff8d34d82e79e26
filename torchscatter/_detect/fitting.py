"""From a checked table to a model."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from .._fit.reweight import CORE
from .._math.quantiles import quantile
from .._tables.units import column_units
from .ellipsoid import Ellipsoid, fit_ellipsoid
from .model import Model, in_units
from .null import fit_null
from .suspects import find_suspects


class DetectorOptions(NamedTuple):
    """The checked options that shape a fit."""

    standardize: bool | str
    alpha: float
    empirical: bool
    contamination: float | None  # None is automatic

    @property
    def core(self) -> float:
        """The share of the rows that is certainly clean."""
        return min(CORE, max(0.5, 0.95 - (self.contamination or 0)))


def fit_model(rows: Tensor, eps: float, options: DetectorOptions) -> Model:
    """Fit ``(n, p)`` rows, which came in a dtype of resolution ``eps``."""
    pivot = quantile(rows.T, 0.5, None).squeeze(1)
    unit = column_units(rows - pivot, 4 * eps * pivot.abs(), options.standardize)
    fit = fit_ellipsoid(in_units(rows, pivot, unit), options.alpha, options.core)
    model = Model.empty(rows.device)._replace(
        location=pivot + unit * fit.location,
        unit=unit,
        whitener=fit.whitener,
        law=rows.new_tensor(fit.distribution),
    )
    if not options.empirical:
        return model
    return model._replace(null=rows.new_tensor(_null(fit, options.contamination)))


def _null(fit: Ellipsoid, contamination: float | None) -> np.ndarray:
    scores, (_, top, bottom) = fit.scores.cpu().numpy(), fit.distribution
    with np.errstate(all="ignore"), special.errstate(all="ignore"):
        if contamination is None:
            suspects, lost = find_suspects(fit.evidence.cpu().numpy(), fit.white, top)
            return fit_null(scores[~suspects], lost, top, bottom)
        clean = len(scores) - math.ceil(round(contamination * len(scores), 9))
        return fit_null(np.sort(scores)[: max(2, clean)], 0, top, bottom)
