"""Use an estimate on rows."""

from typing import Any

import torch
from torch import Tensor

from .. import _options
from .._estimate import ScatterEstimate
from .._fit import transform
from .._math import roots
from .._math.matmul import matmul
from .._runtime.precision import without_autocast
from .._solve.diagnosis import require_finite
from .._tables import inputs
from .._tables.faults import refuse_cells


def whiten(x: Any, est: ScatterEstimate, method: str = "zca", *, mask: Any = None) -> Tensor:
    """Map rows linearly so that the estimated covariance becomes the identity.

    Args:
        x: ``(..., n, p)``. Leading axes broadcast against those of ``est``.
        est: The estimate.
        method: ``"zca"`` gives ``covariance^-1/2 (x - location)``, the whitening that
            moves the rows least. ``"cholesky"`` gives ``L^-1 (x - location)``, where
            ``L L' = covariance``.
        mask: ``(..., n)``, boolean. Rows marked False may hold anything, and give zeros.

    Returns:
        ``(..., n, p)``, in the dtype of ``x``.
    """
    _options.choice("method", method, roots.METHODS)
    centred, dtype = _centre(x, est, mask)
    with without_autocast(centred):
        white = matmul(torch.atleast_2d(centred), _whitener(est, method).to(centred.dtype))
    return white.reshape(centred.shape).to(dtype)


def mahalanobis(x: Any, est: ScatterEstimate, shrunk: bool = False, *, mask: Any = None) -> Tensor:
    """Squared distances ``(x - location)' covariance^-1 (x - location)``.

    Args:
        x: ``(..., n, p)``. Leading axes broadcast against those of ``est``.
        est: The estimate.
        shrunk: Measure with ``shrunk_precision / scale`` instead.
        mask: ``(..., n)``, boolean. Rows marked False may hold anything, and give zero.

    Returns:
        ``(..., n)``, in the dtype of ``x``. A distance too large for it saturates.
    """
    _options.flag("shrunk", shrunk)
    centred, dtype = _centre(x, est, mask)
    with without_autocast(centred):
        if shrunk:
            factor = torch.linalg.cholesky_ex(est.shrunk_precision.double()).L
            factor = factor / est.scale.sqrt()[..., None, None]
        else:
            factor = _whitener(est, "cholesky")
        scores = transform.squared_distances(torch.atleast_2d(centred), factor.to(centred.dtype))
    return transform.saturate(scores.reshape(centred.shape[:-1]), dtype)


def _whitener(est: ScatterEstimate, method: str) -> Tensor:
    factor = roots.whitener(est.scatter.reshape(-1, *est.scatter.shape[-2:]), method)
    return factor.reshape(est.scatter.shape) / est.scale.sqrt()[..., None, None]


def _centre(data: Any, est: ScatterEstimate, mask: Any) -> tuple[Tensor, torch.dtype]:
    """The checked rows less the location, and the dtype to answer in."""
    if not isinstance(est, ScatterEstimate):
        raise TypeError(f"est must be the ScatterEstimate of a fit, got {type(est).__name__}.")
    x = inputs.as_rows(data, est.location.shape[-1], est.columns)
    if not isinstance(data, Tensor):
        x = x.to(est.location.device)
    fits = est.scale.shape
    pairs = zip(reversed(x.shape[:-2]), reversed(fits), strict=False)
    if (fits and x.ndim < 2) or any(a != b and a != 1 and b != 1 for a, b in pairs):
        raise ValueError(
            f"est holds fits of shape {tuple(fits)}, so x must have shape (..., n, p) with "
            f"leading axes that broadcast against it, got {tuple(x.shape)}."
        )
    location = est.location.unsqueeze(-2) if fits else est.location
    counted = None if mask is None else inputs.as_mask(mask, x.shape[:-1], x, data)
    if not isinstance(data, Tensor):
        bad = ~x.isfinite() & (True if counted is None else counted.unsqueeze(-1))
        refuse_cells(x, bad, data, est.columns, ", or mask them")
    finite = x.isfinite().all(-1) if counted is None else x.isfinite().all(-1) | ~counted
    by_fit = finite.flatten(0, -2) if finite.ndim > 1 else finite.reshape(1, -1)
    keep = require_finite(by_fit).reshape(finite.shape)
    keep = keep if counted is None else counted & keep
    return (x - location).where(keep.unsqueeze(-1), 0), x.dtype
