"""The estimators of the paper, as batched, differentiable functions."""

from ._apply import mahalanobis, whiten
from ._robust import robust_scatter

__all__ = ["mahalanobis", "robust_scatter", "whiten"]
