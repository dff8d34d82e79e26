"""The callback among the things that Lightning programs do."""

import copy
import sys
from unittest import mock

import lightning
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.cli import LightningCLI
from torch import nn
from torch.utils import data

import torchscatter as ts
from torchscatter.lightning import OutlierScoring

from .reference import close
from .test_lightning import CLEAN, MIXED, TRAIN, Model, has_hooks, loader, reference, trainer

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Classifier(lightning.LightningModule):
    def __init__(self, dropout: float = 0.0):
        super().__init__()
        torch.manual_seed(0)
        self.stem = nn.Sequential(nn.Linear(10, 32), nn.Tanh(), nn.Dropout(dropout))
        self.encoder, self.head = nn.Linear(32, 8), nn.Linear(8, 3)

    def forward(self, x):
        return self.head(self.encoder(self.stem(x)))

    def training_step(self, batch, batch_idx):
        self.log("early", 1.0)
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    validation_step = training_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 3e-3)


class Stream(data.IterableDataset):
    def __init__(self, samples):
        self.samples = samples

    def __iter__(self):
        return iter(self.samples)


class Strided:
    def __init__(self, step):
        self.step = step

    def __iter__(self):
        return (list(range(k, 101, self.step)) for k in reversed(range(self.step)))

    def __len__(self):
        return self.step


def pairs(n, shares=(1, 1, 1)):
    y = torch.tensor(shares).float().multinomial(n, replacement=True)
    return data.TensorDataset(torch.randn(n, 10) + 6 * torch.eye(3, 10)[y], y)


def embed(module, batch):
    return module.encoder(module.stem(batch[0]))


def labels_of(batch):
    return batch[1]


AVERAGING = pytest.param(
    True,
    marks=pytest.mark.skipif(not hasattr(callbacks, "EMAWeightAveraging"), reason="Lightning 2.6"),
)


@pytest.mark.parametrize("averaged", [False, AVERAGING])
@pytest.mark.parametrize(("kind", "classes"), [(lambda d: d, None), (lambda d: d, 1), (Stream, 1)])
def test_the_detector_matches_the_weights_and_mode_that_score(kind, classes, averaged):
    extra = [callbacks.EMAWeightAveraging(decay=0.99)] if averaged else []
    run = trainer(OutlierScoring("encoder", classes=classes), *extra, max_epochs=2)
    run.fit(
        Classifier(0.3), data.DataLoader(kind(pairs(3000)), 64), data.DataLoader(pairs(6000), 500)
    )
    assert 0.005 <= run.callback_metrics["val_outlier_share"] <= 0.02


def test_the_last_fit_follows_weights_that_are_averaged_after_training():
    model, scoring, train = Classifier(), OutlierScoring("encoder"), pairs(500)
    trainer(scoring, callbacks.StochasticWeightAveraging(0.01, 2), max_epochs=4).fit(
        model, loader(train)
    )
    close(
        scoring.detector.location,
        ts.OutlierDetector().fit(embed(model, train.tensors)).location,
        1e-5,
    )


@pytest.mark.parametrize("kind", [lambda d: d, Stream])
def test_a_rare_class_keeps_its_part_of_the_sample(kind):
    train = pairs(4000, (200, 200, 1))
    scoring = OutlierScoring("encoder", classes=labels_of, max_rows=100)
    with mock.patch.object(scoring.detector, "fit", wraps=scoring.detector.fit) as fit:
        trainer(scoring).fit(Classifier(), loader(kind(train)))
    fitted = fit.call_args.kwargs["classes"]
    rare = int((train.tensors[1] == 2).sum())
    assert 5 < rare <= 16  # A class is promised half of an equal share, which is 16 rows.
    assert (len(fitted), fitted.count(2)) == (100, rare)


