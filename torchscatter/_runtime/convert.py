"""Cheap changes of dtype and device."""

import numpy as np
import torch
from torch import Tensor


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """``tensor.to(dtype)``, without the microseconds that even a no-op takes."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype=dtype)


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
