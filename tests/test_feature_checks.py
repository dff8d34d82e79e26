"""The invariants of feature extraction: each is either kept, or reported with its remedy."""

import concurrent.futures
import logging

import accelerate
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence, pad_sequence

import torchscatter as ts

from .reference import close

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torchscatter")


class Wrapped(nn.Module):
    """A module whose forward is ``function(self, batch)``."""

    def __init__(self, function, **modules):
        super().__init__()
        self.function = function
        for name, module in modules.items():
            self.add_module(name, module)

    def forward(self, batch):
        return self.function(self, batch)


def features(model, batches, layer="", **options):
    return ts.extract_features(model, batches, layer, **options)[0]


def signals(lengths=(9, 4, 6)):
    sequences = [torch.randn(length, 3) for length in lengths]
    real = torch.arange(max(lengths)) < torch.tensor(lengths)[:, None]
    return sequences, pad_sequence(sequences, batch_first=True, padding_value=7.0), real


# One row for each sample, whatever its neighbours.


@pytest.mark.parametrize(
    "function",
    [
        lambda self, x: self.linear(x - x.mean(0)),
        lambda self, x: self.linear(x).flip(0),
        lambda self, x: self.linear(x) + torch.randn(len(x), 4),
    ],
)
@pytest.mark.parametrize("sizes", [[5, 5], [1, 4, 5]])
def test_features_that_depend_on_the_batch_are_reported_once(function, sizes):
    model = Wrapped(function, linear=nn.Linear(3, 4))
    with pytest.warns(UserWarning, match="other neighbours.*earlier submodule") as caught:
        features(model, torch.randn(10, 3).split(sizes))
    assert len(caught) == 1


@pytest.mark.parametrize("batch_size", [1, 2, 3])
def test_frames_that_are_folded_into_the_batch(batch_size):
    model = Wrapped(lambda self, x: self.conv(x.flatten(0, 1)), conv=nn.Conv2d(3, 8, 3))
    videos = torch.randn(5, 2, 3, 6, 6)
    expected = torch.stack([model.conv(video).mean((0, 2, 3)) for video in videos])
    close(features(model, videos.split(batch_size), "conv"), expected, 1e-6)


@pytest.mark.parametrize(
    "function",
    [lambda self, x: self.linear(torch.cat([x, -x])), lambda self, x: self.linear(x)[1:]],
)
def test_rows_that_are_not_the_samples_are_refused(function):
    model = Wrapped(function, linear=nn.Linear(3, 4))
    batch = torch.randn(6, 3), torch.arange(6)
    with pytest.raises(ValueError, match=r"6 samples gave \d+ rows.*pool="):
        features(model, [batch], classes=1)
    with pytest.warns(UserWarning, match=r"6 samples gave \d+ rows.*classes="):
        features(model, [batch])


def test_an_output_that_sums_up_the_batch_is_reported():
    model = Wrapped(lambda self, x: self.linear(x).mean(0), linear=nn.Linear(3, 4))
    for count in (6, 4):
        with pytest.warns(UserWarning, match="gave 4 rows.*no axis had one entry"):
            features(model, [torch.randn(count, 3)])


@pytest.mark.parametrize("batch_size", [1, 4, 9])
@pytest.mark.parametrize("width", [1, 8])
def test_a_model_that_squeezes_a_batch_of_one(batch_size, width):
    model = Wrapped(lambda self, x: self.conv(x).squeeze(), conv=nn.Conv2d(3, width, 6))
    x = torch.randn(9, 3, 6, 6)
    close(features(model, x.split(batch_size)), model(x).view(9, width), 1e-5)


@pytest.mark.parametrize("length", [5, 7])
def test_batches_with_time_first(length):
    model = nn.GRU(3, 4)
    x = torch.randn(length, 10, 3)
    close(features(model, x.split(5, dim=1)), model(x)[0].mean(0), 1e-6)


def test_batches_that_cannot_be_split_into_samples():
    def per_image(self, images):
        return torch.stack([self.conv(image).mean((1, 2)) for image in images])

    model = Wrapped(per_image, conv=nn.Conv2d(3, 8, 3))
    images = [torch.randn(3, size, size) for size in (5, 6, 7, 8)]
    close(features(model, [(images, None)]), model(images), 1e-6)

    def per_graph(self, graphs):
        messages = self.linear(graphs["x"])[graphs["edges"][0]]
        return torch.zeros(2, 4).index_add(0, graphs["graph"][graphs["edges"][1]], messages)

    model = Wrapped(per_graph, linear=nn.Linear(3, 4))
    graphs = {"x": torch.randn(6, 3), "edges": torch.randint(6, (2, 9)), "y": torch.tensor([0, 1])}
    graphs["graph"] = torch.arange(6) // 3
    close(features(model, [graphs]), model(graphs), 1e-6)


