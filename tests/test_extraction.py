"""The second promise: a sample's features depend on the sample and the weights alone."""

import warnings

import lightning
import pytest
import torch
import transformers
from lightning.pytorch import callbacks
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_sequence
from torch.utils import data

import torchscatter as ts
from torchscatter.lightning import OutlierScoring, _held

from .reference import close
from .test_callback_habits import Classifier, pairs
from .test_lightning import loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

SIZES = {"vocab_size": 50, "num_hidden_layers": 2, "num_attention_heads": 2, "hidden_size": 16}


def sentences(count):
    return [torch.randint(1, 50, (int(length),)) for length in torch.randint(3, 17, (count,))]


def padded(texts, batch_size, length=0):
    def collate(some):
        ids = pad_sequence(some, batch_first=True)
        ids = nn.functional.pad(ids, (0, max(0, length - ids.size(1))))
        return {"input_ids": ids, "attention_mask": (ids != 0).long(), "id": [""] * len(some)}

    return data.DataLoader(texts, batch_size, collate_fn=collate)


class Torch(nn.Module):
    def __init__(self, batch_first):
        super().__init__()
        layer = nn.TransformerEncoderLayer(16, 2, 32, batch_first=batch_first)
        self.embed, self.batch_first = nn.Embedding(50, 16), batch_first
        self.encoder = nn.TransformerEncoder(layer, 2, enable_nested_tensor=batch_first)

    def forward(self, input_ids):
        x = self.embed(input_ids if self.batch_first else input_ids.T)
        return self.encoder(x, src_key_padding_mask=input_ids == 0)


class Recurrent(nn.Module):
    def __init__(self, packed):
        super().__init__()
        self.embed, self.packed = nn.Embedding(50, 16, padding_idx=0), packed
        self.encoder = nn.LSTM(16, 16, batch_first=True)

    def forward(self, input_ids):
        x, lengths = self.embed(input_ids), (input_ids != 0).sum(1)
        return self.encoder(pack_padded_sequence(x, lengths, True, False) if self.packed else x)


def bert():
    return transformers.BertModel(transformers.BertConfig(intermediate_size=32, **SIZES))


def gpt():
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**SIZES))


TEXT = {
    "BERT": (bert, ""),
    "a layer of BERT": (bert, "encoder.layer.0"),
    "BERT's embeddings": (bert, "embeddings"),
    "GPT-2": (gpt, "transformer"),
    "a block of GPT-2": (gpt, "transformer.h.1"),
    "torch": (lambda: Torch(True), "encoder"),
    "a nested layer": (lambda: Torch(True), "encoder.layers.0"),
    "time first": (lambda: Torch(False), "encoder"),
    "a layer, time first": (lambda: Torch(False), "encoder.layers.1.norm2"),
    "LSTM": (lambda: Recurrent(False), "encoder"),
    "packed": (lambda: Recurrent(True), "encoder"),
}
POOLS = {"auto": lambda x: x.mean(0), "first": lambda x: x[0], "last": lambda x: x[-1]}


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@pytest.mark.parametrize("pool", POOLS)
@pytest.mark.parametrize("name", TEXT)
def test_padding_and_batch_mates_do_not_count(name, pool):
    (make, layer), texts, outputs = TEXT[name], sentences(32), []
    model = make().eval()
    with model.get_submodule(layer).register_forward_hook(lambda *call: outputs.append(call[2])):
        for ids in texts:
            model(ids[None])
    expected = []
    for output in outputs:
        while not isinstance(output, torch.Tensor):
            output = output[0]
        expected.append(POOLS[pool](output.detach().reshape(-1, 16)))
    for batch_size, length in ((1, 0), (5, 0), (16, 16), (32, 40)):  # 16 makes all sizes equal
        found, _ = ts.extract_features(model, padded(texts, batch_size, length), layer, pool=pool)
        close(found, torch.stack(expected), 1e-5)


class Permute(nn.Module):
    def __init__(self, *axes):
        super().__init__()
        self.axes = axes

    def forward(self, x):
        return x.permute(self.axes)


@pytest.mark.parametrize(
    ("layers", "shape", "axes"),
    [
        ([nn.Conv1d(3, 8, 3), nn.ReLU()], (3, 20), 2),
        ([nn.Conv1d(3, 8, 3), nn.ReLU()], (3, 10), 2),  # as long as it is wide
        ([nn.Conv1d(3, 8, 3), Permute(0, 2, 1)], (3, 20), 1),
        ([nn.Linear(3, 8), nn.ReLU()], (8, 3), 1),
        ([nn.Conv2d(3, 8, 3), nn.ReLU()], (3, 10, 10), (2, 3)),
        ([nn.Conv2d(3, 8, 3), Permute(0, 2, 3, 1)], (3, 7, 7), (1, 2)),
        ([Permute(0, 2, 3, 1), nn.LayerNorm(8)], (8, 8, 8), (1, 2)),
    ],
)
def test_the_axis_of_the_features_is_that_of_the_last_layer(layers, shape, axes):
    model, x = nn.Sequential(*layers, nn.Flatten(), nn.LazyLinear(20)), torch.randn(50, *shape)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found, _ = ts.extract_features(model, loader(x), "1")
    close(found, model[:2](x).mean(axes), 1e-6)


