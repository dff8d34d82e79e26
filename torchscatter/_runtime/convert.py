"""Cheap changes of dtype, device and memory order."""

import numpy as np
import torch
from torch import Tensor

from .inline import is_inline


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """``tensor.to(dtype)``, without the microseconds that even a no-op takes."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype=dtype)


def is_feature_major(rows: Tensor) -> bool:
    """Whether many ``(b, n, p)`` rows on the CPU lie feature by feature, as an image's channels do.

    Passes over narrow rows are up to three times as fast that way, so results keep the order.
    """
    if is_inline() or torch.compiler.is_compiling() or rows.ndim != 3:
        return False
    return rows.stride(1) == 1 and rows.shape[1] > 4 * rows.shape[2] > 4 and rows.is_cpu


def dense(tensor: Tensor) -> Tensor:
    """``tensor.contiguous()``, unless it is feature-major."""
    return tensor.mT.contiguous().mT if is_feature_major(tensor) else tensor.contiguous()


def to_device(values: object, like: Tensor) -> Tensor:
    """Send host numbers to the device of ``like``, without waiting for it."""
    tensor = torch.from_numpy(np.asarray(values))
    return tensor if like.is_cpu else tensor.to(like.device, non_blocking=True)


def with_float64(device: torch.device) -> torch.device:
    """``device``, or the CPU if it has no float64, as Apple's MPS has not."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.device("cpu")
    return device