def test_mislabelled_samples_are_found_by_dataset_index():
    train, wrong = pairs(600), torch.arange(5, 600, 20)
    train.tensors[1][wrong] = (train.tensors[1][wrong] + 1) % 3
    model, scoring = Classifier(), OutlierScoring("encoder", classes=1)
    trainer(scoring, max_epochs=2).fit(
        model, batches := loader(train, shuffle=True, drop_last=True)
    )
    indices, scores = scoring.mislabelled(model, batches)
    assert indices[scores > 0].sort().values.equal(wrong)
    (restored := OutlierScoring("encoder", classes=1)).load_state_dict(scoring.state_dict())
    assert restored.mislabelled(model, batches)[1].equal(scores)


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_compiled_model_with_the_sanity_check(backend):
    torch.compiler.reset()
    run = trainer(OutlierScoring("backbone"))
    run.fit(torch.compile(Model(), backend=backend), loader(TRAIN[:256]), loader(CLEAN[:64]))
    backbone = Model().backbone
    expected = ts.OutlierDetector().fit(backbone(TRAIN[:256]))(backbone(CLEAN[:64])).mean()
    close(run.callback_metrics["val_outlier_score"], expected, 1e-4)


@pytest.mark.filterwarnings("error:The sample of the training inputs")
def test_a_short_stream_that_a_module_ends_early_leaves_no_hooks():
    class Ending(Model):
        def on_train_batch_start(self, batch, batch_idx):
            return -1 if batch_idx == 5 else None

    model, scoring = Ending(), OutlierScoring("backbone")
    trainer(scoring, max_epochs=2).fit(model, Stream(TRAIN.split(32)))
    assert not has_hooks(model)
    expected = ts.OutlierDetector().fit(model.backbone(TRAIN[:160]))
    close(scoring.detector.location, expected.location, 1e-5)


@pytest.mark.parametrize(("epochs", "expected"), [(1, 4100), (3, 2 * 1100 + 4100)])
def test_only_the_last_refit_of_a_small_dataset_is_large(epochs, expected):
    model, sizes = Classifier(), []
    model.stem.register_forward_hook(lambda m, _, y: None if m.training else sizes.append(len(y)))
    trainer(OutlierScoring("encoder"), max_epochs=epochs).fit(
        model, data.DataLoader(pairs(6000), 100)
    )
    # One batch tries the call out, and two samples check the pooling.
    assert sum(sizes) == expected + 100 + 2


def test_steps_that_return_none():
    class Skipping(Model):
        def training_step(self, batch, batch_idx):
            return None if batch_idx in (0, 2) else super().training_step(batch)

        validation_step = training_step

    run = trainer(OutlierScoring("backbone"))
    run.fit(Skipping(), loader(TRAIN), loader(CLEAN))
    assert run.callback_metrics["val_outlier_share"] < 0.1


def test_a_step_that_optimises_first():
    class Manual(Model):
        def training_step(self, batch):
            self.manual_backward(self.head(batch[:, :4].clone()).sum())
            self.optimizers().step()
            self.backbone(batch)

    model, scoring = Manual(), OutlierScoring("backbone")
    model.automatic_optimization = False
    trainer(scoring).fit(model, loader(TRAIN))
    close(scoring.detector(model.backbone(MIXED)), reference(MIXED)[0], 1e-5)
    assert not has_hooks(model)


def test_a_call_that_cannot_be_repeated_gives_the_features_seen_in_training():
    class Differentiating(Model):
        def forward(self, x):
            x = x.clone().requires_grad_()
            (slope,) = torch.autograd.grad(x.sum(), x)
            return super().forward(x.detach() * slope)

    model, scoring = Differentiating(), OutlierScoring("backbone")
    with pytest.warns(UserWarning, match="features seen in training") as caught:
        trainer(scoring, max_epochs=2).fit(model, loader(TRAIN))
    assert sum("seen in training" in str(warning.message) for warning in caught) == 1
    close(scoring.detector(model.backbone(MIXED)), reference(MIXED)[0], 1e-5)


@pytest.mark.parametrize("precision", ["64-true", "bf16-true", "16-true", "bf16-mixed"])
def test_fit_under_each_precision(precision):
    model, scoring = Model(), OutlierScoring("backbone")
    run = trainer(scoring, precision=precision)
    run.fit(model, loader(TRAIN))
    trained = scoring.detector.covariance
    close(scoring.fit(model, loader(TRAIN)).detector.covariance, trained, 1e-6)


