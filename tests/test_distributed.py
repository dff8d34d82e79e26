"""Every rank also runs the pooled batch alone, and compares."""

import copy
import itertools
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torchscatter as ts
from benchmarks.counting import count

from .ranks import on_ranks
from .reference import close, rows

SPLITS = {2: [(25, 15), (40, 0), (3, 2)], 3: [(30, 2, 8), (0, 39, 1)]}
OPTIONS = [
    {"steps": 6},
    {"steps": 4, "weight": "huber", "group_size": 3},
    {"learn_alpha": True},
    {"weight": "huber", "group_size": 3, "method": "cholesky"},
    {"alpha": "auto", "weight": "t"},
    {"output": "mahalanobis"},
    {"group_size": 1},
]


def pooled(tensor):
    total = tensor.detach().clone()
    dist.all_reduce(total)
    return total


def check_layer(rank, x, split, options, sync=True):
    mine = torch.arange(len(x)).split(split)[rank]
    alone, synced = (ts.RobustScatter(6, sync=s, **options).double() for s in (False, sync))
    whole, part = x.clone().requires_grad_(), x[mine].requires_grad_()
    expected, result = alone(whole), synced(part)
    torch.testing.assert_close(result, expected[mine], rtol=1e-8, atol=1e-8, equal_nan=True)
    for y in (expected, result):
        y[y.isfinite()].sin().sum().backward()
    assert (part.grad - whole.grad[mine]).norm() <= 1e-8 * whole.grad.norm()
    for local, reference in zip(synced.parameters(), alone.parameters(), strict=True):
        close(pooled(local.grad), reference.grad, 1e-8)
    for local, reference in zip(copy.deepcopy(synced).buffers(), alone.buffers(), strict=True):
        close(local, reference, 1e-8)


def check_function(rank, size):
    x = rows(2, 41, 4).requires_grad_()
    part = x.detach().tensor_split(size, 1)[rank].requires_grad_()
    results = []
    for data, sync in ((x, False), (part, True)):
        est = ts.robust_scatter(data, sync=sync)
        (gradient,) = torch.autograd.grad(ts.whiten(data, est).sin().sum(), data, create_graph=True)
        results.append((est, gradient, *torch.autograd.grad(gradient.square().sum(), data)))
    (expected, *exact), (est, *found) = results
    close(est.covariance, expected.covariance, 1e-8)
    assert (est.n_iter - expected.n_iter).abs().max() <= 3  # ranks save a message at each step
    for local, reference in zip(found, exact, strict=True):
        close(local, reference.tensor_split(size, 1)[rank], 1e-8)
    single = ts.robust_scatter(part.float(), sync=True)
    close(single.covariance, expected.covariance, 1e-4)


def check_bad_input(rank):
    x, layer = rows(20, 6, seed=rank), ts.RobustScatter(6, sync=True)
    with pytest.raises(ValueError, match="NaN"):
        ts.robust_scatter(x / rank, sync=True)
    with pytest.raises(ValueError, match="disagree"):
        ts.robust_scatter(x[:, : 3 + rank], sync=True)
    with pytest.raises(ValueError, match="alpha" if rank == 1 else "Rank 1"):
        ts.robust_scatter(x, alpha=2.0 * (rank == 1), sync=True)
    with pytest.raises(ValueError, match="6 features" if rank == 1 else "Rank 1"):
        layer(x[:, :5] if rank == 1 else x)
    with pytest.warns(ts.ConvergenceWarning):
        ts.robust_scatter(x, max_iter=2, sync=True)
    assert layer(x).isfinite().all()


def check_traffic(rank):
    """The largest message does not depend on the number of rows."""

    def largest(n):
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
            x = rows(n, 32, seed=rank).requires_grad_()
            ts.RobustScatter(32, sync=True)(x).sin().sum().backward()
        return max(call.args[0].numel() for call in spy.call_args_list)

    assert largest(50) == largest(3000) <= 4 * 32 * 32


def check_messages(rank):
    # The smooth scale starts from the median, and sends one message for each of two Newton steps.
    budgets = {"median": 20, "smooth": 22}
    for dtype, scale in itertools.product((torch.float32, torch.float64), budgets):
        layer = ts.RobustScatter(64, sync=True, steps=6, scale=scale).to(dtype)
        x = rows(256, 64, seed=rank)
        counts = count(lambda: layer(x.to(dtype).requires_grad_()).sin().sum().backward())  # noqa: B023
        assert counts.reads == 0
        assert 18 <= counts.collectives <= budgets[scale], counts
    layer, x = (
        ts.RobustScatter(64, sync=True),
        torch.randn(2048, 64, generator=torch.manual_seed(rank)),
    )
    assert count(lambda: layer(x.requires_grad_()).sin().sum().backward()).collectives <= 25
    alone, whole = ts.RobustScatter(6), rows(90, 6, dtype=torch.float32).requires_grad_()
    mine = torch.arange(90).tensor_split(dist.get_world_size())[rank]
    (1e-20 * alone(whole).sin().sum()).backward()
    part = whole.detach()[mine].requires_grad_()
    (1e-20 * ts.RobustScatter(6, sync=True)(part).sin().sum()).backward()
    close(part.grad.double(), whole.grad[mine].double(), 1e-3)


