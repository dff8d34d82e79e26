"""The layer on the features of real networks."""

import functools

import pytest
import torch
from scipy import linalg
from torch import nn

import torchscatter as ts
from benchmarks import training

from .reference import close, rotation, rows


def widened(n=256, inputs=16, width=32):
    return nn.Linear(inputs, width).double()(rows(n, inputs)).detach()


def by_function(x, scale="smooth", **options):
    return ts.whiten(x, ts.robust_scatter(x, scale=scale, **options))


@pytest.mark.parametrize("options", [{}, {"group_size": 16}, {"method": "cholesky"}])
@pytest.mark.parametrize("name", ["MLP", "transformer"])
def test_eval_agrees_with_training_after_a_widening_layer(name, options):
    task = training.TASKS[name]._replace(epochs=8)
    norm = functools.partial(ts.RobustScatter, **options)
    running, batch = training.from_scratch(task, norm, "Adam", 1)[0, -1]
    assert running > max(94, batch - 1.5)


@pytest.mark.parametrize("reweight", [True, False])
def test_scores_in_eval_agree_with_training_while_the_features_turn(reweight):
    (x, y), (new, _) = training.dataset("digits")
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 96), nn.ReLU(), nn.Linear(96, 10))
    layer = ts.RobustScatter(96, "mahalanobis", reweight=reweight)
    optimiser = torch.optim.Adam(model.parameters(), 2e-3)
    for _ in range(80):
        batch = torch.randperm(len(x))[:256]
        layer(features := model[:2](x[batch]))
        optimiser.zero_grad()
        nn.functional.cross_entropy(model[2:](features), y[batch]).backward()
        optimiser.step()
    features = model[:2](new).detach()
    running, batch = (layer.train(mode)(features).median() for mode in (False, True))
    assert running / batch == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("weak", [1, 8, 16, 31])
@pytest.mark.parametrize("n", [64, 256, 4096])
def test_a_condition_number_of_100_is_whitened_in_full(n, weak):
    spectrum = torch.where(torch.arange(32) < weak, 1.0, 100.0)
    x = (torch.randn(n, 32) * spectrum.sqrt()).double() @ rotation(32)
    close(ts.RobustScatter(32, clip=None).double()(x), by_function(x), 1e-9)


def test_other_uses_keep_their_ridge():
    x, make = widened(), functools.partial(ts.RobustScatter, 32, clip=None, dtype=torch.float64)
    close(make(ridge=1e-3)(x), by_function(x, ridge=1e-3), 1e-9)
    close(make(track_running_stats=False)(x), by_function(x, "median"), 1e-9)
    close(make().fit(x).eval()(x), by_function(x), 1e-9)
    close(make()(x), by_function(x, ridge=0.5), 1e-9)


@pytest.mark.parametrize("output", ["whiten", "mahalanobis"])
@pytest.mark.parametrize("width", [8, 64, 512])
@pytest.mark.parametrize("kind", ["dead", "dependent"])
def test_the_gradient_toward_a_missing_direction_is_of_the_usual_size(kind, width, output):
    x = torch.randn(4 * width + 50, width)
    x[:, 0] = 0 if kind == "dead" else x[:, 1]
    result = ts.RobustScatter(width, output)(x.requires_grad_())
    sizes = torch.autograd.grad(result, x, torch.randn_like(result))[0].norm(dim=0)
    assert sizes[0] < 4 * sizes.median()


@pytest.mark.parametrize("mask", [None, torch.ones(20_000, dtype=torch.bool)])
def test_no_row_carries_the_gradient_of_the_scale(mask):
    x = rows(20_000, 16, dtype=torch.float32).requires_grad_()
    single, double = (
        torch.autograd.grad(ts.RobustScatter(16)(x.to(dtype), mask).tanh().square().sum(), x)[0]
        for dtype in (torch.float32, torch.float64)
    )
    close(single, double, 1e-3)
    assert double.norm(dim=1).max() < 0.05 * double.norm()


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-5), (torch.float64, 1e-10)])
@pytest.mark.parametrize("p", [8, 40])
def test_zca_of_columns_of_very_different_sizes(p, dtype, tol):
    x = (rows(300, p) * torch.logspace(0, -10, p)[torch.randperm(p)]).to(dtype)
    est = ts.robust_scatter(x, ridge=0, scale="smooth")
    # ZCA is the one rotation of Cholesky whitening that makes the whitener symmetric.
    factor = torch.linalg.cholesky(est.covariance.double()).inverse().T
    turn = factor
    for k in range(40):
        mirror = torch.tensor(linalg.lu_solve(linalg.lu_factor(turn), torch.eye(p).double())).T
        balance = (mirror.norm() / turn.norm()).sqrt() if k < 30 else 1
        turn = (balance * turn + mirror / balance) / 2
    expected = (x - est.location).double() @ factor @ turn.T
    close(ts.whiten(x, est), expected, tol)
    layer = ts.RobustScatter(p, ridge=0, clip=None, momentum=1.0, dtype=dtype)
    close(layer(x), expected, 10 * tol)
    close(layer.eval()(x), expected, 10 * tol)
