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
        first: Any = first_value(array.flat) if array.dtype == object else None
        if is_vector(first):
            blank = np.full(len(first), np.nan, np.float32)
            vectors = [blank if is_missing(cell) else np.asarray(cell) for cell in array.flat]
            array = np.stack(vectors).reshape(*array.shape, len(blank))
        if array.dtype == object and not any(isinstance(v, (str, bytes)) for v in array.flat):
            cells = [np.nan if is_missing(value) else value for value in array.flat]
            is_complex = any(isinstance(cell, (complex, np.complexfloating)) for cell in cells)
            array = np.array(cells, np.complex128 if is_complex else np.float64).reshape(
                array.shape
            )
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
