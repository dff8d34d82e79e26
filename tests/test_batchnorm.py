"""The layer keeps BatchNorm's habits, and takes its place."""

import copy
import warnings

import pytest
import torch
from torch import nn

import torchscatter as ts

from .reference import close, rows


def test_switching_tracking_off_freezes_the_statistics():
    x, layer = rows(80, 4).float() + 5, ts.RobustScatter(4, momentum=None)
    in_training, in_eval, state = layer(x), layer.eval()(x), copy.deepcopy(layer.state_dict())
    layer.track_running_stats = False
    assert layer.train()(x).equal(in_training)
    layer(2 * x)
    ts.update_running_stats([2 * x], layer)
    assert layer.eval()(x).equal(in_eval)
    close(torch.no_grad()(layer)(x), in_eval, 1e-5)
    torch.testing.assert_close(layer.state_dict(), state, rtol=0, atol=0)
    layer.track_running_stats = True
    layer.train()(2 * x)
    assert layer.num_batches_tracked == 2


@pytest.mark.parametrize("training", [True, False])
def test_switching_tracking_on_without_buffers_uses_the_batch(training):
    x, layer = rows(30, 4), ts.RobustScatter(4, track_running_stats=False).train(training)
    expected, layer.track_running_stats = layer(x), True
    assert layer(x).equal(expected)


@pytest.mark.parametrize("tracked", [True, False])
def test_a_batchnorm_checkpoint_loads_its_matching_keys(tracked):
    old, new = nn.BatchNorm2d(8, track_running_stats=tracked), ts.RobustScatter(8)
    nn.init.normal_(old.bias)
    assert "running_covariance" in new.load_state_dict(old.state_dict(), strict=False).missing_keys
    assert new.bias.equal(old.bias)


@pytest.mark.parametrize("names", [["norm1"], ["norm2"], ["norm1", "norm2"]])
@pytest.mark.parametrize("norm_first", [True, False])
def test_as_the_norm_of_a_transformer(norm_first, names):
    block = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True, norm_first=norm_first)
    encoder = nn.TransformerEncoder(block, 2, enable_nested_tensor=not norm_first)
    for block in encoder.layers:
        for name in names:
            setattr(block, name, ts.RobustScatter(16, dim=-1, momentum=None))
    x, padding = torch.randn(6, 20, 16), torch.arange(20) >= torch.tensor([20, 9, 3] * 2)[:, None]
    encoder(x)
    for mask in (None, padding):
        expected = encoder.eval()(x, src_key_padding_mask=mask)
        with torch.no_grad():
            close(encoder(x, src_key_padding_mask=mask)[~padding], expected[~padding], 1e-4)


@pytest.mark.parametrize("layout", [torch.strided, torch.jagged])
@pytest.mark.parametrize("output", ["whiten", "mahalanobis"])
def test_nested_sequences_are_one_batch(output, layout):
    x, layer = rows(50, 4), ts.RobustScatter(4, output, dim=-1)
    result = layer(torch.nested.as_nested_tensor(list(x.split([30, 20])), layout=layout))
    close(torch.cat(result.unbind()), layer(x), 1e-9)


def through_data(layer, dtype):
    for buffer in (layer.running_location, layer.running_covariance):
        buffer.data = buffer.to(dtype)


def through_a_state_dict(layer, dtype, **options):
    state = {k: v.to(dtype) if v.ndim > 1 else v for k, v in layer.state_dict().items()}
    layer.load_state_dict(state, **options)


ROADS = {
    "data": through_data,
    "there and back": lambda layer, dtype: (through_data(layer, dtype), layer.float()),
    "loaded": through_a_state_dict,
    "assigned": lambda layer, dtype: through_a_state_dict(layer, dtype, assign=True),
}


