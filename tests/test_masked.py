"""``ts.masked``, against models that are given no padding or an explicit mask."""

import concurrent.futures
import copy
import pickle

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchscatter as ts

from .reference import close, rows


def network(**options):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 4), ts.RobustScatter(4, dim=-1, **options)).double()


def batch(seed):
    lengths = torch.randint(3, 11, (8, 1), generator=torch.Generator().manual_seed(seed))
    return rows(8, 10, 4, seed=seed).requires_grad_(), torch.arange(10) < lengths


def explicit(model, x, mask):
    return model[1](model[0](x), mask)


def gradients(model, outputs, inputs):
    model.zero_grad()
    sum(output.sin().sum() for output in outputs).backward()
    found = [tensor.grad.clone() for tensor in (*inputs, model[0].weight, model[1].weight)]
    for x in inputs:
        x.grad = None
    return found


def check_three_batches(model, run):
    """Two masks and no mask, with one backward pass after all blocks have ended."""
    inputs, masks = zip(*map(batch, range(3)), strict=True)
    masks = [masks[0], None, masks[2]]
    expected = [explicit(model, x, mask) for x, mask in zip(inputs, masks, strict=True)]
    found = []
    for x, mask in zip(inputs, masks, strict=True):
        if mask is None:
            found.append(run(x))
        else:
            with ts.masked(model, mask):
                found.append(run(x))
    close(torch.stack(found), torch.stack(expected), 1e-8)
    pairs = zip(gradients(model, found, inputs), gradients(model, expected, inputs), strict=True)
    for one, other in pairs:
        close(one, other, 1e-7)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("norm_first", [True, False])
def test_padding_does_not_reach_the_real_tokens_of_a_transformer(norm_first, training):
    block = nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True, norm_first=norm_first)
    block.norm1 = ts.RobustScatter(8, dim=-1)
    block.norm2 = ts.RobustScatter(8, dim=-1)
    model = nn.TransformerEncoder(block, 2, enable_nested_tensor=not norm_first).double()
    witness = copy.deepcopy(model.train(training))
    x = rows(12, 10, 8)
    real = (torch.arange(10) < 6).expand(12, 10)
    with ts.masked(model, real.long()), torch.set_grad_enabled(training):
        found = model(x, src_key_padding_mask=~real)
    close(found[:, :6], witness(x[:, :6]), 1e-7)
    torch.testing.assert_close(model.state_dict(), witness.state_dict())


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_finds_the_mask_after_the_block(reentrant, training):
    model = network().train(training)
    check_three_batches(model, lambda x: checkpoint(model, x, use_reentrant=reentrant))


@pytest.mark.parametrize("inner", [False, True])
@pytest.mark.parametrize("outer", [False, True])
@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
def test_so_does_a_checkpoint_within_another(outer, inner):
    model = network()

    def checkpointed(x):
        return checkpoint(model, x, use_reentrant=inner)

    check_three_batches(model, lambda x: checkpoint(checkpointed, x, use_reentrant=outer))


def test_training_may_move_to_another_thread():
    model = network()

    def train(mask):
        x, _ = batch(0)
        with ts.masked(model, mask):
            output = checkpoint(model, x, use_reentrant=True)
        return gradients(model, [output], [x])[0], gradients(model, [explicit(model, x, mask)], [x])

    for seed in range(2):
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            found, expected = pool.submit(train, batch(seed)[1]).result()
        close(found, expected[0], 1e-9)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_block_inside_a_checkpoint_and_a_backward_pass_inside_another(reentrant):
    model = network()
    x, mask = batch(0)

    def inner(x):
        with ts.masked(model, mask):
            return model(x)

    expected = gradients(model, [explicit(model, x, mask), model(x)], [x])
    outputs = [checkpoint(function, x, use_reentrant=reentrant) for function in (inner, model)]
    with ts.masked(model, ~mask):
        close(gradients(model, outputs, [x])[0], expected[0], 1e-9)