def test_what_cannot_be_told_is_said_and_pool_settles_it():
    model, x = nn.Sequential(nn.Identity()), torch.randn(40, 7, 3)
    with pytest.warns(UserWarning, match=r"which axis.*pool=") as caught:
        ts.extract_features(model, loader(x), "0")
    assert len(caught) == 1
    close(ts.extract_features(model, loader(x), "0", pool=lambda y: y.amax(2))[0], x.amax(2), 0)
    with pytest.raises(ValueError, match="pool must be"):
        OutlierScoring("0", pool="max")
    with pytest.raises(ValueError, match=r"different widths.*pool="):
        ts.extract_features(model, [x[:, :, :2], x], "0", pool="mean")
    with pytest.raises(ValueError, match="no batches"):
        ts.extract_features(model, [], "0")


@pytest.mark.parametrize("padding", [0, 1])
def test_signals_that_are_padded_with_zeros(padding):
    model, signals = (
        nn.Sequential(nn.Conv1d(3, 8, 3, padding=padding)),
        [torch.randn(k, 3) for k in (30, 21, 25)],
    )
    batch = pad_sequence(signals, batch_first=True).mT
    expected = torch.stack([model(x.T).mean(1) for x in signals])
    close(ts.extract_features(model, [batch], "0")[0], expected, 1e-6)
    strided = nn.Conv1d(3, 8, 3, stride=2, padding=padding)
    expected = torch.stack([strided(x.T).mean(1) for x in signals])
    close(ts.extract_features(strided, [batch], "")[0], expected, 1e-6)


def test_labels_come_back_as_they_were_given():
    x, y = pairs(70).tensors
    named = [{"x": row, "kind": "abc"[k]} for row, k in zip(x, y, strict=True)]
    model = Classifier(0.5)
    features, labels = ts.extract_features(model, loader(named), "encoder", classes="kind")
    assert labels.tolist() == ["abc"[k] for k in y]
    assert model.training
    close(features, model.encoder(model.eval().stem(x)), 1e-6)
    assert ts.extract_features(model, loader(data.TensorDataset(x, y)), "head", classes=1)[1].equal(
        y
    )


class Text(lightning.LightningModule):
    """It has no forward."""

    def __init__(self):
        super().__init__()
        self.bert = bert().train()

    def training_step(self, batch, index):
        return self.bert(batch["input_ids"], batch["attention_mask"]).pooler_output.mean()

    predict_step = training_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


@pytest.mark.parametrize("layer", ["bert", "bert.encoder.layer.1", "bert.embeddings"])
def test_training_and_prediction_agree_on_padded_text(layer):
    model, scoring, train, new = Text(), OutlierScoring(layer), sentences(640), sentences(128)
    trainer(scoring).fit(model, padded(train, 32))
    expected = ts.extract_features(model.bert, padded(train + new, 7), layer[5:])[0]
    scores = ts.OutlierDetector().fit(expected[:640])(expected[640:])
    for batch_size, length in ((1, 0), (32, 40)):
        trainer(scoring).predict(model, padded(new, batch_size, length))
        close(scoring.scores, scores, 1e-3)


def test_a_detector_of_an_earlier_release_keeps_its_pooling_until_a_refit():
    model, x = nn.Sequential(nn.Conv1d(3, 8, 1)), torch.randn(60, 3, 5)
    detector = ts.OutlierDetector().fit(model(x).mean(1))
    scoring, again = OutlierScoring("0", classes=lambda x: [0] * len(x)), OutlierScoring("0")
    scoring.load_state_dict({"format": 2, "detector": detector.state_dict(), "sample": []})
    again.load_state_dict(scoring.state_dict())

    class Wrapped(lightning.LightningModule):
        def forward(self, x):
            return self.get_submodule("0")(x)

    (module := Wrapped()).add_module("0", model[0])
    trainer(again).predict(module, loader(x))
    close(again.scores, detector(model(x).mean(1)), 1e-5)
    assert len(again.fit(module, loader(x)).detector.location) == 8


class Shifted(data.DataLoader):
    def __iter__(self):
        return ([x - 5, y] for x, y in super().__iter__())


class Scaled(Classifier):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return [4 * batch[0], batch[1]]

    def predict_step(self, batch):
        return self(batch[0])


