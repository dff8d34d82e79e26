import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import roc_auc_score
from torch.autograd import gradcheck, gradgradcheck

import torchscatter as ts
from benchmarks.outliers import SPECTRA, clustered, gaussian

from .reference import close, rotation, rows


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def scores(x, **options):
    return ts.OutlierDetector(**options).fit(x)(x)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(("p", "share"), [(16, 0.05), (16, 0.2), (128, 0.05), (128, 0.2)])
def test_a_cluster_is_not_masked(p, share, spectrum, rng):
    x, labels = (
        gaussian(spectrum, p, rng)(clustered(2000, p, share, rng)),
        np.arange(2000) < 2000 * share,
    )
    layer = ts.RobustScatter(p, "mahalanobis")
    for found in (
        scores(x),
        layer(torch.tensor(x).float()),
        ts.mahalanobis(x, ts.robust_scatter(x, reweight=True)),
    ):
        assert roc_auc_score(labels, found) >= 0.99


@pytest.mark.parametrize("seed", range(12))
def test_a_loose_cluster_along_short_axes_is_not_masked(seed):
    rng = np.random.default_rng(seed)
    white = clustered(2000, 16, 0.2, rng)
    white[:400] += 0.5 * rng.standard_normal((400, 16))
    assert roc_auc_score(np.arange(2000) < 400, scores(gaussian("spiked", 16, rng)(white))) >= 0.99


@pytest.mark.parametrize("directions", [1, 200])
def test_broken_correlations_are_found_at_ordinary_length(directions, rng):
    x = rng.multivariate_normal(np.zeros(20), 0.9 + 0.1 * np.eye(20), 2000)
    x[:200] = np.abs(rng.normal(0.9, 0.05, (directions, 20))) * rng.choice(
        [-1, 1], (directions, 20)
    )
    lengths = np.linalg.norm(x, axis=1)
    assert roc_auc_score(np.arange(2000) < 200, lengths) < 0.7
    assert roc_auc_score(np.arange(2000) < 200, scores(x)) >= 0.99


@pytest.mark.parametrize("p", [1, 2, 8])
@pytest.mark.parametrize("share", [0, 0.15])
def test_reweighting_is_consistent_for_gaussian_data(p, share, rng):
    root = np.geomspace(1, 5, p)[:, None] * rotation(p).numpy()
    white = rng.standard_normal((100_000, p))
    white[: int(share * 100_000)] += 10
    est = ts.robust_scatter(white @ root, reweight=True)
    assert np.linalg.eigvals(np.linalg.solve(root.T @ root, est.covariance)) == pytest.approx(
        1, abs=0.03
    )
    assert est.weights.mean() == pytest.approx(0.99 * (1 - share), abs=0.002)


@pytest.mark.parametrize("center", ["median", None])
def test_the_refit_is_the_covariance_of_the_kept_rows(center, device):
    x = rows(200, 4, device=device)
    est = ts.robust_scatter(x, reweight=True, ridge=0, center=center)
    kept = x[est.weights == 1]
    centred = kept - kept.mean(0) if center else kept
    factor = 0.99 / stats.chi2.cdf(stats.chi2.ppf(0.99, 4), 6)
    assert 150 < len(kept) < 200
    close(est.covariance, factor * centred.T @ centred / len(kept), 1e-12)


def test_reweighting_respects_batches_masks_order_and_rotation():
    x, mask, q = rows(3, 120, 5), torch.rand(3, 120) < 0.8, rotation(5)
    est = ts.robust_scatter(x, mask=mask, reweight=True)
    for k in range(3):
        alone = ts.robust_scatter(x[k, mask[k]].flip(0) @ q + 3, reweight=True)
        close(alone.covariance, q.T @ est.covariance[k] @ q, 1e-10)


@pytest.mark.parametrize(("offset", "far"), [(0, 30), (1000, 30), (0, 1e30)])
def test_float32_keeps_the_rows_that_float64_keeps(offset, far):
    x = torch.randn(600, 8) * torch.linspace(1, 4, 8)
    x[:60] = far + 0.1 * x[:60]
    narrow, wide = (
        ts.robust_scatter(t, reweight=True) for t in (x + offset, (x + offset).double())
    )
    assert not narrow.weights[:60].any()
    assert torch.equal(narrow.weights.double(), wide.weights)


