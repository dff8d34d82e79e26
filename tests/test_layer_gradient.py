"""The layer's gradient is the derivative of its output, also with dead features and weights."""

import copy

import pytest
import torch

import torchscatter as ts

from .reference import close, rows

ROUTES = {"native": ("auto", None), "torch": ("torch", None), "steps": ("torch", 40)}


def with_dead_features(x):
    """One is constant, and one is weak enough to be filled in part."""
    x[:, 0] = 3
    x[:, 1] = 0.06 * torch.randn(len(x))
    return x


def slopes(function, x, direction):
    """Along the direction: by autograd, and by central differences."""
    (gradient,) = torch.autograd.grad(function(x.requires_grad_()), x)
    with torch.no_grad():
        difference = function(x + 1e-6 * direction) - function(x - 1e-6 * direction)
    return (gradient * direction).sum().item(), difference.item() / 2e-6


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dead", [False, True])
@pytest.mark.parametrize(
    ("n", "p", "options"),
    [
        (40, 8, {}),
        (64, 8, {"weight": "huber"}),
        (256, 32, {"group_size": 16, "method": "cholesky"}),
        (2000, 8, {"clip": 0.9}),
        (256, 8, {"output": "mahalanobis", "reweight": False}),
        (256, 8, {"group_size": 1}),
    ],
)
def test_the_gradient_matches_directional_differences(n, p, options, dead, route):
    backend, steps = ROUTES[route]
    tol = None if steps else 1e-13
    layer = ts.RobustScatter(p, dtype=torch.float64, tol=tol, steps=steps, **options)
    x = with_dead_features(rows(n, p)) if dead else rows(n, p)
    direction = torch.randn_like(x)
    if dead:
        direction[:, 0] = 0  # Alone in its group, a constant feature has no derivative.
    with ts.use_backend(backend):
        found, expected = slopes(lambda x: (layer(x) / 4).tanh().square().sum(), x, direction)
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("dead", [False, True])
@pytest.mark.parametrize("center", ["median", None])
def test_the_gradient_of_reweighted_scores_matches_them_too(center, dead, backend):
    layer = ts.RobustScatter(8, "mahalanobis", center=center, dtype=torch.float64)
    x = with_dead_features(rows(256, 8)) if dead else rows(256, 8)
    direction = torch.randn_like(x)
    found, expected = slopes(lambda x: layer(x).log1p().sum(), x, direction)
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clip": None},
        {"clip": 0.5, "method": "cholesky"},
        {"steps": 12},
        {"scale": "median"},
        {"weight": "t"},
        {"reweight": True},
        {"output": "mahalanobis"},
        {"output": "mahalanobis", "reweight": False},
    ],
)
@pytest.mark.parametrize("size", [1e-14, 1e14])
def test_float32_gradients_follow_the_scale_of_the_input(size, options):
    def gradients(x):
        layer = ts.RobustScatter(9, momentum=1.0, **options)
        for training in (True, False):
            output = layer.train(training)(x.requires_grad_())
            yield torch.autograd.grad(output.atan().sum(), x)[0]

    x = rows(200, 9, dtype=torch.float32)
    for found, expected in zip(gradients(size * x), gradients(x.clone()), strict=True):
        close(found.double() * size, expected, 2e-3)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", ["zero", "constant", "faint", "rare"])
@pytest.mark.parametrize("count", [1, 24])
def test_dead_features_leave_the_others_white_and_wake_safely(count, kind, route):
    live = torch.randn(1024, 24) * torch.logspace(0, -0.7, 24)
    dead = {
        "zero": torch.zeros(1024, count),
        "constant": torch.full((1024, count), 7.3),
        "faint": 1e-4 * torch.randn(1024, count),
        "rare": (torch.randn(1024, count) - 3).relu(),
    }[kind]
    backend, steps = ROUTES[route]
    layer = ts.RobustScatter(count + 24, momentum=None, clip=None, steps=steps)
    with ts.use_backend(backend):
        white = layer(torch.cat([dead, live], 1)).detach()
    values = torch.linalg.eigvalsh(white[:, count:].T.cov())
    assert 0.7 < values.min() < values.max() < 1.4
    woken = torch.cat([dead + live.std() * torch.randn_like(dead), live], 1)
    # It was given the mean variance of all features, the dead ones included.
    expected = ((count + 24) / 24) ** 0.5
    assert layer.eval()(woken)[:, :count].std().item() == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("output", ["whiten", "mahalanobis"])
def test_whole_weights_act_as_repeats_and_zero_as_a_mask(output, backend):
    layer = ts.RobustScatter(6, output, group_size=3, reweight=False, dim=-1, dtype=torch.float64)
    witness = copy.deepcopy(layer)
    x = rows(5, 30, 6)
    counts = torch.randint(4, (5, 30))
    repeated = x.flatten(0, 1).repeat_interleave(counts.flatten(), 0)
    for training in (True, False):
        found = layer.train(training)(x, sample_weight=0.1 * counts.double())
        assert not found[counts == 0].any()
        found = found.flatten(0, 1).repeat_interleave(counts.flatten(), 0)
        close(found, witness.train(training)(repeated), 1e-8)
    fitted = layer.fit(x, sample_weight=counts).running_covariance
    close(fitted, witness.fit(repeated).running_covariance, 1e-8)


@pytest.mark.parametrize("route", ROUTES)
def test_gradients_reach_the_weights(route):
    backend, steps = ROUTES[route]
    tol = None if steps else 1e-13
    layer = ts.RobustScatter(6, group_size=3, dtype=torch.float64, tol=tol, steps=steps)
    x = rows(128, 6)
    mask = torch.rand(128) < 0.9
    weights = 0.5 + torch.rand(128).double()
    with ts.use_backend(backend):
        found, expected = slopes(
            lambda w: layer(x, mask, w).tanh().square().sum(), weights, torch.randn_like(weights)
        )
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize(
    "weights", [-torch.ones(20), torch.full((20,), torch.nan), torch.zeros(20), torch.ones(19)]
)
def test_bad_weights_are_refused(weights, training):
    layer = ts.RobustScatter(3).train(training)
    with pytest.raises(ValueError, match="sample_weight"):
        layer(torch.randn(20, 3), sample_weight=weights)
    assert layer.num_batches_tracked == 0


def test_complex_rows_are_refused():
    layer = ts.RobustScatter(3)
    x = torch.randn(20, 3, dtype=torch.complex64)
    for call in (layer, layer.fit, copy.deepcopy(layer).eval(), lambda x: layer.fit(x.numpy())):
        with pytest.raises(TypeError, match="does not support complex rows"):
            call(x)
    with pytest.raises(TypeError, match="does not support complex"):
        ts.RobustScatter(3, dtype=x.dtype)
