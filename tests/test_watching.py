"""The callback's first promise: training is the same to the bit with it as without."""

import copy
import random

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.utils import data

from torchscatter.lightning import OutlierScoring, _held

from .ranks import on_ranks
from .test_lightning import has_hooks, trainer

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Plain(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(nn.Linear(10, 16), nn.BatchNorm1d(16), nn.Dropout(0.2))
        self.encoder, self.head, self.steps = nn.Linear(16, 8), nn.Linear(8, 3), []

    def forward(self, x):
        return self.head(self.encoder(self.stem(x)))

    def loss(self, x):
        return nn.functional.cross_entropy(self(x), x[:, :3].argmax(1))

    def training_step(self, x, index):
        self.steps.append(index)
        return self.loss(x)

    def validation_step(self, x, index):
        return self.loss(x)

    def configure_optimizers(self):
        return torch.optim.Adam([p for p in self.parameters() if p.requires_grad], 0.01)


class Momentum(Plain):
    """Its forward feeds a teacher, a queue, a counter and a generator, in any mode."""

    def __init__(self):
        super().__init__()
        self.teacher = copy.deepcopy(self.stem).requires_grad_(False)
        self.register_buffer("queue", torch.zeros(0, 16))
        self.calls, self.noise = 0, torch.Generator().manual_seed(0)

    def forward(self, x):
        for slow, fast in zip(self.teacher.parameters(), self.stem.parameters(), strict=True):
            slow.data.lerp_(fast.data, 0.1)
        self.queue, self.calls = torch.cat([self.queue[-99:], self.teacher(x)]), self.calls + 1
        shift = torch.randn(10, generator=self.noise) + random.random() + np.random.rand()
        return super().forward(x + 1e-3 * shift * self.calls**-0.5) + self.queue.mean()


class Adapter(nn.Linear):
    """As LoRA layers do, it merges in eval. Taking the update out again leaves rounding."""

    def __init__(self):
        super().__init__(16, 8)
        self.update, self.merged = nn.Parameter(torch.randn(8, 16)), False

    def train(self, mode=True):
        if mode == self.merged:
            self.weight.data += (-1 if mode else 1) * self.update.data
            self.merged = not mode
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) + (0 if self.merged else x @ self.update.T)


class Adapted(Plain):
    def __init__(self):
        super().__init__()
        self.encoder = Adapter()
        self.stem[1].eval()


class Gan(Plain):
    def __init__(self):
        super().__init__()
        self.generator, self.automatic_optimization = nn.Linear(4, 10), False

    def training_step(self, x, index):
        for optimiser, sign in zip(self.optimizers(), (1, -1), strict=True):
            self.toggle_optimizer(optimiser)
            fake, real = self(self.generator(torch.randn(len(x), 4))), self(x)
            optimiser.zero_grad()
            self.manual_backward(sign * (real.mean() - fake.mean()))
            optimiser.step()
            self.untoggle_optimizer(optimiser)

    def configure_optimizers(self):
        critic = [*self.encoder.parameters(), *self.head.parameters()]
        return [torch.optim.SGD(part, 0.01) for part in (self.generator.parameters(), critic)]


class FrozenTransformer(Plain):
    """In eval and without gradients it takes a fused kernel, which any hook switches off."""

    def __init__(self):
        super().__init__()
        self.encoder = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True).requires_grad_(False)
        self.encoder.eval()

    def forward(self, x):
        return self.head(self.encoder(x[:, :8, None].expand(-1, 8, 8).tril()).mean(1))


def compiled_part():
    model = Plain()
    model.stem = torch.compile(model.stem, backend="aot_eager")
    model.encoder.compile(backend="aot_eager")
    return model


class Noisy(data.Dataset):
    def __init__(self):
        self.x, self.generator = torch.randn(330, 10), torch.Generator().manual_seed(0)

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        return self.x[index] + 0.1 * torch.randn(10, generator=self.generator)


