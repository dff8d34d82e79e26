"""Check the arguments of a call of the layer."""

import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._routes.layout import Layout
from .._tables import frames, inputs


class Batch(NamedTuple):
    """A floating-point input in its own shape, and what is known of each of its rows."""

    x: Tensor
    mask: Tensor | None = None  # (groups, rows): also False where the weight is zero
    sample_weight: Tensor | None = None  # (groups, rows)

    def to(self, device: torch.device) -> "Batch":
        """The same batch on ``device``."""
        return Batch._make(None if tensor is None else tensor.to(device) for tensor in self)


def check_batch(x: Tensor, layout: Layout, mask: Any, sample_weight: Any) -> Batch:
    """Refuse a mask or weights that do not suit ``x``."""
    shape = layout.shape_of_rows(x)
    if mask is not None:
        mask = inputs.as_mask(mask, shape, x)
    if sample_weight is not None:
        sample_weight = inputs.as_sample_weight(sample_weight, shape, x)
        has_weight = sample_weight != 0
        mask = has_weight if mask is None else mask & has_weight
    return Batch(x, layout.for_each_group(mask), layout.for_each_group(sample_weight))


def as_real_tensor(data: Any, layer: nn.Module) -> Tensor:
    """The input as a floating-point tensor."""
    if frames.is_keyed(data):
        raise TypeError(
            "RobustScatter reads features by position, not by name. Pass "
            "frame[columns].to_numpy(), or use OutlierDetector or robust_scatter."
        )
    x = inputs.as_tensor(data, allow_complex=True)
    if x.is_complex():
        raise TypeError(
            "RobustScatter does not support complex rows. Pass their real and imaginary parts "
            "as separate features, or use robust_scatter and whiten, which do."
        )
    if isinstance(data, Tensor) and x is not data:  # Integers take the layer's dtype.
        tensors = itertools.chain(layer.parameters(), layer.buffers())
        dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
        return x.to(dtypes[0] if dtypes else torch.get_default_dtype())
    return x
