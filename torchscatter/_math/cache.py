"""The whitener of a running covariance, factorised once for each value it takes.

An entry is checked against the values themselves. Version counters would be cheaper, but
miss writes through ``.data``, which is how many weight-averaging loops work.
"""

import weakref
from typing import Any

import torch
from torch import Tensor

from .._runtime.operators import operator
from .._runtime.precision import full_precision, without_autocast
from . import roots, rounding

_ENTRIES: weakref.WeakKeyDictionary[Any, dict[Any, tuple[Tensor, Tensor]]] = (
    weakref.WeakKeyDictionary()
)


def lookup(covariance: Tensor, method: str) -> Tensor:
    """The cached whitener of a real tensor. It lives as long as the tensor's storage."""
    entries = _ENTRIES.setdefault(covariance.untyped_storage(), {})
    key = (method, covariance.storage_offset(), covariance.dtype)
    if key not in entries or not torch.equal(entries[key][0], covariance):
        with torch.inference_mode(False), without_autocast(covariance), full_precision:
            rounding.check_covariance(seen := covariance.detach().clone())
            entries[key] = seen, roots.factorise(seen, method)
    return entries[key][1]


@operator("cached_whitener", lambda covariance, method: covariance.new_empty(covariance.shape))
def cached_whitener(covariance: Tensor, method: str) -> Tensor:
    """``lookup``, for tensors that a compiler or a transform has wrapped."""
    return lookup(covariance, method).clone()
