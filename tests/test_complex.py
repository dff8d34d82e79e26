"""Complex rows, against a plain complex loop and pyRiemann."""

import functools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats

import torchscatter as ts
from examples import beamformer
from torchscatter import functional

from . import reference
from .reference import rows

BACKENDS = ["torch", "auto"]


def close(actual, expected, tol):
    """``reference.close``, for the real and imaginary parts together."""
    parts = (torch.as_tensor(t).to(torch.complex128).resolve_conj() for t in (actual, expected))
    reference.close(*map(torch.view_as_real, parts), tol)


def complex_rows(*shape, seed=0):
    """Heavy-tailed rows about a point off the origin, with complex correlations."""
    p = shape[-1]
    mixing = torch.eye(p) + 0.3j * rows(p, p, seed=seed + 2) / p**0.5
    return torch.complex(rows(*shape, seed=seed), rows(*shape, seed=seed + 1)) @ mixing + (1 - 2j)


def weight_function(name, p):
    """The weights of Ollila and Koivunen (2009) for circular complex rows."""
    c = {"huber": stats.chi2.ppf(0.9, 2 * p) / 2, "huber at 4": 4.0}.get(name)
    if c is not None:
        return lambda s: (c / s).clamp(max=1)
    return (lambda s: p / s) if name == "tyler" else (lambda s: (2 * p + 3) / (3 + 2 * s))


WEIGHTS = {"tyler": "tyler", "t": "t", "huber": "huber", "huber at 4": ts.Huber(4.0)}


def forms(z, matrix):
    return torch.einsum("ij,jk,ik->i", z.conj(), matrix, z).real


def plain_loop(x, mass, name, alpha=0.0, normalise=True):
    """The weighted spatial median, the scatter about it, and the weight of each row."""
    p = x.shape[1]
    eye = torch.eye(p, dtype=x.dtype)
    location = x.mean(0)
    for _ in range(150):
        pulls = mass / (x - location).norm(dim=1)
        location = (pulls[:, None] * x).sum(0) / pulls.sum()
    z = x - location
    scatter = eye
    for _ in range(400):
        weights = weight_function(name, p)(forms(z, (1 - alpha) * scatter.inverse() + alpha * eye))
        scatter = (z.T * mass * weights) @ z.conj() / mass.sum()
        scatter = p * scatter / scatter.trace().real if normalise else scatter
    return location, scatter, weights


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", WEIGHTS)
def test_the_estimate_and_its_gradient_are_those_of_a_plain_loop(name, backend):
    x = complex_rows(40, 3).requires_grad_()
    mass = torch.linspace(0.5, 2, 40, dtype=torch.float64).requires_grad_()
    location, scatter, weights = plain_loop(x, mass, name, alpha=0.3)
    with ts.use_backend(backend):
        est = ts.robust_scatter(x, sample_weight=mass, weight=WEIGHTS[name], ridge=0, data_scale=1)
    assert torch.equal(est.scatter, est.scatter.mH)
    close(est.weights, weights, 1e-8)
    found = torch.view_as_real(torch.cat([est.scatter, est.location[None]]))
    expected = torch.view_as_real(torch.cat([scatter, location[None]]))
    close(found, expected, 1e-8)
    probe = rows(4, 3, 2)
    ours, theirs = (torch.autograd.grad(y, (x, mass), probe) for y in (found, expected))
    close(ours[0], theirs[0], 1e-7)
    close(ours[1], theirs[1], 1e-7)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", WEIGHTS)
def test_the_classical_estimators_follow_the_loop(name, backend):
    x = complex_rows(80, 2, seed=3)
    _, scatter, weights = plain_loop(x, torch.ones(80), name, normalise=name == "tyler")
    with ts.use_backend(backend):
        est = (
            functional.tyler(x) if name == "tyler" else functional.maronna(x, weight=WEIGHTS[name])
        )
    close(est.scatter, scatter, 1e-8)
    close(est.weights, weights, 1e-8)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("n", "p"), [(30, 4), (500, 16)])
def test_tyler_matches_pyriemann(n, p, backend):
    covariance = pytest.importorskip("pyriemann.geometry.covariance")
    x = complex_rows(n, p) - (1 - 2j)
    expected = covariance.covariance_mest(
        x.numpy().T, "tyl", tol=1e-13, n_iter_max=2000, assume_centered=True, norm="trace"
    )
    with ts.use_backend(backend):
        close(functional.tyler(x, center=None).scatter, expected, 1e-9)


@pytest.mark.parametrize(
    "fit",
    [
        functools.partial(ts.robust_scatter, alpha=0),
        functools.partial(ts.robust_scatter, alpha=0, scale="smooth"),
        functools.partial(ts.robust_scatter, alpha=0, steps=8),
        functools.partial(ts.robust_scatter, reweight=True),
        functional.maronna,
        functional.sample_covariance,
    ],
)
def test_the_covariance_is_that_of_circular_gaussian_rows(fit):
    torch.manual_seed(0)
    mixing = torch.tensor([[2, 0], [1 - 1j, 1j]])
    x = torch.randn(20_000, 2, dtype=torch.complex64) @ mixing.T + 3j
    est = fit(x)
    assert (est.covariance.dtype, est.scale.dtype) == (torch.complex64, torch.float32)
    close(est.covariance, mixing @ mixing.mH, 0.03)
    close(est.location, torch.tensor([3j, 3j]), 0.02)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("center", ["median", None, torch.tensor([1j, 2, 0])])
