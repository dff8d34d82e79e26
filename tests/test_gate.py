"""Tensors that are stored in odd ways reach the kernels whole, or not at all."""

import copy
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.autograd.graph import saved_tensors_hooks

import torchscatter as ts
from torchscatter._kernels import gate, native

from .conftest import needs_kernels
from .reference import close, rows
from .test_native import agree

pytestmark = needs_kernels


class Subclass(torch.Tensor):
    pass


def unaligned(t):
    memory = bytearray(b"\0" + t.contiguous().numpy().tobytes())
    return torch.frombuffer(memory, dtype=t.dtype, offset=1).view(t.shape)


def offset(t):
    return torch.cat([t.new_zeros(3), t.flatten()])[3:].view(t.shape)


SAME_VALUES = {
    "plain": lambda t: t,
    "negative bit": lambda t: torch._neg_view(-t) if t.is_floating_point() else t,
    "subclass": lambda t: t.as_subclass(Subclass),
    "offset": offset,
    "gaps": lambda t: torch.stack([t, t], -1)[..., 0],
    "transposed": lambda t: t.transpose(0, -1).contiguous().transpose(0, -1),
}
OTHER_VALUES = {
    "expanded": lambda t: t[..., :1].expand(t.shape),
    "zero": lambda t: torch._efficientzerotensor(t.shape, dtype=t.dtype),
}
OTHER_DTYPES = {
    "half": lambda t: t.half(),
    "bfloat16": lambda t: t.bfloat16(),
    "float": lambda t: t.float(),
}
ODD = SAME_VALUES | OTHER_VALUES | OTHER_DTYPES
STORED, ANY = st.sampled_from(list(SAME_VALUES)), st.sampled_from(list(ODD))


def plain(tensors):
    return [torch.empty(t.shape, dtype=t.dtype).copy_(t.as_subclass(torch.Tensor)) for t in tensors]


@settings(max_examples=150)
@given(STORED, ANY, ANY, STORED, ANY, STORED, st.sampled_from(["zca", "cholesky"]))
def test_the_layer(as_x, as_weight, as_bias, as_mask, as_gradient, as_saved, method):
    layer = ts.RobustScatter(6, group_size=3, method=method, dtype=torch.float64)
    x, weight, bias, g = rows(40, 6), *rows(2, 6, seed=1), rows(40, 6, seed=2)

    def call():
        twin, given = copy.deepcopy(layer), ODD[as_x](x.clone()).requires_grad_()
        del twin.weight, twin.bias
        twin.weight = ODD[as_weight](weight.clone()).requires_grad_()
        twin.bias = ODD[as_bias](bias.clone())
        with saved_tensors_hooks(lambda t: t, lambda t: ODD[as_saved](t) if t.ndim else t):
            y = twin(given, ODD[as_mask](torch.arange(40) % 7 > 0))
        return plain([y, *torch.autograd.grad(y, [given, twin.weight], ODD[as_gradient](g))])

    agree(call, torch.float32 if as_weight in OTHER_DTYPES else torch.float64)


@settings(max_examples=100)
@given(STORED, ANY, ANY, st.lists(ANY, min_size=3, max_size=3), st.sampled_from(["tyler", "t"]))
def test_the_function(as_x, as_center, as_alpha, as_gradients, weight):
    def call():
        x = ODD[as_x](rows(2, 30, 4)).requires_grad_()
        center, alpha = (
            ODD[as_center](rows(2, 4) / 9),
            ODD[as_alpha](torch.tensor([0.25, 0.5]).double()),
        )
        est = ts.robust_scatter(x, center=center, alpha=alpha, weight=weight)
        found = est.scatter, est.scale
        cotangents = [ODD[k](y.detach().cos()) for k, y in zip(as_gradients, found, strict=False)]
        return plain([*found, *torch.autograd.grad(found, x, cotangents)])

    agree(call, torch.float64)


@pytest.mark.parametrize(
    "make", [lambda x: ts.RobustScatter(4)(x), lambda x: ts.robust_scatter(x).scatter]
)
def test_a_gradient_penalty_through_abs(make):
    def call():
        x = rows(50, 4).requires_grad_()
        (g,) = torch.autograd.grad(make(x).abs().sum(), x, create_graph=True)
        return torch.autograd.grad(g.square().sum(), x)

    agree(call, torch.float64)


@pytest.mark.parametrize("back", [torch.float16, torch.float32, torch.float64])
def test_hooks_that_store_saved_tensors_in_half_precision(back):
    def cast(dtype):
        return lambda t: t.to(dtype) if t.is_floating_point() else t

    x = torch.randn(64, 8, requires_grad=True)
    (expected,) = torch.autograd.grad(ts.RobustScatter(8)(x).sin().sum(), x)
    with saved_tensors_hooks(cast(torch.float16), cast(back)):
        y = ts.RobustScatter(8)(x)
    close(torch.autograd.grad(y.sin().sum(), x)[0], expected, 2e-2)


def test_a_hook_that_changes_a_size_is_an_error():
    x = torch.randn(64, 8, requires_grad=True)
    with saved_tensors_hooks(lambda t: t, lambda t: t[..., :1]):
        y = ts.RobustScatter(8)(x)
    with pytest.raises(RuntimeError, match=r"size|shape|square"):
        y.sum().backward()


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("size", [1, 4, 16])
def test_a_weight_of_another_size_is_refused(size, training, backend):
    layer = ts.RobustScatter(8, group_size=2).train(training)
    layer.weight = nn.Parameter(torch.ones(size))
    with pytest.raises(ValueError, match=r"must have shape \(8,\)"):
        layer(torch.randn(30, 8))


def test_a_freed_storage_is_an_error():
    form = gate.Form((2, 4), torch.float32, 4)
    for left in (0, 28):
        (weight := torch.ones(2, 4)).untyped_storage().resize_(left)
        with pytest.raises(RuntimeError, match="storage of weight is too small"):
            gate.locate("weight", weight, form)


def test_unaligned_rows_are_copied():
    x = rows(50, 4)
    assert ts.robust_scatter(unaligned(x)).scatter.equal(ts.robust_scatter(x).scatter)


@pytest.mark.parametrize(
    "mask",
    [
        torch.ones(1, 29, dtype=torch.bool),
        torch.ones(1, 30, dtype=torch.bool, device="meta"),
        torch.ones(1, 30, dtype=torch.bool).to_sparse(),
        np.ones((1, 30), bool),
    ],
)
def test_what_no_copy_can_mend_is_declined(mask):
    with pytest.raises(gate.DeclinedError, match="mask"):
        native.solve("median", rows(1, 30, 4), "anchor shift", mask=mask, tol=1e-6, max_iter=9)
    with pytest.raises(gate.DeclinedError, match="float16"):
        native.solve("median", rows(1, 30, 4).half(), "anchor shift", mask=None, tol=1, max_iter=9)


@pytest.mark.parametrize(
    "options",
    [
        {"max_iter": sys.maxsize},
        {"max_iter": 10**400},
        {"max_iter": np.int32(500), "tol": np.float64(1e-10), "reweight": np.False_},
        {"weight": ts.StudentT(np.float32(5)), "data_scale": np.float32(2)},
        {"weight": ts.Huber(np.int64(5)), "alpha": np.float16(0.5), "ridge": np.float32(0.25)},
    ],
)
def test_numbers_of_any_type_and_size(options):
    agree(lambda: [ts.robust_scatter(rows(60, 4), **options).covariance], torch.float64)
    assert ts.robust_scatter(rows(60, 4), **options).converged
