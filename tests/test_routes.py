"""The fast routes against the torch route."""

import copy
import gc
import weakref

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.nn.utils import parametrize, prune

import torchscatter as ts

from .conftest import needs_kernels
from .reference import close, rows, unrolled

pytestmark = needs_kernels
SHAPES = [(40, 6), (41, 6), (5, 9), (1100, 12), (1101, 130), (9000, 64)]


@pytest.fixture(autouse=True)
def a_fast_route_runs(routes, caplog, request):
    """And no call falls back, unless the test is marked as one in which some may."""
    with ts.use_backend("native"):
        yield
    taken = [r.getMessage() for r in caplog.get_records("call")]
    taken = [route for route in taken if "route" in route and "use_backend" not in route]
    if not request.node.get_closest_marker("declines"):
        assert taken
        assert not [route for route in taken if route.startswith("torch")]


def by_torch(function, *args, **options):
    with ts.use_backend("torch"):
        return function(*args, **options)


def make(features=6, dtype=torch.float64, **options):
    layer = ts.RobustScatter(features, dtype=dtype, **options)
    for parameter in layer.parameters():
        nn.init.uniform_(parameter, 0.5, 2)
    return layer


def step(layer, x, mask=None, loss=lambda y: y.sin().sum()):
    x = x.detach().requires_grad_()
    result = layer(x, mask)
    gradients = torch.autograd.grad(loss(result), [x, *layer.parameters()])
    return [result, *gradients, *layer.buffers()]


def both_steps(layer, x, **options):
    twin = copy.deepcopy(layer)
    return zip(step(layer, x, **options), by_torch(step, twin, x, None, **options), strict=True)


@pytest.mark.parametrize("options", [{}, {"center": None, "alpha": 0, "ridge": 0.01}])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_fit_takes_the_same_steps_to_the_same_estimate(shape, options):
    x = rows(*shape)
    quick, general = ts.robust_scatter(x, **options), by_torch(ts.robust_scatter, x, **options)
    for name in ("scatter", "location", "scale", "weights", "alpha", "ridge"):
        close(getattr(quick, name), getattr(general, name), 1e-9)
    assert abs(quick.n_iter - general.n_iter) <= (shape[0] > 1000)  # float32 steps round apart
    for name in ("scale", "weights", "alpha", "ridge", "n_iter", "converged"):
        one, other = getattr(quick, name), getattr(general, name)
        assert (one.shape, one.dtype, one.device) == (other.shape, other.dtype, other.device)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "cholesky", "clip": 0.6, "momentum": None},
        {"center": None, "clip": None, "affine": False, "alpha": 0},
    ],
)
@pytest.mark.parametrize("shape", SHAPES)
def test_a_training_step_is_that_of_the_general_route(shape, options):
    layer, x = make(shape[1], **options), rows(*shape)
    for quick, general in both_steps(layer, x):
        close(quick, general, 1e-7)


@pytest.mark.declines
def test_rows_too_large_to_copy_are_cast_tile_by_tile(monkeypatch):
    x = rows(20_001, 30)
    expected = by_torch(ts.robust_scatter, x).covariance
    monkeypatch.setattr("torchscatter._solve.loop._LARGEST_COPY", 0)
    close(by_torch(ts.robust_scatter, x).covariance, expected, 1e-12)


def test_a_training_step_is_that_of_an_unrolled_loop():
    x, probe = rows(60, 6).requires_grad_(), torch.randn(60, 6).double()
    location, covariance = unrolled(x, 0.3, "tyler", 1e-5, steps=200)
    expected = (x - location) @ torch.linalg.cholesky(covariance).inverse().T
    found = make(method="cholesky", clip=None, affine=False, scale="median")(x)
    close(found, expected, 1e-8)
    close(*(torch.autograd.grad(y, x, probe)[0] for y in (found, expected)), 1e-7)


@pytest.mark.parametrize("loss", [torch.sin, torch.square, torch.relu, lambda y: y[:, 0] * y[:, 1]])
@pytest.mark.parametrize("shape", [(256, 64), (100, 50), (32, 64), (4096, 64), (500, 3)])
def test_float32_gradients_of_coherent_losses_are_near_float64(shape, loss):
    x = rows(*shape, dtype=torch.float32)
    layer = ts.RobustScatter(shape[1])
    single = step(layer, x, None, lambda y: loss(y).sum())[1]
    double = by_torch(step, layer.double(), x.double(), None, lambda y: loss(y).sum())[1]
    close(single, double, 1e-3)


