"""The estimators for scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchscatter as ts
from torchscatter.sklearn import RobustCovariance, RobustOutlierDetector, RobustWhitener

from .reference import close
from .test_missing import COVARIANCE, table


@parametrize_with_checks(
    [
        RobustCovariance(),
        RobustOutlierDetector(),
        RobustOutlierDetector(missing="ignore"),
        RobustWhitener(),
        RobustWhitener(n_components=1),
    ]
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


def test_the_estimate_is_that_of_the_function_with_weights_matched_by_label():
    frame = pd.DataFrame(table(300))
    weights = pd.Series(np.linspace(0, 1, 300))
    expected = ts.robust_covariance(frame, sample_weight=weights.to_numpy(), contamination=0.1)
    for kind in (RobustCovariance, RobustWhitener):
        found = kind(contamination=0.1).fit(frame, sample_weight=weights[::-1])
        close(found.covariance_, expected.covariance, 1e-12)
        close(found.location_, expected.location, 1e-12)
        assert np.array_equal(found.support_, expected.weights > 0)


@pytest.mark.parametrize("holes", [0, 0.2])
def test_a_distance_is_over_the_values_that_the_row_has(holes):
    found = RobustCovariance(missing="ignore").fit(table(500, holes))
    x = table(40, 0.3, seed=1)
    x[0] = np.nan
    expected = []
    for row in x[1:] - found.location_:
        seen = ~np.isnan(row)
        expected.append(row[seen] @ np.linalg.solve(found.covariance_[seen][:, seen], row[seen]))
    close(np.nan_to_num(found.mahalanobis(x)[1:]), np.array(expected), 1e-9)
    assert np.isnan(found.mahalanobis(x)[0])
    with pytest.raises(ValueError, match="missing values"):
        found.fit(x, sample_weight=np.ones(40))


def test_the_whitener_makes_the_clean_rows_white_and_can_be_undone():
    frame = pd.DataFrame(table(5000)).add_prefix("column ")
    frame.iloc[:500] += 1e4
    whitener = RobustWhitener().set_output(transform="pandas")
    white = whitener.fit_transform(frame)
    assert list(white) == list(frame)
    close(np.cov(white[500:].T), np.eye(frame.shape[1]), 0.03)
    close(whitener.inverse_transform(white), frame.to_numpy(), 1e-12)


def test_the_components_are_those_of_a_pca_of_the_clean_rows():
    x = np.random.default_rng(0).standard_normal((5000, 4)) * [8, 4, 1, 1]
    x[:500, 3] += 100
    found = RobustWhitener(n_components=2).fit(x)
    expected = PCA(n_components=2, whiten=True).fit(x[500:])
    close(found.components_, expected.components_, 0.02)
    close(found.explained_variance_ratio_, expected.explained_variance_ratio_, 0.02)
    white = found.transform(x[500:])
    close(white, expected.transform(x[500:]), 0.03)
    close(found.inverse_transform(white), expected.inverse_transform(white), 0.03)
    with pytest.raises(ValueError, match="n_components is 5"):
        RobustWhitener(5).fit(x)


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
