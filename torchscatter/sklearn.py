"""Estimators for scikit-learn. This needs the ``sklearn`` extra."""

from typing import Any, ClassVar

import numpy as np

from ._nn.detector import OutlierDetector

try:
    from sklearn.base import OutlierMixin
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.metrics import accuracy_score
    from sklearn.utils.validation import check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torchscatter.sklearn needs scikit-learn. Run 'pip install scikit-learn', or install "
        "torchscatter with its 'sklearn' extra.",
        name="sklearn",
    ) from error

__all__ = ["RobustCovariance", "RobustOutlierDetector"]


class _Routing:  # up to scikit-learn 1.7, a search fails if the base class cannot remove this entry
    __metadata_request__score: ClassVar = {"X_test": None}


class _Wrapper(EmpiricalCovariance, _Routing):
    """Hands its parameters, and rows that scikit-learn has checked, to an ``OutlierDetector``."""

    missing: str
    store_precision = True

    def _rows(self, X: Any, fitting: bool = False) -> np.ndarray:
        if not fitting:
            check_is_fitted(self)
        finite = "allow-nan" if self.missing == "ignore" else True
        checks = {"ensure_all_finite": finite, "ensure_min_samples": 2 if fitting else 1}
        return np.asarray(validate_data(self, X, reset=fitting, dtype=np.float64, **checks))

    def _fit_detector(self, X: Any) -> np.ndarray:
        detector, before = OutlierDetector(**self.get_params()), dict(vars(self))
        try:
            self.detector_ = detector.fit(rows := self._rows(X, fitting=True))
        except BaseException:  # the check of the rows has already noted their width and names
            self.__dict__ = before
            raise
        self.location_ = detector.location.numpy().copy()
        self.covariance_ = detector.covariance.numpy()
        factor = (detector.whitener / detector.unit[:, None]).numpy()
        self.precision_ = factor @ factor.T
        self.dist_, self.support_ = detector(rows).numpy(), ~detector.predict(rows).numpy()
        return rows

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared distance of each row."""
        rows = self._rows(X)
        return np.asarray(self.detector_(rows))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "ignore"
        return tags


class RobustCovariance(_Wrapper):
    """The mean and covariance of the clean rows, in place of ``MinCovDet``.

    The covariance is unbiased for Gaussian data. The parameters are those of ``OutlierDetector``.

    Attributes:
        location_: ``(p,)``.
        covariance_: ``(p, p)``.
        precision_: Its inverse.
        dist_: The squared distances of the fitted rows.
        support_: True for those that the detector does not flag.
        detector_: The fitted ``OutlierDetector``.
    """

    def __init__(
        self,
        *,
        alpha: float = 0.3,
        standardize: bool | str = "auto",
        contamination: float | str = "auto",
        missing: str = "raise",
    ) -> None:
        self.alpha, self.standardize = alpha, standardize
        self.contamination, self.missing = contamination, missing

    def fit(self, X: Any, y: Any = None) -> "RobustCovariance":
        """Fit to the rows of ``X``. ``y`` is ignored."""
        self._fit_detector(X)
        return self

    def score(self, X_test: Any, y: Any = None) -> float:
        """The mean Gaussian log likelihood of the cells that the rows have."""
        rows = self._rows(X_test)
        patterns, counts = np.unique(~np.isnan(rows), axis=0, return_counts=True)
        logdets = [np.linalg.slogdet(2 * np.pi * self.covariance_[k][:, k])[1] for k in patterns]
        return float(np.nansum(self.detector_(rows).numpy()) + counts @ logdets) / (-2 * len(rows))


class RobustOutlierDetector(OutlierMixin, _Wrapper):
    """Flag rows at a given rate of false alarms, in place of ``EllipticEnvelope``.

    The parameters are those of ``OutlierDetector``. But as in scikit-learn, a positive
    ``contamination`` also sets the threshold, so that this share of the fitted rows is flagged.

    Attributes:
        offset_: ``decision_function`` is ``score_samples`` less this.
        location_: ``(p,)``.
        covariance_: ``(p, p)``.
        precision_: Its inverse.
        dist_: The squared distances of the fitted rows.
        support_: True for those whose p-value is over ``false_alarm_rate``.
        detector_: The fitted ``OutlierDetector``, for p-values and explanations.
    """

    def __init__(
        self,
        *,
        false_alarm_rate: float = 0.01,
        standardize: bool | str = "auto",
        alpha: float = 0.3,
        null: str = "empirical",
        contamination: float | str = "auto",
        normalize: bool = False,
        modes: int | str = 1,
        missing: str = "raise",
    ) -> None:
        self.false_alarm_rate, self.standardize, self.alpha = false_alarm_rate, standardize, alpha
        self.null, self.contamination, self.normalize = null, contamination, normalize
        self.modes, self.missing = modes, missing

    def fit(self, X: Any, y: Any = None) -> "RobustOutlierDetector":
        """Fit to the rows of ``X``. ``y`` is ignored."""
        rows = self._fit_detector(X)
        if isinstance(self.contamination, str) or self.contamination == 0:
            self.offset_ = -_threshold(self.detector_)
        else:
            self.offset_ = float(np.nanquantile(self._normality(rows), self.contamination))
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """Minus the score, so that lower is odder.

        A row with missing cells gets the score of a complete row that is as rare.
        """
        return self._normality(self._rows(X))

    def _normality(self, rows: np.ndarray) -> np.ndarray:
        return -np.asarray(self.detector_._comparable_scores(rows))

    def decision_function(self, X: Any) -> np.ndarray:
        """Negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """-1 for an outlier, and +1 for any other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of ``predict``, where ``y`` is -1 for an outlier and +1 otherwise."""
        return float(accuracy_score(y, self.predict(X), sample_weight=sample_weight))


def _threshold(detector: OutlierDetector) -> float:
    """The score at which p-values fall to the rate of false alarms, by bisection."""
    null = detector._fitted().null
    low, high = null.theory.new_tensor([[-70.0], [700.0]])
    for _ in range(60):
        middle = (low + high) / 2
        flagged = null.p_values(middle.exp()) <= detector.false_alarm_rate
        low, high = (low, middle) if flagged else (middle, high)
    return low.exp().item()
