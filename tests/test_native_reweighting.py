"""A layer that reweights, on the native route against the torch route."""

import copy

import pytest
import torch
from torch import nn

import torchscatter as ts

from .conftest import needs_kernels
from .reference import close, rows

pytestmark = needs_kernels


def with_cluster(x):
    x[: len(x) // 8] = 0.2 * x[: len(x) // 8] + 9
    return x


def with_a_background(x):
    x[: 2 * len(x) // 3] = x[0]
    return x


KINDS = {
    "cluster": with_cluster,
    "ties and a dead feature": lambda x: (x - 0.3).relu() * (torch.arange(x.shape[1]) > 0),
    "dependent": lambda x: x[:, :3].repeat(1, 2),
    "few rows": lambda x: x[:11],
    "most rows on the centre": with_a_background,
}


def step(layer, x, mask):
    x = x.detach().requires_grad_()
    output = layer(x, mask)
    gradients = torch.autograd.grad(output.atan().sum(), [x, *layer.parameters()])
    return [output, *gradients, *layer.buffers()]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options",
    [
        {"output": "mahalanobis"},
        {"output": "mahalanobis", "group_size": 3, "weight": "t", "center": None},
        {"output": "mahalanobis", "track_running_stats": False},
        {"reweight": True, "affine": "full", "ridge": 0.01, "center": nn.Parameter(torch.ones(6))},
    ],
)
@pytest.mark.parametrize("masked", [False, True])
def test_a_step_is_that_of_the_torch_route(masked, options, kind, routes):
    x = KINDS[kind](rows(300, 6))
    mask = None
    if masked:
        mask = torch.arange(len(x)) % 7 != 3
        x[~mask] = torch.nan
    layer = ts.RobustScatter(6, dtype=torch.float64, **options)
    witness = copy.deepcopy(layer)
    found = step(layer, x, mask)
    assert routes() == ["native route"]
    with ts.use_backend("torch"):
        expected = step(witness, x, mask)
    for one, other in zip(found, expected, strict=True):
        close(one, other, 1e-7)


def test_float32_images_far_from_the_origin_and_second_derivatives(routes):
    x = with_cluster(rows(16 * 25, 4)).view(16, 25, 4).mT.contiguous() + 100
    layer = ts.RobustScatter(4, "mahalanobis", track_running_stats=False)

    def derivatives(x):
        (first,) = torch.autograd.grad(layer(x).log1p().sum(), x, create_graph=True)
        return first, *torch.autograd.grad(first.square().sum(), x)

    found = derivatives(x.float().requires_grad_())
    assert routes() == ["native route"]
    with ts.use_backend("torch"):
        expected = derivatives(x.requires_grad_())
    for one, other in zip(found, expected, strict=True):
        close(one, other, 1e-3)


@pytest.mark.parametrize("center", ["median", nn.Parameter(torch.ones(4).double())])
def test_a_gradient_penalty_and_a_mapped_backward_pass(center):
    layer = ts.RobustScatter(4, "mahalanobis", center=center, dtype=torch.float64)
    x = with_cluster(rows(90, 4)).requires_grad_()
    mask = torch.arange(90) % 9 != 0
    inputs = [x, *layer.parameters()]

    def derivatives():
        scores = layer(x, mask).log1p()
        probes = torch.eye(90).double()[:3]
        mapped = torch.autograd.grad(scores, x, probes, retain_graph=True, is_grads_batched=True)
        first = torch.autograd.grad(scores.sum(), inputs, create_graph=True)
        penalty = sum(gradient.square().sum() for gradient in first)
        return *mapped, *first, *torch.autograd.grad(penalty, inputs)

    found = derivatives()
    with ts.use_backend("torch"):
        for one, other in zip(found, derivatives(), strict=True):
            close(one, other, 1e-8)
