"""The layer in networks that already know something."""

import copy
import warnings

import pytest
import torch
import transformers
from torch import nn
from torch.autograd import gradcheck, gradgradcheck

import torchscatter as ts
from torchscatter import functional

from .reference import close, rows


def coloured(**options):
    layer = ts.RobustScatter(6, affine="full", group_size=3, dtype=torch.float64, **options)
    for parameter in layer.parameters():
        parameter.data.normal_()
    return layer


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize(
    "options", [{}, {"clip": None}, {"method": "cholesky"}, {"reweight": True}, {"steps": 30}]
)
def test_the_colouring_follows_the_whitening(options, training, backend, device):
    layer, x = coloured(**options).to(device), rows(5, 6, 30, device=device).requires_grad_()
    plain = ts.RobustScatter(6, affine=False, group_size=3, dtype=torch.float64, **options)
    mask, matrix = torch.rand(5, 30, device=device) < 0.9, torch.block_diag(*layer.colouring)
    white = plain.to(device).train(training)(x, mask).mT
    expected = ((white @ matrix * layer.weight + layer.bias) * mask.unsqueeze(2)).mT
    close(found := layer.train(training)(x, mask), expected, 1e-9)
    inputs = x, *layer.parameters()
    gradients = (torch.autograd.grad(y.sin().sum(), inputs) for y in (found, expected))
    for one, other in zip(*gradients, strict=True):
        close(one, other, 1e-7)


def test_the_colouring_has_higher_derivatives_compiles_and_resets(backend):
    layer, x = coloured(track_running_stats=False), rows(20, 6).requires_grad_()

    def call(x, colouring):
        return torch.func.functional_call(layer, {"colouring": colouring}, (x,))

    assert gradcheck(call, (x, layer.colouring), fast_mode=True)
    assert gradgradcheck(call, (x, layer.colouring), fast_mode=True)
    torch.compiler.reset()
    close(torch.compile(layer, backend="aot_eager", fullgraph=True)(x), layer(x), 1e-8)
    layer.reset_parameters()
    close(layer(x), ts.RobustScatter(6, group_size=3, track_running_stats=False)(x), 1e-9)


def network():
    """Correlated, skewed features, and running statistics that are not those of the data."""
    model = nn.Sequential(
        *(nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU()),
        *(nn.Conv2d(8, 8, 3), nn.BatchNorm2d(8, affine=False), nn.Flatten()),
    )
    for _ in range(30):
        model(2 * images(16) + 0.3)
    model[1].weight.data.uniform_(0.5, 2)
    return model


def images(count):
    return (torch.randn(count, 1, 12, 12) + 0.3 * torch.randn(count, 3, 12, 12)).exp() ** 0.5


@pytest.mark.parametrize("frozen", [False, True])
def test_a_conversion_with_data_keeps_the_function_in_both_modes(frozen):
    model, x = network(), images(256)
    model[1].train(not frozen)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        converted = ts.convert_batchnorm(copy.deepcopy(model), data=[(images(256), 0)] * 2)
    assert [converted[1].training, converted[4].weight.requires_grad] == [not frozen, False]
    loaded = ts.convert_batchnorm(network().apply(forget), affine="full")
    loaded.load_state_dict(converted.state_dict())
    for other in (copy.deepcopy(converted), loaded):
        close(other.eval()(x), copy.deepcopy(model).eval()(x), 1e-4)
    expected = model(x)
    assert (converted(x) - expected).norm() < 0.1 * expected.norm()
    garbage = torch.cat([x, 1e3 * torch.randn(8, 3, 12, 12)])
    assert (converted(garbage)[:256] - expected).norm() < 0.25 * expected.norm()
    assert converted(garbage).abs().max() < 100 * expected.abs().max()


def forget(module):
    if isinstance(module, nn.BatchNorm2d):
        module.reset_parameters()


def test_a_trained_network_without_data_warns_and_bad_data_changes_nothing():
    with pytest.warns(UserWarning, match="data=batches"):
        ts.convert_batchnorm(network())
    model = network()
    before = copy.deepcopy(model.state_dict())
    for data, message in ([], "no batches"), ([images(4) * torch.nan], "not finite"):
        with pytest.raises(ValueError, match=message):
            ts.convert_batchnorm(model, data=data)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert not any(part._forward_pre_hooks for part in model.modules())