@pytest.mark.parametrize("classes", [None, 1])
def test_sequences_that_come_packed_or_in_a_list(classes):
    gru = nn.GRU(3, 4, batch_first=True)
    sequences, _, _ = signals((9, 3, 6))
    labels = torch.arange(3)
    expected = torch.stack([gru(sequence)[0].mean(0) for sequence in sequences])
    packed = pack_sequence(sequences, enforce_sorted=False)
    close(features(gru, [(packed, labels)], classes=classes), expected, 1e-6)
    model = Wrapped(lambda self, x: self.gru(pack_sequence(x, enforce_sorted=False)), gru=gru)
    close(features(model, [(sequences, labels)], classes=classes), expected, 1e-6)


def test_a_trial_tells_the_features_from_as_many_positions():
    model = Wrapped(lambda self, x: self.conv(x).mT, conv=nn.Conv1d(3, 8, 1))
    x = torch.randn(4, 3, 8)
    close(features(model, [x]), model.conv(x).mean(2), 1e-6)


# Computed by the named module, at the named place.


def test_a_shared_module_is_heard_at_each_of_its_names():
    relu = nn.ReLU()
    first = nn.Sequential(nn.Linear(5, 5), relu, nn.Linear(5, 5), relu)
    second = nn.Sequential(nn.Linear(5, 5), relu)
    model = nn.Sequential(first, second, second)
    x = torch.randn(6, 5)
    expected = {"0.1": first[:2](x), "0.3": first(x), "1.1": model[:2](x), "2.1": model(x)}
    for layer, values in expected.items():
        close(features(model, [x], layer), values, 1e-6)


def test_an_activation_that_runs_twice_is_reported():
    def block(self, x):
        return self.relu(self.linear(self.relu(x)))

    model = Wrapped(block, linear=nn.Linear(5, 5), relu=nn.ReLU())
    x = torch.randn(6, 5)
    with pytest.warns(UserWarning, match="runs 2 times.*first output"):
        close(features(model, [x], "relu"), x.relu(), 0)


def test_a_second_name_for_a_module_that_runs_once():
    net = nn.Sequential(nn.Linear(5, 4), nn.Linear(4, 3))
    model = Wrapped(lambda self, x: self.body(x), net=net, body=net[0])
    x = torch.randn(6, 5)
    for layer in ("net.0", "body"):
        close(features(model, [x], layer), net[0](x), 1e-6)


def test_a_module_that_runs_in_a_worker_thread():
    def in_a_thread(self, x):
        with concurrent.futures.ThreadPoolExecutor(1) as threads:
            return threads.submit(self.linear, x).result()

    model = Wrapped(in_a_thread, linear=nn.Linear(5, 4))
    x = torch.randn(6, 5)
    close(features(model, [x], "linear"), model(x), 1e-6)


def test_inputs_that_are_handed_back_are_not_features():
    x = torch.randn(6, 5)
    model = Wrapped(lambda self, x: (x, x.argmax(1), self.linear(x)), linear=nn.Linear(5, 4))
    close(features(model, [x]), model.linear(x), 1e-6)
    model.function = lambda self, x: {"given": x.clone(), "code": self.linear(x)}
    with pytest.raises(ValueError, match=r"'given' is a copy of the input.*'code'"):
        features(model, [x])
    model.function = lambda self, x: {"given": x}
    with pytest.raises(ValueError, match="holds no features"):
        features(model, [x])


# Masks.


@pytest.mark.parametrize(
    ("name", "marks"),
    [
        ("mask", lambda real: real),
        ("mask", lambda real: ~real),
        ("frame_mask", lambda real: real.float()),
        ("padding_mask", lambda real: ~real),
        ("lengths", lambda real: real.sum(1)),
        ("x_lens", lambda real: real.sum(1)),
    ],
)
@pytest.mark.parametrize("pool", ["mean", "last"])
def test_masks_under_their_usual_names(name, marks, pool):
    model = Wrapped(lambda self, batch: self.linear(batch["x"]), linear=nn.Linear(3, 4))
    sequences, x, real = signals()
    outputs = [model.linear(sequence) for sequence in sequences]
    expected = torch.stack([y.mean(0) if pool == "mean" else y[-1] for y in outputs])
    close(features(model, [{"x": x, name: marks(real)}], pool=pool), expected, 1e-6)


