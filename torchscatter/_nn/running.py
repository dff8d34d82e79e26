"""A running location and covariance, with a whitener that is neither stale nor recomputed."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes

from .._core import cache, rounding
from .._core.convert import cast
from .._core.fit import Fit
from .._core.ordinary import OrdinaryFit
from .state import StatisticsModule


class RunningStatistics(StatisticsModule):
    """The buffers of ``RobustScatter``, which are ``None`` if nothing is tracked."""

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

    def _widen_statistics(self) -> None:
        """Undo a cast to half precision that went past ``_apply``, as FSDP's does."""
        location, covariance = self.running_location, self.running_covariance
        if covariance is None or min(location.dtype.itemsize, covariance.dtype.itemsize) >= 4:
            return
        if torch.compiler.is_compiling():
            raise TypeError(
                "The running statistics were cast to half precision. Keep them in float32: "
                "run the model once before compiling it, or call .float() on this layer."
            )
        if location.dtype.itemsize < 4 and not location.is_meta:
            rounding.check_location(location, covariance)
        with torch.inference_mode(False):
            location.data, covariance.data = location.float(), covariance.float()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *args: Any
    ) -> None:
        location, covariance = (
            state_dict.get(f"{prefix}running_{name}") for name in ("location", "covariance")
        )
        if covariance is None and local_metadata.get("version") == nn.BatchNorm1d._version:
            local_metadata = {**local_metadata, "version": 1}  # it is a BatchNorm's number
        elif location is not None and covariance is not None and location.dtype.itemsize < 4:
            rounding.check_location(location, covariance)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)

    def _track(self, fit: Fit, count: Tensor, momentum: float | None) -> None:
        """Move toward a fit of ``count`` rows, as far as it has anything to tell."""
        located = count > 1  # a constant feature has a location, though no covariance
        self.num_batches_tracked.add_(located.any())
        share = 1 / self.num_batches_tracked.clamp_min(1).double() if momentum is None else momentum
        covariance = fit.scatter.detach() * fit.scale.detach().unsqueeze(-1)
        for running, batch, valid in (
            (self.running_location, fit.location.detach(), located),
            (self.running_covariance, covariance, fit.usable.unsqueeze(-1)),
        ):
            running.lerp_(batch.to(running.dtype).where(valid, running), share)

    def _track_ordinary(self, fit: OrdinaryFit, momentum: float | None) -> None:
        """``_track`` for a fit that is known to be usable."""
        count = self.num_batches_tracked.add_(1)
        share = 1 / count.item() if momentum is None else momentum
        location, covariance = self.running_location, self.running_covariance
        location.lerp_(cast(fit.location, location.dtype), share)
        covariance.lerp_(cast(fit.scatter * fit.scale, covariance.dtype), share)

    def _running_whitener(self, method: str) -> Tensor:
        if not torch.compiler.is_dynamo_compiling():
            (real,) = self._real_covariance
            if torch.compiler.is_exporting() and not real.is_meta:
                with _disable_current_modes():  # a constant, so any runtime can run the graph
                    return cache.lookup(real, method)
            if self.running_covariance is real and not real.is_meta:
                return cache.lookup(real, method)
        return cache.cached_whitener(self.running_covariance, method)

    def _remember_covariance(self) -> None:
        """Keep hold of the buffer, which tracing swaps for one that has no values."""
        self._real_covariance = (self.running_covariance,)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        super()._apply(fn, recurse)
        self._remember_covariance()
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "running_covariance":
            self._remember_covariance()