def test_reweighted_scores_are_differentiable():
    def function(x):
        return ts.mahalanobis(x, ts.robust_scatter(x, reweight=True))

    x = rows(25, 3).requires_grad_()
    assert gradcheck(function, x, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(function, x, fast_mode=True)
    assert gradcheck(ts.RobustScatter(3, "mahalanobis"), x, fast_mode=True)
    assert gradcheck(ts.OutlierDetector().fit(x), x, fast_mode=True)


@pytest.mark.parametrize(("n", "p"), [(2000, 32), (300, 60)])
@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_false_alarms_on_gaussian_rows(n, p, share, spectrum, rng):
    colour = gaussian(spectrum, p, rng)
    detector = ts.OutlierDetector().fit(colour(clustered(n, p, share, rng)))
    assert (
        0.005 <= detector.predict(colour(rng.standard_normal((20_000, p)))).double().mean() <= 0.02
    )


@pytest.mark.parametrize("null", ["empirical", "gaussian"])
@pytest.mark.parametrize("p", [1, 2])
def test_p_values_of_a_large_gaussian_fit_are_chi_square_tails(p, null, rng):
    detector = ts.OutlierDetector(null=null).fit(rng.standard_normal((200_000, p)))
    row = np.full(p, (stats.chi2.ppf(0.99, p) / p) ** 0.5)
    assert detector.p_value(row).item() == pytest.approx(0.01, rel=0.08)


def test_calibration_holds_for_heavy_tails_until_the_next_fit(rng):
    x = rng.standard_normal((24_000, 32)) / np.sqrt(rng.chisquare(3, (24_000, 1)) / 3)
    train, held_out, fresh = np.split(x, [2000, 4000])
    detector = ts.OutlierDetector().fit(train).calibrate(held_out)
    assert 0.005 <= detector.predict(fresh).double().mean() <= 0.02
    ranks = (detector(held_out) >= detector(held_out[:50])[:, None] - 1e-9).sum(1)
    close(detector.p_value(held_out[:50]), (1 + ranks.double()) / 2001, 1e-15)
    assert detector.fit(train).p_value(fresh).equal(ts.OutlierDetector().fit(train).p_value(fresh))
    with pytest.warns(UserWarning, match="at least 99"):
        detector.calibrate(held_out[:98])


@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.parametrize(
    ("standardize", "p", "least"),
    [(True, 8, 1 - 1e-12), ("auto", 8, 1 - 1e-12), ("auto", 150, 0.995)],
)
def test_a_columns_units_do_not_matter(standardize, p, least, factor):
    x = rows(400, p)
    changed = x * torch.tensor([factor] + [1] * (p - 1))
    ranking = [scores(data, standardize=standardize) for data in (x, changed)]
    assert stats.spearmanr(*ranking).statistic >= least


def test_auto_leaves_an_embedding_alone_and_standardises_a_table():
    embedding = (rows(100, 128) * torch.linspace(1, 5, 128)).relu()
    assert scores(embedding).equal(scores(embedding, standardize=False))
    close(
        scores(embedding),
        ts.mahalanobis(embedding, ts.robust_scatter(embedding, reweight=True)),
        1e-6,
    )
    for table in (embedding[:, :100], embedding * torch.logspace(0, 3, 128)):
        assert scores(table).equal(scores(table, standardize=True))


def test_a_column_of_rounding_noise_is_not_amplified():
    x = rows(300, 3, dtype=torch.float32)
    noise = 1 + torch.finfo(torch.float32).eps * torch.randint(2, (300, 1))
    close(scores(torch.cat([x, noise], 1)), scores(torch.cat([x, noise * 0], 1)), 1e-2)


def test_a_score_depends_on_its_row_alone(device):
    detector, x = ts.OutlierDetector().fit(rows(100, 4, device=device)), rows(2, 6, 4, seed=1)
    for method in (detector, detector.p_value):
        close(method(x)[1, 2], method(x[1, 2]), 1e-12)
    assert detector(x[0, :0]).shape == (0,)