@pytest.mark.parametrize("arrangement", ["checkpoint inside", "outside", "reentrant"])
def test_compiled_code_follows_the_mask(arrangement):
    torch.compiler.reset()
    # The compiler allows no update of buffers inside a checkpoint, nor does it for BatchNorm.
    # Groups of one with a fixed centre make a small graph.
    tracked = arrangement != "checkpoint inside"
    model = network(track_running_stats=tracked, group_size=1, center=None, scale="median")

    def function(x):
        if arrangement == "checkpoint inside":
            return checkpoint(model, x, use_reentrant=False)
        return model(x)

    backend = "eager" if arrangement == "reentrant" else "aot_eager"
    compiled = torch.compile(function, backend=backend, fullgraph=True)
    if arrangement in ("outside", "reentrant"):
        reentrant = arrangement == "reentrant"
        check_three_batches(model, lambda x: checkpoint(compiled, x, use_reentrant=reentrant))
    else:
        check_three_batches(model, compiled)
    x, mask = batch(7)
    with torch.compiler.set_stance("fail_on_recompile"), ts.masked(model, mask):
        close(compiled(x), explicit(model, x, mask), 1e-8)


def test_the_block_itself_compiles():
    torch.compiler.reset()
    model = network()

    @torch.compile(backend="eager", fullgraph=True)
    def function(x, mask):
        with ts.masked(model, mask):
            return model(x)

    for x, mask in map(batch, range(2)):
        close(function(x, mask), explicit(model, x, mask), 1e-8)
    assert model(x).all()


def test_the_nearest_mask_wins_and_none_outlives_its_block():
    model = network()
    x, mask = batch(0)
    plain = model(x)
    with pytest.raises(KeyError), ts.masked(model, mask.numpy()):  # noqa: PT012
        assert explicit(model, x, ~mask).any(-1).equal(~mask)
        with ts.masked(model[1], None):
            assert model(x).equal(plain)
        assert model(x).any(-1).equal(mask)
        copies = copy.deepcopy(model), pickle.loads(pickle.dumps(model))
        raise KeyError
    for other in (model, *copies):
        assert other(x).equal(plain)


def test_the_callers_mask_may_be_reused_before_the_backward_pass():
    model = network()
    x, mask = batch(0)
    expected = gradients(model, [explicit(model, x, mask)], [x])
    with ts.masked(model, mask):
        output = checkpoint(model, x, use_reentrant=True)
    mask.fill_(True)
    close(gradients(model, [output], [x])[0], expected[0], 1e-9)


def test_a_forgotten_mask_is_an_error(monkeypatch):
    monkeypatch.setattr("torchscatter._nn.masking._MOST_BLOCKS", 2)
    model = network()
    x, mask = batch(0)
    outputs = []
    for _ in range(3):
        with ts.masked(model, mask):
            outputs.append(checkpoint(model, x, use_reentrant=False))
    outputs[1].sum().backward()
    with pytest.raises(RuntimeError, match="mask is forgotten"):
        outputs[0].sum().backward()


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("shape", [(10, 8), (10,), (1, 10), (8, 10, 1)])
def test_a_mask_of_another_shape_is_refused(shape, training):
    model = network().train(training)
    with (
        ts.masked(model, torch.ones(shape, dtype=torch.bool)),
        pytest.raises(ValueError, match=r"ts.masked gave a mask .* of shape \(8, 10\)"),
    ):
        model(batch(0)[0])


def test_wrong_arguments_are_named():
    with pytest.raises(TypeError, match="mask must be boolean"):
        ts.masked(network(), torch.zeros(8, 10))
    with pytest.raises(TypeError, match="model must be"):
        ts.masked(batch(0)[1], network())
    with pytest.warns(UserWarning, match="holds no RobustScatter"):
        ts.masked(nn.LayerNorm(4), batch(0)[1])
