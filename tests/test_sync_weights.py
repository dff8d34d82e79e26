"""Weights, the smooth scale and complex rows across ranks, against the pooled rows on one."""

import pytest
import torch
import torch.distributed as dist

import torchscatter as ts
from torchscatter._math.quantiles import quantiles

from .ranks import on_ranks
from .reference import close, rows

SPLITS = [(25, 15), (0, 40)]
OPTIONS = [
    ({}, 1e-8),
    ({"scale": "smooth", "weight": "t"}, 1e-8),
    ({"alpha": "auto"}, 1e-8),
    ({"reweight": True}, 1e-8),
    ({"steps": 12, "scale": "smooth"}, 1e-6),
    ({"steps": 12}, 1e-6),
]


def real(tensor):
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def pooled(tensor):
    total = tensor.detach().clone()
    dist.all_reduce(total)
    return total


def results(x, weights, options, sync):
    """The covariance, and first and second derivatives of a loss that is a sum over the rows."""
    x = x.clone().requires_grad_()
    weights = weights.clone().requires_grad_()
    ridge = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    generator = torch.Generator().manual_seed(0)
    est = ts.robust_scatter(
        x, sample_weight=weights, ridge=ridge, generator=generator, sync=sync, **options
    )
    loss = ts.mahalanobis(x, est).log1p().sum()
    g_x, g_weights, g_ridge = torch.autograd.grad(loss, (x, weights, ridge), create_graph=True)
    (second,) = torch.autograd.grad(g_weights.square().sum(), weights)
    return real(est.covariance), g_ridge, real(g_x), g_weights, second


def check_fit(rank, x, weights, split, options, tol):
    mine = torch.arange(len(x)).split(split)[rank]
    covariance, g_ridge, *by_row = results(x[mine], weights[mine], options, sync=True)
    expected = results(x, weights, options, sync=False)
    close(covariance, expected[0], tol)
    close(pooled(g_ridge), expected[1], 10 * tol)
    for part, whole in zip(by_row, expected[2:], strict=True):
        assert (part - whole[mine]).norm() <= 10 * tol * whole.norm()


def check_errors(rank):
    x = rows(20, 3, seed=rank)
    weights = torch.ones(20)
    weights[3] = -1 if rank == 1 else 1
    with pytest.raises(ValueError, match="row 3 has -1" if rank == 1 else "another rank"):
        ts.robust_scatter(x, sample_weight=weights, sync=True)
    with pytest.raises(ValueError, match="zero for all rows"):
        ts.robust_scatter(x, sample_weight=torch.zeros(20), sync=True)
    with pytest.raises(ValueError, match="must have shape" if rank == 1 else "Rank 1"):
        ts.robust_scatter(x, sample_weight=torch.ones(20 + rank), sync=True)
    with pytest.raises(ValueError, match="sample_weight on some ranks"):
        ts.robust_scatter(x, sample_weight=torch.ones(20) if rank else None, sync=True)


def check_all(rank, size):
    x = rows(40, 3)
    weights = rows(40, 1, seed=1)[:, 0].exp()
    weights[::7] = 0
    for options, tol in OPTIONS:
        for split in SPLITS[: 1 if "steps" in options else 2]:
            check_fit(rank, x, weights, split, options, tol)
    check_fit(rank, x[:, :1], weights, SPLITS[0], {}, 1e-8)
    check_fit(rank, x, weights * (torch.arange(40) < 25), SPLITS[0], {}, 1e-8)
    check_fit(rank, torch.complex(x, rows(40, 3, seed=2)), weights, SPLITS[0], {}, 1e-8)
    levels = [0, 0.3, 0.5, 0.9, 1]
    mine = torch.arange(40).split(SPLITS[0])[rank]
    found = quantiles(x.T[:, mine], levels, "world", weights[mine])
    assert torch.equal(found, quantiles(x.T, levels, None, weights))
    check_errors(rank)


def test_ranks_agree_with_the_pooled_rows(tmp_path):
    on_ranks(check_all, 2, tmp_path)
