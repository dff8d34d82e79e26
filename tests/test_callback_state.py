"""The callback's detector belongs to certain weights, a pooling and a rate, also when restored."""

import copy
import multiprocessing
import warnings
from pathlib import Path

import lightning
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

import torchscatter as ts
from torchscatter.lightning import OutlierScoring, _held

from .ranks import on_ranks
from .reference import close

pytestmark = [
    pytest.mark.filterwarnings("ignore:::lightning", "ignore:::pytorch_lightning"),
    pytest.mark.filterwarnings("error::UserWarning:torchscatter"),
]

QUIET = {
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "accelerator": "cpu",
    "devices": 1,
}


class Steps:
    def __init__(self):
        super().__init__()
        self.stem = nn.Linear(10, 12)
        self.backbone = nn.Linear(12, 8)
        self.head = nn.Linear(8, 3)

    def forward(self, x):
        return self.head(self.backbone(self.stem(x).tanh()))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    test_step = training_step

    def predict_step(self, batch):
        return self(batch[0])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)

    def features(self, x):
        return self.backbone(self.stem(x).tanh())


class Classifier(Steps, lightning.LightningModule):
    pass


def pairs(count=192):
    labels = torch.arange(count) % 3
    return TensorDataset(torch.randn(count, 10) + 5 * torch.eye(3, 10)[labels], labels)


def trainer(*callbacks, max_epochs=1, **options):
    saving = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    options |= {"max_epochs": max_epochs, "enable_checkpointing": saving}
    return lightning.Trainer(callbacks=list(callbacks), **QUIET, **options)


@pytest.mark.parametrize("weights_only", [False, True])
def test_an_earlier_checkpoint_brings_its_detector_or_a_warning(weights_only, tmp_path):
    model = Classifier()
    scoring = OutlierScoring("backbone")
    data = DataLoader(pairs(), 32)
    saving = ModelCheckpoint(tmp_path, save_weights_only=weights_only, save_top_k=-1)
    run = trainer(scoring, saving, max_epochs=3)
    run.fit(model, data)
    path = tmp_path / "epoch=0-step=6.ckpt"
    if weights_only:
        with pytest.warns(UserWarning, match=r"fitted to other weights.*fit\(module, dataloader\)"):
            run.test(model, data, path, verbose=False)
        scoring.fit(model, data)
    assert run.test(model, data, path, verbose=False)[0]["test_outlier_share"] < 0.04


def test_only_the_weights_behind_the_features_count():
    model = Classifier()
    data = DataLoader(pairs(), 32)
    state = OutlierScoring("backbone").fit(model, data).state_dict()
    scoring = OutlierScoring("backbone", classes=1)
    scoring.load_state_dict(state)
    model.head.reset_parameters()
    trainer(scoring).predict(model, data)
    trainer(scoring, precision="bf16-true").predict(copy.deepcopy(model), data)
    model.stem.reset_parameters()
    for use in (lambda: trainer(scoring).predict(model, data), lambda: scoring.scored_model(model)):
        with pytest.warns(UserWarning, match="other weights: 'stem.weight'"):
            use()
    scoring.detector.fit(model.features(data.dataset.tensors[0]))
    trainer(scoring).predict(model, data)  # The user's own fit is taken to suit the weights.


def test_training_away_from_a_detector_that_is_kept():
    model = Classifier()
    data = DataLoader(pairs(), 32)
    detector = ts.OutlierDetector().fit(model.features(data.dataset.tensors[0]))
    run = trainer(OutlierScoring("backbone", detector=detector, refit=False))
    run.fit(model, data)
    with pytest.warns(UserWarning, match="fitted to other weights"):
        run.test(model, data, verbose=False)


