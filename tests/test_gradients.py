import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchscatter as ts

from .reference import close, rows, unrolled

FIRST = {"check_forward_ad": True}
SECOND = {"check_fwd_over_rev": True, "fast_mode": True}


def outputs(x, **options):
    est = ts.robust_scatter(x, tol=1e-13, **options)
    flat = [est.covariance, est.location, est.weights, est.shrunk_precision]
    flat += [ts.whiten(x, est), ts.whiten(x, est, "cholesky"), ts.mahalanobis(x, est, shrunk=True)]
    return torch.cat([t.flatten() for t in flat])


@pytest.mark.parametrize("weight", ["tyler", ts.Huber(3.0), "t"])
@pytest.mark.parametrize("shape", [(9, 3), (4, 5), (4, 4), (6, 1), (2, 7, 2)])
def test_first_and_second_derivatives(shape, weight):
    inputs = rows(*shape, seed=3).requires_grad_(), torch.tensor(0.4).double().requires_grad_()

    def function(x, alpha):
        return outputs(x, alpha=alpha, weight=weight)

    assert gradcheck(function, inputs, fast_mode=shape != (9, 3), **FIRST)
    assert gradgradcheck(function, inputs, **SECOND)


def test_derivatives_with_a_given_centre_and_a_mask():
    inputs = rows(10, 3).requires_grad_(), torch.full((3,), 0.1).double().requires_grad_()

    def function(x, center):
        return outputs(x, center=center, mask=torch.arange(10) != 4, weight="t")

    assert gradcheck(function, inputs, fast_mode=True, **FIRST)
    assert gradgradcheck(function, inputs, **SECOND)


def test_derivatives_where_the_median_is_a_row():
    x = torch.tensor([[0.0, 0.1], [2, 0.3], [-1, 2], [-1.2, -1.7], [0.5, -2], [0.1, 3]]).double()
    assert ts.robust_scatter(x).location.equal(x[0])
    assert gradcheck(outputs, x.requires_grad_(), **FIRST)


def test_derivatives_at_tied_eigenvalues():
    x = torch.cat([torch.eye(3), -torch.eye(3)]).double() * torch.linspace(1, 2, 6)[:, None]
    close(ts.robust_scatter(x, center=None).scatter, torch.eye(3), 1e-12)
    assert gradcheck(lambda x: outputs(x, center=None), x.requires_grad_(), **FIRST)
    assert gradgradcheck(lambda x: outputs(x, center=None), x, **SECOND)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clip": 0.6, "method": "cholesky", "learn_alpha": True},
        {"clip": None, "group_size": 2, "affine": False},
        {"output": "mahalanobis", "reweight": False},
    ],
)
@pytest.mark.parametrize("training", [True, False])
def test_layer_derivatives(options, training):
    layer = ts.RobustScatter(4, tol=1e-13, dtype=torch.float64, **options).fit(rows(30, 4, seed=5))
    names = [name for name, _ in layer.train(training).named_parameters()]
    inputs = (rows(11, 4).requires_grad_(), *layer.parameters())

    def function(x, *parameters):
        return torch.func.functional_call(layer, dict(zip(names, parameters, strict=True)), x)

    assert gradcheck(function, inputs, **FIRST)
    assert gradgradcheck(function, inputs, **SECOND)


@pytest.mark.parametrize("weight", ["tyler", "huber", "t"])
@pytest.mark.parametrize("shape", [(60, 6), (6, 9), (1501, 48), (520, 130)])
def test_agrees_with_a_long_unrolled_iteration(shape, weight, device):
    x, alpha = rows(*shape).requires_grad_(), torch.tensor(0.2).double().requires_grad_()
    probe = torch.randn(shape[1], shape[1]).double()
    est = ts.robust_scatter(x.to(device), alpha=alpha.to(device), weight=weight)
    implicit, plain = (
        torch.autograd.grad((covariance.cpu() * probe).sum() + location.sum().cpu(), (x, alpha))
        for location, covariance in [
            (est.location, est.covariance),
            unrolled(x, alpha, weight, est.ridge.item(), 200 if shape[0] < 100 else 40),
        ]
    )
    close(implicit[0], plain[0], 1e-7)
    close(implicit[1], plain[1], 1e-7)


@pytest.mark.parametrize("shape", [(256, 64), (100, 50), (32, 64), (2000, 16)])
@pytest.mark.parametrize("dead", [0, 3])
def test_float32_gradient_is_near_float64(shape, dead, device):
    data, probe = (
        rows(*shape, dtype=torch.float32, device=device),
        torch.randn(shape, device=device),
    )
    data[:, :dead] = 0

    def gradients(dtype):
        x = data.to(dtype).requires_grad_()
        results = ts.whiten(x, ts.robust_scatter(x)), ts.RobustScatter(shape[1]).to(x)(x)
        return [torch.autograd.grad((y * probe).sum(), x)[0][:, dead:] for y in results]

    for single, double in zip(gradients(torch.float32), gradients(torch.float64), strict=True):
        close(single, double, 1e-3)


@pytest.mark.parametrize("use_layer", [False, True])
def test_memory_does_not_grow_with_the_iterations(use_layer):
    x = rows(3000, 32).requires_grad_()

    def kept(tol):
        sizes = {}

        def record(tensor):
            sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(record, lambda tensor: tensor):
            result = (
                ts.RobustScatter(32, tol=tol)(x) if use_layer else ts.robust_scatter(x, tol=tol)
            )
        del result
        return sum(sizes.values())

    assert x.nbytes <= kept(1e-2) == kept(1e-13) < 3 * x.nbytes


def test_an_unconverged_backward_solve_warns():
    x = rows(40, 10).requires_grad_()
    with pytest.warns(ts.ConvergenceWarning):
        est = ts.robust_scatter(x, max_iter=2)
    with pytest.warns(ts.ConvergenceWarning, match=r"backward solve.*residual \d.*Raise max_iter"):
        est.scatter[0, 1].backward()
