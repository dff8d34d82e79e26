"""An outlier detector in place of ``EllipticEnvelope``."""

from typing import Any

import numpy as np
from sklearn.base import OutlierMixin
from sklearn.metrics import accuracy_score

from .._nn.detector import OutlierDetector
from ._shared import CovarianceEstimator, unchanged_on_failure

# The threshold is found by bisection, between logarithms that span all scores in float64.
_LOG_SCORE_RANGE = (-70.0, 700.0)
_BISECTION_STEPS = 60


class RobustOutlierDetector(OutlierMixin, CovarianceEstimator):
    """Flag rows at a given rate of false alarms, in place of ``EllipticEnvelope``.

    The parameters are those of ``OutlierDetector``. But as in scikit-learn, a positive
    ``contamination`` also sets the threshold, so that this share of the fitted rows is flagged.

    With the defaults, ``mahalanobis(X)`` is ``(x - location_) @ precision_ @ (x - location_)`` for
    each row, as in scikit-learn. Three parameters make it the detector's score instead, which
    cannot be computed from those two attributes:

    - With ``modes``, it is the squared distance from the nearest mode under that mode's own
      covariance, plus the log determinant of that covariance, less the least of all modes.
      ``location_`` is still the mean of all clean rows, and may lie between the modes.
      ``covariance_`` is pooled within the modes, so it leaves out the spread between them.
    - With ``normalize``, ``location_`` and ``covariance_`` describe the rows at unit length.
      ``mahalanobis`` is the distance of the row at unit length, plus the squared standard score of
      its log length.
    - With the embedding model, ``covariance_`` includes a large ridge, and ``mahalanobis`` is that
      model's score. ``detector_.fitted_model`` says whether it was chosen.

    Attributes:
        offset_: ``decision_function`` is ``score_samples`` less this.
        location_: ``(p,)``: the mean of the clean rows.
        covariance_: ``(p, p)``: their covariance, with any ridge and any floor for rare categories.
        precision_: Its inverse.
        dist_: ``mahalanobis`` of the fitted rows.
        support_: True for those whose p-value is over ``false_alarm_rate``.
        detector_: The fitted ``OutlierDetector``, for p-values and explanations.

    Example:
        >>> import numpy as np
        >>> from torchscatter.sklearn import RobustOutlierDetector
        >>> X = np.random.default_rng(0).standard_normal((500, 2))
        >>> RobustOutlierDetector().fit(X).predict([[0.0, 0.5], [0.0, 8.0]])
        array([ 1, -1])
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
        model: str = "auto",
    ) -> None:
        self.false_alarm_rate = false_alarm_rate
        self.standardize = standardize
        self.alpha = alpha
        self.null = null
        self.contamination = contamination
        self.normalize = normalize
        self.modes = modes
        self.missing = missing
        self.model = model

    def fit(self, X: Any, y: Any = None) -> "RobustOutlierDetector":
        """Fit to the rows of ``X``. ``y`` is ignored."""
        detector = OutlierDetector(**self.get_params())
        with unchanged_on_failure(self):
            rows = self._rows(X, fitting=True)
            self.detector_ = detector.fit(rows)
        self._adopt_moments(detector)
        self.dist_ = detector(rows).numpy()
        self.support_ = ~detector.predict(rows).numpy()
        if isinstance(self.contamination, str) or self.contamination == 0:
            self.offset_ = -_threshold(self.detector_)
        else:
            self.offset_ = float(np.nanquantile(self._normality(rows), self.contamination))
        return self

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The ``(n,)`` scores of ``detector_``. The class's docstring says how they are made."""
        rows = self._rows(X)
        return np.asarray(self.detector_(rows))

    def score_samples(self, X: Any) -> np.ndarray:
        """Minus the score, so that lower is more unusual.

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
    low, high = null.theory.new_tensor(_LOG_SCORE_RANGE).split(1)
    for _ in range(_BISECTION_STEPS):
        middle = (low + high) / 2
        if null.p_values(middle.exp()) <= detector.false_alarm_rate:
            high = middle
        else:
            low = middle
    return low.exp().item()
