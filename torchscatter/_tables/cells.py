"""Plain values as an array of numbers: missing ones, and cells that hold whole vectors."""

import numbers
import sys
from typing import Any

import numpy as np
from torch import Tensor


def is_missing(value: Any) -> bool:
    """Whether this is ``None``, NaN or pandas' ``NA``."""
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return True
    return isinstance(value, numbers.Number) and value != value


def first_value(cells: Any) -> Any:
    """The first that is not missing, or ``None``."""
    return next((value for value in cells if not is_missing(value)), None)


def is_vector(value: Any) -> bool:
    """Whether a cell holds several values."""
    return (
        value.ndim > 0 if isinstance(value, np.ndarray | Tensor) else type(value) in (list, tuple)
    )


def as_numbers(data: Any, name: str) -> np.ndarray:
    """A real or complex array, with NaN for each missing value. Vectors in cells add an axis."""
    if isinstance(data, np.ma.MaskedArray):
        data = (data * 1.0).filled(np.nan)
    try:
        array = np.asarray(data)
        if array.dtype == object and is_vector(first := first_value(array.flat)):
            hole = np.full(len(first), np.nan, np.float32)
            vectors = [hole if is_missing(v) else np.asarray(v) for v in array.flat]
            array = np.stack(vectors).reshape(*array.shape, len(hole))
        if array.dtype == object and not any(isinstance(v, (str, bytes)) for v in array.flat):
            cells = [np.nan if is_missing(value) else value for value in array.flat]
            array = np.array(cells, np.float64).reshape(array.shape)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a rectangular array of numbers. Check the lengths of its rows, and "
            "drop or encode what is not a number."
        ) from None
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must hold numbers, but has dtype {array.dtype}. Drop it or encode it."
        )
    return array