def test_fit_and_mislabelled_pass_a_batch_as_prediction_does():
    x, y = pairs(600).tensors
    batches = Shifted(data.TensorDataset(5 + x / 4, y), 64, shuffle=True)
    model, scoring = Scaled(), OutlierScoring("encoder", classes=1)
    features = model.encoder(model.stem(x))
    expected = ts.OutlierDetector(normalize=True).fit(features, classes=y)
    close(scoring.fit(model, batches).detector.location, expected.location, 1e-4)
    indices, scores = scoring.mislabelled(model, batches)
    close(scores[indices.argsort()], scoring.detector.label_scores(features, y), 1e-4)


@pytest.mark.parametrize("averaged", [False, True])
def test_every_checkpoint_has_the_detector_of_its_weights(averaged, tmp_path):
    if averaged and not hasattr(callbacks, "EMAWeightAveraging"):
        pytest.skip("Lightning 2.6")
    train, saving = (
        pairs(320),
        callbacks.ModelCheckpoint(tmp_path, every_n_train_steps=7, save_top_k=-1),
    )
    extra = [callbacks.EMAWeightAveraging(decay=0.9)] if averaged else []
    trainer(OutlierScoring("encoder"), saving, *extra, max_epochs=3).fit(
        Classifier(0.3), loader(train)
    )
    paths = list(tmp_path.glob("*.ckpt"))
    assert len(paths) == 4
    for path in paths:
        stored, model, scoring = torch.load(path), Classifier(), OutlierScoring("encoder")
        model.load_state_dict(stored["state_dict"])
        scoring.load_state_dict(stored["callbacks"][scoring.state_key])
        seen = train.tensors[0][: 32 * stored["global_step"]]
        expected = ts.OutlierDetector().fit(model.encoder(model.stem(seen)))
        close(scoring.detector.location, expected.location, 1e-4)


@pytest.mark.parametrize("calibration", [0, 0.4])
def test_a_sampler_that_repeats_samples(calibration):
    model, scoring = Classifier(), OutlierScoring("stem.0", calibration_share=calibration)
    sampler = data.WeightedRandomSampler(torch.ones(300), 3000)
    x, y = torch.randn(2300, 200), torch.zeros(2300).long()
    model.stem[0], model.encoder = nn.Linear(200, 100), nn.Linear(100, 8)
    run = trainer(scoring)
    run.fit(
        model,
        loader(data.TensorDataset(x[:300], y[:300]), sampler=sampler),
        loader(data.TensorDataset(x[300:], y[300:])),
    )
    assert run.callback_metrics["val_outlier_share"] < 0.04


def test_large_inputs_give_every_class_its_rows_by_the_end(monkeypatch, tmp_path):
    monkeypatch.setattr(_held, "_MAX_BYTES", 8000)  # five batches
    y = torch.arange(1200) // 12
    x = torch.randn(1200, 10) + 9 * torch.randn(100, 10)[y]

    class Many(Classifier):
        def training_step(self, batch, batch_idx):
            assert scoring._training._held._bytes <= 8000 + 1280
            return self.encoder(self.stem(batch[0])).square().mean()

    model, scoring = Many(), OutlierScoring("stem", classes=1)
    saving = callbacks.ModelCheckpoint(tmp_path)
    trainer(scoring, saving).fit(model, loader(data.TensorDataset(x, y)))
    expected = ts.OutlierDetector(normalize=True).fit(model.stem(x), classes=y)
    scoring.load_state_dict(torch.load(saving.best_model_path)["callbacks"][scoring.state_key])
    close(scoring.detector.location, expected.location, 5e-3)
    assert (scoring.detector.classify(model.stem(x)) == y).double().mean() > 0.95


def test_a_sample_that_is_loaded_anew_keeps_to_the_loaders_sampler(monkeypatch):
    monkeypatch.setattr(_held, "_MAX_BYTES", 8000)
    model, scoring, train = Classifier(), OutlierScoring("stem.0"), pairs(1200)
    train.tensors[0][600:] += 3
    trainer(scoring).fit(model, loader(train, sampler=range(600)))
    expected = ts.OutlierDetector().fit(model.stem[0](train.tensors[0][:600]))
    close(scoring.detector.location, expected.location, 1e-4)


def test_inputs_that_other_modules_made_are_repeated_through_forward_or_named():
    class Direct(Classifier):
        def training_step(self, batch, batch_idx):
            return self.encoder(self.stem(batch[0]).relu()).square().mean()

        def forward(self, x):
            return self.encoder(self.stem(x).relu())

    class WithoutForward(Direct):
        forward = nn.Module.forward

    model, scoring, train = Direct(0.5), OutlierScoring("encoder"), pairs(300)
    trainer(scoring).fit(model, loader(train))
    expected = ts.OutlierDetector().fit(model.eval()(train.tensors[0]))
    close(scoring.detector.location, expected.location, 1e-4)
    with pytest.warns(UserWarning, match="cannot repeat what the training step does.*forward"):
        trainer(OutlierScoring("encoder")).fit(WithoutForward(0.5), loader(train))
