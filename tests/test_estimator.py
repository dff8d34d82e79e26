import numpy as np
import pytest
import torch
from scipy import stats
from statsmodels.robust.covariance import cov_tyler

import torchscatter as ts

from .reference import PAPER, close, paper_loop, rotation, rows, unrolled, weight_function

pytestmark = pytest.mark.usefixtures("backend")

WEIGHTS = ["tyler", "huber", "t"]
TOLERANCE = {torch.float64: 1e-8, torch.float32: 1e-4}


@pytest.mark.parametrize("alpha", [0, 0.1, 0.5, 1])
@pytest.mark.parametrize("weight", WEIGHTS)
def test_matches_the_papers_loop(weight, alpha, device):
    x = rows(60, 7)
    est = ts.robust_scatter(x.to(device), alpha=alpha, weight=weight, tol=1e-13, **PAPER)
    expected = paper_loop(x, alpha, weight)
    omega = (1 - alpha) * expected.inverse() + alpha * torch.eye(7).double()
    assert (est.scatter.cpu() - expected).abs().max() < 1e-8
    close(est.shrunk_precision, omega, 1e-8)
    close(est.weights, weight_function(weight, 7)((x @ omega * x).sum(1)), 1e-8)
    assert est.converged


@pytest.mark.parametrize("shape", [(80, 6), (20_000, 40), (700, 300)])
def test_alpha_zero_is_tylers_estimator(shape):
    x = rows(*shape)
    expected = cov_tyler(x.numpy(), normalize="trace", maxiter=1000, eps=1e-12).cov
    close(ts.robust_scatter(x, alpha=0, **PAPER).scatter, expected, 1e-9)


def test_rows_too_large_to_copy_give_the_same_result(monkeypatch):
    x = rows(3000, 30).requires_grad_()

    def results():
        scatter = ts.robust_scatter(x).scatter
        return scatter, *torch.autograd.grad(scatter[0, 1], x)

    expected = results()
    monkeypatch.setattr("torchscatter._solve.loop._LARGEST_COPY", 0)
    for found, reference in zip(results(), expected, strict=True):
        close(found, reference, 1e-12)


def test_alpha_one_is_the_spatial_sign_covariance():
    x = rows(80, 6)
    signs = x / x.norm(dim=1, keepdim=True)
    close(ts.robust_scatter(x, alpha=1, **PAPER).scatter, 6 * signs.T @ signs / 80, 1e-13)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize(("n", "ridge"), [(50, 1e-5), (9, 0.05), (5, 0.2)])
def test_defaults_match_a_plain_loop(weight, n, ridge):
    x = rows(n, 6) + 3
    est = ts.robust_scatter(x, weight=weight)
    location, covariance = unrolled(x, 0.3, weight, ridge, steps=500)
    assert est.ridge == pytest.approx(ridge)
    close(est.location, location, 1e-8)
    close(est.covariance, covariance, 1e-8)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("factor", [1e-12, 1.0, 1e12])
def test_equivariance(factor, weight, dtype, device):
    x, q, shift = rows(90, 5), rotation(5), torch.arange(5.0).double()
    base = ts.robust_scatter(x, weight=weight)
    moved = ((x @ q + shift) * factor)[torch.randperm(90)].to(device, dtype)
    est = ts.robust_scatter(moved, weight=weight)
    assert est.scatter.dtype == dtype
    close(est.scatter, q.T @ base.scatter @ q, TOLERANCE[dtype])
    close(est.location, (base.location @ q + shift) * factor, TOLERANCE[dtype])
    close(est.scale, base.scale * factor**2, TOLERANCE[dtype])


def test_a_batch_equals_its_separate_fits(device):
    x, alpha = rows(2, 3, 40, 5, device=device), torch.linspace(0, 1, 6).reshape(2, 3)
    est = ts.robust_scatter(x, alpha=alpha)
    assert len(est.n_iter.unique()) > 2
    for index in np.ndindex(2, 3):
        alone = ts.robust_scatter(x[index], alpha=alpha[index])
        close(est.covariance[index], alone.covariance, 1e-11)
        assert est.n_iter[index] == alone.n_iter


