"""Missing cells, and the reasons for a score."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchscatter as ts

from .reference import close
from .test_classes import mixture, share

P = 12
COVARIANCE = 0.8 ** np.abs(np.arange(P) - np.arange(P)[:, None]) * np.outer(
    *[np.geomspace(1, 1e3, P)] * 2
)


def table(n, holes=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x = 5 + rng.standard_normal((n, P)) @ np.linalg.cholesky(COVARIANCE).T
    return np.where(rng.random(x.shape) < holes, np.nan, x)


def fitted(x, classes=None, **options):
    return ts.OutlierDetector(missing="ignore", **options).fit(x, classes=classes)


def test_a_row_is_scored_on_the_cells_that_it_has():
    detector, new = fitted(table(500, 0.15), null="gaussian"), table(30, 0.4, seed=1)
    location, covariance = detector.location.numpy(), detector.covariance.numpy()
    for row, score, cells in zip(new, detector(new), detector.explain(new), strict=True):
        seen = ~np.isnan(row)
        centred, precision = (row - location)[seen], np.linalg.inv(covariance[np.ix_(seen, seen)])
        close(score, centred @ precision @ centred, 1e-8)
        close(cells[seen], precision @ centred / np.sqrt(precision.diagonal()), 1e-8)
        assert cells[~seen].isnan().all()
    assert torch.autograd.gradcheck(detector, torch.tensor(new[:3], requires_grad=True))


def test_the_fit_is_consistent_though_no_row_is_complete():
    x = table(6000, 0.3)
    x[np.arange(len(x)), np.arange(len(x)) % P] = np.nan
    ratios = np.linalg.eigvals(np.linalg.solve(COVARIANCE, fitted(x).covariance.numpy()))
    assert np.abs(ratios - 1).max() < 0.2
    assert abs(ratios.mean() - 1) < 0.03


def test_cells_that_go_missing_for_a_reason_leave_no_bias():
    x = table(4000)
    x[x[:, 0] > 5, 1] = np.nan  # filling or dropping would move the mean by half a deviation
    assert abs(fitted(x).location[1] - 5) < 0.08 * COVARIANCE[1, 1] ** 0.5


@pytest.mark.parametrize("null", ["empirical", "gaussian"])
@pytest.mark.parametrize("seed", range(3))
def test_a_cluster_is_flagged_and_clean_rows_are_not(null, seed):
    x = table(2000, 0.15, seed)
    x[:140] = 0.1 * x[:140] + 6 * COVARIANCE.diagonal() ** 0.5
    detector = fitted(x, null=null)
    assert share(detector.predict(x[:140])) > 0.99
    for holes in (0, 0.15, 0.6):
        assert 0.005 <= share(detector.predict(table(20_000, holes, seed=9))) <= 0.02


def test_p_values_are_uniform_for_any_number_of_cells():
    detector = fitted(table(4000)).calibrate(table(4000, 0.2, seed=1))
    for cells in (1, 4, P):
        new = table(2000, seed=2)
        new[:, cells:] = np.nan
        assert stats.kstest(detector.p_value(new), "uniform").statistic < 0.05


def test_empty_rows_and_columns():
    x = table(200, 0.1)
    x[0] = np.nan
    detector = fitted(x)
    assert detector(x).isnan().tolist() == [True] + [False] * 199
    assert detector.p_value(x)[0].isnan()
    assert not detector.predict(x)[0]
    assert detector(x[1:]).equal(fitted(x[1:])(x[1:]))
    with pytest.raises(ValueError, match="infinity"):
        detector(np.full(P, np.inf))
    x[:, 3] = np.nan
    with pytest.raises(ValueError, match=r"columns \[3\] of x have no value"):
        detector.fit(x)
    with pytest.raises(ValueError, match="no length"):
        ts.OutlierDetector(missing="ignore", normalize=True)


@pytest.mark.parametrize("labelled", [False, True])
def test_classes_and_modes_with_missing_cells(labelled):
    (x, y), (new, _) = mixture([700] * 3), mixture([3000] * 3, seed=1)
    x, new = (t.where(torch.rand_like(t) > 0.15, torch.nan) for t in (x, new))
    detector = fitted(x, y if labelled else None, modes=3)
    assert 0.004 <= share(detector.predict(new)) <= 0.02
    new[:, 2] += 7
    blamed = detector.explain(new).abs().nan_to_num(0).argmax(1)
    assert share(blamed[~new[:, 2].isnan()] == 2) > 0.98


@pytest.mark.parametrize("holes", [0, 0.05])
def test_the_cell_that_breaks_a_correlation_is_named_first(holes):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 1)) + 0.15 * rng.standard_normal((3000, 6))
    x[rng.random(x.shape) < holes] = np.nan
    new = x[2000:][np.abs(x[2000:, 0]) > 0.8]
    new[:, 0] *= -1
    cells = fitted(x[:2000]).explain(new).nan_to_num(0)
    assert share(cells.abs().argmax(1) == 0) > 0.98
    assert np.array_equal(cells[:, 0].sign(), np.sign(new[:, 0]))
