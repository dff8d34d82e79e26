"""What the estimators have in common: their input checks, and their way to an estimate."""

import contextlib
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import check_is_fitted, validate_data

from .._estimate import ScatterEstimate
from .._nn.detector import OutlierDetector
from .._tables.inputs import as_sample_weight
from ..functional import robust_covariance


class _Routing:
    """Up to scikit-learn 1.7, a search fails if the base class cannot remove this entry."""

    __metadata_request__score: ClassVar = {"X_test": None}


class CovarianceEstimator(EmpiricalCovariance, _Routing):
    """The base of the estimators that have a covariance, and may take missing values."""

    missing: str
    store_precision = True

    def _rows(self, X: Any, fitting: bool = False) -> np.ndarray:
        return checked_rows(self, X, fitting, allow_nan=self.missing == "ignore")

    def _adopt_moments(self, detector: OutlierDetector) -> None:
        self.location_ = detector.location.numpy().copy()
        self.covariance_ = detector.covariance.numpy()
        factor = (detector.whitener / detector.unit[:, None]).numpy()
        self.precision_ = factor @ factor.T

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "ignore"
        return tags


@contextlib.contextmanager
def unchanged_on_failure(estimator: BaseEstimator) -> Iterator[None]:
    """Undo a failed fit. The check of the rows has already noted their width and names."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        estimator.__dict__ = before
        raise


def checked_rows(
    estimator: BaseEstimator, X: Any, fitting: bool, allow_nan: bool = False
) -> np.ndarray:
    """``X`` as a float64 array, after scikit-learn's checks of its shape and column names."""
    if not fitting:
        check_is_fitted(estimator)
    rows = validate_data(
        estimator,
        X,
        reset=fitting,
        dtype=np.float64,
        ensure_all_finite="allow-nan" if allow_nan else True,
        ensure_min_samples=2 if fitting else 1,
    )
    return np.asarray(rows)


def checked_weights(sample_weight: Any, X: Any, rows: np.ndarray) -> np.ndarray | None:
    """One weight a row. A Series is matched to a frame by label. The fit checks the values."""
    if sample_weight is None:
        return None
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    weights = as_sample_weight(sample_weight, torch.Size([len(rows)]), like, X, along_rows=True)
    return weights.detach().double().numpy()


class Fitted(NamedTuple):
    estimate: ScatterEstimate
    support: np.ndarray  # (n,): True for the rows that were kept


def fit_estimate(rows: np.ndarray, weights: np.ndarray | None, **options: Any) -> Fitted:
    """``robust_covariance``, where copies in a table of few distinct rows count as weights.

    With no more distinct rows than columns, a copy adds no direction. Taking it for a new row
    would shrink too little, and scikit-learn expects the result of a whole weight.
    """
    counted = rows if weights is None else rows[weights != 0]
    sound_weights = weights is None or bool((weights >= 0).all())
    if sound_weights and 0 < len(np.unique(counted[:, 0])) <= rows.shape[1]:
        distinct, index = np.unique(rows, axis=0, return_inverse=True)
        totals = np.bincount(index.ravel(), weights)
        if len(distinct) < len(rows) and np.count_nonzero(totals) <= rows.shape[1]:
            estimate = robust_covariance(distinct, sample_weight=totals, **options)
            support = estimate.weights.numpy()[index.ravel()] > 0
            return Fitted(estimate, support if weights is None else support & (weights > 0))
    estimate = robust_covariance(rows, sample_weight=weights, **options)
    return Fitted(estimate, estimate.weights.numpy() > 0)
