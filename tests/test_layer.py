import copy

import pytest
import torch
from scipy import stats

import torchscatter as ts

from .reference import close, rows


def make(features=6, **options):
    return ts.RobustScatter(features, dtype=torch.float64, **options)


def clipped(white, level=0.999):
    radius = stats.chi2.ppf(level, white.shape[-1]) ** 0.5
    return white * (radius / white.norm(dim=-1, keepdim=True)).clamp(max=1)


@pytest.mark.parametrize("method", ["zca", "cholesky"])
@pytest.mark.parametrize("clip", [None, 0.8])
@pytest.mark.parametrize("options", [{}, {"weight": "t", "alpha": 0.6}, {"center": torch.ones(6)}])
def test_both_modes_match_the_functions(method, clip, options, device):
    x, layer = rows(50, 6, device=device), make(method=method, clip=clip, momentum=1.0, **options)
    layer.to(device).weight.data.uniform_(1, 2)
    layer.bias.data.normal_()
    white = ts.whiten(x, ts.robust_scatter(x, scale="smooth", **options), method)
    expected = (white if clip is None else clipped(white, clip)) * layer.weight + layer.bias
    close(layer(x), expected, 1e-10)
    close(layer.eval()(x), expected, 1e-10)


def test_scores_sum_over_groups_and_are_not_clipped(device):
    x = rows(50, 6, device=device)
    x[0] *= 1e4
    layer = make(output="mahalanobis", group_size=3, reweight=False, momentum=1.0, device=device)
    halves = x.split(3, 1)
    expected = sum(ts.mahalanobis(h, ts.robust_scatter(h, scale="smooth")) for h in halves)
    close(layer(x), expected, 1e-10)
    close(layer.eval()(x), expected, 1e-10)
    assert not list(layer.parameters())


@pytest.mark.parametrize("size", [1, 2, 3])
def test_groups_are_separate_layers(size):
    x = rows(40, 6)
    close(
        make(group_size=size)(x),
        torch.cat([make(size)(part) for part in x.split(size, 1)], 1),
        1e-9,
    )


@pytest.mark.parametrize("output", ["whiten", "mahalanobis"])
@pytest.mark.parametrize(("shape", "dim"), [((4, 6, 9), 1), ((3, 6, 4, 5), 1), ((4, 9, 6), -1)])
def test_every_position_is_a_row(shape, dim, output):
    x = torch.randn(shape).double()
    moved = x.movedim(dim, -1)
    flat = make(output=output)(moved.reshape(-1, 6))
    whitened = output == "whiten"
    expected = (
        flat.reshape(moved.shape).movedim(-1, dim) if whitened else flat.reshape(moved.shape[:-1])
    )
    result = make(output=output, dim=dim)(x)
    close(result, expected, 1e-12)
    assert result.is_contiguous()


@pytest.mark.parametrize(("momentum", "shares"), [(0.1, [0.81, 0.09, 0.1]), (None, [0, 0.5, 0.5])])
def test_running_statistics_average_the_batches(momentum, shares):
    layer, batches = make(momentum=momentum), rows(2, 40, 6) + 2
    for batch in batches:
        layer(batch)
    est = ts.robust_scatter(batches, scale="smooth")
    covariances = [torch.eye(6).double(), *est.covariance]
    close(
        layer.running_covariance[0],
        sum(s * c for s, c in zip(shares, covariances, strict=True)),
        1e-10,
    )
    close(
        layer.running_location[0], shares[1] * est.location[0] + shares[2] * est.location[1], 1e-10
    )
    before = copy.deepcopy(layer.state_dict())
    layer.eval()(batches[0])
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)
    assert layer.num_batches_tracked == 2


def test_without_running_statistics_eval_uses_the_batch():
    layer, x = make(track_running_stats=False), rows(30, 6)
    close(layer.eval()(x), make(scale="median")(x), 0)
    with pytest.raises(RuntimeError, match="track_running_stats=True"):
        layer.fit(x)


def test_fit_sets_the_statistics_and_reset_clears_them():
    x, fresh = rows(60, 6) + 1, rows(5, 6, seed=1)
    layer = make(clip=None).fit(x.numpy()).eval()
    close(layer(fresh), ts.whiten(fresh, ts.robust_scatter(x, scale="smooth")), 1e-10)
    layer.reset_running_stats()
    close(layer(fresh), fresh, 1e-15)


def test_alpha_is_learnt_inside_the_unit_interval():
    layer, x = make(learn_alpha=True, affine=False), rows(60, 6)
    target = make(alpha=0.8, affine=False)(x)
    assert layer.alpha.item() == pytest.approx(0.3)
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.2, betas=(0.5, 0.9))
    for _ in range(40):
        optimiser.zero_grad()
        (layer(x) - target).square().mean().backward()
        optimiser.step()
    assert layer.alpha.item() == pytest.approx(0.8, abs=0.03)


def test_the_state_dict_is_versioned():
    layer, x = make().fit(rows(30, 6)).eval(), rows(4, 6, seed=1)
    state, fresh = layer.state_dict(), make().eval()
    assert state._metadata[""]["version"] == 2
    fresh.load_state_dict(state)
    assert fresh(x).equal(layer(x))
    state._metadata[""]["version"] = 3
    with pytest.raises(RuntimeError, match="Upgrade torchscatter"):
        fresh.load_state_dict(state)


