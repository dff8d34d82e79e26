"""The robust whitening layer."""

import math
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from .. import _options
from .._fit.weights import Weight
from .._math import chi_square, roots
from .._math.products import identity
from .._routes import folded
from .._routes.choice import choose_route
from .._routes.layer import by_batch, by_statistics, statistics_of
from .._routes.layout import Layout
from .._routes.request import Output, Request, Statistics
from .._runtime import ranks
from .._runtime.compat import is_exporting, is_plain_eager, is_transformed, replace
from .._runtime.inline import Inline
from .._runtime.precision import without_autocast
from .._solve.diagnosis import warn_if_steps_fell_short
from .._solve.options import SolverOptions
from .._tables import frames, inputs
from . import optimisers
from .pretrained import FilledWhenPretrained
from .running import RunningStatistics

_WORST_RESIDUAL = 0.06  # which puts a batch's output about 1% from the converged one


class RobustScatter(FilledWhenPretrained, RunningStatistics):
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
        ridge: As in ``robust_scatter``. In training with running statistics, ``"auto"`` also
            rises when the features are dead or dependent, as after a layer that widens.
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
        affine: Learn a ``weight`` and ``bias`` for each whitened feature. ``"full"`` learns a
            matrix for each group too, the ``colouring`` of Siarohin, Sangineto and Sebe (2019).
        momentum: The batch's share in the running statistics; ``None`` averages all batches.
        track_running_stats: False uses batch statistics in eval too. Set the attribute to
            False later to freeze the running statistics, as with BatchNorm.
        learn_alpha: Learn ``alpha`` through its logit, starting from the given value.
        sync: True or a process group, to fit the pooled batch of all its ranks in training.
        device: Where to create the parameters and buffers.
        dtype: Of the parameters. The buffers are float32 at least.
        steps: Take exactly this many solver steps, and never read a value, in training or in
            eval. A GPU then need not wait, and a compiler sees the whole layer. Try 6.

    Attributes:
        running_location: ``(groups, group_size)``.
        running_covariance: ``(groups, group_size, group_size)``.
        colouring: With ``affine="full"``, ``(groups, group_size, group_size)``. It multiplies
            the whitened rows from the right, ahead of ``weight``, and starts as the identity.
        clip_factor: With ``affine="full"``, a buffer that multiplies the radius of ``clip``.
        worst_residual: With ``steps``, this rank's largest since the layer last entered eval.
            There it gives a ``ConvergenceWarning`` if it is over ``tol``, by default 0.06.
    """

    center: Tensor | str | None
    given_alpha: Tensor | float | str
    clip_factor: Tensor
    # TransformerEncoderLayer runs a fused LayerNorm in place of two norms of equal eps.
    eps = math.nan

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
        affine: bool | str = True,
        momentum: float | None = 0.1,
        track_running_stats: bool = True,
        learn_alpha: bool = False,
        sync: Any = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        steps: int | None = None,
    ) -> None:
        layout = Layout(num_features, group_size, dim)
        like = torch.empty(0, device=device, dtype=dtype)
        precise = like.to(inputs.working_dtype(like.dtype))
        tracked = _options.flag("track_running_stats", track_running_stats)
        super().__init__(layout.groups, layout.size, tracked, precise)

        self.num_features, self.group_size, self.dim = num_features, group_size, dim
        self.output = _options.choice("output", output, ("whiten", "mahalanobis"))
        self.method = _options.choice("method", method, roots.METHODS)
        self.clip = _options.optional_number("clip", clip, strict=True)
        self.momentum = _options.optional_number("momentum", momentum)
        affine = _options.choice("affine", affine, (True, False, "full"))
        self.affine = output == "whiten" and affine
        self.learn_alpha = _options.flag("learn_alpha", learn_alpha)
        self.tol, self.max_iter = (
            tol,
            _options.solver_options(precise.dtype, tol, max_iter).max_iter,
        )
        if reweight is None:
            reweight = output == "mahalanobis" and not learn_alpha
        if learn_alpha:
            alpha = _options.number("With learn_alpha, alpha", alpha, strict=True)
            if reweight:
                raise ValueError("reweight=True leaves alpha no gradient. Drop it or learn_alpha.")
        _options.check_steps(steps, alpha, reweight)
        self.steps = None if steps is None else _options.count("steps", steps)
        # No buffer, or ranks would overwrite each other's, and weight averaging would blend it.
        self.worst_residual = precise.new_zeros(())
        self._layout, self._group = layout, ranks.group_name(sync)
        self._estimator = _options.estimator_options(weight, ridge, data_scale, reweight)
        self._seed = 0 if generator is None else int(_options.draw_seed(generator))

        self._initial: dict[str, Tensor] = {}
        self._warned_of_one_row = False
        self._register_option("given_alpha", alpha, layout.groups, precise)
        self._register_option("center", center, num_features, precise)
        self.weight = nn.Parameter(like.new_empty(num_features)) if self.affine else None
        self.bias = nn.Parameter(like.new_empty(num_features)) if self.affine else None
        full, matrices = self.affine == "full", (layout.groups, layout.size, layout.size)
        self.colouring = nn.Parameter(like.new_empty(matrices)) if full else None
        self.register_buffer("clip_factor", precise.new_empty(()) if full else None)
        self.alpha_logit = nn.Parameter(like.new_empty(1)) if learn_alpha else None
        self._request(precise, None, None, training=False)  # checks the options
        self.register_load_state_dict_pre_hook(_reshape_scalar_logit)
        self._reset_learnt()

    def _register_option(self, name: str, value: Any, length: int, like: Tensor) -> None:
        """Store an option so that, if it is a tensor, it moves and saves with the module."""
        if (
            value is None
            or isinstance(value, str)
            or (isinstance(value, Real) and name != "center")
        ):
            setattr(self, name, value)
            return
        public = name.removeprefix("given_")
        tensor = inputs.as_tensor(value, public)
        inputs.broadcast(tensor, (length,), public, "or broadcast to it")
        self._initial[name] = tensor.detach() if tensor.is_meta else tensor.detach().cpu().clone()
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, tensor.detach().to(like, copy=True))

    @property
    def alpha(self) -> Tensor | float | str:
        """The precision shrinkage: as given, or as learnt so far."""
        return self.given_alpha if self.alpha_logit is None else self.alpha_logit[0].sigmoid()

    def reset_parameters(self) -> None:
        """Reset the running statistics, everything learnt, and a given centre or alpha."""
        for name, value in self._initial.items():
            option = getattr(self, name).detach()
            if value.is_meta and not option.is_meta:
                warnings.warn(
                    f"{name.removeprefix('given_')} was given on the meta device, so it has no "
                    "value to restore. Load a state dict, or create that tensor on the CPU.",
                    stacklevel=2,
                )
            option.copy_(torch.full_like(option, math.nan) if value.is_meta else value)
        self._reset_learnt()

    def _reset_learnt(self) -> None:
        self.reset_running_stats()
        if self.steps is not None:
            self.worst_residual = torch.zeros_like(self.worst_residual)
        if self.weight is not None and self.bias is not None:
            nn.init.ones_(self.weight)
            nn.init.zeros_(self.bias)
        if self.colouring is not None:
            self.colouring.detach().copy_(identity(self.colouring))
            self.clip_factor.fill_(1)
        if self.alpha_logit is not None:
            start = float(self.given_alpha)
            nn.init.constant_(self.alpha_logit, math.log(start / (1 - start)))

    @torch.no_grad()
    def fit(self, x: Any, mask: Any = None) -> "RobustScatter":
        """Set the running statistics from ``x``, and return the layer.

        The mode is left alone: call ``eval()`` to use them. Unlike training, this raises
        on data that cannot be fitted, and then changes nothing.
        """
        if not self._has_statistics:
            raise RuntimeError("fit() sets running statistics. Pass track_running_stats=True.")
        self._widen_statistics()
        group, device = ranks.if_running(self._group), self.running_location.device
        x, mask = ranks.check_together(lambda: self._check(x, mask), x, group)
        x, mask = x.to(device), None if mask is None else mask.to(device)
        with without_autocast(x):
            request = self._request(x, mask, group, training=False)
            found = request.fit(self._layout.flatten(x))
        self.reset_running_stats()
        self._track(statistics_of(found, request.solver), 1.0)
        return self

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Whiten or score ``x``.

        Args:
            x: ``(N, C)`` or ``(N, C, ...)``, with the features on axis ``dim``. A row that
                is not finite is left out of the fit and comes out as NaN.
            mask: Boolean or 0 and 1, shaped like ``x`` without the feature axis. Rows marked
                False are left out of the fit and come out as zero.
        """
        if isinstance(x, Tensor) and x.is_nested and mask is None:
            return self._forward_nested(x)
        if self.steps is None:
            return self._forward(x, mask)
        with Inline(not is_exporting()):
            return self._forward(x, mask)

    def _forward(self, x: Tensor, mask: Tensor | None) -> Tensor:
        layout, (location, covariance) = self._layout, self._widen_statistics()
        if not self.training and covariance is not None:
            if not (mask is None and inputs.is_floating_tensor(x) and layout.fits(x)):
                x, mask = self._check(x, mask)[1]
            output, center = self._output(), self._given_center()
            location = center if isinstance(center, Tensor) else location
            fast = (
                mask is None
                and choose_route(x, (layout.groups, layout.size), None, output) == "folded"
            )
            if fast and (y := folded.infer(x, layout, location, covariance, output)) is not None:
                return y
            whitener = self._running_whitener(output.method)
            return by_statistics(x, layout, mask, location, whitener, output)

        result, statistics = self._by_batch(x, mask)
        if self.training and self.track_running_stats and covariance is not None:
            self._track(statistics, self.momentum)
        if statistics.residual is not None and not (is_exporting() or is_transformed()):
            if self.worst_residual.device != result.device:
                self.worst_residual = result.new_zeros((), dtype=self.worst_residual.dtype)
            self.worst_residual.clamp_min_(statistics.residual.amax())
        return result

    def _by_batch(self, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Statistics]:
        layout, group = self._layout, ranks.if_running(self._group) if self.training else None
        x, mask = ranks.check_together(lambda: self._check(x, mask), x, group)
        if not torch.compiler.is_compiling() and group is None and x.numel() == layout.features:
            self._warn_of_one_row()
        return by_batch(x, layout, self._request(x, mask, group, training=True), self._output())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        if self.steps is not None:
            worst = self.worst_residual  # no load gives it a value, so it may still be on meta
            worst = torch.zeros_like(worst, device="cpu") if worst.is_meta else worst
            self.worst_residual = worst.to(fn(worst).device)
        return super()._apply(fn, recurse)

    def train(self, mode: bool = True) -> "RobustScatter":
        """Set the mode. Entering eval reports and resets ``worst_residual``."""
        if not mode and self.steps is not None and is_plain_eager(self.worst_residual):
            worst = self.worst_residual.item()
            self.worst_residual.zero_()
            warn_if_steps_fell_short(worst, self.tol or _WORST_RESIDUAL, self.steps)
        return super().train(mode)

    def _forward_nested(self, x: Tensor) -> Tensor:
        """``TransformerEncoder`` packs padded sequences this way in inference."""
        parts = [part.unsqueeze(0) for part in x.unbind()]
        ragged = 2 if self.dim % x.ndim == 1 else 1
        result = self.forward(torch.cat(parts, ragged))
        axis = ragged if self.output == "whiten" else 1
        pieces = result.split([part.shape[ragged] for part in parts], axis)
        return torch.nested.as_nested_tensor([piece[0] for piece in pieces], layout=x.layout)

    def _check(self, data: Any, mask: Any) -> tuple[ranks.Sizes, tuple[Tensor, Tensor | None]]:
        """What ranks must agree on; the input as a floating-point tensor, and its mask."""
        if frames.is_keyed(data):
            raise TypeError(
                "RobustScatter reads features by position, not by name. Pass "
                "frame[columns].to_numpy(), or use OutlierDetector or robust_scatter."
            )
        x = inputs.as_tensor(data)
        if isinstance(data, Tensor) and x is not data:  # integers take the layer's dtype
            own = (t.dtype for t in (*self.parameters(), *self.buffers()) if t.is_floating_point())
            x = x.to(next(own, torch.get_default_dtype()))
        sizes = self._layout.groups, self._layout.size, inputs.working_dtype(x.dtype)
        return sizes, (x, self._layout.check(x, mask))

    def _given_center(self) -> Tensor | str | None:
        if isinstance(center := self.center, Tensor):
            return center.expand(self.num_features).reshape(self._layout.groups, -1)
        return center

    def _request(
        self, x: Tensor, mask: Tensor | None, group: str | None, training: bool
    ) -> Request:
        """The fit of a batch like ``x``. Training leaves bad data out, where ``fit`` refuses it."""
        groups, dtype = self._layout.groups, inputs.working_dtype(x.dtype)
        like = x.new_empty(groups, 0, self._layout.size, dtype=dtype)
        alpha, seed = _options.alpha_for(self.given_alpha, like), None
        if alpha is None:
            seed = like.new_full((groups, 1), self._seed, dtype=torch.int64)
        elif self.alpha_logit is not None:
            alpha = self.alpha_logit.to(dtype).sigmoid().expand(groups, 1)
        estimator = replace(self._estimator, training=training and self._has_statistics)
        center = _options.center_for(self._given_center(), like)
        return Request(mask, center, alpha, seed, estimator, self._solver(dtype, group, training))

    def _solver(self, dtype: torch.dtype, group: str | None, training: bool) -> SolverOptions:
        steps = self.steps if training else None
        solver = _options.solver_options(
            dtype, self.tol, self.max_iter, strict=not training, group=group, steps=steps
        )
        if self._has_statistics and self.running_covariance.dtype == torch.float32:
            return replace(solver, dtype=torch.float32)
        return solver

    def _output(self) -> Output:
        if self.output == "mahalanobis":
            return Output(True, "cholesky", None, None, None)
        size = self._layout.size
        radius: Any = None if self.clip is None else chi_square.quantile(self.clip, size) ** 0.5
        try:  # several times faster than attributes, which counts in a small eval call
            weight: Any = self._parameters["weight"]
            bias = self._parameters["bias"]
        except KeyError:  # absent, pruned or parametrised
            weight, bias = self.weight, self.bias
        shape = (self._layout.features,)
        if weight is not None and bias is not None and not weight.shape == bias.shape == shape:
            raise ValueError(
                f"weight and bias must have shape {shape}, but have {tuple(weight.shape)} and "
                f"{tuple(bias.shape)}. To change the number of features, build a new layer."
            )
        if self.affine == "full":
            weight = self.colouring * weight.view(-1, 1, size)
            radius = None if radius is None else radius * self.clip_factor
        return Output(False, self.method, radius, weight, bias)

    def _warn_of_one_row(self) -> None:
        if not self._warned_of_one_row and isinstance(self.center, str):
            self._warned_of_one_row = True
            warnings.warn(
                "RobustScatter got a batch of one row, which is its own centre: the output does "
                "not depend on it, and nothing is learnt. Use larger batches, drop_last=True, "
                "sync=True, or eval() with running statistics.",
                stacklevel=2,
            )

    def extra_repr(self) -> str:
        return (
            f"{self.num_features}, {self.output!r}, alpha={self.given_alpha!r}, "
            f"weight={self._estimator.weight!r}, reweight={self._estimator.reweight}, "
            f"method={self.method!r}, clip={self.clip}, dim={self.dim}, "
            f"group_size={self.group_size}, affine={self.affine!r}, momentum={self.momentum}, "
            f"learn_alpha={self.learn_alpha}, sync={self._group is not None}, steps={self.steps}"
        )


def _reshape_scalar_logit(layer: Any, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Release 0.1 stored ``alpha_logit`` without an axis."""
    logit = state.get(prefix + "alpha_logit")
    if layer.alpha_logit is not None and logit is not None and logit.ndim == 0:
        state[prefix + "alpha_logit"] = logit.reshape(1)
        optimisers.expect_scalar_state(layer)
