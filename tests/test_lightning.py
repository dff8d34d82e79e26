import importlib
import sys
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchscatter as ts
from torchscatter.lightning import OutlierScoring
from torchscatter.lightning._reservoir import Reservoir

from .ranks import on_ranks
from .reference import close, rows

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

TRAIN, CLEAN = rows(2, 301, 5, dtype=torch.float32)
SIDES = (TRAIN[:, 0] > 0).long()
MIXED = torch.cat([CLEAN[:40] + 50, CLEAN[40:101]])


class Model(lightning.LightningModule):
    """The backbone is frozen, so a detector fitted by hand is the reference."""

    def __init__(self, middle=None):
        super().__init__()
        torch.manual_seed(0)
        self.backbone = nn.Linear(5, 4).requires_grad_(False)
        self.head = nn.Sequential(nn.ReLU(inplace=True), middle or nn.Identity(), nn.Linear(4, 1))

    def forward(self, x):
        return self.head(self.backbone(x))

    def training_step(self, batch, batch_idx=0, dataloader_idx=0):
        return self(batch).square().mean()

    validation_step = test_step = predict_step = training_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.head.parameters(), lr=0.01)


class Picking(Model):
    """Its batches are pairs, perhaps under a key."""

    def __init__(self, key=None):
        super().__init__()
        self.key = key

    def training_step(self, batch, batch_idx):
        return self((batch if self.key is None else batch[self.key])[0]).square().mean()