def test_a_batch_of_several_chunks_equals_its_separate_fits():
    x = rows(300, 100, 40)
    est = ts.robust_scatter(x)
    for index in (0, 150, 299):
        close(est.covariance[index], ts.robust_scatter(x[index]).covariance, 1e-8)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_a_mask_equals_dropping_the_rows(weight, device):
    x, mask = rows(3, 30, 8, device=device), torch.rand(3, 30, device=device) < 0.5
    est = ts.robust_scatter(x.where(mask[..., None], torch.nan), mask=mask, weight=weight)
    assert not est.weights[~mask].any()
    for k in range(3):
        alone = ts.robust_scatter(x[k, mask[k]], weight=weight)
        close(est.covariance[k], alone.covariance, 1e-9)
        close(est.weights[k, mask[k]], alone.weights, 1e-9)


@pytest.mark.parametrize("method", ["zca", "cholesky"])
@pytest.mark.parametrize("weight", WEIGHTS)
def test_gaussian_samples_come_out_white(weight, method):
    x = torch.randn(50_000, 8).double() * torch.linspace(0.7, 1.4, 8) @ rotation(8) + 5
    est = ts.robust_scatter(x, weight=weight)
    assert (ts.whiten(x, est, method).T.cov() - torch.eye(8)).abs().max() < 0.06
    assert ts.mahalanobis(x, est).mean() == pytest.approx(8, rel=0.01)
    assert np.median(ts.mahalanobis(x, est)) == pytest.approx(stats.chi2.median(8))


def test_whiten_and_mahalanobis_match_their_formulas(device):
    est, x = ts.robust_scatter(rows(2, 40, 4, device=device)), rows(7, 4, seed=1, device=device)
    z = x - est.location[:, None]
    values, vectors = torch.linalg.eigh(est.covariance)
    close(ts.whiten(x, est), z @ vectors @ values.rsqrt().diag_embed() @ vectors.mT, 1e-12)
    lower = torch.linalg.cholesky(est.covariance)
    close(ts.whiten(x, est, "cholesky"), z @ lower.inverse().mT, 1e-12)
    close(ts.mahalanobis(x, est), (z @ est.covariance.inverse() * z).sum(-1), 1e-12)
    shrunk = (z @ est.shrunk_precision * z).sum(-1) / est.scale[:, None]
    close(ts.mahalanobis(x, est, shrunk=True), shrunk, 1e-12)


def test_acceleration_beats_the_plain_iteration_near_breakdown():
    x = rows(400, 20)
    x[:18] = 30 + 0.1 * rows(18, 20, seed=1)
    fast = ts.robust_scatter(x, alpha=0, tol=1e-6, **PAPER)
    plain = ts.robust_scatter(x, alpha=0, stop="paper", **PAPER)
    close(fast.scatter, plain.scatter, 1e-5)
    assert 3 * fast.n_iter < plain.n_iter


def test_not_converging_warns_for_that_fit_alone():
    x = rows(2, 40, 10)
    with pytest.warns(ts.ConvergenceWarning, match=r"1 of 2 fits.*residual \d.*Raise max_iter"):
        est = ts.robust_scatter(x, alpha=torch.tensor([0.0, 1.0]), max_iter=3, **PAPER)
    assert est.converged.tolist() == [False, True]


def test_ill_conditioned_float32_converges():
    x = torch.randn(500, 30).double() * torch.logspace(0, -4, 30) @ rotation(30)
    close(ts.robust_scatter(x.float()).scatter, ts.robust_scatter(x).scatter, 1e-4)


def test_an_estimate_survives_weights_only_loading(tmp_path):
    est = ts.robust_scatter(rows(20, 3))
    torch.save(est, tmp_path / "est.pt")
    assert torch.load(tmp_path / "est.pt", weights_only=True).covariance.equal(est.covariance)
