"""Estimate missing values by expectation maximisation (EM), on a bounded sample."""

import math
import warnings
from dataclasses import replace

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
from .moments import Regularisation

_ROBUST_STEPS = 8  # These tell the outliers apart. The Gaussian fit later converges on its own.
_MAX_STEPS = 1000  # EM converges linearly, at the share of the information that is missing.
_TOLERANCE = 0.1  # A step this small, in standard errors, is the last.


def impute_robustly(data: Data) -> Data:
    """The data, filled from a rough fit of all rows.

    The rows are weighed as under Student's t, so that no outlier spoils the filling.
    """
    if not data.has_missing:
        return data
    everyone = torch.ones_like(data.index, dtype=torch.bool)
    indices = data.fair_sample(everyone, data.sample_size)
    scales = data.units.unit
    ridge = auto_ridge(scales.new_tensor(len(indices)), data.p).item()
    regularisation = Regularisation(ridge, torch.zeros_like(scales))
    imputation, _ = _iterate(data, indices, _standard(data), regularisation, robust=True)
    return replace(data, imputation=imputation)


def impute(data: Data, kept: Tensor, regularisation: Regularisation, warm: bool = True) -> Data:
    """The data, filled from the Gaussians of highest likelihood for the ``kept`` rows.

    ``warm`` starts from the imputation that the data has.
    """
    if not data.has_missing:
        return data
    start = data.imputation if warm and data.imputation is not None else _standard(data)
    indices = data.fair_sample(kept, data.sample_size)
    imputation, settled = _iterate(data, indices, start, regularisation, robust=False)
    if not settled:
        warnings.warn(
            f"The fit of the missing cells did not settle in {_MAX_STEPS} steps. Drop the almost "
            "empty columns.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return replace(data, imputation=imputation)


def plausible_rows(data: Data) -> Tensor:
    """``(n,)``: the rows whose own cells are plausible under the data's imputation.

    Filled rows vary less than complete ones, which a selection then takes for outliers.
    """
    imputation = data.imputation
    assert imputation is not None

    def chi_square_level(indices: Tensor, rows: Tensor) -> Tensor:
        white = (rows - imputation.means[data.index[indices]]) @ imputation.whitener
        cells = data.read(indices)[0].isfinite().sum(1).double()
        return torch.special.gammainc(cells / 2, dot(white, white) / 2)

    return data.map(chi_square_level) <= reweight.LEVEL


def _standard(data: Data) -> Imputation:
    """The start of the iteration: every class is a standard Gaussian."""
    eye = identity(data.units.unit)
    return Imputation(eye.new_zeros(data.classes, data.p), eye, torch.zeros_like(eye))


def _iterate(
    data: Data, indices: Tensor, current: Imputation, regularisation: Regularisation, robust: bool
) -> tuple[Imputation, bool]:
    """Run EM on these rows. Return the last iterate, and whether it had settled."""
    rows = data.read(indices)[0]
    classes = data.index[indices]
    missing = rows.isnan()
    eye = identity(current.whitener)
    for _ in range(_ROBUST_STEPS if robust else _MAX_STEPS):
        data.tick()
        centres = current.means[classes]
        precision = current.whitener @ current.whitener.T
        unobserved = torch.zeros_like(eye)
        centred = conditional.fill(rows - centres, missing, precision, unobserved)
        unobserved /= len(rows)
        if robust:
            weights = _student_weights(centred @ current.whitener, observed=(~missing).sum(1))
        else:
            weights = torch.ones_like(rows[:, 0])
        moments = moments_of([(centred + centres, classes, weights)], current.means)
        whitener = inverse_cholesky(regularisation.apply(moments.pooled + unobserved))

        shape_change = torch.linalg.solve_triangular(current.whitener, whitener, upper=True) - eye
        change = torch.cat([shape_change, (moments.means - current.means) @ whitener])
        current = Imputation(moments.means, whitener, unobserved)
        if change.square().mean() * len(rows) < _TOLERANCE**2:
            return current, True
    return current, False


def _student_weights(white: Tensor, observed: Tensor) -> Tensor:
    """The weights of Student's t with one degree of freedom, scaled by the median distance."""
    per_cell = dot(white, white) / observed
    per_cell /= quantile(per_cell.where(per_cell > 0, math.nan), 0.5, None).nan_to_num(1.0)
    return (observed + 1) / (observed * per_cell + 1)
