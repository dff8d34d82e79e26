"""Apply a function to every tensor of a fitted model."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

Nested = TypeVar("Nested")


def map_tensors(function: Callable[[Tensor], Tensor], value: Nested) -> Nested:
    """A copy of nested tuples, named or plain, with ``function`` applied to each tensor."""
    result: Any = value
    if isinstance(value, Tensor):
        result = function(value)
    elif isinstance(value, tuple):
        parts = [map_tensors(function, part) for part in value]
        result = type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return result
