"""Inference on the CPU: a layer's constants, folded into one product.

Like the whitener in ``cache``, the folded map is checked against the values it came from on
every call. A small batch takes only microseconds, so even attribute lookups count.
"""

import math
import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._math import cache
from .._runtime.compat import is_plain_eager
from .._runtime.precision import cpu_is_exact, full_precision
from .choice import decline
from .layout import Layout
from .request import Output

_NEAR = 2  # standard deviations; folding in a location further out would cancel digits


class _Folded:
    """The map for rows of ``dtype``, and what it was made from."""

    def __init__(
        self, sources: list[Tensor], output: Output, dtype: torch.dtype, options: Any
    ) -> None:
        # Views of the live bytes, which compare several times faster than tensors do. They
        # keep the memory in use, so no other tensor can turn up at an address in ``options``.
        self.views = [np.from_dlpack(t.detach().view(-1).view(torch.uint8)) for t in sources]
        self.options, self.seen = options, [view.tobytes() for view in self.views]
        location, variances = sources[0].view(-1), sources[1][0].diagonal()
        near = bool((location.square() <= _NEAR**2 * variances).all())
        self.location = None if near else location.to(dtype, copy=True)

        matrix, radius = cache.lookup(sources[1], output.method)[0].double(), output.radius
        shift = -(location.double() * near) @ matrix
        neutral = torch.ones_like(shift), torch.zeros_like(shift)
        weight, bias = output.affine(1, torch.float64) or neutral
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
        if cpu_is_exact():
            white = nn.functional.linear(centred, self.matrix, self.shift)
        else:
            with full_precision:
                white = nn.functional.linear(centred, self.matrix, self.shift)
        if self.affine is None:
            return white
        lengths = torch.linalg.vector_norm(white, dim=-1, keepdim=True)
        if not lengths.sum().item() < math.inf:
            return None
        weight, bias = self.affine
        return torch.addcmul(bias, white.div_(lengths.clamp_min_(1)), weight, out=white)


_MAPS: weakref.WeakKeyDictionary[Layout, _Folded] = weakref.WeakKeyDictionary()


def infer(
    x: Tensor, layout: Layout, location: Tensor, covariance: Tensor, output: Output
) -> Tensor | None:
    """The whitened ``x``, or ``None`` if the values need the torch route."""
    sources = [location, covariance]
    if output.weight is not None and output.bias is not None:
        sources += output.weight, output.bias
    options = x.dtype, output.method, output.radius, *map(Tensor.data_ptr, sources)
    known = _MAPS.get(layout)
    if known is None or not known.is_current(options):
        if not all(t.is_cpu and t.is_contiguous() and is_plain_eager(t.data) for t in sources):
            decline("the layer's tensors are not plain ones on the CPU")
            return None
        known = _MAPS[layout] = _Folded(sources, output, x.dtype, options)
    last = layout.dim in (-1, x.ndim - 1)
    rows = known.whiten(x if last else layout.flatten(x))
    if rows is None:
        decline("a row is too long to clip")
    return rows if last or rows is None else layout.restore(rows, x)
