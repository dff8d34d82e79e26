"""Shield a computation from the global settings that would change its result.

Whitening amplifies the rounding of a product hundreds of times, so neither autocast nor
TF32 may touch one.
"""

import contextlib
import threading
from typing import Any

import torch
from torch import Tensor

from .compat import is_plain_eager
from .convert import is_feature_major

_FULL = ("none", "ieee")
# Since torch 2.9 each backend has a setting of its own, beside the older common one.
_BACKENDS: list[Any] = [
    matmul
    for matmul in (getattr(b, "matmul", None) for b in (torch.backends.cuda, torch.backends.mkldnn))
    if hasattr(matmul, "fp32_precision")
]


def without_autocast(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Switch autocast off on the device of ``like``, if it is on."""
    kind = "cpu" if like.is_cpu else like.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return contextlib.nullcontext()


def _is_reduced() -> bool:
    for backend in _BACKENDS:
        if backend.fp32_precision not in _FULL:
            return True
    return not _BACKENDS and torch.get_float32_matmul_precision() != "highest"


class _FullPrecision:
    """Float32 products keep all their digits inside this context.

    torch's setting belongs to the process, so the first thread in changes it and the last
    one out puts it back.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._saved: tuple[str, list[str]] | None = None

    @property
    def overrides(self) -> bool:
        """Whether the user's setting is a reduced one, and suspended."""
        return self._saved is not None

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._saved is None and _is_reduced():
                own = [backend.fp32_precision for backend in _BACKENDS]
                for backend in _BACKENDS:  # the common one cannot be read while they disagree
                    backend.fp32_precision = "ieee"
                self._saved = torch.get_float32_matmul_precision(), own
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users or self._saved is None:
                return
            (common, own), self._saved = self._saved, None
            torch.set_float32_matmul_precision(common)
            for backend, setting in zip(_BACKENDS, own, strict=True):
                backend.fp32_precision = "none"  # a setting that was inherited stays so
                if backend.fp32_precision != setting:
                    backend.fp32_precision = setting


full_precision = _FullPrecision()


def cpu_is_exact() -> bool:
    """Whether the CPU's float32 products need no ``full_precision``. This costs less than it."""
    return (
        len(_BACKENDS) == 2
        and _BACKENDS[1].fp32_precision in _FULL
        and not full_precision.overrides
    )


def product(left: Tensor, right: Tensor) -> Tensor:
    """``torch.bmm`` in ``full_precision``. A traced graph runs outside, so may need float64."""
    if full_precision.overrides and left.dtype == torch.float32 and not is_plain_eager(left):
        return torch.bmm(left.double(), right.double()).float()
    return torch.bmm(right.mT, left.mT).mT if is_feature_major(left) else torch.bmm(left, right)
