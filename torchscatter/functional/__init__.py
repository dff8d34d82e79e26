"""The estimators of the paper, as batched, differentiable functions."""

from ._apply import mahalanobis, whiten
from ._classical import kullback_leibler, lnsmi, lnsmi_shrinkage, maronna, regularized_tyler, tyler
from ._closed_form import efron_morris, sample_covariance, spatial_sign_covariance
from ._covariance import robust_covariance
from ._equations import renyi, unnormalized_scatter
from ._robust import robust_scatter

__all__ = [
    "efron_morris",
    "kullback_leibler",
    "lnsmi",
    "lnsmi_shrinkage",
    "mahalanobis",
    "maronna",
    "regularized_tyler",
    "renyi",
    "robust_covariance",
    "robust_scatter",
    "sample_covariance",
    "spatial_sign_covariance",
    "tyler",
    "unnormalized_scatter",
    "whiten",
]
