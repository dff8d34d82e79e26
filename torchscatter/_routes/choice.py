"""Which route serves a call. Each choice is logged, with its reason, at the debug level."""

import logging
from typing import Any

import torch
from torch import Tensor

from .._kernels import native
from .._kernels.backend import BACKEND
from .._runtime.compat import is_plain_eager, is_tracked
from .._runtime.inline import is_inline
from .request import Output, Request

_LOG = logging.getLogger("torchscatter")


def choose_route(
    x: Tensor, shape: tuple[int, int], request: Request | None, output: Output | None
) -> str:
    """``"torch"``, or the fast route: ``"native"`` for a fit, ``"folded"`` without one.

    The torch route still solves its equations on the compiled kernels where it can.

    Args:
        x: The data.
        shape: How many samples it holds, and of how many features.
        request: The fit, or ``None`` if running statistics are used.
        output: What a layer wants, or ``None`` for an estimate.
    """
    if torch.compiler.is_compiling():
        return "torch"
    if not is_plain_eager(x) or is_tracked():
        return decline("a tracer or a transform is looking on")
    if request is None:
        assert output is not None
        route = "folded"
        reason = _against_folding(x, shape[0], output)
    else:
        route = "native"
        affine = (output.weight, output.bias) if output else ()
        reason = native.objection(x, shape[1]) or _against_fusing(shape[1], request, affine)
    if reason:
        return decline(reason)
    _LOG.debug("%s route", route)
    return route


def decline(reason: str) -> str:
    """Note why the torch route is taken."""
    _LOG.debug("torch route: %s", reason)
    return "torch"


def _against_folding(x: Tensor, groups: int, output: Output) -> str:
    if BACKEND.get() == "torch":
        return "use_backend asks for it"
    full = output.weight is not None and output.weight.ndim == 3
    if is_inline() or output.scoring or groups != 1 or full:
        return "the layer has steps, groups or a colouring, or gives scores"
    if torch.is_grad_enabled():
        return "gradients are on"
    if not x.is_cpu or x.dtype.itemsize < 4 or torch.is_autocast_enabled("cpu"):
        return "the rows are not float32 or float64 on the CPU"
    return ""


def _against_fusing(p: int, request: Request, affine: tuple[Any, ...]) -> str:
    estimator = request.estimator
    solver = request.solver
    numbers = [value for value in (estimator.ridge, request.alpha) if isinstance(value, float)]
    if p == 1 or 1 in numbers:
        return "the scatter has a closed form"
    if request.alpha is None or estimator.reweight:
        return "the fit has a bootstrap or reweights"
    if solver.group is not None or (solver.start, solver.stop) != ("identity", "relative"):
        return "sync, start or stop is set"
    given = (
        request.mask,
        request.center,
        request.alpha,
        request.sample_weight,
        estimator.ridge,
        *affine,
    )
    if all(t.is_cpu and is_plain_eager(t.data) for t in given if isinstance(t, Tensor)):
        return ""
    return "an option or a parameter is no plain tensor"