def test_a_restored_detector_keeps_its_rate_unless_another_is_given():
    model = Classifier()
    data = DataLoader(pairs(), 32)
    first = OutlierScoring("backbone", detector=ts.OutlierDetector(0.2)).fit(model, data)
    default = OutlierScoring("backbone")
    given = OutlierScoring("backbone", detector=ts.OutlierDetector(0.01))
    changed = OutlierScoring("backbone")
    changed.detector.false_alarm_rate = 0.3
    for scoring, rate in (default, 0.2), (given, 0.01), (changed, 0.3):
        scoring.load_state_dict(first.state_dict())
        trainer(scoring).predict(model, data)
        assert scoring.detector.false_alarm_rate == rate
        assert scoring.flags.equal(scoring.p_values <= rate)


def test_a_state_of_other_features_is_reported():
    state = OutlierScoring("backbone").fit(Classifier(), DataLoader(pairs(), 32)).state_dict()
    for scoring in (OutlierScoring("stem"), OutlierScoring("backbone", pool="first")):
        with pytest.warns(UserWarning, match=r"fitted to the features of \['backbone'\]"):
            scoring.load_state_dict(state)


class Padded(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv1d(3, 4, 3, stride=2)
        self.relu = nn.ReLU()
        self.linear = nn.Linear(3, 5)

    def forward(self, batch):
        return self.relu(self.conv(batch["x"].mT)), self.linear(batch["x"])


@pytest.mark.parametrize("layer", ["conv", "relu", "linear"])
def test_a_state_of_format_3_keeps_its_pooling_until_a_refit(layer):
    stored = torch.load(Path(__file__).parent / "fixtures/callback-pooling-v3.pt")
    model = Padded()
    model.load_state_dict(stored["weights"])
    scoring = OutlierScoring(layer)
    scoring.load_state_dict(stored[layer]["state"])
    saved_again = OutlierScoring(layer)
    saved_again.load_state_dict(scoring.state_dict())
    batch = stored["batch"]
    for restored in (scoring, saved_again):
        trainer(restored).predict(model, DataLoader([batch], None))
        close(restored.scores, stored[layer]["scores"], 1e-5)
    close(scoring.scored_model(model)(batch).scores, stored[layer]["scores"], 1e-5)

    features, _ = ts.extract_features(model, [batch], layer)
    scoring.fit(model, [batch])
    close(scoring.scored_model(model)(batch).scores, scoring.detector(features), 1e-5)


class Annotated(lightning.LightningModule):
    """Prediction passes an object that no trial may pass again, and training does not."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(3, 4)

    def forward(self, x, mask, cache=None):
        return self.linear(x)

    def training_step(self, batch):
        return self.linear(batch["x"]).square().mean()

    def predict_step(self, batch):
        return self(batch["x"], batch["mask"], cache=object())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


def test_a_mask_that_training_has_checked_needs_no_trial_in_another_call():
    real = torch.arange(6) < torch.randint(2, 7, (80, 1))
    data = DataLoader([{"x": torch.randn(80, 6, 3), "mask": real}], None)
    model = Annotated()
    scoring = OutlierScoring("linear")
    trainer(scoring).fit(model, data)
    trainer(scoring).predict(model, data)
    features = (model.linear(data.dataset[0]["x"]) * real[..., None]).sum(1) / real.sum(1, True)
    close(scoring.scores, scoring.detector(features), 1e-4)


class WithoutForward(Classifier):
    forward = lightning.LightningModule.forward

    def training_step(self, batch):
        return (self.stem(batch[0]) @ self.backbone.weight.T + self.other(batch[0])).square().mean()

    predict_step = training_step


@pytest.mark.parametrize("has_forward", [True, False])
def test_a_list_of_layers_in_training_and_deployment(has_forward):
    model = Classifier() if has_forward else WithoutForward()
    model.other = nn.Linear(10, 8)
    scoring = OutlierScoring(["backbone" if has_forward else "other", "stem"])
    data = DataLoader(pairs(), 32)
    trainer(scoring).fit(model, data)
    trainer(scoring).predict(model, data)
    x = data.dataset.tensors[0]
    features = torch.cat([model.features(x) if has_forward else model.other(x), model.stem(x)], 1)
    close(scoring.detector.location, ts.OutlierDetector().fit(features).location, 1e-4)
    if has_forward:
        output, scores, p_values = scoring.scored_model(model)(x)
        assert output.equal(model(x))
        close(scores, scoring.scores, 1e-2)
        close(p_values, scoring.p_values, 1e-2)
    else:
        with pytest.raises(TypeError, match="has no forward"):
            scoring.scored_model(model)


def test_mislabelled_ranks_a_class_that_training_never_drew():
    data = pairs(300)
    labels = data.tensors[1]
    labels[:2] = torch.tensor([1, 2])  # They were 0 and 1.
    model = Classifier()
    scoring = OutlierScoring("stem", classes=1)
    scoring.fit(model, DataLoader(Subset(data, (labels < 2).nonzero()[:, 0].tolist()), 32))
    before = scoring.detector.location
    indices, scores = scoring.mislabelled(model, DataLoader(data, 32))
    assert sorted(indices[:2].tolist()) == [0, 1]
    assert scores.isfinite().all()
    assert scoring.detector.location.equal(before)


def test_no_process_is_started_to_top_the_sample_up(monkeypatch):
    def start(self):
        raise AssertionError("A process was started.")

    monkeypatch.setattr(_held, "_MAX_BYTES", 4000)
    monkeypatch.setattr(multiprocessing.process.BaseProcess, "start", start)
    model = Classifier()
    scoring = OutlierScoring("backbone")
    data = pairs(640)
    trainer(scoring).fit(model, DataLoader(data, 32))
    expected = ts.OutlierDetector().fit(model.features(data.tensors[0]))
    close(scoring.detector.location, expected.location, 1e-4)


def test_the_package_pytorch_lightning():
    class Model(Steps, pytorch_lightning.LightningModule):
        pass

    model = Model()
    scoring = OutlierScoring("backbone")
    data = pairs()
    options = {"max_epochs": 1, "enable_checkpointing": False}
    pytorch_lightning.Trainer(callbacks=[scoring], **options, **QUIET).fit(
        model, DataLoader(data, 32)
    )
    expected = ts.OutlierDetector().fit(model.features(data.tensors[0]))
    close(scoring.detector.location, expected.location, 1e-4)


@pytest.mark.parametrize(
    "step",
    [
        lambda self, batch, batch_idx, dataloader_idx: self(100 * batch[0]),
        lambda self, batch, *, dataloader_idx: self(100 * batch[0]),
    ],
)
def test_predict_step_gets_the_arguments_that_it_asks_for(step):
    model = type("Model", (Classifier,), {"predict_step": step})()
    data = pairs()
    features, _ = ts.extract_features(model, DataLoader(data, 32), "stem")
    close(features, model.stem(100 * data.tensors[0]), 1e-6)


class Communicating(nn.Linear):
    def forward(self, x, mask):
        torch.distributed.all_reduce(torch.ones(()))
        return super().forward(x)


def on_two_ranks(rank, size):
    torch.manual_seed(0)
    model = Classifier()
    data = DataLoader(pairs(), 32)
    scoring = OutlierScoring("backbone").fit(model, data)
    if rank == 0:  # A trainer of one device waits for no other rank.
        run = trainer(scoring)
        run.fit(model, data)
        assert run.test(model, data, verbose=False)[0]["test_outlier_share"] < 0.04
        scoring.fit(model, data)

    # Only one rank has padding to check, and its trials must not join the model's collective.
    model = Communicating(3, 4)
    mask = torch.arange(5) < torch.tensor([[5], [5 - rank]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ts.extract_features(model, [{"x": torch.randn(2, 5, 3), "mask": mask}], "")
    assert sum("cannot be shown" in str(warning.message) for warning in caught) == rank


def test_only_the_trainers_ranks_take_part(tmp_path):
    on_ranks(on_two_ranks, 2, tmp_path)