@pytest.mark.parametrize("road", ROADS.values(), ids=ROADS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("gradients", [True, False])
def test_statistics_in_half_precision(gradients, dtype, road):
    def after_the_cast(x):
        layer = ts.RobustScatter(16).fit(x).eval()
        with torch.set_grad_enabled(gradients):
            expected = layer(x)
            road(layer, dtype)
            close(layer(x), expected, 0.02)
        return layer

    x = rows(500, 16).float()
    layer = after_the_cast(x).train()
    layer(x)
    assert layer.running_covariance.dtype == torch.float32
    with pytest.raises(ValueError, match=r"has been rounded.*buffer_dtype=torch.float32"):
        after_the_cast(x[:, :8] @ torch.randn(8, 16))


@pytest.mark.parametrize("road", ["data", "loaded"])
def test_a_far_location_in_half_precision(road):
    layer = ts.RobustScatter(4).fit(x := torch.randn(99, 4) + 300).eval()
    with pytest.raises(ValueError, match=r"location has been rounded.*float32"):
        ROADS[road](layer, torch.bfloat16) or layer(x)


def test_meta_initialisation_restores_what_was_given():
    options = {"center": torch.arange(6.0), "alpha": torch.tensor([0.1, 0.6]), "group_size": 3}
    with torch.device("meta"):
        layer, valueless = ts.RobustScatter(6, **options), ts.RobustScatter(6, center=torch.ones(6))
    layer.to_empty(device="cpu").reset_parameters()
    torch.testing.assert_close(layer.state_dict(), ts.RobustScatter(6, **options).state_dict())
    with pytest.warns(UserWarning, match="center was given on the meta device"):
        valueless.to_empty(device="cpu").reset_parameters()
    with pytest.raises(ValueError, match="center holds NaN"):
        valueless(torch.randn(9, 6))


def test_training_on_one_row_warns_once():
    layer = ts.RobustScatter(4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        layer.eval()(torch.randn(1, 4))
        layer.train()(torch.randn(1, 4, 9))
        assert not caught
        layer(torch.randn(1, 4))
        layer(torch.randn(1, 4))
    (warning,) = caught
    assert "nothing is learnt" in str(warning.message)


@pytest.mark.parametrize("method", ["zca", "cholesky"])
@pytest.mark.parametrize(
    ("norm", "shape", "size"),
    [
        (nn.BatchNorm1d(6, eps=0.1, momentum=None), (50, 6), None),
        (nn.BatchNorm1d(67, affine=False), (9, 67, 5), 1),
        (nn.BatchNorm2d(64, momentum=0.3), (4, 64, 3, 3), 16),
        (nn.BatchNorm3d(24), (4, 24, 2, 2, 2), 12),
        (nn.SyncBatchNorm(8), (9, 8), None),
    ],
)
def test_a_converted_model_computes_what_it_did(norm, shape, size, method):
    norm, x = copy.deepcopy(norm).double().eval(), torch.randn(shape).double()
    for tensor in (*norm.parameters(), norm.running_mean, norm.running_var):
        nn.init.uniform_(tensor, 0.5, 3)
    model = nn.Sequential(norm, nn.ModuleDict(), norm)
    assert ts.convert_batchnorm(model, clip=None, method=method) is model
    layer = model[0]
    close(layer(x), norm(x), 1e-12)
    assert layer is model[2]
    assert layer.weight is norm.weight
    assert (layer.group_size, layer.momentum, layer.training) == (size, norm.momentum, False)
    assert ("sync=True" in repr(layer)) == isinstance(norm, nn.SyncBatchNorm)


def test_conversion_keeps_frozen_parts_and_half_precision():
    norm = nn.BatchNorm1d(8).bfloat16().requires_grad_(False)
    norm.track_running_stats = False
    layer = ts.convert_batchnorm(norm, group_size=5, momentum=0.5)
    assert (layer.group_size, layer.momentum, layer.track_running_stats) == (4, 0.5, False)
    assert (layer.weight.dtype, layer.running_covariance.dtype) == (torch.bfloat16, torch.float32)
    assert layer.training
    assert not layer.bias.requires_grad
    untracked = ts.convert_batchnorm(nn.BatchNorm1d(8, track_running_stats=False, device="meta"))
    assert untracked.running_covariance is None
    assert untracked.weight.is_meta


class WithActivation(nn.BatchNorm2d):
    def forward(self, x):
        return super().forward(x).relu()


@pytest.mark.parametrize(
    ("last", "options", "message"),
    [
        (WithActivation(4), {}, "1 is a WithActivation"),
        (nn.LazyBatchNorm1d(), {}, "Run the model once"),
        (nn.ReLU(), {"output": "mahalanobis"}, "output is set"),
        (nn.ReLU(), {"alpha": 7}, "alpha must be"),
    ],
)
def test_a_refused_conversion_changes_nothing(last, options, message):
    model = nn.Sequential(nn.BatchNorm2d(4), last)
    with pytest.raises((TypeError, ValueError), match=message):
        ts.convert_batchnorm(model, **options)
    assert type(model[0]) is nn.BatchNorm2d


class OwnNorm(nn.modules.batchnorm._BatchNorm):
    def _check_input_dim(self, x):
        pass


@pytest.mark.parametrize("how", ["in train", "in forward", "by hand"])
@pytest.mark.parametrize("kind", [ts.RobustScatter, nn.BatchNorm1d, OwnNorm])
def test_recomputing_spares_norms_that_stay_in_eval_or_are_not_called(kind, how):
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.frozen, self.unused, self.live = (kind(4, momentum=1.0) for _ in range(3))

        def train(self, mode=True):
            super().train(mode)
            self.frozen.train(mode and how != "in train")
            return self

        def forward(self, x):
            return self.live((self.frozen.eval() if how == "in forward" else self.frozen)(x))

    x, model = 3 * torch.randn(200, 4) + 5, Network()
    for norm in model.children():
        norm(x)
    before, expected = copy.deepcopy(model), kind(4, momentum=None)
    for batch in (batches := (2 * x).split(50)):
        expected(model.frozen.eval()(batch))
    ts.update_running_stats(batches, model if how == "by hand" else model.eval())
    for name, reference in [
        ("frozen", before.frozen),
        ("unused", before.unused),
        ("live", expected),
    ]:
        torch.testing.assert_close(getattr(model, name).state_dict(), reference.state_dict())