def trainer(*callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saving = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    options = {"max_epochs": 1, "accelerator": "cpu", "enable_checkpointing": saving, **options}
    return lightning.Trainer(callbacks=list(callbacks), **quiet, **options)


def loader(x, **options):
    return DataLoader(x, batch_size=32, **options)


def reference(x):
    backbone = Model().backbone
    detector = ts.OutlierDetector().fit(backbone(TRAIN))
    return detector(backbone(x)), detector.predict(backbone(x))


def check_metrics(metrics, stage, x, suffix=""):
    scores, flags = reference(x)
    close(metrics[f"{stage}_outlier_score{suffix}"], scores.mean(), 1e-4)
    close(metrics[f"{stage}_outlier_share{suffix}"], flags.double().mean(), 1e-6)


def has_hooks(model):
    return any(module._forward_hooks or module._forward_pre_hooks for module in model.modules())


@pytest.mark.parametrize("features", ["backbone", lambda model, batch: model.backbone(batch)])
def test_fit_validate_test_and_predict(features):
    model, scoring = Model(), OutlierScoring(features)
    run = trainer(scoring, max_epochs=2, val_check_interval=0.5)
    run.fit(model, loader(TRAIN, shuffle=True), [loader(CLEAN), loader(MIXED)])
    check_metrics(run.callback_metrics, "val", CLEAN, "/dataloader_idx_0")
    check_metrics(run.callback_metrics, "val", MIXED, "/dataloader_idx_1")
    check_metrics(run.test(model, loader(MIXED), verbose=False)[0], "test", MIXED)
    run.predict(model, [loader(MIXED, shuffle=True), loader(CLEAN)])
    close(scoring.scores[0], reference(MIXED)[0], 1e-5)
    assert scoring.flags[1].equal(reference(CLEAN)[1])
    assert not has_hooks(model)
    x = torch.randn(3, 4, requires_grad=True)  # it was fitted under inference mode
    assert torch.autograd.grad(scoring.detector(x).sum(), x)[0].abs().min() > 0


def test_a_frozen_backbone_needs_no_training():
    model = Model()
    scoring = OutlierScoring("backbone").fit(model, loader(TRAIN))
    assert model.training
    broken = MIXED.clone()
    broken[0] = torch.nan
    trainer(scoring).predict(model, loader(broken))
    close(scoring.scores[1:], reference(MIXED)[0][1:], 1e-5)
    assert (scoring.scores[0], scoring.p_values[0], scoring.flags[0]) == (torch.inf, 0, True)


def test_calibration_keeps_the_rate_for_heavy_tails():
    train, fresh = rows(2, 6000, 5)
    scoring = OutlierScoring("0", calibration_share=0.5).fit(
        nn.Sequential(nn.Identity()), loader(train)
    )
    assert 0.005 <= scoring.detector.predict(fresh).double().mean() <= 0.02
    assert scoring.detector.p_value(1e3 * fresh[0]) == 1 / 3001


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
@pytest.mark.parametrize("features", ["backbone", lambda model, batch: model.backbone(batch)])
def test_bfloat16(features, precision):
    model, scoring = Model(ts.RobustScatter(4)), OutlierScoring(features)
    run = trainer(scoring, precision=precision)
    run.fit(model, loader(TRAIN), loader(CLEAN))
    run.predict(model, loader(MIXED))
    close(scoring.scores, reference(MIXED)[0], 0.1)


@pytest.mark.parametrize("saving", [{}, {"every_n_train_steps": 4}])
def test_checkpoint_and_resume(saving, tmp_path):
    first, second, third = (OutlierScoring("backbone", max_rows=100) for _ in range(3))
    checkpoints = ModelCheckpoint(tmp_path, save_top_k=-1, **saving)
    data = loader(TRAIN[:32].repeat(10, 1))  # Lightning restarts the loader, so batches are alike
    trainer(first, checkpoints, max_epochs=2).fit(Model(), data, loader(CLEAN))
    path = min(tmp_path.glob("epoch=0*"))
    trainer(second, max_epochs=2).fit(Model(), data, loader(CLEAN), ckpt_path=path)
    torch.testing.assert_close(second.detector.state_dict(), first.detector.state_dict())
    assert torch.load(path, weights_only=True)["callbacks"][first.state_key]["format"] == 4
    if not saving:
        trainer(third).predict(Model(), loader(MIXED), ckpt_path=checkpoints.best_model_path)
        close(third.scores, first.detector(Model().backbone(MIXED)), 1e-5)


def test_a_stored_state_of_format_1_loads():
    stored = torch.load(Path(__file__).parent / "fixtures/callback-v1.pt", weights_only=True)
    scoring = OutlierScoring("backbone")
    scoring.load_state_dict(stored["state"])
    close(scoring.detector(stored["input"]), stored["output"], 1e-12)
    with pytest.raises(RuntimeError, match="Upgrade"):
        scoring.load_state_dict({**stored["state"], "format": 5})


@pytest.mark.parametrize("number", [2, 3])
def test_a_stored_state_gives_the_results_that_it_gave(number):
    path = Path(__file__).parent / f"fixtures/callback-v{number}.pt"
    stored = torch.load(path, weights_only=True)
    model, scoring = Model(), OutlierScoring("backbone", classes=1)
    model.load_state_dict(stored["weights"])
    scoring.load_state_dict(stored["state"])
    trainer(scoring).predict(model, loader(stored["input"]))
    close(scoring.scores, stored["scores"], 1e-6)
    close(scoring.p_values, stored["p_values"], 1e-6)
    found = scoring.mislabelled(model, loader(TensorDataset(stored["input"], stored["classes"])))
    torch.testing.assert_close(found, stored["mislabelled"])

    scoring.load_state_dict(midway := stored["mid-epoch state"])
    kept = torch.cat([part[1] for part in scoring.state_dict()["sample"]])
    assert kept.equal(torch.cat([part[1] for part in midway["sample"]]))


def test_the_reservoir_is_bounded_seeded_and_uniform():
    def sample(seed):
        reservoir = Reservoir(500, seed)
        for index, batch in enumerate(torch.arange(20_000.0)[:, None].split(100)):
            reservoir.add(batch, None, index)
            assert sum(len(part.keys) for part in reservoir.parts) <= 1000
        return reservoir.pooled().features

    assert sample(0).equal(sample(0))
    assert not sample(0).equal(sample(1))
    assert len(sample(0).unique()) == 500
    assert (sample(0).histc(4, 0, 20_000) - 125).abs().max() < 35


@pytest.mark.parametrize(("shape", "axes"), [((50, 7, 3), 1), ((50, 3, 4, 4), (2, 3))])
def test_sequences_and_maps_are_averaged(shape, axes):
    x = torch.randn(shape)
    scoring = OutlierScoring("0", pool="mean").fit(nn.Sequential(nn.Identity()), loader(x))
    close(
        scoring.detector(x.mean(axes)), ts.OutlierDetector().fit(x.mean(axes))(x.mean(axes)), 1e-5
    )


def test_mistakes_and_failures_leave_no_hooks():
    model = Model()
    with pytest.raises(ValueError, match=r"no submodule 'body'.*'backbone'"):
        trainer(OutlierScoring("body")).fit(model, loader(TRAIN))
    with pytest.raises(RuntimeError, match="not fitted"):
        trainer(OutlierScoring("backbone")).predict(model, loader(CLEAN))
    with pytest.raises(RuntimeError, match="shapes"):
        trainer(OutlierScoring("backbone")).fit(model, loader(TRAIN[:, :2]))
    with pytest.warns(UserWarning, match="could not be fitted"):
        trainer(OutlierScoring("backbone")).fit(model, loader(TRAIN * 0), loader(CLEAN))
    assert not has_hooks(model)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightning", None)
    monkeypatch.delitem(sys.modules, "torchscatter.lightning")
    with pytest.raises(ModuleNotFoundError, match="'lightning' extra"):
        importlib.import_module("torchscatter.lightning")


def under_ddp(rank, size):
    class Started(LightningEnvironment):
        creates_processes_externally = True

        def local_rank(self):
            return rank

    def distributed(*callbacks):
        strategy = DDPStrategy(cluster_environment=Started(), process_group_backend="gloo")
        return trainer(*callbacks, devices=size, strategy=strategy, max_epochs=2)

    model, scoring = Model(), OutlierScoring("backbone")
    run = distributed(scoring)
    run.fit(model, loader(TRAIN), loader(MIXED))  # both have an odd number of rows
    check_metrics(run.callback_metrics, "val", MIXED)
    run.predict(model, loader(MIXED))
    close(scoring.scores, reference(MIXED)[0], 1e-5)
    states = [None] * size
    torch.distributed.all_gather_object(states, scoring.detector.state_dict())
    torch.testing.assert_close(*states, rtol=0, atol=0)

    by_hand = ts.OutlierDetector(normalize=True).fit(model.backbone(TRAIN), classes=SIDES)
    pairs = loader(TensorDataset(TRAIN, SIDES))
    for batches, part in ((pairs, None), ({"a": pairs, "b": loader(CLEAN.repeat(2, 1))}, "a")):
        labelled = OutlierScoring("backbone", classes=1 if part is None else lambda b: b["a"][1])
        distributed(labelled).fit(Picking(part), batches)
        close(labelled.detector.covariance, by_hand.covariance, 1e-4)

    synced, alone = (Model(ts.RobustScatter(4, sync=s)).double() for s in (True, False))
    distributed().fit(synced, loader(TRAIN[:64].double()))
    optimiser = alone.configure_optimizers()
    for _ in range(2):
        optimiser.zero_grad()
        alone.training_step(TRAIN[:64].double()).backward()
        optimiser.step()
    torch.testing.assert_close(synced.state_dict(), alone.state_dict(), rtol=1e-8, atol=1e-8)


def test_two_processes(tmp_path):
    on_ranks(under_ddp, 2, tmp_path)