@pytest.mark.parametrize("n", [5, 40])
def test_a_masked_batch_equals_its_separate_fits(n, center, backend):
    x = complex_rows(2, 50, 3)
    mask = torch.arange(50) < torch.tensor([[50], [n]])
    x[~mask] = torch.nan
    with ts.use_backend(backend):
        est = ts.robust_scatter(x, mask=mask, center=center)
    with ts.use_backend("torch"):
        alone = ts.robust_scatter(x[1, :n], center=center)
    close(est.covariance[1], alone.covariance, 1e-8)
    close(est.location[1], alone.location, 1e-8)
    close(est.weights[1, :n], alone.weights, 1e-8)
    close(ts.mahalanobis(x, est, mask=mask)[1, :n], ts.mahalanobis(x[1, :n], alone), 1e-8)


def test_a_unitary_map_moves_the_estimate_with_it():
    x = complex_rows(60, 4)
    unitary = torch.linalg.qr(complex_rows(4, 4, seed=5)).Q
    est = ts.robust_scatter(x)
    moved = ts.robust_scatter(x @ unitary.T)
    close(moved.covariance, unitary @ est.covariance @ unitary.mH, 1e-8)
    close(ts.robust_scatter(x.conj()).covariance, est.covariance.conj(), 1e-8)


@pytest.mark.parametrize(("fitted", "given"), [(True, True), (True, False), (False, True)])
def test_distances_and_whitening_follow_their_formulas(fitted, given):
    est = ts.robust_scatter(complex_rows(50, 4) if fitted else rows(50, 4))
    x = complex_rows(7, 4, seed=4) if given else rows(7, 4, seed=4)
    z = x - est.location
    covariance = est.covariance.to(z.dtype)
    distances = ts.mahalanobis(x, est)
    assert distances.dtype == torch.float64
    close(distances, forms(z, covariance.inverse()), 1e-12)
    shrunk = 0.7 * est.scatter.to(z.dtype).inverse() + 0.3 * torch.eye(4).double()
    close(ts.mahalanobis(x, est, shrunk=True), forms(z, shrunk) / est.scale, 1e-12)
    root = torch.tensor(linalg.sqrtm(covariance.numpy())).to(z.dtype)
    close(ts.whiten(x, est), z @ root.inverse().T, 1e-12)
    close(ts.whiten(x, est, "cholesky"), z @ torch.linalg.cholesky(covariance).inverse().T, 1e-12)
    close(ts.whiten(x[0], est), ts.whiten(x, est)[0], 1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("center", ["median", None])
def test_derivatives_to_second_order(center, backend):
    def outputs(x):
        est = ts.robust_scatter(x, center=center, scale="smooth", tol=1e-13)
        return ts.whiten(x, est), ts.mahalanobis(x, est)

    x = complex_rows(6, 2).requires_grad_()
    with ts.use_backend(backend):
        assert torch.autograd.gradcheck(outputs, x, check_forward_ad=backend == "torch")
        assert torch.autograd.gradgradcheck(outputs, x, fast_mode=True)


def test_bursts_cost_tylers_beamformer_almost_nothing():
    truth = beamformer.interference_covariance()
    snapshots = beamformer.impulsive_snapshots(truth)
    losses = {
        name: beamformer.loss_in_db(beamformer.mvdr(fit(snapshots, center=None).covariance), truth)
        for name, fit in beamformer.ESTIMATORS.items()
    }
    # This is the mean loss of the sample covariance on Gaussian snapshots (Reed, Mallett and
    # Brennan, 1974).
    n = beamformer.SNAPSHOTS
    gaussian_loss = -10 * np.log10((n + 2 - beamformer.SENSORS) / (n + 1))
    assert losses["Tyler"] < gaussian_loss + 0.3
    assert losses["sample covariance"] > gaussian_loss + 2


def test_arrays_frames_lists_and_vmap_keep_the_imaginary_part():
    x = complex_rows(30, 3)
    expected = ts.robust_scatter(x).covariance
    for data in (x.numpy(), pd.DataFrame(x.numpy()), x.tolist()):
        close(ts.robust_scatter(data).covariance, expected, 1e-12)
    close(torch.func.vmap(ts.robust_scatter)(x[None]).covariance[0], expected, 1e-8)
    assert ts.robust_scatter(x.numpy().astype(np.complex64)).scatter.dtype == torch.complex64


@pytest.mark.parametrize(
    "call",
    [
        lambda x: ts.RobustScatter(3)(x),
        lambda x: ts.RobustScatter(3).eval()(x),
        lambda x: ts.OutlierDetector().fit(x),
        lambda x: ts.OutlierDetector().fit(x.numpy()),
        lambda x: ts.OutlierDetector().fit(pd.DataFrame(x.numpy())),
        lambda x: ts.OutlierDetector().fit(x.real)(x),
        lambda x: ts.OutlierDetector().fit(x.real)(x.numpy()),
        lambda x: ts.RobustScatter(3).fit(x.numpy()),
        lambda x: ts.audit(x),
        lambda x: ts.robust_scatter(x.real, center=x[0]),
        lambda x: ts.robust_scatter(x, alpha=x[0, 0]),
        lambda x: functional.efron_morris(x),
        lambda x: functional.lnsmi_shrinkage(x[:3], 10),
    ],
)
def test_what_needs_real_numbers_says_so(call):
    with pytest.raises(TypeError, match="complex"):
        call(complex_rows(40, 3))
