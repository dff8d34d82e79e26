"""Dead features in a training batch, such as a ReLU channel that never fires.

A fit leaves such a feature only the tiny ridge as its variance. If it woke, running statistics
would amplify it hundreds of times. So it gets the mean variance, and the others are left white.
"""

from torch import Tensor

from .._fit.ridge import constants, weakness
from .._fit.robust import EstimatorOptions

# The median of chi-square is about this much under its degrees of freedom: 0.55 for one degree,
# and 2/3 for many.
_MEDIAN_OFFSET = 0.6


def applies_to(estimator: EstimatorOptions) -> bool:
    """Whether the fit feeds running statistics, and the user has left the ridge to the layer."""
    return estimator.training and estimator.ridge is None


def has_any(scatter: Tensor, ridge: Tensor) -> bool:
    """Whether ``mended`` would change anything, for plain tensors on the CPU.

    Most batches have none, and on so few numbers NumPy finds that out sooner than torch.
    """
    variances = scatter.detach().numpy().diagonal(0, 1, 2) - ridge.detach().numpy()
    return bool(variances.min() < constants(scatter.shape[-1])["ridge_from"])


def mended(
    scatter: Tensor, scale: Tensor, ridge: Tensor, scale_from_distances: bool
) -> tuple[Tensor, Tensor]:
    """The scatter with a variance for each dead feature, and its scale.

    A scale that comes from the rows' distances took them to have ``p`` degrees of freedom. But a
    feature adds nothing to them as far as its variance is only the ridge.
    """
    variances = scatter.diagonal(0, 1, 2)
    deadness = weakness(variances - ridge)  # From 0 for an ordinary feature to 1 for a dead one.
    if scale_from_distances:
        # Such a feature changes the median distance by this share, per unit of its precision.
        change = ridge / (_MEDIAN_OFFSET - scatter.shape[-1])
        scale = scale / (1 + (deadness / variances).sum(1, keepdim=True) * change)
    return scatter + deadness.square().diag_embed(), scale  # The square makes the onset smooth.
