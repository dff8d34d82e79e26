"""The estimators for scikit-learn."""

import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchscatter as ts
from torchscatter.sklearn import RobustCovariance, RobustOutlierDetector

from .reference import close
from .test_missing import COVARIANCE, table


@parametrize_with_checks(
    [RobustCovariance(), RobustOutlierDetector(), RobustOutlierDetector(missing="ignore")]
)
def test_conventions(estimator, check):
    check(estimator)


def test_the_covariance_is_unbiased_and_robust():
    x = table(20_000)
    x[:2000] += 1e4
    found = RobustCovariance().fit(x)
    assert np.abs(np.linalg.eigvals(found.precision_ @ COVARIANCE) - 1).max() < 0.08
    close(found.precision_, np.linalg.inv(found.covariance_), 1e-10)
    assert not found.support_[:2000].any()
    density = stats.multivariate_normal(found.location_, found.covariance_)
    close(np.array(found.score(x[-50:])), density.logpdf(x[-50:]).mean(), 1e-8)


@pytest.mark.parametrize("holes", [0, 0.2])
def test_predictions_are_those_of_the_module(holes):
    x, new = table(500, holes), 1.3 * table(2000, holes, seed=1)
    flags = ts.OutlierDetector(0.05, missing="ignore").fit(x).predict(new).numpy()
    found = RobustOutlierDetector(false_alarm_rate=0.05, missing="ignore").fit(x).predict(new)
    assert np.array_equal(found, 1 - 2 * flags)


def test_pipeline_search_clone_and_pickle():
    x, y = load_wine(return_X_y=True, as_frame=True)
    pipeline = make_pipeline(
        StandardScaler().set_output(transform="pandas"), RobustOutlierDetector()
    )
    search = GridSearchCV(
        pipeline, {"robustoutlierdetector__modes": [1, 3]}, scoring="accuracy", cv=3
    )
    best = search.fit(x, np.ones_like(y)).best_estimator_
    assert list(best[-1].feature_names_in_) == list(x)
    assert np.array_equal(
        pickle.loads(pickle.dumps(best)).score_samples(x), clone(best).fit(x, y).score_samples(x)
    )
    assert np.isfinite(GridSearchCV(RobustCovariance(), {"alpha": [0.1, 0.5]}).fit(x).best_score_)


def test_the_module_points_to_the_estimators():
    x, y = load_wine(return_X_y=True)
    with pytest.raises(TypeError, match=r"torchscatter\.sklearn"):
        clone(ts.OutlierDetector())
    with pytest.raises(TypeError, match=r"torchscatter\.sklearn"):
        make_pipeline(StandardScaler(), ts.OutlierDetector()).fit(x, y)


def test_the_detector_is_scored_by_accuracy():
    x, y = table(300), np.where(np.arange(300) % 25, 1, -1)
    x[y < 0, 0] += 50
    detector = RobustOutlierDetector().fit(x)
    assert detector.score(x, y) == np.mean(detector.predict(x) == y) > 0.97
    assert detector.score(x, y, sample_weight=y < 0) == 1
    grid = {"normalize": np.array([False]), "modes": np.arange(1, 3), "alpha": np.float32([0.25])}
    assert GridSearchCV(detector, grid, cv=2, error_score="raise").fit(x, y).best_score_ > 0.95


@pytest.mark.parametrize("kind", [RobustCovariance, RobustOutlierDetector])
def test_a_failed_fit_changes_nothing(kind):
    estimator, x = kind(), table(100)
    with pytest.raises(ValueError, match="two different rows"):
        estimator.fit(np.ones((9, 2)))
    with pytest.raises(NotFittedError):
        estimator.mahalanobis(np.ones((9, 2)))
    before = estimator.fit(x).mahalanobis(x)
    with pytest.raises(ValueError, match="two different rows"):
        estimator.fit(np.ones((9, 2)))
    assert np.array_equal(estimator.mahalanobis(x), before)
