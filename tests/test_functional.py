"""Each estimator against its own equation, written out in NumPy."""

import functools

import numpy as np
import pytest
import torch
from statsmodels.robust.covariance import cov_tyler_regularized
from torch.autograd import gradcheck, gradgradcheck

import torchscatter as ts
from torchscatter import functional

from .reference import PAPER, close, rows, weight_function

X, EYE = rows(40, 5).numpy(), np.eye(5)
ESTIMATORS = {
    "sample": functional.sample_covariance,
    "sign": functional.spatial_sign_covariance,
    "generalised sign": functools.partial(functional.spatial_sign_covariance, weight="huber"),
    "tyler": functional.tyler,
    "maronna": functional.maronna,
    "lnsmi": functional.lnsmi,
    "lnsmi by signs": functools.partial(functional.lnsmi, pilot="spatial_sign"),
    "regularised": functools.partial(functional.regularized_tyler, shrinkage=0.3),
    "kullback-leibler": functools.partial(functional.kullback_leibler, penalty=0.5, weight="t"),
    "renyi": functools.partial(functional.renyi, order=1.5),
    "additive": functional.unnormalized_scatter,
    "convex": functools.partial(functional.unnormalized_scatter, form="convex", weight="huber"),
}


def weighted(omega, weight, x=X):
    distances = np.einsum("ij,jk,ik->i", x, np.asarray(omega), x)
    return (x.T * weight_function(weight, x.shape[1])(distances)) @ x / len(x)