def test_a_mask_that_is_not_of_padding_is_left_alone():
    model = Wrapped(lambda self, batch: self.linear(batch["x"]), linear=nn.Linear(3, 4))
    x = torch.randn(5, 9, 3)
    batch = {"x": x, "mask": torch.arange(45).view(5, 9) % 2}
    close(features(model, [batch]), model.linear(x).mean(1), 1e-6)


@pytest.mark.parametrize("lengths", [(9, 4, 6), (9, 9, 9)])
@pytest.mark.parametrize("name", ["loss_mask", "global_attention_mask"])
@pytest.mark.parametrize("has_labels", [False, True])
def test_a_second_mask_of_the_same_tokens_is_not_taken_for_padding(lengths, name, has_labels):
    def encode(self, batch):
        embedded = self.table(batch["input_ids"])
        return embedded + 0 * batch["labels"][..., None] if has_labels else embedded

    model = Wrapped(encode, table=nn.Embedding(50, 4))
    real = signals(lengths)[2]
    ids = torch.randint(1, 50, real.shape) * real
    other = torch.arange(9) < torch.tensor([[2], [1], [3]])
    batch = {name: other, "input_ids": ids, "attention_mask": real}
    if has_labels:
        batch["labels"] = ids.where(other, -100)
    expected = (model.table(ids) * real[..., None]).sum(1) / real.sum(1, keepdim=True)
    close(features(model, [batch]), expected, 1e-6)


def test_padding_tokens_that_a_model_of_a_fixed_length_needs_are_reported():
    table = nn.Embedding(50, 4, padding_idx=0)
    model = Wrapped(lambda self, ids: self.table(ids) + torch.ones(9, 4), table=table)
    real = signals()[2]
    ids = torch.randint(1, 50, real.shape) * real
    with pytest.warns(UserWarning, match="cannot be shown to ignore it"):
        found = features(model, [ids])
    close(found, table(ids).sum(1) / real.sum(1, keepdim=True) + 1, 1e-6)


def test_a_table_whose_last_columns_are_zero_has_no_padding():
    x = torch.randn(8, 5).tril(2)
    linear = nn.Linear(5, 3)
    close(features(linear, [x]), linear(x), 1e-6)
    close(features(nn.ReLU(), [x]), x.relu(), 0)


def test_a_model_of_a_fixed_length_is_checked_with_other_padding():
    def encode(self, batch):
        x = batch["x"] + torch.arange(9.0)[:, None]
        return self.attention(x, x, x, key_padding_mask=~batch["mask"] if is_masked else None)

    model = Wrapped(encode, attention=nn.MultiheadAttention(3, 1, batch_first=True))
    _, x, real = signals()
    batch = {"x": x, "mask": real}
    is_masked = True
    expected = (model(batch)[0] * real[..., None]).sum(1) / real.sum(1, keepdim=True)
    close(features(model, [batch]), expected, 1e-5)
    is_masked = False
    with pytest.warns(UserWarning, match="changed by .* with its padding"):
        features(model, [batch])


def test_padding_of_several_sequences_in_each_sample_is_reported():
    def encode(self, batch):
        return self.encoder({key: values.flatten(0, 1) for key, values in batch.items()})

    encoder = Wrapped(lambda self, batch: self.linear(batch["x"]), linear=nn.Linear(3, 4))
    _, x, real = signals((9, 4, 6, 5, 3, 7))
    batch = {"x": x.unflatten(0, (3, 2)), "mask": real.unflatten(0, (3, 2))}
    with pytest.warns(UserWarning, match="several padded sequences") as caught:
        features(Wrapped(encode, encoder=encoder), [batch, batch], "encoder")
    assert len(caught) == 1


def test_a_spectrogram_is_masked_along_time():
    model = Wrapped(
        lambda self, batch: self.conv(batch["x"].mT[:, None]), conv=nn.Conv2d(1, 8, 2, 2)
    )
    sequences, x, real = signals((13, 4, 7))
    expected = [model({"x": sequence[None]}).mean((2, 3)) for sequence in sequences]
    close(features(model, [{"x": x, "lengths": real.sum(1)}]), torch.cat(expected), 1e-6)