def test_refit_false_keeps_the_detector_and_its_calibration():
    backbone = Model().backbone
    detector = ts.OutlierDetector().fit(backbone(CLEAN)).calibrate(backbone(TRAIN))
    before, scoring = (
        copy.deepcopy(detector.state_dict()),
        OutlierScoring("backbone", detector=detector, refit=False),
    )
    run = trainer(scoring)
    run.fit(Model(), loader(TRAIN), loader(MIXED))
    scoring.load_state_dict(OutlierScoring("backbone").fit(Model(), loader(TRAIN)).state_dict())
    torch.testing.assert_close(scoring.detector.state_dict(), before, rtol=0, atol=0)
    close(
        run.callback_metrics["val_outlier_share"],
        detector.predict(backbone(MIXED)).double().mean(),
        1e-6,
    )


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 7, "shuffle": True, "drop_last": True},
        {"batch_size": 7, "sampler": range(100, -1, -1)},
        {"batch_sampler": Strided(3)},
        {"batch_size": None, "sampler": [list(range(k, 101, 3)) for k in (2, 0, 1)]},
        {"batch_size": None, "sampler": range(100, -1, -1), "collate_fn": torch.atleast_2d},
    ],
)
def test_one_score_a_sample_in_dataset_order(options):
    scoring = OutlierScoring("backbone").fit(Model(), loader(TRAIN))
    trainer(scoring).predict(Model(), data.DataLoader(MIXED, **options))
    close(scoring.scores, reference(MIXED)[0], 1e-5)
    assert scoring.indices == list(range(101))


def test_what_cannot_be_matched_to_samples_is_refused():
    scoring = OutlierScoring("backbone").fit(Model(), loader(TRAIN))
    with pytest.raises(ValueError, match="shuffles"):
        trainer(scoring).predict(Model(), data.DataLoader(MIXED[:, None], None, shuffle=True))
    twice = OutlierScoring(lambda m, x: m.backbone(x).repeat(2, 1), detector=scoring.detector)
    with pytest.raises(ValueError, match="32 samples gave 64 rows"):
        trainer(twice).predict(Model(), loader(MIXED))


@pytest.mark.parametrize("length", [7, 32])
def test_sequences_with_time_first(length):
    class Recurrent(Model):
        def __init__(self):
            super().__init__()
            self.backbone = nn.GRU(5, 4).requires_grad_(False)

        def forward(self, x):
            return self.head(self.backbone(x.transpose(0, 1))[0][-1])

    x, model, scoring = torch.randn(100, length, 5), Recurrent(), OutlierScoring("backbone")
    trainer(scoring).fit(model, loader(x))
    trainer(scoring).predict(model, loader(x))
    features = model.backbone(x.transpose(0, 1))[0].mean(0)
    close(scoring.scores, ts.OutlierDetector().fit(features)(features), 1e-4)


def test_the_command_line_takes_import_paths(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["program"])
    paths = {"features": f"{__name__}.embed", "classes": f"{__name__}.labels_of"}
    callback = {"class_path": "torchscatter.lightning.OutlierScoring", "init_args": paths}
    quiet = {
        "max_epochs": 1,
        "logger": False,
        "enable_checkpointing": False,
        "callbacks": [callback],
    }
    cli = LightningCLI(Classifier, args={"trainer": quiet}, run=False, save_config_callback=None)
    cli.trainer.fit(cli.model, batches := loader(pairs(200)))
    (scoring,) = (c for c in cli.trainer.callbacks if isinstance(c, OutlierScoring))
    assert (scoring.mislabelled(cli.model, batches)[1] < 0).float().mean() > 0.95


def test_the_detector_stays_off_a_device_without_float64(monkeypatch):
    def empty(*args, original=torch.empty, **options):
        if options.get("dtype") == torch.float64 and str(options.get("device")) == "meta":
            raise TypeError("This device has no float64.")
        return original(*args, **options)

    detector = ts.OutlierDetector().fit(TRAIN)
    before = detector(CLEAN)
    monkeypatch.setattr(torch, "empty", empty)
    assert nn.Sequential(detector).to("meta")[0](CLEAN).equal(before)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, 5000), ({"max_rows": 7000}, 7000), ({"max_rows": 16_384}, 17_000)],
)
def test_a_refit_passes_over_a_tenth_of_a_large_dataset(options, expected):
    model, sizes = Classifier(), []
    model.stem.register_forward_hook(lambda m, _, y: None if m.training else sizes.append(len(y)))
    trainer(OutlierScoring("encoder", **options)).fit(model, data.DataLoader(pairs(50_000), 1000))
    # One batch tries the call out, and two samples check the pooling.
    assert sum(sizes) == expected + 1000 + 2