def check_ddp_and_compile(rank, size):
    torch.manual_seed(0)
    alone = nn.Sequential(nn.Linear(6, 6), nn.Tanh(), ts.RobustScatter(6)).double()
    synced = nn.Sequential(*copy.deepcopy(alone[:2]), ts.RobustScatter(6, sync=True).double())
    model, batches = nn.parallel.DistributedDataParallel(synced), rows(2, 30, 6)
    sum(model(x.chunk(size)[rank]).sin().mean() for x in batches).backward()
    sum(alone(x).sin().mean() for x in batches).backward()
    for local, reference in zip(synced.parameters(), alone.parameters(), strict=True):
        close(local.grad, reference.grad, 1e-8)
    compiled = torch.compile(synced[2], fullgraph=True, backend="aot_eager")
    x = batches[0].chunk(size)[rank].requires_grad_()
    close(*(torch.autograd.grad(f(x).sin().sum(), x)[0] for f in (compiled, synced[2])), 1e-10)


def check_a_group_without_the_host(rank, size):
    """As with NCCL: host data must travel by the group's device."""
    x, sent = rows(40, 6), []
    with (
        mock.patch.object(dist, "get_backend_config", return_value="meta:nccl"),
        mock.patch.object(dist, "all_reduce", lambda message, *_, **__: sent.append(message)),
        pytest.raises(NotImplementedError, match="meta tensor"),
    ):
        ts.RobustScatter(6, sync=True).fit(x.numpy())
    assert [message.device.type for message in sent] == ["meta"]
    est = ts.robust_scatter(x.tensor_split(size)[rank].numpy(), sync=True)
    close(est.scatter, ts.robust_scatter(x).scatter, 1e-8)


def check_fully_shard(rank, size):
    alone, sharded = (ts.RobustScatter(6, learn_alpha=True, sync=s).double() for s in (False, True))
    fully_shard(sharded, mesh=init_device_mesh("cpu", (size,)))
    x = rows(30, 6)
    alone(x).sin().mean().backward()
    sharded(x.chunk(size)[rank]).sin().mean().backward()
    close(sharded.alpha_logit.grad.full_tensor(), alone.alpha_logit.grad, 1e-8)


def everything(rank, size):
    warnings.simplefilter("error", ts.ConvergenceWarning)
    for split, options in itertools.product(SPLITS[size], OPTIONS):
        check_layer(rank, rows(sum(split), 6), split, options)
    split, ties, broken = SPLITS[size][0], rows(40, 6), rows(40, 6)
    ties[10:], broken[-1] = ties[10].clone(), torch.inf
    for x, options in itertools.product((ties, broken), ({}, {"steps": 6})):
        check_layer(rank, x, split, options)
    graded = rows(40, 6)
    graded[:, :3] = (graded[:, :3] > 1).double()
    check_layer(rank, graded, split, {"output": "mahalanobis"})
    thin = rows(40, 6) * torch.tensor([1] + [1e-3] * 5)
    est = ts.robust_scatter(thin.split(split)[rank], sync=True)
    close(est.location, ts.robust_scatter(thin).location, 1e-8)
    pair = dist.new_group([0, 1])
    if rank < 2:
        x = rows(30, 6)
        close(
            ts.robust_scatter(x.chunk(2)[rank], sync=pair).scatter,
            ts.robust_scatter(x).scatter,
            1e-8,
        )
    check_layer(rank, rows(40, 6), split, {}, sync=dist.group.WORLD)
    check_function(rank, size)
    check_bad_input(rank)
    check_traffic(rank)
    check_messages(rank)
    check_a_group_without_the_host(rank, size)
    check_layer(rank, rows(100, 3).repeat(1, 2), (70, 30, 0)[:size], {})
    if size == 2:
        if torch.__version__ >= "2.7":  # before that it needs a GPU
            check_fully_shard(rank, size)
        check_ddp_and_compile(rank, size)


@pytest.mark.parametrize("size", [2, 3])
def test_ranks_match_one_process(size, tmp_path):
    on_ranks(everything, size, tmp_path)


def test_sync_does_nothing_outside_a_distributed_program():
    x = rows(30, 6)
    assert ts.RobustScatter(6, sync=True)(x).equal(ts.RobustScatter(6)(x))