def test_a_stride_that_no_layer_declares_is_an_estimate():
    model = Wrapped(lambda self, batch: self.linear(batch["x"][:, ::2]), linear=nn.Linear(3, 4))
    sequences, x, real = signals()
    with pytest.warns(UserWarning, match="can only be estimated"):
        found = features(model, [{"x": x, "mask": real}])
    close(found, torch.stack([model.linear(s[::2]).mean(0) for s in sequences]), 1e-6)


def test_a_model_that_pools_its_own_padding_in_is_reported():
    model = Wrapped(lambda self, batch: self.linear(batch["x"]).mean(1), linear=nn.Linear(3, 4))
    _, x, real = signals()
    with pytest.warns(UserWarning, match="changed by .* with its padding"):
        features(model, [{"x": x, "mask": real}])


def test_the_checks_end_after_the_first_batches_and_are_logged(caplog):
    caplog.set_level(logging.DEBUG, "torchscatter")
    model = Wrapped(lambda self, batch: self.linear(batch["x"]), linear=nn.Linear(3, 4))
    _, x, real = signals()
    sizes = []
    model.linear.register_forward_hook(lambda *call: sizes.append(len(call[2])))
    features(model, [{"x": x, "mask": real}] * 5, "linear")
    assert sizes == [3, 2, 2, 3, 3, 3, 3]  # One trial for the neighbours, and one for the padding.
    assert "sample axis 0, feature axis 2" in caplog.text
    assert "mask 'batch.mask' of the model's call" in caplog.text


# Labels and devices.


class WithHooks(nn.Linear):
    """It has the transfer hooks of a LightningModule."""

    def on_before_batch_transfer(self, batch, index):
        return batch["pair"]

    def transfer_batch_to_device(self, batch, device, index):
        return batch

    def on_after_batch_transfer(self, batch, index):
        return batch


def test_labels_are_read_before_the_cast_to_half_precision():
    pair = torch.randn(8, 4), torch.arange(300.0, 308.0)
    for model, batch in (nn.Linear(4, 6), pair), (WithHooks(4, 6), {"pair": pair}):
        _, labels = ts.extract_features(model.bfloat16(), [batch], "", classes=1)
        assert labels.tolist() == list(range(300, 308))
    with pytest.warns(UserWarning, match="rounds those over 256"):
        ts.extract_features(nn.Linear(4, 6), [(pair[0], pair[1].bfloat16())], "", classes=1)


def test_a_batch_object_is_moved_to_the_model_and_stays_there():
    class Graph:
        def __init__(self, x):
            self.x = x
            self.device = "cpu"

        def to(self, device):
            self.device = torch.device(device).type
            return self

    def read(self, graph):
        assert graph.device == "meta"
        return graph.x

    graph = Graph(torch.randn(5, 4))
    model = Wrapped(read, linear=nn.Linear(1, 1, device="meta"))
    close(features(model, [graph]), graph.x, 0)
    assert graph.device == "cpu"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["offloaded", "scripted", "exported"])
def test_models_in_other_forms(kind):
    model = nn.Sequential(nn.Linear(4, 3))
    x = torch.randn(5, 4)
    expected = model(x)
    if kind == "offloaded":
        accelerate.cpu_offload(model, torch.device("cpu"))
    elif kind == "scripted":
        model = torch.jit.script(model)
    else:
        model = torch.export.export(model, (x,)).module()
    close(features(model, [x]), expected, 1e-6)


# Several layers, and no pooling.


def test_layers_are_joined_in_the_order_given():
    model = nn.Sequential(nn.Conv1d(3, 4, 1), nn.ReLU(inplace=True), nn.Flatten(), nn.Linear(20, 2))
    x = torch.randn(7, 3, 5)
    expected = torch.cat([model(x), model[0](x).mean(2)], 1)
    close(features(model, x.split(3), ["3", "0"]), expected, 1e-6)
    with pytest.raises(TypeError, match="one name or more"):
        features(model, [x], [])
    with pytest.raises(ValueError, match="several cannot be joined"):
        features(model, [x], ["0", "1"], pool="none")


def test_without_pooling_the_samples_come_first():
    model = Wrapped(lambda self, x: self.gru(x.transpose(0, 1)), gru=nn.GRU(3, 4))
    x = torch.randn(7, 5, 3)
    close(features(model, x.split(5), "gru", pool="none"), model(x)[0].transpose(0, 1), 1e-6)
    with pytest.raises(ValueError, match="pad or resize every batch"):
        features(model, [x, x[:, :4]], "gru", pool="none")
