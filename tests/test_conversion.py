"""``convert_batchnorm`` and ``update_running_stats`` on awkward features and batches."""

import copy
import warnings

import pytest
import torch
from torch import nn

import torchscatter as ts
from examples import regression

from .reference import close


def settled(model, batches):
    with torch.no_grad():
        for batch in 10 * batches:
            model(batch)
    return model


@pytest.mark.parametrize("shift", [0, -0.4])
@pytest.mark.parametrize(("width", "limit"), [(17, 16), (34, 16), (51, 16), (16, 1), (20, 4)])
def test_small_groups_after_a_relu_keep_their_training_output(width, limit, shift):
    def network():
        return nn.Sequential(nn.Linear(10, width), nn.ReLU(), nn.BatchNorm1d(width))

    batches = torch.randn(256, 10).split(64)
    old = network()
    old[0].bias.data += shift
    settled(old, batches)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        new = ts.convert_batchnorm(copy.deepcopy(old), data=batches, group_size=limit)
    fresh = torch.randn(64, 10)
    close(new(batches[0]), old(batches[0]), 0.5)
    if shift == 0:  # Four batches say little about a feature that rarely fires.
        close(new(fresh), old(fresh), 0.5)

    reloaded = ts.convert_batchnorm(network(), affine="full", group_size=limit)
    reloaded.load_state_dict(dict(new.state_dict()))
    assert reloaded(fresh).equal(new(fresh))


def test_options_that_were_given_stay():
    batches = torch.randn(256, 17).relu().split(64)
    options = {"reweight": False, "center": "median"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        layer = ts.convert_batchnorm(nn.BatchNorm1d(17), data=batches, **options)
    assert (layer.reweight, layer.center) == (False, "median")
    chosen = ts.convert_batchnorm(nn.BatchNorm1d(17), data=batches)
    assert chosen.reweight


@pytest.mark.parametrize("options", [{}, {"method": "zca"}, {"center": None}, {"group_size": 1}])
@pytest.mark.filterwarnings("ignore:Eval is unchanged")
def test_no_row_of_a_skewed_table_is_clipped(options):
    x = (1.5 * torch.randn(512, 12)).exp() * torch.logspace(-1, 3, 12)
    model = nn.Sequential(nn.BatchNorm1d(12), nn.Linear(12, 8), nn.ReLU(), nn.BatchNorm1d(8))
    settled(model, x.split(64)).eval()
    expected = model(x)
    bias = model[0].bias
    ts.convert_batchnorm(model, data=iter(x.split(64)), **options)
    torch.testing.assert_close(model(x), expected, atol=2e-3, rtol=1e-3)
    assert model[0].bias is bias


def test_a_large_change_in_training_is_said():
    x = torch.randn(256, 8)
    x[::16] *= 100  # BatchNorm shrinks the other rows, and the layer does not.
    model = nn.Sequential(nn.Identity(), settled(nn.BatchNorm1d(8), x.split(16)))
    with pytest.warns(UserWarning, match=r"in training .* output of 1 by \d+%") as caught:
        ts.convert_batchnorm(model, data=x.split(16))
    assert caught[0].filename == __file__


class TwoInputs(nn.Module):
    def __init__(self):
        super().__init__()
        self.line = nn.Linear(4, 4)
        self.table = nn.Embedding(5, 4)
        self.norm = nn.BatchNorm1d(4)

    def forward(self, numbers, codes):
        return self.norm(self.line(numbers) + self.table(codes))


@pytest.mark.parametrize(
    "pack",
    [
        lambda numbers, codes: (numbers, codes, torch.zeros(64)),
        lambda numbers, codes: {"numbers": numbers.double(), "codes": codes, "label": codes},
        lambda numbers, codes: [{"numbers": numbers, "codes": codes}, torch.zeros(64)],
    ],
)
def test_both_take_the_batches_of_extract_features(pack):
    numbers = torch.randn(64, 4)
    codes = torch.randint(5, (64,))
    model = TwoInputs().eval()
    expected = model(numbers, codes)
    batches = [pack(numbers, codes)]
    close(ts.extract_features(model, batches, "norm")[0], expected, 1e-6)
    ts.convert_batchnorm(model, data=batches)
    close(model(numbers, codes), expected, 1e-5)
    ts.update_running_stats(batches, model)
    features = model.line(numbers) + model.table(codes)
    close(model.norm.running_location[0], ts.robust_scatter(features).location, 1e-3)


@pytest.mark.parametrize("data", [None, [torch.randn(8, 4)]])
def test_converting_nothing_warns(data):
    with pytest.warns(UserWarning, match=r"Nothing was converted.*It has GroupNorm"):
        ts.convert_batchnorm(nn.Sequential(nn.GroupNorm(2, 4)), data=data)


def test_the_regression_loss_ignores_outlying_targets():
    errors = regression.coefficient_errors(0.1, seeds=1)
    assert errors["robust"] < errors["MSE"] / 7


def test_a_layer_with_a_dead_feature_gets_a_ridge_that_its_checkpoint_restores():
    x = torch.randn(256, 16)
    x[:, 0] = 0
    layer = ts.convert_batchnorm(nn.BatchNorm1d(16), data=x.split(128))
    reloaded = ts.convert_batchnorm(nn.BatchNorm1d(16), affine="full")
    reloaded.load_state_dict(dict(layer.state_dict()))
    assert layer.ridge == reloaded.ridge == 0.33
    assert reloaded(x).equal(layer(x))
    assert ts.convert_batchnorm(nn.BatchNorm1d(16), data=[x + torch.randn(256, 16)]).ridge == "auto"
