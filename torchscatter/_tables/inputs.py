"""Turn what users pass as data into real floating-point tensors, or say why not."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

MAX_FEATURES = 16_384
Columns = tuple[Hashable, ...] | None


def as_tensor(data: Any, name: str = "x") -> Tensor:
    """A dense floating-point tensor. Integers and booleans become float64."""
    if not isinstance(data, Tensor):
        data = torch.from_numpy(_as_array(data, name))
    if data.layout != torch.strided or data.is_nested:
        raise TypeError(
            f"{name} is sparse or nested. Pass {name}.to_dense(), or a padded tensor and a mask."
        )
    if data.is_complex():
        raise TypeError(
            f"{name} is complex. Pass its real and imaginary parts as separate features."
        )
    return data if data.is_floating_point() else data.double()


def is_floating_tensor(data: Any) -> bool:
    """Whether ``as_tensor`` has nothing to do."""
    return isinstance(data, Tensor) and data.is_floating_point() and data.layout == torch.strided


def _as_array(data: Any, name: str) -> np.ndarray:
    if hasattr(data, "toarray"):
        raise TypeError(f"{name} is sparse. Pass {name}.toarray().")
    if hasattr(data, "columns") and hasattr(data, "iloc"):
        data = _frame_values(data, name)
    if isinstance(data, np.ma.MaskedArray):
        data = (data * 1.0).filled(np.nan)
    try:
        array = np.asarray(data)
        if array.dtype == object and not any(isinstance(v, (str, bytes)) for v in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers ({error}).") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but has dtype {array.dtype}. Encode it first.")
    dtype: Any = np.complex128 if array.dtype.kind == "c" else np.float64
    if array.dtype.kind == "f" and array.dtype.itemsize <= 4:
        dtype = np.float32
    array = np.require(array, dtype, ["C", "W", "A"])
    return array.copy() if min(array.strides, default=0) < 0 else array


def _frame_values(frame: Any, name: str) -> np.ndarray:
    for column, dtype in frame.dtypes.items():
        if getattr(dtype, "kind", "O") not in "biuf":
            raise TypeError(
                f"Column {column!r} of {name} has dtype {dtype}, which is not a real number. "
                "Drop it or encode it."
            )
    single = all(dtype == np.float32 for dtype in frame.dtypes)
    values: np.ndarray = frame.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    return values


def columns_of(data: Any) -> Columns:
    """The column labels of a DataFrame, as strings."""
    if isinstance(data, Tensor) or not hasattr(data, "columns"):
        return None
    return tuple(map(str, data.columns))


def as_sample(data: Any) -> Tensor:
    """Rows to fit: ``(..., n, p)``."""
    if len(getattr(data, "shape", ())) > 1:
        check_feature_count(data.shape[-1])  # before any copy is made
    x = as_tensor(data)
    if x.ndim < 2:
        raise ValueError(
            f"x must have shape (..., rows, features), got {tuple(x.shape)}. "
            "For a single feature pass x[:, None]."
        )
    check_feature_count(x.shape[-1])
    return x


def as_square(data: Any, name: str) -> Tensor:
    """Matrices: ``(..., p, p)``."""
    matrix = as_tensor(data, name)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must have shape (..., p, p), got {tuple(matrix.shape)}.")
    return matrix.to(working_dtype(matrix.dtype))


def as_rows(data: Any, width: int, columns: Columns) -> Tensor:
    """Rows to transform: ``(..., width)``, with DataFrame columns put in the fitted order."""
    x, labels = as_tensor(data), columns_of(data)
    if columns is not None and labels is not None and labels != columns:
        if sorted(map(str, labels)) != sorted(map(str, columns)) or len(set(labels)) < len(labels):
            raise ValueError(
                f"The columns of x do not match those fitted: {_absent(columns, labels)} missing, "
                f"{_absent(labels, columns)} unexpected. Pass the same, uniquely named columns."
            )
        x = x[:, [labels.index(column) for column in columns]]
    if x.ndim == 0 or x.shape[-1] != width:
        raise ValueError(
            f"x must have {width} features on its last axis, as fitted, but has shape "
            f"{tuple(x.shape)}."
        )
    return x


def _absent(wanted: Sequence[Hashable], present: Sequence[Hashable]) -> list[Hashable]:
    return [column for column in wanted if column not in present]


def check_feature_count(p: int) -> None:
    """Refuse a width whose ``p x p`` matrices would be empty or exhaust memory."""
    if not 1 <= p <= MAX_FEATURES:
        raise ValueError(
            f"A fit needs 1 to {MAX_FEATURES} features, got {p}. Features are the last axis: "
            "is the input transposed? Otherwise reduce or group the features."
        )


def as_mask(mask: Any, shape: Sequence[int], like: Tensor) -> Tensor:
    """A boolean mask, broadcast to one flag a row."""
    if not isinstance(mask, Tensor):
        mask = torch.from_numpy(np.array(mask))
    if mask.dtype != torch.bool:
        raise TypeError(
            f"mask must be boolean, True for rows that count, but has dtype {mask.dtype}."
        )
    return broadcast(mask.to(like.device), shape, "mask", "one flag a row")


def broadcast(value: Tensor, shape: Sequence[int], name: str, meaning: str) -> Tensor:
    """Expand ``value`` to ``shape``, or say what was expected."""
    pairs = zip(reversed(value.shape), reversed(shape), strict=False)
    if value.ndim > len(shape) or any(have != want and have != 1 for have, want in pairs):
        raise ValueError(
            f"{name} must have shape {tuple(shape)}, {meaning}, but has shape {tuple(value.shape)}."
        )
    return value.expand(shape)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision is computed in float32."""
    return torch.float64 if dtype == torch.float64 else torch.float32
