"""Which route serves a call. Each choice is logged, with its reason, at the debug level."""

import logging

import torch
from torch import Tensor

from .._fit.weights import Tyler
from .._kernels.backend import BACKEND
from .._runtime.compat import is_plain_eager, is_tracked
from .._runtime.inline import is_inline
from .request import Output, Request

_LOG = logging.getLogger("torchscatter")


def choose_route(x: Tensor, groups: int, request: Request | None, output: Output | None) -> str:
    """``"torch"``, or the fast route: ``"shortcut"`` for a fit, ``"folded"`` without one.

    Args:
        x: The data.
        groups: How many samples it holds.
        request: The fit, or ``None`` if running statistics are used.
        output: What a layer wants, or ``None`` for an estimate.
    """
    if torch.compiler.is_compiling():
        return "torch"
    if reason := _objection(x, groups, request, output):
        return decline(reason)
    _LOG.debug("%s route", route := "folded" if request is None else "shortcut")
    return route


def decline(reason: str) -> str:
    """Note why the torch route is taken."""
    _LOG.debug("torch route: %s", reason)
    return "torch"


def _objection(x: Tensor, groups: int, request: Request | None, output: Output | None) -> str:
    if BACKEND.get() == "torch":
        return "use_backend asks for it"
    if is_inline():
        return "steps is set"
    if not is_plain_eager(x) or is_tracked():
        return "a tracer or a transform is looking on"
    if output is not None and output.scoring:
        return "the layer gives scores"
    if groups != 1:
        return "there are several fits"
    if request is None:
        if torch.is_grad_enabled():
            return "gradients are on"
        if not x.is_cpu or x.dtype.itemsize < 4 or torch.is_autocast_enabled("cpu"):
            return "the rows are not float32 or float64 on the CPU"
        return ""
    estimator, solver = request.estimator, request.solver
    if output is None and is_tracked(x):
        return "the estimate needs a gradient"
    if request.mask is not None or isinstance(request.center, Tensor):
        return "there is a mask or a given centre"
    if not isinstance(request.alpha, float) or max(request.alpha, estimator.ridge or 0) >= 1:
        return "alpha or the ridge is not a number under 1"
    if not isinstance(estimator.weight, Tyler) or estimator.data_scale or estimator.reweight:
        return "the estimator is not the default one"
    if (solver.group, solver.start, solver.stop) != (None, "identity", "relative"):
        return "sync, start or stop is set"
    return ""
