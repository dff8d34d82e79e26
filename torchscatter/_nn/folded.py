"""A shortcut for inference on the CPU: the layer's constants, folded into one product.

It serves an ungrouped whitening layer when no gradient is recorded. Like the whitener in
``cache``, the folded map is checked against the values it came from on every call. A small
batch takes only microseconds, so even attribute lookups count.
"""

import math
import weakref
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core.precision import full_precision
from .._core.primitive import is_plain_eager, is_tracked

if TYPE_CHECKING:
    from .layer import RobustScatter

_NEAR = 2  # standard deviations; folding in a location further out would cancel digits


class _Folded:
    """The map of a layer for rows of ``dtype``, and what it was made from."""

    def __init__(
        self, layer: "RobustScatter", dtype: torch.dtype, options: Any, sources: list[Tensor]
    ) -> None:
        # Views of the live bytes, which compare several times faster than tensors do. They
        # keep the memory in use, so no other tensor can turn up at an address in ``options``.
        self.views = [np.from_dlpack(t.detach().view(-1).view(torch.uint8)) for t in sources]
        self.options, self.seen = options, [view.tobytes() for view in self.views]
        location, variances = layer.running_location[0], layer.running_covariance[0].diagonal()
        near = bool((location.square() <= _NEAR**2 * variances).all())
        self.location = None if near else location.to(dtype, copy=True)

        radius, affine = layer._shaping(torch.float64)
        matrix = layer._running_whitener(layer.method)[0].double()
        shift = -(location.double() * near) @ matrix
        weight, bias = affine or (torch.ones_like(shift), torch.zeros_like(shift))
        if radius is None:
            matrix, shift, self.affine = matrix * weight, shift * weight + bias, None
        else:  # the product is in units of the radius, and the affine map follows the clip
            matrix, shift = matrix / radius, shift / radius
            self.affine = (weight * radius).to(dtype), bias.to(dtype, copy=True)
        self.matrix, self.shift = matrix.mT.to(dtype), shift.to(dtype)

    def is_current(self, options: Any) -> bool:
        return options == self.options and list(map(np.ndarray.tobytes, self.views)) == self.seen

    def whiten(self, rows: Tensor) -> Tensor | None:
        """Map ``(..., p)`` rows, unless one is too long to be clipped this way."""
        centred = rows if self.location is None else rows - self.location
        with full_precision:
            white = nn.functional.linear(centred, self.matrix, self.shift)
        if self.affine is None:
            return white
        lengths = torch.linalg.vector_norm(white, dim=-1, keepdim=True)
        if not (rows.numel() and lengths.max().item() < math.inf):
            return None
        weight, bias = self.affine
        return torch.addcmul(bias, white.div_(lengths.clamp_min_(1)), weight, out=white)


_MAPS: weakref.WeakKeyDictionary[nn.Module, _Folded] = weakref.WeakKeyDictionary()


def infer(layer: "RobustScatter", x: Any) -> Tensor | None:
    """The output of a layer in eval, or ``None`` if it takes the general route."""
    if torch.compiler.is_compiling() or torch.is_grad_enabled() or not _is_plain(x):
        return None
    layout, buffers, parameters = layer._layout, layer._buffers, layer._parameters
    # A weight or bias that is pruned or parametrised is computed, so it is not found here.
    weight, bias = parameters.get("weight"), parameters.get("bias")
    if not (
        buffers["running_covariance"] is not None
        and layer.output == "whiten"
        and layer.affine == (weight is not None) == (bias is not None)
        and not isinstance(layer.center, Tensor)
        and layout.groups == 1
        and layout.fits(x)
    ):
        return None

    sources: list[Any] = [buffers["running_location"], buffers["running_covariance"]]
    if layer.affine:
        sources += weight, bias
    options = x.dtype, layer.method, layer.clip, *map(Tensor.data_ptr, sources)
    known = _MAPS.get(layer)
    if known is None or not known.is_current(options):
        if min(t.dtype.itemsize for t in sources[:2]) < 4:
            return None
        if not all(t.is_cpu and t.is_contiguous() and is_plain_eager(t.data) for t in sources):
            return None
        known = _MAPS[layer] = _Folded(layer, x.dtype, options, sources)
    if layout.dim in (-1, x.ndim - 1):
        return known.whiten(x)
    rows = known.whiten(layout.flatten(x, None)[0])
    return None if rows is None else layout.restore(rows, x)


def _is_plain(x: Any) -> bool:
    return (
        type(x) is Tensor
        and x.is_cpu
        and x.dtype in (torch.float32, torch.float64)
        and not (x.is_nested or is_tracked() or torch.is_autocast_enabled("cpu"))
        and is_plain_eager(x)
    )
