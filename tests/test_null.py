"""The detector's p-values on rows that are not Gaussian."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn import datasets

import torchscatter as ts
from benchmarks.outliers import BODIES, with_cluster

from .reference import close


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def rate(detector, x):
    return detector.predict(x).double().mean().item()


@pytest.mark.parametrize("body", BODIES)
@pytest.mark.parametrize(("n", "p"), [(100, 20), (1500, 8)])
@pytest.mark.parametrize("share", [0, 0.05, 0.2])
def test_false_alarms_are_as_stated_and_a_cluster_is_flagged(share, n, p, body, rng):
    rates, count = [], round(share * n)
    for _ in range(12):
        x, fresh = np.split(with_cluster(body, n + 4000, p, count, rng), [n])
        detector = ts.OutlierDetector().fit(x)
        rates.append(rate(detector, fresh))
        assert detector.predict(x[:count]).all()
    assert 0.005 <= np.mean(rates) <= 0.02


@pytest.mark.parametrize("name", ["digits", "breast_cancer"])
def test_false_alarms_on_real_tables(name, rng):
    x, rates = getattr(datasets, f"load_{name}")().data, []
    for _ in range(8):
        fitted, fresh = np.array_split(rng.permutation(x), 2)
        rates.append(rate(ts.OutlierDetector().fit(fitted), fresh))
    assert 0.003 <= np.mean(rates) <= 0.025


def test_p_values_of_heavy_tails_are_uniform_and_fall_without_end(rng):
    x, fresh = np.split(BODIES["t(3)"](rng, 8000, 6), 2)
    detector = ts.OutlierDetector().fit(x)
    assert stats.kstest(detector.p_value(fresh), "uniform").statistic < 0.04
    falling = detector.p_value(np.geomspace(1, 1e30, 200)[:, None] * np.ones(6))
    assert (falling.diff() < 0).all()
    assert rate(ts.OutlierDetector(null="gaussian").fit(x), fresh) > 0.05


def test_a_small_sample_flags_beyond_its_size(rng):
    detector = ts.OutlierDetector().fit(rng.standard_normal((30, 2)))
    assert detector.p_value([12.0, 0]) < 0.003


def test_the_gaussian_null_is_hotellings(rng):
    rates = [
        rate(ts.OutlierDetector(null="gaussian").fit(x[:300]), x[300:])
        for x in rng.standard_normal((20, 4300, 30))
    ]
    assert 0.008 <= np.mean(rates) <= 0.014


def test_contamination_unmasks_a_diffuse_crowd(rng):
    x, fresh = np.split(rng.standard_normal((8000, 6)), 2)
    x[:1200] *= np.geomspace(3, 30, 1200)[:, None]
    told, promised = (ts.OutlierDetector(contamination=c).fit(x) for c in (0.3, 0))
    assert rate(told, x[:1200]) > 0.95
    assert rate(told, fresh) < 0.025
    assert rate(promised, x) == pytest.approx(0.01, abs=0.004)


DISCRETE = {
    "flag": lambda rng, n: rng.random((n, 1)) < 0.1,
    "common flag": lambda rng, n: rng.random((n, 1)) < 0.3,
    "flags": lambda rng, n: rng.random((n, 8)) < 0.15,
    "one-hot": lambda rng, n: np.eye(4)[rng.choice(4, n, p=[0.7, 0.15, 0.1, 0.05])],
    "counts": lambda rng, n: rng.poisson(0.3, (n, 3)),
}


@pytest.mark.parametrize("kind", DISCRETE)
def test_a_category_is_as_surprising_as_it_is_rare(kind, rng):
    x = np.c_[rng.standard_normal((9000, 3)), DISCRETE[kind](rng, 9000)]
    far = x[:100].copy()
    far[:, :3] += 10
    detector = ts.OutlierDetector().fit(x[:2000])
    assert rate(detector, x[4000:]) < 0.02
    assert detector.predict(far).all()
    assert detector.calibrate(x[2000:4000]).predict(far).all()
    x, far = torch.tensor(x), torch.tensor(far)
    est = ts.robust_scatter(x[:2000], reweight=True)
    assert ts.mahalanobis(far, est).min() > ts.mahalanobis(x, est).quantile(0.99)


@pytest.mark.parametrize("copies", [0.3, 0.6, 0.9])
def test_many_identical_rows(copies, rng):
    x = rng.standard_normal((8000, 4)) * (rng.random((8000, 1)) > copies)
    detector = ts.OutlierDetector().fit(x[:3000])
    assert 0.004 <= rate(detector, x[3000:]) <= 0.02
    assert detector.predict([9.0, 9, 9, 9])


@pytest.mark.parametrize("name", ["digits", "breast_cancer"])
def test_fits_of_overlapping_samples_agree(name, rng):
    x = getattr(datasets, f"load_{name}")().data
    one, other = (ts.OutlierDetector().fit(x[rng.random(len(x)) < 0.9])(x) for _ in range(2))
    assert stats.spearmanr(one, other).statistic > 0.96


def test_a_small_cluster_in_a_tiny_sample_scores_highest(rng):
    x = rng.standard_normal((20, 4)) * [3, 1, 1, 0.2]
    x[:4] = [0, 0, 0, 2] + 0.05 * x[:4]
    assert ts.OutlierDetector().fit(x)(x).topk(4).indices.max() == 3


def test_location_and_covariance_are_in_the_users_units(rng):
    mean, root = np.array([40, 0, 5e4]), np.array([[1, 0.5, 0], [0, 1, 0.5], [0, 0, 1]])
    units = np.array([10, 1e-3, 1e3])
    x = rng.standard_normal((40_000, 3)) @ root * units + mean
    x[:4000] += 20 * units
    detector = ts.OutlierDetector(alpha=0.5).fit(x)
    assert (detector.location.numpy() - mean) / units == pytest.approx(0, abs=0.02)
    close(detector.covariance.numpy() / np.outer(units, units), root.T @ root, 0.02)
    centred = torch.tensor(x) - detector.location
    close((centred @ detector.covariance.inverse() * centred).sum(1), detector(x), 1e-9)


@pytest.mark.parametrize(
    "options", [{"alpha": 2}, {"null": "t"}, {"contamination": 0.7}, {"contamination": "some"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        ts.OutlierDetector(**options)


def test_a_light_tail_still_gets_its_share_of_flags():
    rates = [
        ts.OutlierDetector().fit(torch.rand(300, 2)).predict(torch.rand(5000, 2)).double().mean()
        for _ in range(10)
    ]
    assert 0.004 < sum(rates) / 10 < 0.02
