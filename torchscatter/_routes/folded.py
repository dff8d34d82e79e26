"""Inference on the CPU: a layer's constants, folded into one product.

Like the whitener in ``cache``, the folded map is checked against the values it came from on
every call. A small batch takes only microseconds, so even attribute lookups count.
"""

import math
import weakref

import numpy as np
import torch
from torch import Tensor, nn

from .._math import cache
from .._runtime.compat import is_plain_eager
from .._runtime.precision import cpu_is_exact, full_precision
from .choice import decline
from .layout import Layout
from .request import Output

_NEAR = 2  # Standard deviations. Folding in a location further out would cancel digits.


class _Folded:
    """The map for rows of ``dtype``, and what it was made from."""

    def __init__(
        self, sources: list[Tensor], output: Output, dtype: torch.dtype, options: tuple[object, ...]
    ) -> None:
        # Views of the live bytes, which compare several times faster than tensors do. They
        # keep the memory in use, so no other tensor can turn up at an address in ``options``.
        self.views = [np.from_dlpack(t.detach().view(-1).view(torch.uint8)) for t in sources]
        self.seen = [view.tobytes() for view in self.views]
        self.options = options

        location = sources[0].view(-1)
        covariance = sources[1]
        matrix = cache.lookup(covariance, output.method)[0].double()
        self.location: Tensor | None = None  # It is subtracted first, unless it is folded in.
        if (location.square() <= _NEAR**2 * covariance[0].diagonal()).all():
            shift = -location.double() @ matrix
        else:
            self.location = location.to(dtype, copy=True)
            shift = matrix.new_zeros(len(matrix))

        neutral = torch.ones_like(shift), torch.zeros_like(shift)
        weight, bias = output.affine(1, torch.float64) or neutral
        self.affine: tuple[Tensor, Tensor] | None = None
        if output.radius is None:
            matrix = matrix * weight
            shift = shift * weight + bias
        else:  # The product is in units of the radius, and the affine map follows the clip.
            matrix = matrix / output.radius
            shift = shift / output.radius
            self.affine = (weight * output.radius).to(dtype), bias.to(dtype, copy=True)
        self.matrix = matrix.mT.to(dtype)
        self.shift = shift.to(dtype)

    def is_current(self, options: tuple[object, ...]) -> bool:
        """Whether the options and every value are still those that the map was made from."""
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
        known = _Folded(sources, output, x.dtype, options)
        _MAPS[layout] = known
    features_last = layout.dim in (-1, x.ndim - 1)
    rows = known.whiten(x if features_last else layout.flatten(x))
    if rows is None:
        decline("a row is too long to clip")
        return None
    return rows if features_last else layout.restore(rows, x)
