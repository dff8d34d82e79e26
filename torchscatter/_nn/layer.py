"""The robust whitening layer."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes

from .. import _inputs, _options
from .._core import cache, chi_square, ranks, roots, transform
from .._core.fit import Fit, Sample
from .._core.matmul import matmul
from .._core.primitive import without_autocast
from .._core.robust import fit_robust
from .._core.weights import Weight
from .layout import Layout
from .state import StatisticsModule


class RobustScatter(StatisticsModule):
    """Whiten or score features with a robust estimate, where BatchNorm would go.

    In training the layer fits ``robust_scatter`` to the batch, differentiates through the
    fit, and updates running statistics. In eval it uses the running statistics. Every
    position off the feature axis is a row, so ``(N, C, H, W)`` gives ``N H W`` rows.

    Args:
        num_features: The size of the feature axis.
        output: ``"whiten"`` keeps the input's shape. ``"mahalanobis"`` drops the feature
            axis and gives each row's squared distance, summed over groups.
        alpha: As in ``robust_scatter``; a tensor has one value a group. ``"auto"``
            bootstraps each training batch, always from the same seed.
        weight: As in ``robust_scatter``.
        center: As in ``robust_scatter``; a tensor has shape ``(num_features,)``.
        ridge: As in ``robust_scatter``.
        data_scale: As in ``robust_scatter``.
        reweight: As in ``robust_scatter``. ``None`` is on for scores and off for
            whitening. It is also off with ``learn_alpha``, as it leaves alpha no gradient.
        tol: As in ``robust_scatter``.
        max_iter: As in ``robust_scatter``.
        generator: Gives the seed for ``alpha="auto"``, once. Without it the seed is 0.
        method: ``"zca"`` or ``"cholesky"``, as in ``whiten``.
        clip: A whitened row beyond this quantile of chi-square is pulled back onto that
            sphere, group by group. ``None`` keeps the layer linear. Scores are not clipped.
        dim: The feature axis; -1 for ``(N, L, C)`` sequences.
        group_size: Fit consecutive groups of this many features separately.
        affine: Learn a ``weight`` and ``bias`` for each whitened feature.
        momentum: The batch's share in the running statistics; ``None`` averages all batches.
        track_running_stats: False uses batch statistics in eval too.
        learn_alpha: Learn ``alpha`` through its logit, starting from the given value.
        sync: True or a process group, to fit the pooled batch of all its ranks in training.
        device: Where to create the parameters and buffers.
        dtype: Of the parameters. The buffers are float32 at least.

    Attributes:
        running_location: ``(groups, group_size)``.
        running_covariance: ``(groups, group_size, group_size)``.
    """

    running_location: Tensor
    running_covariance: Tensor
    num_batches_tracked: Tensor
    center: Tensor | str | None
    fixed_alpha: Tensor | float | str

    def __init__(
        self,
        num_features: int,
        output: str = "whiten",
        *,
        alpha: float | Tensor | str = 0.3,
        weight: str | Weight = "tyler",
        center: str | Tensor | None = "median",
        ridge: float | str = "auto",
        data_scale: float | str = "auto",
        reweight: bool | None = None,
        tol: float | None = None,
        max_iter: int = _options.MAX_ITER,
        generator: torch.Generator | None = None,
        method: str = "zca",
        clip: float | None = 0.999,
        dim: int = 1,
        group_size: int | None = None,
        affine: bool = True,
        momentum: float | None = 0.1,
        track_running_stats: bool = True,
        learn_alpha: bool = False,
        sync: Any = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._layout = Layout(num_features, group_size, dim)
        self.num_features, self.group_size, self.dim = num_features, group_size, dim
        self.output = _options.choice("output", output, ("whiten", "mahalanobis"))
        self.method = _options.choice("method", method, roots.METHODS)
        self.clip = (
            None if clip is None else _options.number("clip", clip, strict=True, hint=" or None")
        )
        self.momentum = (
            None if momentum is None else _options.number("momentum", momentum, hint=" or None")
        )
        self.affine = _options.choice("affine", affine, (True, False)) and output == "whiten"
        self.track_running_stats = _options.choice(
            "track_running_stats", track_running_stats, (True, False)
        )
        self.learn_alpha = _options.choice("learn_alpha", learn_alpha, (True, False))
        self.tol, self.max_iter = tol, _options.control(torch.float32, tol, max_iter).max_iter
        if reweight is None:
            reweight = output == "mahalanobis" and not learn_alpha
        self._recipe = _options.recipe(weight, ridge, data_scale, reweight)
        self._group = ranks.group_name(sync)
        self._seed = 0 if generator is None else int(_options.draw_seed(generator))
        if learn_alpha:
            alpha = _options.number("With learn_alpha, alpha", alpha, strict=True)
            if reweight:
                raise ValueError("reweight=True leaves alpha no gradient. Drop it or learn_alpha.")

        groups, size = self._layout.groups, self._layout.size
        new = torch.empty(0, device=device, dtype=dtype).new_empty
        precise = new(0, dtype=_inputs.working_dtype(new(0).dtype))
        self._register_option("fixed_alpha", alpha, (groups,), precise)
        self._register_option("center", center, (num_features,), precise)
        self.weight = nn.Parameter(new(num_features)) if self.affine else None
        self.bias = nn.Parameter(new(num_features)) if self.affine else None
        self.alpha_logit = nn.Parameter(new(())) if learn_alpha else None
        running = {
            "running_location": precise.new_empty(groups, size),
            "running_covariance": precise.new_empty(groups, size, size),
            "num_batches_tracked": new((), dtype=torch.int64),
        }
        for name, buffer in running.items():
            self.register_buffer(name, buffer if track_running_stats else None)
        self._tensor_options(precise.new_empty(groups, 0, size))
        self.reset_parameters()
        self._remember_covariance()

    def _register_option(self, name: str, value: Any, shape: tuple[int], like: Tensor) -> None:
        """Store an option so that, if it is a tensor, it moves and saves with the module."""
        if (
            value is None
            or isinstance(value, str)
            or (name != "center" and not hasattr(value, "__len__"))
        ):
            setattr(self, name, value)
            return
        tensor = _inputs.as_tensor(value, name)
        _inputs.broadcast(tensor, shape, name.removeprefix("fixed_"), "or broadcast to it")
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, tensor.detach().to(like, copy=True))

    def _tensor_options(
        self, rows: Tensor
    ) -> tuple[Tensor | str | None, Tensor | None, Tensor | None]:
        """The checked centre, alpha and bootstrap seed for ``rows``."""
        center = self.center
        if isinstance(center, Tensor):
            center = self._layout.by_group(center).squeeze(1)
        center = _options.center_for(center, rows)
        if _options.is_auto(self.fixed_alpha):
            return center, None, rows.new_full((rows.shape[0], 1), self._seed, dtype=torch.int64)
        if self.alpha_logit is not None:
            return center, self.alpha_logit.to(rows.dtype).sigmoid().expand(rows.shape[0], 1), None
        return center, _options.per_fit("alpha", self.fixed_alpha, rows, hint=" or 'auto'"), None

    @property
    def alpha(self) -> Tensor | float | str:
        """The precision shrinkage: as given, or as learnt so far."""
        return self.fixed_alpha if self.alpha_logit is None else self.alpha_logit.sigmoid()

    def reset_running_stats(self) -> None:
        """Set the running statistics to those of white data."""
        if self.track_running_stats:
            self.running_location.zero_()
            self.running_covariance.zero_().diagonal(0, 1, 2).fill_(1)
            self.num_batches_tracked.zero_()

    def reset_parameters(self) -> None:
        """Reset the running statistics and everything learnt."""
        self.reset_running_stats()
        if self.weight is not None and self.bias is not None:
            nn.init.ones_(self.weight)
            nn.init.zeros_(self.bias)
        if self.alpha_logit is not None:
            start = float(self.fixed_alpha)
            nn.init.constant_(self.alpha_logit, math.log(start / (1 - start)))

    @torch.no_grad()
    def fit(self, x: Any, mask: Any = None) -> "RobustScatter":
        """Set the running statistics from ``x``, and return the layer.

        The mode is left alone: call ``eval()`` to use them. Unlike training, this raises
        on data that cannot be fitted, and then changes nothing.
        """
        if not self.track_running_stats:
            raise RuntimeError("fit() sets running statistics. Pass track_running_stats=True.")
        group = ranks.if_running(self._group)
        rows, (mask, _) = ranks.check_together(lambda: self._check(x, mask), x, group)
        rows = rows.to(self.running_location.device)
        with without_autocast(rows):
            _, fit = self._fit(
                rows, None if mask is None else mask.to(rows.device), group, strict=True
            )
        self._track(fit, fit.usable, 1.0)
        self.num_batches_tracked.fill_(1)
        return self

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Whiten or score ``x``.

        Args:
            x: ``(N, C)`` or ``(N, C, ...)``, with the features on axis ``dim``. A row that
                is not finite is left out of the fit and comes out as NaN.
            mask: Boolean, shaped like ``x`` without the feature axis. Rows marked False
                are left out of the fit and come out as zero.
        """
        group = ranks.if_running(self._group) if self.training else None
        rows, (mask, x) = ranks.check_together(lambda: self._check(x, mask), x, group)
        with without_autocast(rows):
            if self.training or not self.track_running_stats:
                result = self._by_batch(rows, mask, group)
            else:
                fixed = isinstance(self.center, Tensor)
                location = (
                    self._layout.by_group(self.center)
                    if fixed
                    else self.running_location.unsqueeze(1)
                )
                result = self._transform(
                    rows - location.to(rows.dtype), self._running_whitener(), mask
                )
        if self.output == "mahalanobis":
            scores = result if mask is None else result.where(mask, 0)
            return self._layout.restore_scores(transform.saturate(scores.sum(0), x.dtype), x)
        return self._layout.restore(
            result if mask is None else result.where(mask.unsqueeze(-1), 0), x
        )

    def _check(self, data: Any, mask: Any) -> tuple[Tensor, tuple[Tensor | None, Tensor]]:
        if _inputs.columns_of(data) is not None:
            raise TypeError(
                "RobustScatter reads features by position, not by name. Pass "
                "frame[columns].to_numpy(), or use OutlierDetector or robust_scatter."
            )
        x = _inputs.as_tensor(data)
        if isinstance(data, Tensor) and not data.is_floating_point():
            own = (t.dtype for t in (*self.parameters(), *self.buffers()) if t.is_floating_point())
            x = x.to(next(own, torch.get_default_dtype()))
        rows, flags = self._layout.flatten(x, mask)
        return rows, (flags, x)

    def _fit(
        self, rows: Tensor, mask: Tensor | None, group: str | None, strict: bool
    ) -> tuple[Sample, Fit]:
        control = _options.control(rows.dtype, self.tol, self.max_iter, strict=strict, group=group)
        if self.track_running_stats and self.running_covariance.dtype == torch.float32:
            control = control._replace(dtype=torch.float32)
        return fit_robust(rows, mask, *self._tensor_options(rows), self._recipe, control)[:2]

    def _by_batch(self, rows: Tensor, mask: Tensor | None, group: str | None) -> Tensor:
        sample, fit = self._fit(rows, mask, group, strict=False)
        if self.training and self.track_running_stats:
            # A constant feature has a location to track, though it has no covariance.
            located = ranks.row_sum(sample.counted, group) > 1
            self.num_batches_tracked.add_(located.any())
            if self.momentum is None:
                self._track(fit, located, 1 / self.num_batches_tracked.clamp_min(1).double())
            else:
                self._track(fit, located, self.momentum)

        scoring = self.output == "mahalanobis"
        whitener = roots.whitener(fit.scatter, "cholesky" if scoring else self.method)
        if scoring or self._recipe.reweight:
            finite = rows.isfinite().all(-1)
            whitener = whitener / fit.scale.sqrt().unsqueeze(-1)
            result = self._transform(
                rows - fit.location.unsqueeze(1),
                whitener,
                finite if mask is None else finite & mask,
            )
        else:
            finite, result = sample.counted, self._whiten_sample(sample, fit, whitener)
        # Added last, so that a loss which skips the bad rows has finite gradients.
        marks = torch.zeros_like(sample.radii).where(finite, math.nan)
        return result.add_(marks if scoring else marks.unsqueeze(-1))

    def _whiten_sample(self, sample: Sample, fit: Fit, whitener: Tensor) -> Tensor:
        """``_transform`` for the fitted rows, whose whitened lengths the fit already knows."""
        radii = sample.radii.where(sample.off_centre, 1)
        if self.clip is not None:
            limit = (
                self._radius(self.clip)
                * fit.scale.sqrt()
                / fit.distances.where(sample.off_centre, 1).sqrt()
            )
            radii = torch.minimum(radii, limit.where(sample.off_centre, 1))
        return self._linear(sample.directions * (radii / fit.scale.sqrt()).unsqueeze(-1), whitener)

    def _transform(self, centred: Tensor, whitener: Tensor, mask: Tensor | None) -> Tensor:
        whitener = whitener.to(centred.dtype)
        centred = centred if mask is None else centred.where(mask.unsqueeze(-1), 0)
        if self.output == "mahalanobis":
            return transform.squared_distances(centred, whitener)
        if self.clip is None:
            return self._linear(centred, whitener)
        white = transform.clipped(centred, whitener, self._radius(self.clip))
        if not self.affine:
            return white
        weight, bias = self._affine(white)
        return torch.addcmul(bias, white, weight)

    def _linear(self, centred: Tensor, whitener: Tensor) -> Tensor:
        if not self.affine:
            return matmul(centred, whitener)
        weight, bias = self._affine(centred)
        return matmul(centred, whitener * weight).add_(bias)

    def _affine(self, like: Tensor) -> tuple[Tensor, Tensor]:
        by_group = self._layout.by_group
        return by_group(self.weight).to(like.dtype), by_group(self.bias).to(like.dtype)

    def _radius(self, clip: float) -> float:
        return math.sqrt(chi_square.quantile(clip, self._layout.size))

    def _track(self, fit: Fit, located: Tensor, share: Tensor | float) -> None:
        covariance = fit.scatter * fit.scale.unsqueeze(-1)
        for running, batch, valid in (
            (self.running_location, fit.location, located),
            (self.running_covariance, covariance, fit.usable.unsqueeze(-1)),
        ):
            running.lerp_(batch.detach().to(running.dtype).where(valid, running), share)

    def _running_whitener(self) -> Tensor:
        method = "cholesky" if self.output == "mahalanobis" else self.method
        if torch.compiler.is_dynamo_compiling():
            return cache.cached_whitener(self.running_covariance, method)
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

    def extra_repr(self) -> str:
        names = (
            "output",
            "method",
            "clip",
            "dim",
            "group_size",
            "affine",
            "momentum",
            "learn_alpha",
        )
        options = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return (
            f"{self.num_features}, alpha={self.fixed_alpha!r}, weight={self._recipe.weight!r}, "
            f"reweight={self._recipe.reweight}, {options}, sync={self._group is not None}"
        )
