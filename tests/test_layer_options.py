"""Options that are set after construction, and options that a stored layer carries."""

import copy
from pathlib import Path

import pytest
import torch
import transformers
from torch import nn

import torchscatter as ts
from torchscatter._routes import memory

from .reference import close, rows

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("dim", -1),
        ("output", "mahalanobis"),
        ("method", "cholesky"),
        ("clip", 0.5),
        ("momentum", None),
        ("ridge", 0.3),
        ("data_scale", 5.0),
        ("reweight", True),
        ("scale", "median"),
        ("tol", 0.1),
        ("steps", 2),
        ("center", None),
    ],
)
def test_a_late_option_acts_as_one_given_at_the_start(name, value):
    def outputs(layer):
        with torch.no_grad():
            return [layer.train(mode)(x) for mode in (True, False)]

    x = rows(30, 6, 6)
    options = {"weight": "t", "dtype": torch.float64, "tol": 0.5 if name == "steps" else None}
    layer = ts.RobustScatter(6, **options)
    before = outputs(layer)
    layer.reset_running_stats()
    setattr(layer, name, value)
    expected = outputs(ts.RobustScatter(6, **options | {name: value}))
    assert not expected[1].equal(before[1])
    torch.testing.assert_close(outputs(layer), expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("group_size", 3, AttributeError),
        ("num_features", 12, AttributeError),
        ("affine", "full", AttributeError),
        ("learn_alpha", True, AttributeError),
        ("alpha", 0.5, AttributeError),
        ("weight", "huber", AttributeError),
        ("generator", torch.Generator(), AttributeError),
        ("method", "pca", ValueError),
        ("clip", 3, ValueError),
        ("dim", "last", ValueError),
        ("scale", 2.0, ValueError),
        ("steps", 6, ValueError),  # The layer reweights.
        ("sync", "yes", TypeError),
    ],
)
def test_a_refused_option_changes_nothing(name, value, error):
    layer = ts.RobustScatter(6, "mahalanobis")
    witness = copy.deepcopy(layer)
    with pytest.raises(error, match=name):
        setattr(layer, name, value)
    x = torch.randn(40, 6)
    assert repr(layer) == repr(witness)
    assert layer(x).equal(witness(x))


@pytest.mark.parametrize(("saved", "built"), [("zca", "cholesky"), ("cholesky", "zca")])
@pytest.mark.parametrize(
    ("affine", "transport"), [(True, copy.copy), ("full", copy.copy), ("full", dict)]
)
def test_a_checkpoint_brings_its_method(affine, transport, saved, built):
    x = torch.randn(60, 4) @ torch.randn(4, 4)
    model = nn.Sequential(ts.RobustScatter(4, method=saved, affine=affine).fit(x)).eval()
    with torch.device("meta"):
        fresh = nn.Sequential(ts.RobustScatter(4, method=built, affine=affine)).eval()
    fresh.load_state_dict(transport(model.state_dict()), assign=True)
    assert fresh[0].method == saved
    assert fresh(x).equal(model(x))


class Coloured(transformers.PreTrainedModel):
    config_class = transformers.BertConfig

    def __init__(self, config, method="zca"):
        super().__init__(config)
        self.white = ts.RobustScatter(4, affine="full", method=method)
        self.post_init()


def test_so_does_one_that_hugging_face_loads(tmp_path):
    Coloured(transformers.BertConfig(), "cholesky").save_pretrained(tmp_path)
    assert Coloured.from_pretrained(tmp_path).white.method == "cholesky"


def test_a_checkpoint_of_format_1_leaves_the_method_alone():
    stored = torch.load(FIXTURES / "layer-full-v1.pt", weights_only=True)
    layer = ts.RobustScatter(4, group_size=2, affine="full", method="cholesky")
    layer.load_state_dict(stored["state"])
    assert layer.method == "cholesky"


def test_a_checkpoint_of_format_2_gives_the_results_that_it_gave():
    stored = torch.load(FIXTURES / "layer-v2.pt", weights_only=True)
    layer = ts.RobustScatter(4, group_size=2, affine="full", dtype=torch.float64).eval()
    layer.load_state_dict(stored["state"])
    close(layer(stored["input"]), stored["output"], 1e-12)


def test_layers_that_release_0_3_pickled_whole_still_run():
    stored = torch.load(FIXTURES / "layers-pickled-0.3.pt", weights_only=False)
    x = stored["input"]
    for layer, output in zip(stored["layers"], stored["outputs"], strict=True):
        close(layer(x), output, 1e-12)
        layer.load_state_dict(layer.state_dict())
        layer.momentum = 1.0
        with ts.masked(layer, torch.ones(len(x), dtype=torch.bool)):
            close(layer.train()(x), layer.eval()(x), 1e-9)


def test_large_tensors_reuse_memory_only_once_no_alias_is_left():
    shape = (2**21, 3)
    first = memory.empty(shape, torch.float32).fill_(1)
    address = first.data_ptr()
    alias = first[5:].detach()
    del first
    second = memory.empty(shape, torch.float32).fill_(2)
    assert alias.eq(1).all()
    del alias
    held = [memory.empty(shape, torch.float32) for _ in range(len(memory._SPARE))]
    assert address in [tensor.data_ptr() for tensor in held]
    assert second.eq(2).all()
