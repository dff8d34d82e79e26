"""The library goes on, with the same results, if torch drops a private interface."""

import sys
import types

import pytest
import torch

import torchscatter as ts
from torchscatter._runtime import compat

from .reference import close, rows


class Without(types.ModuleType):
    """A module as ``compat`` alone sees it, since torch itself still needs the name."""

    def __init__(self, module, path):
        self.module, self.path = module, path

    def __getattr__(self, name):
        if [name] == self.path:
            raise AttributeError(name)
        found = getattr(self.module, name)
        return Without(found, self.path[1:]) if name == self.path[0] else found


def results():
    x, layer = rows(40, 4).requires_grad_(), ts.RobustScatter(4).double()
    y = layer(x)
    mapped = torch.vmap(lambda x: ts.robust_scatter(x).covariance)(rows(2, 30, 3))
    with torch.no_grad():
        frozen = layer.eval()(x)
    exported = torch.export.export(layer, (x,), strict=False).module()(x)
    return y, *torch.autograd.grad(y.sin().sum(), x), mapped, frozen, exported


@pytest.mark.parametrize(
    "name",
    [
        "torch._C._has_storage",
        "torch._C._are_functorch_transforms_active",
        "torch._C._len_torch_dispatch_stack",
        "torch._C._AutoDispatchBelowADInplaceOrView",
        "torch.compiler.is_exporting",
        "forward_ad._current_level",
    ],
)
def test_a_missing_interface_changes_no_result(name, monkeypatch):
    expected, (root, *path) = results(), name.split(".")
    monkeypatch.setattr(compat, root, Without(getattr(compat, root), path))
    for found, reference in zip(results(), expected, strict=True):
        close(found, reference, 1e-8)


def test_missing_modules_are_survived(monkeypatch):
    monkeypatch.delattr("torch.distributed.distributed_c10d._resolve_process_group")
    assert compat.process_group("0") is None
    monkeypatch.setitem(sys.modules, "torch.utils._pytree", None)
    compat.register_container(Without, list, list, "Without")
    monkeypatch.undo()
    assert Without not in torch.utils._pytree.SUPPORTED_NODES
