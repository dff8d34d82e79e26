"""Use an estimate on rows."""

from typing import Any

import torch
from torch import Tensor

from .. import _options
from .._estimate import ScatterEstimate
from .._fit import transform
from .._math import roots
from .._math.circular import from_real_rows, to_real_matrix, to_real_rows
from .._math.matmul import matmul
from .._math.products import identity
from .._runtime.precision import without_autocast
from .._solve.diagnosis import require_finite
from .._tables import inputs
from .._tables.faults import refuse_cells

_REAL_PARTS = {
    torch.complex32: torch.float16,
    torch.complex64: torch.float32,
    torch.complex128: torch.float64,
}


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
        The whitened rows, in the dtype of ``x``. They are complex if ``x`` or ``est`` is.

    Shape:
        ``x`` and the result are ``(..., n, p)``.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = 5 * torch.randn(1000, 3, generator=torch.Generator().manual_seed(0))
        >>> white = ts.whiten(x, ts.robust_scatter(x))
        >>> bool((white.T.cov() - torch.eye(3)).abs().max() < 0.2)
        True
    """
    _options.choice("method", method, roots.METHODS)
    centred, dtype = _centre(x, est, mask)
    with without_autocast(centred):
        rows = torch.atleast_2d(centred)
        if centred.is_complex():
            factor = _complex_whitener(est, method).to(centred.real.dtype)
            white = from_real_rows(matmul(to_real_rows(rows), factor))
            dtype = dtype if dtype.is_complex else torch.promote_types(dtype, torch.complex64)
        else:
            white = matmul(rows, _whitener(est.scatter, est.scale, method).to(centred.dtype))
    return white.reshape(centred.shape).to(dtype)


def mahalanobis(x: Any, est: ScatterEstimate, shrunk: bool = False, *, mask: Any = None) -> Tensor:
    """Squared distances ``(x - location)' covariance^-1 (x - location)``.

    Args:
        x: ``(..., n, p)``. Leading axes broadcast against those of ``est``.
        est: The estimate.
        shrunk: Measure with ``shrunk_precision / scale`` instead.
        mask: ``(..., n)``, boolean. Rows marked False may hold anything, and give zero.

    Returns:
        The distances, in the dtype of ``x`` or of its real part. One too large for it saturates.
        For Gaussian rows they are chi-square with ``p`` degrees of freedom, and for circular
        complex ones half of chi-square with ``2 p``.

    Shape:
        ``x`` is ``(..., n, p)``, and the result ``(..., n)``.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(1000, 3, generator=torch.Generator().manual_seed(0))
        >>> x[7] = 10
        >>> ts.mahalanobis(x, ts.robust_scatter(x)).argmax()
        tensor(7)
    """
    _options.flag("shrunk", shrunk)
    centred, dtype = _centre(x, est, mask)
    with without_autocast(centred):
        rows = torch.atleast_2d(centred)
        scatter = est.scatter
        if centred.is_complex():
            rows = torch.cat([rows.real, rows.imag], -1)
            scatter = _real_form(scatter)
        if shrunk:
            alpha = est.alpha[..., None, None]
            precision = (1 - alpha) * roots.inverse(scatter) + alpha * identity(scatter)
            factor = torch.linalg.cholesky_ex(precision.double()).L
            factor = factor / est.scale.sqrt()[..., None, None]
        else:
            factor = _whitener(scatter, est.scale, "cholesky")
        scores = transform.squared_distances(rows, factor.to(rows.dtype))
    real_dtype = _REAL_PARTS.get(dtype, dtype)
    return transform.saturate(scores.reshape(centred.shape[:-1]), real_dtype)


def _whitener(scatter: Tensor, scale: Tensor, method: str) -> Tensor:
    factor = roots.whitener(scatter.reshape(-1, *scatter.shape[-2:]), method)
    return factor.reshape(scatter.shape) / scale.sqrt()[..., None, None]


def _real_form(scatter: Tensor) -> Tensor:
    """The scatter as it acts on the real forms of complex rows, even if it is real itself."""
    if not scatter.is_complex():
        scatter = torch.complex(scatter, torch.zeros_like(scatter))
    return to_real_matrix(scatter)


def _complex_whitener(est: ScatterEstimate, method: str) -> Tensor:
    """The whitener for the real forms of complex rows.

    A complex triangular matrix is a real triangular one only if each imaginary part follows its
    real part, so the factor is taken in that order.
    """
    scatter = _real_form(est.scatter)
    by_feature = torch.arange(scatter.shape[-1], device=scatter.device).view(2, -1).mT.flatten()
    by_part = by_feature.argsort()
    factor = _whitener(scatter[..., by_feature, :][..., by_feature], est.scale, method)
    return factor[..., by_part, :][..., by_part]


def _centre(data: Any, est: ScatterEstimate, mask: Any) -> tuple[Tensor, torch.dtype]:
    """The checked rows less the location, and the dtype to answer in."""
    if not isinstance(est, ScatterEstimate):
        raise TypeError(f"est must be the ScatterEstimate of a fit, got {type(est).__name__}.")
    x = inputs.as_rows(data, est.location.shape[-1], est.columns, allow_complex=True)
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
        bad = ~x.isfinite() if counted is None else ~x.isfinite() & counted.unsqueeze(-1)
        refuse_cells(x, bad, data, est.columns, ", or mask them")
    finite = x.isfinite().all(-1) if counted is None else x.isfinite().all(-1) | ~counted
    by_fit = finite.flatten(0, -2) if finite.ndim > 1 else finite.reshape(1, -1)
    keep = require_finite(by_fit).reshape(finite.shape)
    keep = keep if counted is None else counted & keep
    return (x - location).where(keep.unsqueeze(-1), 0), x.dtype