def outcome(kind, watchers, extras=tuple, validate=False, **options):
    lightning.seed_everything(0, verbose=False)
    torch.compiler.reset()
    model, order = kind(), torch.Generator().manual_seed(0)
    train = data.DataLoader(Noisy(), 32, shuffle=True, drop_last=True, generator=order)
    val = data.DataLoader(torch.randn(64, 10), 32) if validate else None
    trainer(*watchers, *extras(), max_epochs=2, **options).fit(model, train, val)
    assert all(watcher.detector.fitted for watcher in watchers)
    assert not has_hooks(model)
    states = torch.get_rng_state(), order.get_state(), train.dataset.generator.get_state()
    plain = [random.random(), np.random.rand(), *model.steps, getattr(model, "calls", 0)]
    return model.state_dict(), states, plain, [part.training for part in model.modules()]


def assert_same(kind, *features, **options):
    watchers = [OutlierScoring(f, name=str(k)) for k, f in enumerate(features or ["encoder"])]
    found, expected = (outcome(kind, some, **options) for some in (watchers, []))
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


KINDS = [Plain, Momentum, Adapted, Gan, compiled_part]


@pytest.mark.parametrize("validate", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_modules(kind, validate):
    assert_same(kind, validate=validate)


def test_a_fused_transformer_layer():
    assert_same(FrozenTransformer)


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_compiled_module(backend):
    assert_same(lambda: torch.compile(Plain(), backend=backend), "encoder", "head", validate=True)


def test_mixed_precision():
    assert_same(Plain, precision="bf16-mixed", validate=True)


def test_a_function_and_two_names():
    assert_same(Momentum, lambda model, x: model(x), "stem", "head")


@pytest.mark.parametrize("name", ["StochasticWeightAveraging", "EMAWeightAveraging"])
def test_averaging_and_checkpoints(name, tmp_path):
    if not hasattr(callbacks, name):
        pytest.skip("Lightning 2.6")

    def extras():
        averaging = getattr(callbacks, name)(*[0.01, 1] * name.startswith("Stoch"))
        return averaging, callbacks.ModelCheckpoint(tmp_path, every_n_train_steps=3)

    assert_same(Plain, extras=extras, validate=True)


def test_a_sample_that_is_loaded_again(monkeypatch):
    monkeypatch.setattr(_held, "_MAX_BYTES", 4000)
    assert_same(Plain)


def test_two_callbacks_leave_compilation_on_and_each_other_alone():
    logged = []
    for others in ([], [OutlierScoring("head", name="other")]):
        lightning.seed_everything(0, verbose=False)
        run = trainer(OutlierScoring("encoder"), *others)
        run.fit(Plain(), *(data.DataLoader(torch.randn(128, 10) + k, 32) for k in (0, 5)))
        logged.append(run.callback_metrics["val_outlier_score"])
    assert logged[0] == logged[1]
    graphs = []
    torch.compile(lambda x: x.sin(), backend=lambda g, _: graphs.append(g) or g.forward)(logged[0])
    assert len(graphs) == 1


def test_an_error_in_a_pass_leaves_everything_as_it_was():
    model = Adapted()
    state = copy.deepcopy(model.state_dict())
    before = torch.get_rng_state()
    with pytest.raises(RuntimeError, match="shapes"):
        OutlierScoring("encoder").fit(model, (torch.randn(9, p) for p in (10, 7)))
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert torch.get_rng_state().equal(before)
    assert [model.training, model.stem[1].training, model.encoder.merged] == [True, False, False]


class Gathering(Plain):
    def forward(self, x):
        torch.distributed.all_reduce(total := torch.ones(()))
        return super().forward(x / total)


def under_ddp(rank, size):
    class Started(LightningEnvironment):
        creates_processes_externally = True

        def local_rank(self):
            return rank

    def run(watchers):
        strategy = DDPStrategy(cluster_environment=Started(), process_group_backend="gloo")
        return outcome(Gathering, watchers, devices=size, strategy=strategy, validate=True)

    def labels(x):  # one rank alone has rare classes, and so holds more batches
        return (x[:, 0] * 3 * rank).long()

    watcher = OutlierScoring("encoder", classes=labels, max_rows=100)
    torch.testing.assert_close(run([watcher]), run([]), rtol=0, atol=0)


def test_two_ranks(tmp_path):
    on_ranks(under_ddp, 2, tmp_path)