def test_a_repeated_middle_row_shares_the_gradient_of_the_scale():
    x = rows(41, 4)
    middle = ts.mahalanobis(x, ts.robust_scatter(x, center=None)).median(0).indices
    layer = make(4, center=None, scale="median")
    for quick, general in both_steps(layer, torch.cat([x, x[middle].expand(3, -1)])):
        close(quick, general, 1e-8)


@pytest.mark.parametrize("size", [1e-9, 1e-6, 1e6, 1e9])
@pytest.mark.parametrize("gain", [0, 1e-22, 1e-12, 1e12, 1e16])
@pytest.mark.declines
def test_float32_is_right_at_any_size_of_rows_and_gradient(size, gain):
    x, probe, layer = rows(80, 6, dtype=torch.float32), torch.randn(80, 6), make()
    expected = by_torch(step, layer, x.double(), None, lambda y: (y * probe).sum())[1]
    found = step(layer.float(), size * x, None, lambda y: (y * (gain * probe)).sum())[1]
    close(found.double() * size, expected * gain, 1e-3)


def test_a_gradient_that_comes_from_a_far_row_alone():
    x = rows(80, 6, dtype=torch.float32)
    x[0] *= 1e6
    for quick, general in both_steps(make(dtype=x.dtype), x, loss=lambda y: y[0].sin().sum()):
        close(quick, general, 1e-3)


@pytest.mark.declines
def test_an_infinite_gradient_comes_back_without_a_warning():
    gradient = step(make(), rows(40, 6), loss=lambda y: y[0, 0] * torch.inf)[1]
    assert not gradient.isfinite().any()


@pytest.mark.declines
def test_an_unconverged_backward_solve_warns(monkeypatch):
    monkeypatch.setattr("torchscatter._solve.adjoint._SLACK", 0)
    with pytest.warns(ts.ConvergenceWarning, match="backward solve"):
        step(make(tol=1e-2, max_iter=5), rows(40, 6))


@pytest.mark.parametrize("center", ["median", None])
def test_the_input_and_output_may_be_overwritten(center):
    layer, x = make(center=center), rows(40, 6).requires_grad_()
    hidden = x * 1
    hidden += layer(hidden).relu_()
    expected = x + by_torch(layer, x).relu()
    close(*(torch.autograd.grad(y.sin().sum(), x)[0] for y in (hidden, expected)), 1e-8)


@pytest.mark.parametrize("for_x", [True, False])
def test_a_gradient_penalty_through_a_layer_used_twice(for_x):
    layer, x = make(), rows(30, 6).requires_grad_(for_x)
    inputs = [x] * for_x + list(layer.parameters())

    def derivatives():
        loss = layer(layer(x).tanh()).sin().sum()
        first = torch.autograd.grad(loss, inputs, create_graph=True)
        return *first, *torch.autograd.grad(loss + sum(g.square().sum() for g in first), inputs)

    for quick, general in zip(derivatives(), by_torch(derivatives), strict=True):
        close(quick, general, 1e-7)


def test_backward_can_be_mapped_and_pushed_forward():
    layer, x, probes = make(), rows(20, 6).requires_grad_(), torch.randn(3, 20, 6).double()
    result = layer(x)

    def pull(probe):
        return torch.autograd.grad(result, x, probe, retain_graph=True)[0]

    expected = torch.stack([pull(probe) for probe in probes])
    close(torch.vmap(pull)(probes), expected, 1e-8)
    with forward_ad.dual_level():
        dual = pull(forward_ad.make_dual(probes[0], probes[1]))
        close(forward_ad.unpack_dual(dual).tangent, expected[1], 1e-8)


@pytest.mark.parametrize("options", [{}, {"clip": None}, {"affine": False, "method": "cholesky"}])
@pytest.mark.parametrize(("shape", "dim"), [((50, 6), 1), ((4, 9, 6), -1), ((3, 6, 4, 5), 1)])
@pytest.mark.parametrize("offset", [0, 1e5])
def test_inference_is_that_of_the_general_route(offset, shape, dim, options):
    x = 3 * torch.randn(shape) + offset
    layer = make(dtype=torch.float32, dim=dim, **options).fit(x / 2 + offset / 2).eval()
    expected = by_torch(layer, x)
    for mode in (torch.inference_mode, torch.no_grad):
        with mode():
            found = layer(x)
        close(found, expected, 1e-6)
        assert found.is_contiguous()