@pytest.mark.parametrize("output", ["whiten", "mahalanobis"])
@pytest.mark.parametrize("training", [True, False])
def test_padding_is_left_out_and_comes_out_as_zero(output, training):
    mask = torch.rand(5, 12) < 0.7
    x = rows(5, 12, 6).where(mask[..., None], torch.nan).requires_grad_()
    padded, packed = (make(output=output, dim=-1).train(training) for _ in range(2))
    result, expected = padded(x, mask), packed(x[mask])
    close(result[mask], expected, 1e-9)
    assert not result[~mask].any()
    close(padded.running_covariance, packed.running_covariance, 1e-9)
    close(*(torch.autograd.grad(y.sin().sum(), x)[0] for y in (result, expected)), 1e-7)


@pytest.mark.parametrize("output", ["whiten", "mahalanobis"])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_non_finite_rows_stay_so_and_spoil_nothing(bad, output, device):
    x = rows(40, 6, device=device)
    x[0, 2] = bad
    layer, witness = (make(output=output, device=device) for _ in range(2))
    result, expected = layer(x.requires_grad_()), witness(x[1:])
    assert not result[0].isfinite().any()
    close(result[1:], expected, 1e-9)
    close(layer.running_covariance, witness.running_covariance, 1e-9)
    close(
        *(
            torch.autograd.grad(y.sin().sum(), x, retain_graph=True)[0]
            for y in (result[1:], expected)
        ),
        1e-7,
    )
    assert not layer.eval()(x)[0].isfinite().any()


def test_a_gradient_scaler_skips_the_bad_batch():
    layer, x = ts.RobustScatter(6), torch.randn(40, 6)
    x[3] = torch.inf
    scaler, optimiser = torch.amp.GradScaler("cpu"), torch.optim.SGD(layer.parameters(), lr=1)
    scaler.scale(layer(x.requires_grad_()).square().mean()).backward()
    scaler.step(optimiser)
    scaler.update()
    assert scaler.get_scale() == 2**15
    assert layer.weight.equal(torch.ones(6))


AWKWARD = {
    "no rows": lambda x: x[:0],
    "one row": lambda x: x[:1],
    "two rows": lambda x: x[:2],
    "fewer rows than features": lambda x: x[:5],
    "dead units": lambda x: x * (torch.arange(8) < 3),
    "all zero": lambda x: x * 0,
    "all equal": lambda x: x[:1].repeat(40, 1),
    "most equal": lambda x: torch.cat([x[:5], x[:1].repeat(35, 1)]),
    "on a line": lambda x: x[:, :1] * x[0],
    "collapsed to rounding": lambda x: 1 + 1e-7 * x,
    "a huge row": lambda x: torch.cat([x, x[:1] * 1e36]),
}


@pytest.mark.parametrize(
    "options", [{}, {"output": "mahalanobis"}, {"group_size": 1}, {"alpha": "auto"}]
)
@pytest.mark.parametrize("kind", AWKWARD)
def test_training_survives_an_awkward_batch(kind, options):
    layer, x = ts.RobustScatter(8, **options), AWKWARD[kind](torch.randn(40, 8)).requires_grad_()
    for training in (True, False):
        result = layer.train(training)(x)
        (gradient,) = torch.autograd.grad(result.atan().sum(), x)
        assert all(t.isfinite().all() for t in (result, gradient, *layer.buffers()))


@pytest.mark.parametrize(
    "batch", [torch.ones(1, 8), torch.full((9, 8), torch.nan), torch.ones(0, 8)]
)
def test_a_batch_with_nothing_to_learn_leaves_the_buffers(batch):
    layer = ts.RobustScatter(8).fit(torch.randn(50, 8))
    before = copy.deepcopy(layer.state_dict())
    layer(batch)
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_gradients_reach_a_zero_initialised_layer():
    x, probe = torch.zeros(10, 4, requires_grad=True), torch.randn(10, 4)
    (ts.RobustScatter(4)(x) * probe).sum().backward()
    close(x.grad, probe - probe.mean(0), 1e-6)


@pytest.mark.parametrize("training", [True, False])
def test_a_row_whose_square_overflows_lands_on_the_sphere(training):
    x = rows(40, 6)
    x[0] *= 1e30
    close(ts.RobustScatter(6).train(training)(x.float()), make().train(training)(x), 1e-4)


@pytest.mark.parametrize("background", [0, 0.7])
def test_the_torch_route_gives_channels_what_it_gives_rows(background):
    images = torch.randn(6, 4, 10, 10, dtype=torch.float64)
    images = images.where(torch.rand(6, 1, 10, 10) >= background, 0.5).requires_grad_()
    results = []
    for dim, x in (1, images), (-1, images.movedim(1, -1).contiguous()):
        layer = ts.RobustScatter(4, dim=dim, momentum=None, dtype=torch.float64)
        with ts.use_backend("torch"):
            y = layer(x).movedim(dim, 1)
            results.append([y, *torch.autograd.grad(y.sin().sum(), images)])
        assert (layer.running_location == 0.5).all() == (background > 0)  # it lands on that row
    for found, expected in zip(*results, strict=True):
        close(found, expected, 1e-7)
