"""The one way from a tensor to an address. The kernels trust whatever passes here.

An argument's name fixes its shape and dtype, in every routine. An input that is stored in
another way is copied. One that no copy can mend is refused.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

# The axes are b fits, each of n rows and p features. Rows as torch holds them come in o runs of
# i, with any strides. Packed rows are t tiles, whose lines are s apart.
_NAMES_BY_AXES = {
    "bopi": "x right y g_x g_y",
    "btps": "packed g_packed",
    "bpp": "scatter start total vectors colouring g_scatter g_colouring",
    "bp": "center location anchor shift weight bias values g_center g_location g_weight g_bias",
    "bn": (
        "mask active weights mass offset cap distances rhs gain spread collect natural solution "
        "sample_weight g_sample_weight"
    ),
    "b1": (
        "alpha scale ridge slope load squares residual n_iter g_alpha g_scale "
        "g_ridge g_used_ridge ridges rows true_scale"
    ),
    "b": "status",
}
_SELECTION_NAMES_BY_AXES = {
    "bp": "jitter tie_step tie_share origin column_spread variances continuous",
    "bpp": "covariance g_covariance",
    "bn": "kept held_out scores g_scores",
    "b1": "share kept_count noise",
}
_DTYPES = {  # all others have the dtype of the rows
    **dict.fromkeys(["mask", "active"], torch.bool),
    **dict.fromkeys(["values", "vectors", "residual"], torch.float64),
    **dict.fromkeys(["sample_weight", "g_sample_weight"], torch.float64),
    "n_iter": torch.int64,
    "status": torch.int32,
    "kept": torch.bool,
    "continuous": torch.bool,
    **dict.fromkeys(["jitter", "tie_step", "tie_share", "share", "kept_count"], torch.float64),
}
_CPU = torch.device("cpu")


class DeclinedError(RuntimeError):
    """The kernels cannot serve this call. Where there is a torch route, it takes over."""


class Form(NamedTuple):
    """How a routine reads or writes an argument."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    fit_size: int  # the numbers of one fit, if they must be contiguous; otherwise 0


@functools.lru_cache(maxsize=64)
def forms_for(dtype: torch.dtype, **sizes: int) -> dict[str, Form]:
    """The form of each argument, given the size of each axis."""
    forms: dict[str, Form] = {}
    for axes, names in (*_NAMES_BY_AXES.items(), *_SELECTION_NAMES_BY_AXES.items()):
        shape = tuple(1 if axis == "1" else sizes[axis] for axis in axes)
        fit_size = 0 if axes == "bopi" else math.prod(shape[1:])
        forms |= {name: Form(shape, _DTYPES.get(name, dtype), fit_size) for name in names.split()}
    return forms


def locate(name: str, tensor: Tensor, form: Form) -> tuple[int, ...] | None:
    """The address and strides, or ``None`` if the kernels need a ``copy``."""
    shape, dtype, fit_size = form
    if type(tensor) is not Tensor and type(tensor) is not nn.Parameter:
        raise DeclinedError(f"{name} is a {type(tensor).__name__}. Pass a plain tensor.")
    try:
        storage = tensor.untyped_storage()
        address = tensor.data_ptr()
        start = storage.data_ptr()
        has_shape = tensor.shape == shape
    except RuntimeError:  # sparse, nested, or wrapped by a transform
        raise DeclinedError(f"{name} has no memory of its own. Pass a dense tensor.") from None
    if not has_shape or not tensor.is_cpu:
        raise DeclinedError(
            f"{name} must have shape {shape} on the CPU, but has {tuple(tensor.shape)} on "
            f"{tensor.device}. Check its size, and any hook that replaces saved tensors."
        )
    dense = fit_size and tensor.is_contiguous()
    if dense:
        strides = (fit_size,)
        span = shape[0] * fit_size
    else:
        strides = tensor.stride()  # type: ignore[assignment]
        span = 1 + sum(map(int.__mul__, shape, strides)) - sum(strides)
    itemsize = tensor.itemsize
    if address - start + span * itemsize > storage.nbytes():  # nor could torch read it
        raise RuntimeError(
            f"The storage of {name} is too small for its shape. If it was freed to save memory, "
            "restore it before the call and before the backward pass."
        )
    # Autograd's zero tensors have no memory, and a lazy negation is only a flag.
    readable = start and tensor.dtype is dtype and not (tensor.is_neg() or address % itemsize)
    return (address, *strides) if readable and (dense or not fit_size) else None


def allocate(form: Form) -> tuple[Tensor, tuple[int, int]]:
    """Room for a contiguous result, and its place."""
    result = torch.empty(*form.shape, dtype=form.dtype, device=_CPU)
    return result, (result.data_ptr(), form.fit_size)


def copy(tensor: Tensor, form: Form) -> Tensor:
    """The same values, as the kernels read them."""
    return allocate(form)[0].copy_(tensor.detach())
