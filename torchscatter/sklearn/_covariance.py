"""A covariance estimator in place of ``MinCovDet``."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._nn.detector import OutlierDetector
from ._shared import CovarianceEstimator, checked_weights, fit_estimate, unchanged_on_failure


class RobustCovariance(CovarianceEstimator):
    """The mean and covariance of ``torchscatter.robust_covariance``, in place of ``MinCovDet``.

    ``mahalanobis`` is ``(x - location_)' precision_ (x - location_)``. If the fitted table has
    missing values, the estimate is instead that of ``detector_``, which uses every value there is.

    Args:
        alpha: For ``detector_``, as in ``OutlierDetector``.
        standardize: For ``detector_`` too. The estimate never depends on the units.
        contamination: ``"auto"``, the share of the rows to reject, or 0 to keep them all.
        missing: ``"raise"``, or ``"ignore"`` to accept NaN as a missing value.

    Attributes:
        location_: ``(p,)``: the mean.
        covariance_: ``(p, p)``.
        precision_: ``(p, p)``: its inverse.
        dist_: ``(n,)``: the squared distances of the fitted rows.
        support_: ``(n,)``: True for those that were not rejected.
        detector_: An ``OutlierDetector`` for p-values and explanations. It is fitted to the same
            rows, without their weights, and has a covariance of its own.

    Example:
        >>> import numpy as np
        >>> from torchscatter.sklearn import RobustCovariance
        >>> x = np.random.default_rng(0).standard_normal((2000, 3))
        >>> x[:600] *= 100
        >>> RobustCovariance().fit(x).covariance_.diagonal().round()
        array([1., 1., 1.])
    """

    def __init__(
        self,
        *,
        alpha: float = 0.3,
        standardize: bool | str = "auto",
        contamination: float | str = "auto",
        missing: str = "raise",
    ) -> None:
        self.alpha = alpha
        self.standardize = standardize
        self.contamination = contamination
        self.missing = missing

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "RobustCovariance":
        """Fit to the ``(n, p)`` rows of ``X``, and return the estimator. ``y`` is ignored.

        Of the ``(n,)`` values of ``sample_weight``, only the ratios count.
        """
        detector = OutlierDetector(**self.get_params())
        with unchanged_on_failure(self):
            rows = self._rows(X, fitting=True)
            weights = checked_weights(sample_weight, X, rows)
            if not np.isnan(rows).any():
                estimate, self.support_ = fit_estimate(
                    rows, weights, contamination=self.contamination
                )
                self.location_ = estimate.location.numpy()
                self.covariance_ = estimate.covariance.numpy()
                self.precision_ = estimate.precision.numpy()
                self.detector_ = detector.fit(rows if weights is None else rows[weights > 0])
            elif weights is None:
                self.detector_ = detector.fit(rows)
                self._adopt_moments(detector)
                self.support_ = ~detector.predict(rows).numpy()
            else:
                raise ValueError(
                    "sample_weight cannot be used on a table with missing values. Fill them in, "
                    "or drop those rows or the weights."
                )
            self.dist_ = self._distances(rows)
        return self

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The ``(n,)`` squared distances, each over the values that its row has; NaN for none."""
        return self._distances(self._rows(X))

    def score(self, X_test: Any, y: Any = None) -> float:
        """The mean Gaussian log likelihood of the values that the rows have."""
        rows = self._rows(X_test)
        total = np.nansum(self._distances(rows))
        for observed, members in _patterns(rows):
            block = self.covariance_[np.ix_(observed, observed)]
            total += len(members) * np.linalg.slogdet(2 * np.pi * block)[1]
        return float(total) / (-2 * len(rows))

    def _distances(self, rows: np.ndarray) -> np.ndarray:
        centred = np.nan_to_num(rows - self.location_, nan=0)
        gradients = centred @ self.precision_
        distances = np.einsum("ij,ij->i", centred, gradients)
        for observed, members in _patterns(rows):
            if not observed.any():
                distances[members] = np.nan
            elif not observed.all():
                # The marginal distance is the least one over all values of the missing cells.
                pulls = gradients[np.ix_(members, ~observed)].T
                block = self.precision_[np.ix_(~observed, ~observed)]
                distances[members] -= (pulls * np.linalg.solve(block, pulls)).sum(0)
        return np.asarray(distances.clip(min=0))


def _patterns(rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each set of observed columns that occurs, with the indices of the rows that have it."""
    observed = ~np.isnan(rows)
    if observed.all():
        yield observed[0], np.arange(len(rows))
        return
    patterns, index, counts = np.unique(observed, axis=0, return_inverse=True, return_counts=True)
    members = np.split(np.argsort(index.ravel()), counts.cumsum()[:-1])
    yield from zip(patterns, members, strict=True)
