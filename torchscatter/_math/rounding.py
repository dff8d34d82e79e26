"""Refuse statistics that a cast to half precision has spoilt."""

import torch
from torch import Tensor

from .products import dot
from .roots import inverse_cholesky

_TOLERATED = 0.02  # the typical error of a whitened feature
_REMEDY = (
    "Keep the buffers in float32: with FSDP pass MixedPrecision(buffer_dtype=torch.float32), and "
    "cast a model with .to(dtype), which spares them. Then reload the float32 state, or call "
    "torchscatter.update_running_stats."
)


def check_covariance(covariance: Tensor) -> None:
    """Raise if ``(b, p, p)`` is unusable. Half precision shows even after a cast back."""
    if not covariance.isfinite().all():
        raise ValueError(
            f"The running covariance holds NaN or infinity, which training never puts there. "
            f"A cast to float16 can. {_REMEDY}"
        )
    for dtype in (torch.float16, torch.bfloat16):  # the finer one first
        if covariance.to(dtype).to(covariance.dtype).equal(covariance):
            precisions = _precisions(covariance)
            noise = _noise(covariance, dtype) * precisions.unsqueeze(1) * precisions.unsqueeze(2)
            return _refuse_above(noise.sum(2) / 4, "covariance", dtype)


def check_location(location: Tensor, covariance: Tensor) -> None:
    """Raise if a half-precision ``(b, p)`` location is too coarse for the covariance."""
    noise = _noise(location, location.dtype) * _precisions(covariance)
    _refuse_above(noise.nan_to_num(0), "location", location.dtype)  # NaN is the covariance's fault


def _precisions(covariance: Tensor) -> Tensor:
    """The diagonal of the inverse, or NaN."""
    factor = inverse_cholesky(covariance.double())
    return dot(factor, factor)


def _noise(values: Tensor, dtype: torch.dtype) -> Tensor:
    """The variance of the rounding error of each value."""
    info = torch.finfo(dtype)
    return (info.eps * values.double().abs().clamp_min(info.tiny)).square() / 24


def _refuse_above(variances: Tensor, name: str, dtype: torch.dtype) -> None:
    if not (variances.mean(-1) <= _TOLERATED**2).all():
        raise ValueError(
            f"The running {name} has been rounded to {dtype}, too coarsely to whiten these "
            f"features. {_REMEDY}"
        )
