"""A running location and covariance, with a whitener that is neither stale nor recomputed."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._math import cache, roots, rounding
from .._options import check_format
from .._routes.request import Statistics
from .._runtime import compat
from .._runtime.convert import cast
from .._runtime.inline import is_inline


class RunningStatistics(nn.Module):
    """The buffers of ``RobustScatter``, which are ``None`` if nothing is tracked."""

    _version = 2  # Format 2 records the method of whitening.
    running_location: Tensor
    running_covariance: Tensor
    num_batches_tracked: Tensor

    def __init__(self, groups: int, size: int, tracked: bool, like: Tensor) -> None:
        super().__init__()
        self.track_running_stats = tracked
        buffers = {
            "running_location": ((groups, size), like.dtype),
            "running_covariance": ((groups, size, size), like.dtype),
            "num_batches_tracked": ((), torch.int64),
        }
        for name, (shape, dtype) in buffers.items():
            self.register_buffer(name, like.new_empty(shape, dtype=dtype) if tracked else None)
        self.register_load_state_dict_pre_hook(_check_state)
        self._remember_covariance()

    @property
    def _has_statistics(self) -> bool:
        return self.running_covariance is not None

    def reset_running_stats(self) -> None:
        """Set the running statistics to those of white data."""
        if self._has_statistics:
            self.running_location.zero_()
            self.running_covariance.zero_().diagonal(0, 1, 2).fill_(1)
            self.num_batches_tracked.zero_()

    def _widen_statistics(self) -> tuple[Any, Any]:
        """The location and covariance, less any cast to half that went past ``_apply``."""
        location = self._buffers["running_location"]
        covariance = self._buffers["running_covariance"]
        if location is None or covariance is None:
            return location, covariance
        if location.dtype.itemsize >= 4 and covariance.dtype.itemsize >= 4:
            return location, covariance
        if torch.compiler.is_compiling():
            raise TypeError(
                "The running statistics were cast to half precision. Keep them in float32: "
                "run the model once before compiling it, or call .float() on this layer."
            )
        if location.dtype.itemsize < 4 and not location.is_meta:
            rounding.check_location(location, covariance)
        with torch.inference_mode(False):
            location.data = location.float()
            covariance.data = covariance.float()
        return location, covariance

    def _track(self, batch: Statistics, momentum: float | None) -> None:
        """Move toward the statistics of a batch, as far as it has anything to tell."""
        count = self.num_batches_tracked.add_(1 if batch.located is None else batch.located.any())
        usable = None if batch.usable is None else batch.usable.unsqueeze(-1)
        for running, value, valid in (
            (self.running_location, batch.location, batch.located),
            (self.running_covariance, batch.covariance, usable),
        ):
            value = cast(value, running.dtype)
            share: Any = momentum
            if momentum is None:  # All batches count alike.
                share = 1 / count.clamp_min(1).to(running.dtype)
            running.lerp_(value if valid is None else value.where(valid, running), share)

    def _running_whitener(self, method: str) -> Tensor:
        if is_inline():  # Checking a cached whitener would synchronise with the host.
            return roots.whitener(self.running_covariance, method)
        if not torch.compiler.is_dynamo_compiling():
            (real,) = self._real_covariance
            if compat.is_exporting() and not real.is_meta:
                # A constant, so that any runtime can run the graph.
                return compat.untraced(lambda: cache.lookup(real, method))
            if self.running_covariance is real and not real.is_meta:
                return cache.lookup(real, method)
        return cache.cached_whitener(self.running_covariance, method)

    def _remember_covariance(self) -> None:
        """Keep hold of the buffer, which tracing swaps for one that has no values."""
        self._real_covariance = (self.running_covariance,)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        before = dict(self._buffers)
        super()._apply(fn, recurse)
        for name, after in self._buffers.items():
            original = before[name]
            if after is None or original is None or not after.is_floating_point():
                continue
            if after.dtype.itemsize < 4:
                self._buffers[name] = original.to(after.device, torch.float32)
        self._remember_covariance()
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "running_covariance":
            self._remember_covariance()


def _check_state(
    module: RunningStatistics, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *_: Any
) -> None:
    """Refuse a later format, or a rounded location. Pickled layers name this function."""
    location = state.get(prefix + "running_location")
    covariance = state.get(prefix + "running_covariance")
    version = metadata.get("version", 1)
    is_batchnorms = covariance is None and version == nn.BatchNorm1d._version
    if not is_batchnorms:
        check_format(type(module).__name__, version, module._version)
    if location is not None and covariance is not None and location.dtype.itemsize < 4:
        rounding.check_location(location, covariance)