def test_a_hugging_face_resnet_converts_from_keyword_batches():
    config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[16], depths=[1])
    model, x = transformers.ResNetModel(config).eval(), torch.randn(16, 3, 32, 32)
    expected = model(x).pooler_output
    ts.convert_batchnorm(model, data=[{"pixel_values": x}])
    assert not model.training
    close(model(x).pooler_output, expected, 1e-4)


class Whitened(transformers.BertPreTrainedModel):
    def __init__(self, config, **options):
        super().__init__(config)
        self.bert, self.white = transformers.BertModel(config), ts.RobustScatter(16, **options)
        self.post_init()


@pytest.mark.parametrize("options", [{}, {"affine": "full", "learn_alpha": True}, {"steps": 6}])
def test_from_pretrained_initialises_a_new_layer_and_loads_a_saved_one(options, tmp_path):
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=9, intermediate_size=8, **sizes)
    transformers.BertModel(config).save_pretrained(tmp_path)
    model = Whitened.from_pretrained(tmp_path, **options).to("cpu")
    fresh = ts.RobustScatter(16, **options)
    torch.testing.assert_close(model.white.state_dict(), fresh.state_dict(), rtol=0, atol=0)

    trained = Whitened(config)
    trained.white(3 * torch.randn(99, 16))
    trained.white.weight.data.fill_(2)
    trained.save_pretrained(tmp_path)
    loaded = Whitened.from_pretrained(tmp_path, **options).white
    expected = fresh.state_dict() | trained.white.state_dict()
    torch.testing.assert_close(loaded.state_dict(), expected, rtol=0, atol=0)


def test_a_layer_with_steps_moves_after_a_load_from_the_meta_device():
    with torch.device("meta"):
        layer = ts.RobustScatter(8, steps=6)
    layer.load_state_dict(ts.RobustScatter(8, steps=6).state_dict(), assign=True)
    x = torch.randn(64, 8)
    assert layer.to("cpu").eval()(x).equal(ts.RobustScatter(8, steps=6).eval()(x))


def test_an_attention_mask_of_integers(backend):
    x, mask = rows(8, 20, 4), torch.arange(20) < torch.arange(10, 18)[:, None]
    assert ts.RobustScatter(4, dim=-1)(x, mask.long()).equal(ts.RobustScatter(4, dim=-1)(x, mask))
    est = ts.robust_scatter(x, mask=mask.int())
    assert est.scatter.equal(ts.robust_scatter(x, mask=mask).scatter)
    with pytest.raises(TypeError, match="mask must be boolean"):
        ts.robust_scatter(x[0], mask=torch.arange(20))


@pytest.mark.parametrize("options", [{}, {"center": None}, {"weight": "t"}, {"alpha": 0.8}])
@pytest.mark.parametrize("n", [10, 50, 100, 128, 170, 255, 256, 1000])
def test_the_variance_is_right_from_any_number_of_rows(n, options, backend):
    x = 3 * torch.randn(8, n, 128)
    variance = ts.robust_scatter(x, **options).covariance.diagonal(0, 1, 2).mean()
    assert variance.item() == pytest.approx(9, rel=0.05)


@pytest.mark.parametrize(
    "fit", [functional.lnsmi, lambda x, **k: functional.regularized_tyler(x, shrinkage=0.9, **k)]
)
def test_so_is_that_of_the_other_shrunk_estimators(fit):
    options = {"pilot": "spatial_sign"} if fit is functional.lnsmi else {}
    variance = fit(3 * torch.randn(8, 30, 128), **options).covariance.diagonal(0, 1, 2).mean()
    assert variance.item() == pytest.approx(9, rel=0.05)


def test_the_scale_of_few_rows_has_gradients_and_follows_a_mask(backend):
    x = rows(40, 9).requires_grad_()
    alone, masked = ts.robust_scatter(x[:7]), ts.robust_scatter(x, mask=torch.arange(40) < 7)
    close(masked.covariance, alone.covariance, 1e-8)
    assert gradcheck(lambda x: ts.robust_scatter(x[:7]).covariance, x, fast_mode=True)
    assert gradgradcheck(lambda x: ts.robust_scatter(x[:7]).scale, x, fast_mode=True)
