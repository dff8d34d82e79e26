"""Fit one ellipsoid to the clean part of a table, and score each row as if it were new."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._fit import reweight, starts
from .._fit.robust import EstimatorOptions, Robust, fit_robust
from .._fit.weights import Tyler
from .._math import roots, tiled
from .._solve.options import SolverOptions


class Ellipsoid(NamedTuple):
    """A centre and a shape, and what they say of the fitted rows."""

    location: Tensor  # (p,)
    whitener: Tensor  # (p, p)
    distribution: np.ndarray  # (3,): of a Gaussian row's score
    scores: Tensor  # (n,): each from a fit of the other rows
    evidence: Tensor  # (n,): likewise, but no category stands out in them
    white: Tensor  # (n, p)


def find_clean(rows: Tensor, alpha: float, core: float, search: bool) -> Robust:
    """The paper's estimator, reweighted."""
    estimator = EstimatorOptions(Tyler(), None, None, reweight=True, core=core, search=search)
    solver = SolverOptions(tol=1e-7, max_iter=500, dtype=rows.dtype)
    given = rows.new_full((1, 1), alpha)
    return fit_robust(rows.unsqueeze(0), None, "median", given, None, estimator, solver)


def fit_ellipsoid(rows: Tensor, alpha: float, core: float) -> Ellipsoid:
    """``core`` is the least share of the ``(n, p)`` rows that is clean."""
    n, p = rows.shape
    _, fit, _, _, selection = find_clean(rows, alpha, core, search=True)
    assert selection is not None
    whitener = roots.factorise(fit.scatter, "cholesky") / fit.scale.sqrt()
    white = ((rows - fit.location) @ whitener[0]).nan_to_num_(1e150).clamp_(-1e150, 1e150)
    factor = reweight.consistency(p, core if starts.is_handful(n, p) else reweight.LEVEL)

    kept, size = selection.kept, selection.kept.sum(1, keepdim=True).double()
    fitted = tiled.dot(white[None], white[None]).squeeze(2) * factor
    rank = ((1 - fit.ridge) * fitted.where(kept, 0).sum() / size).clamp(1, p)
    scores = reweight.left_out(fitted, size, fit.ridge, True).where(kept, fitted) / factor
    evidence = selection.distances / factor
    if starts.is_handful(n, p):  # the search itself fits so few rows closely
        scores = scores.maximum(evidence)
        found = reweight.score_distribution(scores, 1, size, rank, p, None)
    else:
        sample = scores.where(kept, torch.nan)
        found = reweight.score_distribution(sample, reweight.LEVEL, size, rank, p, None)
        if size >= 2 * p:
            found[:, 0] = reweight.hotelling(found, size.item())
    return Ellipsoid(fit.location[0], whitener[0], found[0], scores[0], evidence[0], white)