@pytest.mark.parametrize("center", ["median", None])
def test_batch_statistics_in_inference_mode(center):
    layer, x = make(center=center), rows(30, 6)
    expected = by_torch(copy.deepcopy(layer), x)
    with torch.inference_mode():
        close(layer(x), expected, 1e-9)
        x = x.clone()
    close(layer(x), expected, 1e-9)


class Doubled(nn.Module):
    def forward(self, weight):
        return 2 * weight


@pytest.mark.parametrize(
    "change",
    [
        lambda layer: layer.weight.data.mul_(2),
        lambda layer: layer.bias.data.add_(1),
        lambda layer: layer.running_location.data.add_(0.5),
        lambda layer: layer.running_covariance.data[0, 5, 5].mul_(2),
        lambda layer: setattr(layer.bias, "data", layer.bias + 1),
        lambda layer: setattr(layer.bias, "data", torch.randn(12).double()[::2]),
        lambda layer: layer.share_memory().bias.data.add_(1),
        lambda layer: setattr(layer, "clip", 0.1),
        lambda layer: setattr(layer, "method", "cholesky"),
        lambda layer: setattr(layer, "weight", None),
        lambda layer: layer.load_state_dict(make().state_dict(), assign=True),
        lambda layer: layer.train()(rows(20, 6)),
        lambda layer: layer.bfloat16(),
        lambda layer: parametrize.register_parametrization(layer, "weight", Doubled()),
        lambda layer: prune.l1_unstructured(layer, "bias", 2),
    ],
)
@pytest.mark.parametrize("clip", [None, 0.9])
@pytest.mark.declines
@torch.no_grad()
def test_inference_is_never_stale(clip, change, routes):
    layer, x = make(clip=clip).fit(rows(40, 6)).eval(), rows(9, 6, seed=1)
    before = layer(x)
    assert routes() == ["folded route"]
    change(layer)
    expected = by_torch(layer.eval(), x)
    assert not before.allclose(expected)
    close(layer(x), expected, 1e-6 if layer.running_location.dtype == torch.float32 else 1e-12)


@pytest.mark.parametrize("clip", [None, 0.9])
@pytest.mark.declines
@torch.no_grad()
def test_inference_on_awkward_rows(clip):
    layer, x = (
        make(dtype=torch.float32, clip=clip).fit(torch.randn(40, 6)).eval(),
        torch.randn(9, 6),
    )
    x[0] *= 1e30
    close(layer(x)[0], by_torch(layer, x)[0], 1e-6)
    x[1, 2] = torch.nan
    assert layer(x).isfinite().all(1).tolist() == [True, False, *[True] * 7]
    assert layer(x[:0]).shape == (0, 6)
    with pytest.raises(ValueError, match="6 features"):
        layer(x.T)


@torch.no_grad()
def test_inference_follows_a_weight_into_half_precision():
    layer, x = make(dtype=torch.float32).eval(), torch.randn(9, 6)
    layer(x)
    close(layer.half()(x), by_torch(layer, x), 1e-6)


@torch.no_grad()
def test_inference_leaves_the_storage_free_to_be_offloaded():
    layer, x = make().eval(), rows(5, 6)
    expected, weight = layer(x), layer.weight.clone()
    layer.weight.untyped_storage().resize_(0)
    layer.weight.untyped_storage().resize_(weight.nbytes)
    layer.weight.copy_(weight)
    assert layer(x).equal(expected)


@torch.no_grad()
def test_inference_does_not_keep_a_layer_alive():
    layer = make().eval()
    layer(rows(5, 6))
    reference = weakref.ref(layer)
    del layer
    gc.collect()
    assert reference() is None


@pytest.mark.declines
@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda x: by_torch(ts.robust_scatter, x), "use_backend"),
        (lambda x: ts.robust_scatter(x, stop="paper"), "stop"),
        (lambda x: torch.func.grad(lambda x: ts.robust_scatter(x).scale)(x), "transform"),
        (lambda x: ts.robust_scatter(1e100 * x), "ended as"),
        (lambda x: ts.robust_scatter(x, steps=3), "steps"),
        (lambda x: make().eval()(x), "gradients are on"),
    ],
)
def test_a_declined_call_says_why(call, reason, routes):
    call(rows(30, 6))
    last = routes()[-1]
    assert last.startswith("torch route")
    assert reason in last


def test_the_backend_is_checked_and_comes_back():
    with pytest.raises(ValueError, match="'auto'"), ts.use_backend("cuda"):
        pass
    with pytest.raises(ValueError, match="NaN"):
        by_torch(ts.robust_scatter, rows(9, 2) * torch.nan)
    ts.robust_scatter(rows(9, 2))
