"""Turn what users pass as data into floating-point tensors, or say why not."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.compat import is_plain_eager
from .._runtime.inline import is_inline
from . import frames
from .frames import Columns
from .index import by_label, by_row, index_of

MAX_FEATURES = 16_384


def as_tensor(
    data: Any, name: str = "x", columns: Columns = None, allow_complex: bool = False
) -> Tensor:
    """A dense tensor, of these ``columns`` if it has labels.

    Integers become float64, or float32 on a device that has no float64.
    """
    if not isinstance(data, Tensor):
        data = torch.from_numpy(_as_array(data, name, columns))
    if data.layout != torch.strided or data.is_nested:
        raise TypeError(
            f"{name} is sparse or nested. Pass {name}.to_dense(), or a padded tensor and a mask."
        )
    if data.is_complex() and allow_complex:
        return data.resolve_conj()
    refuse_complex(data, name)
    if data.is_floating_point():
        return data
    return data.to(torch.float32 if data.device.type == "mps" else torch.float64)


def refuse_complex(data: Any, name: str = "x") -> None:
    """Raise if a tensor or an array is complex, before a cast can drop its imaginary part."""
    if isinstance(data, Tensor):
        is_complex = data.is_complex()
    else:
        is_complex = getattr(getattr(data, "dtype", None), "kind", None) == "c"
    if is_complex:
        raise TypeError(
            f"{name} is complex, but must be real here. Only the rows of the scatter estimators, "
            "whiten and mahalanobis may be complex. Elsewhere, pass the real and imaginary parts "
            "as separate features."
        )


def is_floating_tensor(data: Any) -> bool:
    """Whether ``as_tensor`` has nothing to do."""
    return isinstance(data, Tensor) and data.is_floating_point() and data.layout == torch.strided


def _as_array(data: Any, name: str, columns: Columns) -> np.ndarray:
    if hasattr(type(data), "toarray"):
        raise TypeError(f"{name} is sparse. Pass {name}.toarray().")
    array = frames.values_of(data, name, columns)
    dtype: Any = np.float64
    if array.dtype.kind == "c":
        dtype = np.complex64 if array.dtype.itemsize <= 8 else np.complex128
    elif array.dtype.kind == "f" and array.dtype.itemsize <= 4:
        dtype = np.float32
    array = np.require(array, dtype, ["C", "W", "A"])
    return array.copy() if min(array.strides, default=0) < 0 else array


def as_sample(data: Any, allow_complex: bool = False) -> Tensor:
    """Rows to fit: ``(..., n, p)``."""
    if len(getattr(data, "shape", ())) > 1:
        check_feature_count(data.shape[-1])  # before any copy is made
    x = as_tensor(data, allow_complex=allow_complex)
    if x.ndim < 2:
        raise ValueError(
            f"x must have shape (..., rows, features), got {tuple(x.shape)}. "
            "For a single feature pass x[:, None]."
        )
    check_feature_count(x.shape[-1])
    return x


def as_square(data: Any, name: str, columns: Columns = None) -> Tensor:
    """Matrices: ``(..., p, p)``. Both axes of a labelled one take the order of ``columns``."""
    matrix = as_tensor(data, name, columns)
    labels = frames.columns_of(data)
    if labels and len(matrix) == len(labels) == len(set(labels)):
        index = () if index_of(data) is None else tuple(map(str, index_of(data)))
        rows = index if set(index) == set(labels) else labels
        matrix = matrix[[rows.index(column) for column in columns or labels]]
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must have shape (..., p, p), got {tuple(matrix.shape)}.")
    return matrix.to(working_dtype(matrix.dtype))


def as_rows(data: Any, width: int, columns: Columns, allow_complex: bool = False) -> Tensor:
    """Rows to transform: ``(..., width)``. Labelled features are put in the fitted order."""
    x = as_tensor(data, columns=columns, allow_complex=allow_complex)
    check_width(tuple(x.shape), width)
    return x


def check_width(shape: tuple[int, ...], width: int) -> None:
    """Refuse rows that have not the fitted number of features."""
    if not shape or shape[-1] != width:
        raise ValueError(
            f"x must have {width} features on its last axis, as fitted, but has shape {shape}."
        )


def check_feature_count(p: int) -> None:
    """Refuse a width whose ``p x p`` matrices would be empty or exhaust memory."""
    if not 1 <= p <= MAX_FEATURES:
        raise ValueError(
            f"A fit needs 1 to {MAX_FEATURES} features, got {p}. Features are the last axis: "
            "is the input transposed? Otherwise reduce or group the features."
        )


def as_mask(
    mask: Any, shape: Sequence[int], like: Tensor, data: Any = None, integers: bool = True
) -> Tensor:
    """A boolean mask, broadcast to one flag for each row of ``data``."""
    if not isinstance(mask, Tensor):
        flags = np.array(by_row(mask, data, "mask"))
        if flags.dtype.kind not in "biuf":
            raise TypeError("mask must be boolean, True for rows that count, with none missing.")
        mask = torch.from_numpy(flags)
    if mask.dtype != torch.bool:
        # An attention mask holds 0 and 1. Where it costs no wait, indices are told apart.
        readable = mask.is_cpu and not torch.compiler.is_compiling() and is_plain_eager(mask)
        wrong = mask.is_floating_point() or mask.is_complex() or not integers
        if wrong or (readable and not is_inline() and (mask.bool() != mask).any()):
            raise TypeError(
                f"mask must be boolean, True for rows that count, but has dtype {mask.dtype}."
            )
    return broadcast(mask.to(like.device, torch.bool), shape, "mask", "one flag a row")


def as_sample_weight(
    sample_weight: Any,
    shape: Sequence[int],
    like: Tensor,
    data: Any = None,
    along_rows: bool = False,
) -> Tensor:
    """Weights, broadcast to one for each row of ``data``, on the device of ``like``.

    They keep their own dtype, which may hold ratios that the rows' cannot. Their values are
    checked by the fit, in ``_fit/sample_weights.py``. ``along_rows`` says that the last axis holds
    all the rows of a fit, so that one weight for the whole axis can only be a mistake.
    """
    if not isinstance(sample_weight, Tensor):
        sample_weight = by_label(sample_weight, data, "sample_weight")
    weights = as_tensor(sample_weight, "sample_weight").to(like.device)
    if weights.shape == shape:
        return weights
    if weights.ndim == 0 or (along_rows and weights.shape[-1] != shape[-1]):
        raise ValueError(
            f"sample_weight must have shape {tuple(shape)}, one weight a row, but has shape "
            f"{tuple(weights.shape)}."
        )
    return broadcast(weights, shape, "sample_weight", "one weight a row")


def broadcast(value: Tensor, shape: Sequence[int], name: str, meaning: str) -> Tensor:
    """Expand ``value`` to ``shape``, or say what was expected."""
    pairs = zip(reversed(value.shape), reversed(shape), strict=False)
    if value.ndim > len(shape) or any(have != want and have != 1 for have, want in pairs):
        raise ValueError(
            f"{name} must have shape {tuple(shape)}, {meaning}, but has shape {tuple(value.shape)}."
        )
    return value.expand(shape)


def working_dtype(dtype: torch.dtype, keep_complex: bool = False) -> torch.dtype:
    """Half precision is computed in float32, or in complex64."""
    if keep_complex:
        return torch.complex128 if dtype == torch.complex128 else torch.complex64
    return torch.float64 if dtype == torch.float64 else torch.float32