def normalised(matrix):
    return len(matrix) * matrix / np.trace(matrix)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_batches_and_masks(name, device):
    x, mask = rows(2, 30, 4, device=device), torch.arange(30) < torch.tensor([[30], [21]])
    est = ESTIMATORS[name](x, mask=mask)
    assert est.converged.all()
    for k in range(2):
        close(est.covariance[k], ESTIMATORS[name](x[k, mask[k]]).covariance, 1e-8)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_derivatives(name):
    def function(x):
        est = ESTIMATORS[name](x)
        return torch.cat([est.scatter.flatten(), est.scale[None], est.location])

    x = rows(12, 3).requires_grad_()
    assert gradcheck(function, x, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(function, x, fast_mode=True)


def test_sample_covariance():
    close(functional.sample_covariance(X + 3).covariance, np.cov(X.T, bias=True), 1e-12)
    padded = np.vstack([X, np.zeros((3, 5))])
    close(functional.sample_covariance(padded, center=None).covariance, X.T @ X / 43, 1e-12)


def test_a_huge_row_gives_the_sample_variance_or_an_error():
    x = rows(100, 1, dtype=torch.float32)
    x[0] = 2e16
    close(functional.sample_covariance(x, center=None).scale, x.double().square().mean(), 1e-6)
    x[0] = 1e20
    with pytest.raises(ValueError, match="Rescale the data"):
        functional.sample_covariance(x, center=None)


@pytest.mark.parametrize("weight", ["tyler", "huber", "t"])
def test_sign_covariances(weight):
    est = functional.spatial_sign_covariance(X, weight=weight, **PAPER)
    close(est.scatter, normalised(weighted(EYE, weight)), 1e-12)


def test_tyler_and_maronna_match_pyriemann():
    covariance_mest = pytest.importorskip("pyriemann.geometry.covariance").covariance_mest
    peer = functools.partial(covariance_mest, X.T, assume_centered=True, tol=1e-13, n_iter_max=999)
    close(functional.tyler(X, center=None).scatter, peer("tyl"), 1e-9)
    close(functional.maronna(X, center=None).scatter, peer("stu", nu=6), 1e-9)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_maronna_solves_its_equation_in_any_units(factor):
    v = functional.maronna(X * factor, weight="huber", center=None).scatter
    close(v, weighted(v.inverse(), "huber", X * factor), 1e-9)


@pytest.mark.parametrize("rho", [0.0, 0.2, 1.0])
def test_lnsmi_matches_statsmodels(rho):
    expected = cov_tyler_regularized(X, shrinkage_factor=rho, maxiter=999).cov
    close(functional.lnsmi(X, shrinkage=rho, center=None).scatter, expected, 1e-9)


@pytest.mark.parametrize(("pilot", "name"), [("tyler", "tyler"), ("spatial_sign", "sign")])
def test_chen_wiesel_hero_coefficient(pilot, name):
    matrix, (n, p) = ESTIMATORS[name](X, center=None).scatter, X.shape
    t = np.trace(matrix @ matrix)
    rho = (p**2 + (1 - 2 / p) * t) / ((p**2 - n * p - 2 * n) + (n + 1 + 2 * (n - 1) / p) * t)
    assert functional.lnsmi(X, pilot=pilot, center=None).ridge == pytest.approx(rho)
    assert functional.lnsmi_shrinkage(matrix, n) == pytest.approx(rho)


def test_covariance_penalties_solve_their_equations():
    v = functional.regularized_tyler(X, shrinkage=2.0, beta=0.6, center=None).scatter
    close(v, 0.6 * weighted(v.inverse(), "tyler") + 2 * EYE, 1e-9)
    v = functional.regularized_tyler(X, shrinkage=0.1, center=None).scatter
    assert v.inverse().trace() == pytest.approx(5)
    for weight in ("tyler", "t"):
        v = functional.kullback_leibler(X, penalty=0.5, weight=weight, center=None).scatter
        close(v, (weighted(v.inverse(), weight) + 0.5 * EYE) / 1.5, 1e-9)
    with pytest.raises(ValueError, match="Raise the shrinkage"):
        functional.regularized_tyler(X[:3], shrinkage=0.1)


@pytest.mark.parametrize("weight", ["huber", "t"])
@pytest.mark.parametrize(("form", "slope"), [("additive", 1), ("convex", 0.7)])
def test_unnormalised_equations(form, slope, weight):
    v = functional.unnormalized_scatter(X, form=form, weight=weight, center=None).scatter
    close(v, weighted(slope * v.inverse() + 0.3 * EYE, weight), 1e-9)


def test_the_convex_equation_with_tylers_weight_is_the_default_estimator():
    est = functional.unnormalized_scatter(X, form="convex", weight="tyler", center=None)
    close(est.scatter, ts.robust_scatter(X, **PAPER).scatter, 1e-9)


@pytest.mark.parametrize("order", [0.95, 1.0, 3.0])
def test_renyi_solves_its_equation(order):
    omega = functional.renyi(X, order=order, center=None).shrunk_precision
    close(omega, np.linalg.inv(weighted(omega, "tyler")) / order + (order - 1) / order * EYE, 1e-9)


def test_efron_morris():
    inverse = np.linalg.inv(X.T @ X)
    classic = (40 - 5 - 1) * inverse + (25 + 5 - 2) / np.trace(X.T @ X) * EYE
    close(functional.efron_morris(X, center=None), classic, 1e-12)
    close(
        functional.efron_morris(X, alpha=0.2, beta=0.5, center=None),
        20 * inverse + 0.2 * EYE,
        1e-12,
    )
    assert gradcheck(functional.efron_morris, rows(9, 3).requires_grad_())


@pytest.mark.parametrize("alpha", [0.0, 0.4, 0.9])
def test_the_papers_start_and_stopping_rule(alpha):
    v, steps, change = normalised(X.T @ X), 0, np.inf
    while change >= 1e-6:
        new = normalised(weighted((1 - alpha) * np.linalg.inv(v) + alpha * EYE, "tyler"))
        in_precision = (1 - alpha) * np.linalg.norm(np.linalg.inv(new) - np.linalg.inv(v))
        v, steps, change = new, steps + 1, min(np.linalg.norm(new - v), in_precision)
    est = ts.robust_scatter(X, alpha=alpha, start="sample", stop="paper", **PAPER)
    assert est.n_iter == steps
    close(est.scatter, v, 1e-12)


def bootstrapped(x, seed=0, **options):
    generator = torch.Generator().manual_seed(seed)
    return ts.robust_scatter(x, alpha="auto", generator=generator, **options).alpha


def test_bootstrap_matches_a_plain_loop_within_its_noise():
    x, rng, p = rows(100, 30).numpy(), np.random.default_rng(0), 30
    pilot = np.linalg.inv(weighted(np.eye(p), "tyler", x))
    draws = np.linalg.inv(
        [weighted(pilot, "tyler", x[rng.integers(100, size=369)]) for _ in range(1000)]
    )
    m1, m2 = draws.mean(0), np.square(draws).sum((1, 2)).mean()
    expected = (np.trace(pilot) - np.trace(m1) - np.trace(m1 @ pilot) + m2) / (
        p - 2 * np.trace(m1) + m2
    )
    found = [bootstrapped(x, seed, **PAPER) for seed in range(20)]
    assert np.mean(found) == pytest.approx(expected, abs=0.005)


def test_bootstrap_is_repeatable_and_leaves_the_global_state(device):
    x, state = rows(50, 8, device=device), torch.get_rng_state()
    assert bootstrapped(x) == bootstrapped(x) != bootstrapped(x, seed=1)
    ts.RobustScatter(8, alpha="auto", device=device)(x)
    assert torch.get_rng_state().equal(state)


def test_bootstrap_respects_batches_and_masks():
    x, mask = rows(3, 50, 8), torch.rand(3, 50) < 0.8
    close(
        bootstrapped(x, mask=mask),
        torch.stack([bootstrapped(x[k, mask[k]]) for k in range(3)]),
        1e-8,
    )


def test_bootstrap_gives_one_without_more_rows_than_features():
    x = rows(8, 8)
    assert bootstrapped(x) == 1
    close(ts.RobustScatter(8, alpha="auto")(x), ts.RobustScatter(8, alpha=1.0)(x), 0)
