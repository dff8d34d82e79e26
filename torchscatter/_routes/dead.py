"""Dead features in a training batch, such as a ReLU channel that never fires.

A fit leaves such a feature only the tiny ridge as its variance. If it woke, running statistics
would amplify it hundreds of times. So it gets the mean variance, and the others are left white.
"""

from torch import Tensor

from .._fit.ridge import weakness
from .._fit.robust import EstimatorOptions

# The median of chi-square is about this much under its degrees of freedom: 0.55 for one degree,
# and 2/3 for many.
_MEDIAN_OFFSET = 0.6


def applies_to(estimator: EstimatorOptions) -> bool:
    """Whether the fit feeds running statistics, and the user has left the ridge to the layer."""
    return estimator.training and estimator.ridge is None


def has_any(scatter: Tensor, ridge: Tensor) -> bool:
    """Whether ``mended`` would change anything. This synchronises with the host."""
    return bool(_deadness(scatter.detach().diagonal(0, 1, 2), ridge).any())


def mended(
    scatter: Tensor, scale: Tensor, ridge: Tensor, scale_from_distances: bool
) -> tuple[Tensor, Tensor]:
    """The scatter with a variance for each dead feature, and its scale.

    A scale that comes from the rows' distances took them to have ``p`` degrees of freedom. But a
    feature adds nothing to them as far as its variance is only the ridge.
    """
    variances = scatter.diagonal(0, 1, 2)
    deadness = _deadness(variances, ridge)
    if scale_from_distances:
        minus_share = ridge / (_MEDIAN_OFFSET - scatter.shape[-1])
        scale = scale / (1 + (deadness / variances).sum(1, keepdim=True) * minus_share)
    return scatter + deadness.square().diag_embed(), scale  # The square makes the onset smooth.


def _deadness(variances: Tensor, ridge: Tensor) -> Tensor:
    """``(b, p)``: from 0 for an ordinary feature to 1 for one that has only the ridge."""
    return weakness(variances - ridge)
