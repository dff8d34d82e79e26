"""The rules behind ``ridge="auto"``. Gradients treat the one for training as a constant."""

import torch
from torch import Tensor

from .._math.products import identity, trace
from .._math.tiled import inverse_factor

# At a ridge of p / (p + 32), a direction with 1/32 of the total variance is half data and half
# identity.
_LEADING = 32


def constants(p: int) -> dict[str, float]:
    """Those of both rules, for ``p`` features. The kernels are given them too."""
    return {
        "least_ridge": max(1e-5, 5e-7 * p),  # float32 can add it to an eigenvalue near p
        "short_ridge": 0.2,  # for p rows or fewer, where the ridge alone holds some directions up
        "full_ridge": min(max(p / (p + _LEADING), 0.2), 0.75),
        # Over the mean eigenvalue: the least one of any spectrum within a ratio of 100 is above
        # the first, and the ridge is full at a tenth of that.
        "ridge_from": 0.008,
        "ridge_full_at": 0.0008,
        "least_edge": 0.1,  # the Marchenko-Pastur edge, 1 - p / n, vanishes at p rows
    }


def auto_ridge(count: Tensor, p: int, lack: Tensor | None = None) -> Tensor:
    """Tiny from ``2 p`` rows up, rising to 0.2 at ``p`` rows and below; or ``lack^2`` if more."""
    rule = constants(p)
    root = _ramp(count, 2 * p, p, rule["short_ridge"] ** 0.5)
    if lack is not None:
        root = root.maximum(lack)
    return root.square().clamp_min(rule["least_ridge"])


def _ramp(values: Tensor, start: float, end: float, height: float) -> Tensor:
    """0 from ``start`` up, rising in a line to ``height`` at ``end`` and below."""
    slope = height / (start - end)
    # This is a clamp whose gradient takes one operator.
    return torch.nn.functional.hardtanh(torch.rsub(values, slope * start, alpha=slope), 0, height)


def weakness(variances: Tensor) -> Tensor:
    """1 for a feature that a batch lacks, falling to 0 at ``ridge_from`` of the mean variance.

    ``variances`` is ``(b, p)``, with mean 1.
    """
    rule = constants(variances.shape[-1])
    return _ramp(variances, rule["ridge_from"], rule["ridge_full_at"], 1.0)


def training_ridge(signs: Tensor, count: Tensor) -> Tensor:
    """``auto_ridge``, raised where a batch nearly lacks a direction.

    Such directions turn as the weights move, so running statistics never know them, and must
    not amplify them. The full ridge is a fixed share of the total variance, so that a wider
    layer whitens no more of the weak directions than a narrow one.

    Args:
        signs: ``(b, p, p)``: the spatial sign covariance, at trace ``p``.
        count: ``(b, 1)``: how many rows it has.
    """
    p = signs.shape[-1]
    rule = constants(p)
    # The layer gives a dead feature a variance of its own, so it calls for no ridge on the others.
    count = count.detach()
    weak = weakness(signs.diagonal(0, 1, 2)).diag_embed()
    filled = signs.addcmul(weak, weak).double()
    factor, failure = inverse_factor(filled, identity(filled))
    precision = factor @ factor.mT
    # tr P / tr P^2 is near the least eigenvalue, and never under it. Chance alone lowers that by
    # about the square of the edge.
    edge = torch.rsub(count.reciprocal(), 1, alpha=p).clamp_min(rule["least_edge"])
    size = torch.linalg.vector_norm(precision, dim=(1, 2)).unsqueeze(-1)
    least = trace(precision) / (size * edge).square()
    least = least.to(count.dtype).where(failure.unsqueeze(-1) == 0, 0)
    lack = _ramp(least, rule["ridge_from"], rule["ridge_full_at"], rule["full_ridge"] ** 0.5)
    return auto_ridge(count, p, lack)
