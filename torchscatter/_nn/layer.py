"""The robust whitening layer."""

import functools
import math
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from .. import _options
from .._fit.sample_weights import relative_weights
from .._fit.weights import Weight
from .._math import chi_square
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
from .._tables import inputs
from . import optimisers
from .arguments import Batch, as_real_tensor, check_batch
from .masking import MaskSlot
from .pretrained import FilledWhenPretrained
from .running import RunningStatistics
from .settings import Settings
from .stored_options import StoredOptions

_WORST_RESIDUAL = 0.06  # It puts a batch's output about 1% from the converged one.

# These options decide which parameters and buffers exist, or were used up by the constructor.
_FIXED_OPTIONS = ("num_features", "group_size", "affine", "learn_alpha", "generator")


class RobustScatter(StoredOptions, FilledWhenPretrained, RunningStatistics):
    """Whiten or score features with a robust estimate, where BatchNorm would go.

    With a centre ``mu`` and a covariance ``C``, the layer maps each row ``x`` to::

        z = C^(-1/2) (x - mu)
        y = weight * z * min(1, radius / |z|) + bias      with output="whiten"
        y = |z|^2                                         with output="mahalanobis"

    In training it fits ``robust_scatter`` to the batch, and updates running statistics. The
    gradient is the derivative of the output, through the whole fit. It holds three things constant:
    the rows that ``reweight`` keeps, a bootstrapped ``alpha``, and the automatic ridge. In eval the
    layer uses the running statistics.
    Every position off the feature axis is a row.

    An option may be set later, as an attribute, unless it shapes the parameters.

    Args:
        num_features: The size of the feature axis.
        output: ``"whiten"``, or ``"mahalanobis"`` for each row's squared distance, summed over
            the groups.
        alpha: As in ``robust_scatter``; a tensor has one value a group. ``"auto"``
            bootstraps each training batch, always from the same seed.
        weight: As in ``robust_scatter``.
        center: As in ``robust_scatter``; a tensor has shape ``(num_features,)``.
        ridge: As in ``robust_scatter``. In training with running statistics, ``"auto"`` does two
            more things. It gives a dead feature the mean variance. And it rises while the least
            eigenvalue of the other features falls from about 0.8% of the mean to 0.08%, as after
            a layer that widens. In that range the ridge moves with the batch, and the gradient
            leaves that movement out. Pass a number for a gradient that is exact there too.
        data_scale: As in ``robust_scatter``.
        reweight: As in ``robust_scatter``. ``None`` is on for scores and off for
            whitening. It is also off with ``learn_alpha``, as it leaves alpha no gradient.
        tol: As in ``robust_scatter``.
        max_iter: As in ``robust_scatter``.
        generator: Gives the seed for ``alpha="auto"``, once. Without it the seed is 0.
        method: ``"zca"`` or ``"cholesky"``, as in ``whiten``. The two differ by a rotation, which
            the next layers learn. So a state dict records the method, and loading restores it.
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
        scale: ``"median"`` or ``"smooth"``, as in ``robust_scatter``. The median passes its whole
            gradient to one or two rows, which is noise in training. ``None`` means ``"smooth"``
            if the layer has running statistics, and ``"median"`` if not.

    Attributes:
        running_location: ``(groups, group_size)``.
        running_covariance: ``(groups, group_size, group_size)``.
        colouring: With ``affine="full"``, ``(groups, group_size, group_size)``. It multiplies
            the whitened rows from the right, ahead of ``weight``, and starts as the identity.
        clip_factor: With ``affine="full"``, a buffer that multiplies the radius of ``clip``.
        matched_options: With ``affine="full"``, a buffer that records ``method``, ``reweight``,
            ``ridge`` and whether ``center`` is ``None``, as the colouring holds only with those.
        worst_residual: With ``steps``, this rank's largest since the layer last entered eval.
            There it gives a ``ConvergenceWarning`` if it is over ``tol``, by default 0.06.

    Shape:
        - Input: ``(N, C)`` or ``(N, C, ...)``, with the ``C`` features on axis ``dim``.
        - Output: the same shape, or for scores that shape without the feature axis.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> layer = ts.RobustScatter(3)
        >>> x = torch.randn(5000, 3) * torch.tensor([1.0, 1.5, 2.0]) + 10
        >>> torch.allclose(layer(x).T.cov(), torch.eye(3), atol=0.3)
        True
        >>> ts.RobustScatter(16, "mahalanobis")(torch.randn(8, 16, 5, 5)).shape
        torch.Size([8, 5, 5])
    """

    output: str
    dim: int
    clip: float | None
    momentum: float | None
    tol: float | None
    max_iter: int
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
        scale: str | None = None,
    ) -> None:
        layout = Layout(num_features, group_size, dim)
        like = torch.empty(0, device=device, dtype=dtype)
        if like.is_complex():
            raise TypeError(f"RobustScatter does not support complex numbers, got dtype={dtype}.")
        precise = like.to(inputs.working_dtype(like.dtype))
        tracked = _options.flag("track_running_stats", track_running_stats)
        super().__init__(layout.groups, layout.size, tracked, precise)

        self.num_features = num_features
        self.group_size = group_size
        affine = _options.choice("affine", affine, (True, False, "full"))
        self.affine = affine if output == "whiten" else False
        self.learn_alpha = _options.flag("learn_alpha", learn_alpha)
        if learn_alpha:
            alpha = _options.number("With learn_alpha, alpha", alpha, strict=True)
        self._group = ranks.group_name(sync)
        self._seed = 0 if generator is None else int(_options.draw_seed(generator))
        self._mask_slot = MaskSlot()
        self._warned_of_one_row = False
        # It is no buffer, or ranks would overwrite each other's, and averaging would blend it.
        self.worst_residual = precise.new_zeros(())

        self._initial: dict[str, Tensor] = {}
        self._register_option("given_alpha", alpha, layout.groups, precise)
        self._register_option("center", center, num_features, precise)
        self._register_learnt(layout, like, precise)
        settings = Settings(
            output=output,
            method=method,
            clip=clip,
            momentum=momentum,
            dim=dim,
            ridge=ridge,
            data_scale=data_scale,
            reweight=reweight,
            scale=scale,
            tol=tol,
            max_iter=max_iter,
            steps=steps,
        )
        self._configure(settings, weight)
        self._request(Batch(precise), group=None, training=False)  # It checks alpha and center.
        self.register_load_state_dict_pre_hook(_reshape_scalar_logit)
        self._reset_learnt()

    # Options and parameters.

    def _register_option(self, name: str, value: Any, length: int, like: Tensor) -> None:
        """Store an option so that, if it is a tensor, it moves and saves with the module."""
        is_plain_number = isinstance(value, Real) and name != "center"
        if value is None or isinstance(value, str) or is_plain_number:
            setattr(self, name, value)
            return
        public = name.removeprefix("given_")
        tensor = inputs.as_tensor(value, public).detach()
        inputs.broadcast(tensor, (length,), public, "or broadcast to it")
        self._initial[name] = tensor if tensor.is_meta else tensor.cpu().clone()
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, tensor.to(like, copy=True))

    def _register_learnt(self, layout: Layout, like: Tensor, precise: Tensor) -> None:
        full = self.affine == "full"
        matrices = (layout.groups, layout.size, layout.size)
        self.weight = nn.Parameter(like.new_empty(layout.features)) if self.affine else None
        self.bias = nn.Parameter(like.new_empty(layout.features)) if self.affine else None
        self.colouring = nn.Parameter(like.new_empty(matrices)) if full else None
        self.register_buffer("clip_factor", precise.new_empty(()) if full else None)
        self._register_matched_options(precise)
        self.alpha_logit = nn.Parameter(like.new_empty(1)) if self.learn_alpha else None

    def _configure(self, settings: Settings, weight: str | Weight) -> None:
        """Take on the settings, and all that follows from them. If one is wrong, take on none."""
        settings = settings.checked()
        layout = Layout(self.num_features, self.group_size, settings.dim)
        estimator = settings.estimator(
            weight=weight,
            alpha=self.given_alpha,
            learn_alpha=self.learn_alpha,
            has_statistics=self._has_statistics,
        )
        vars(self).update(settings._asdict())
        self._estimator = estimator
        self._layout = layout

    def __setattr__(self, name: str, value: Any) -> None:
        is_built = "_layout" in vars(self)
        if is_built and name in Settings._fields:
            settings = Settings(*(getattr(self, field) for field in Settings._fields))
            self._configure(settings._replace(**{name: value}), self._estimator.weight)
            self._record_options()
        elif is_built and name == "sync":
            self._group = ranks.group_name(value)
        elif is_built and self._cannot_become(name, value):
            raise AttributeError(
                f"{name} cannot be changed once the layer is built. Build a new RobustScatter "
                f"with {name}={value!r}."
            )
        else:
            super().__setattr__(name, value)
            if is_built and name == "center":
                self._record_options()

    def _cannot_become(self, name: str, value: Any) -> bool:
        if name in _FIXED_OPTIONS:
            return bool(value != getattr(self, name, None))
        # The option ``weight`` shares its name with the parameter, which may be replaced.
        return name == "alpha" or (name == "weight" and isinstance(value, str | Weight))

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
        self._record_options()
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

    # Fitting and transforming.

    @torch.no_grad()
    def fit(self, x: Any, mask: Any = None, sample_weight: Any = None) -> "RobustScatter":
        """Set the running statistics from ``x``.

        The mode is left alone: call ``eval()`` to use them. Unlike training, this raises
        on data that cannot be fitted, and then changes nothing.

        Args:
            x: A tensor or an array, shaped as for ``forward``.
            mask: As for ``forward``.
            sample_weight: As for ``forward``.

        Returns:
            The layer.

        Example:
            >>> import torch
            >>> import torchscatter as ts
            >>> layer = ts.RobustScatter(2).fit(torch.randn(2000, 2) + 5).eval()
            >>> layer.running_location.round()
            tensor([[5., 5.]])
        """
        if not self._has_statistics:
            raise RuntimeError("fit() sets running statistics. Pass track_running_stats=True.")
        self._widen_statistics()
        group = ranks.if_running(self._group)
        batch = self._check(x, mask, sample_weight, group).to(self.running_location.device)
        with without_autocast(batch.x):
            request = self._request(batch, group, training=False)
            found = request.fit(self._layout.flatten(batch.x))
        self.reset_running_stats()
        self._track(statistics_of(found, request.solver), momentum=1.0)
        return self

    def forward(
        self, x: Tensor, mask: Tensor | None = None, sample_weight: Tensor | None = None
    ) -> Tensor:
        """Whiten or score ``x``.

        Args:
            x: Real numbers, with the features on axis ``dim``. A row that is not finite is left
                out of the fit and comes out as NaN.
            mask: Boolean or 0 and 1, shaped like ``x`` without the feature axis. Rows marked
                False are left out of the fit and come out as zero. See also ``masked``.
            sample_weight: How much each row counts in the fit, shaped like ``mask``. Only the
                ratios matter, and gradients reach the weights. A weight of zero masks its row,
                which is all that weights do where running statistics are used.

        Returns:
            The whitened features in the shape of ``x``, or one score a row.
        """
        if isinstance(x, Tensor) and x.is_nested and mask is None and sample_weight is None:
            return self._forward_nested(x)
        if self.steps is None:
            return self._forward(x, mask, sample_weight)
        with Inline(not is_exporting()):
            return self._forward(x, mask, sample_weight)

    def _forward(self, x: Tensor, mask: Tensor | None, sample_weight: Tensor | None) -> Tensor:
        location, covariance = self._widen_statistics()
        if not self.training and covariance is not None:
            return self._by_running_statistics(x, mask, sample_weight, location, covariance)

        group = ranks.if_running(self._group) if self.training else None
        batch = self._check(x, mask, sample_weight, group)
        result, statistics = self._by_batch(batch, group, self._output())
        if self.training and self.track_running_stats and covariance is not None:
            self._track(statistics, self.momentum)
        if statistics.residual is not None and not (is_exporting() or is_transformed()):
            if self.worst_residual.device != result.device:
                self.worst_residual = result.new_zeros((), dtype=self.worst_residual.dtype)
            self.worst_residual.clamp_min_(statistics.residual.amax())
        return result

    def _by_batch(
        self, batch: Batch, group: str | None, output: Output
    ) -> tuple[Tensor, Statistics]:
        layout = self._layout
        if not torch.compiler.is_compiling() and group is None:
            self._warn_if_one_row(batch.x)
        return by_batch(batch.x, layout, self._request(batch, group, training=True), output)

    def _by_running_statistics(
        self,
        x: Tensor,
        mask: Tensor | None,
        sample_weight: Tensor | None,
        location: Tensor,
        covariance: Tensor,
    ) -> Tensor:
        layout = self._layout
        # A small batch takes only microseconds here, so the usual one skips the full check.
        all_count = mask is None and sample_weight is None and self._mask_slot.is_idle()
        if not (all_count and inputs.is_floating_tensor(x) and layout.fits(x)):
            x, mask, sample_weight = self._check(x, mask, sample_weight, group=None)
        if sample_weight is not None and not torch.compiler.is_compiling():
            # No fit follows that would refuse bad weights.
            relative_weights(sample_weight, mask, x.dtype, self._solver(x.dtype, None, True))
        output = self._output()
        center = self._given_center()
        if isinstance(center, Tensor):
            location = center
        if all_count and choose_route(x, (layout.groups, layout.size), None, output) == "folded":
            result = folded.infer(x, layout, location, covariance, output)
            if result is not None:
                return result
        whitener = self._running_whitener(output.method)
        return by_statistics(x, layout, mask, location, whitener, output)

    def _forward_nested(self, x: Tensor) -> Tensor:
        """``TransformerEncoder`` packs padded sequences this way in inference."""
        parts = [part.unsqueeze(0) for part in x.unbind()]
        ragged_axis = 2 if self.dim % x.ndim == 1 else 1
        joined = torch.cat(parts, ragged_axis)
        # The padding is gone already, so the mask of a block does not apply.
        everyone = None if self._mask_slot.is_idle() else joined.new_ones((), dtype=torch.bool)
        result = self.forward(joined, everyone)
        lengths = [part.shape[ragged_axis] for part in parts]
        pieces = result.split(lengths, ragged_axis if self.output == "whiten" else 1)
        return torch.nested.as_nested_tensor([piece[0] for piece in pieces], layout=x.layout)

    def _check(self, data: Any, mask: Any, sample_weight: Any, group: str | None) -> Batch:
        """Check the arguments of a call. If one rank of ``group`` refuses them, all do."""
        check = functools.partial(self._check_on_this_rank, data, mask, sample_weight)
        return ranks.check_together(check, data, group, weighted=sample_weight is not None)

    def _check_on_this_rank(
        self, data: Any, mask: Any, sample_weight: Any
    ) -> tuple[ranks.Sizes, Batch]:
        layout = self._layout
        x = as_real_tensor(data, self)
        shape = layout.shape_of_rows(x)
        if mask is None:
            mask = self._mask_slot.mask_for(x, shape)
        sizes = layout.groups, layout.size, inputs.working_dtype(x.dtype)
        return sizes, check_batch(x, layout, mask, sample_weight)

    def _given_center(self) -> Tensor | str | None:
        center = self.center
        if isinstance(center, Tensor):
            return center.expand(self.num_features).reshape(self._layout.groups, -1)
        return center

    def _request(self, batch: Batch, group: str | None, training: bool) -> Request:
        """The fit of this batch. Training leaves bad rows out, where ``fit`` refuses them."""
        groups = self._layout.groups
        dtype = inputs.working_dtype(batch.x.dtype)
        like = batch.x.new_empty(groups, 0, self._layout.size, dtype=dtype)
        alpha = _options.alpha_for(self.given_alpha, like)
        seed = None
        if alpha is None:
            seed = like.new_full((groups, 1), self._seed, dtype=torch.int64)
        elif self.alpha_logit is not None:
            alpha = self.alpha_logit.to(dtype).sigmoid().expand(groups, 1)
        return Request(
            mask=batch.mask,
            center=_options.center_for(self._given_center(), like),
            alpha=alpha,
            seed=seed,
            estimator=replace(self._estimator, training=training and self._has_statistics),
            solver=self._solver(dtype, group, training),
            sample_weight=batch.sample_weight,
        )

    def _solver(self, dtype: torch.dtype, group: str | None, training: bool) -> SolverOptions:
        steps = self.steps if training else None
        solver = _options.solver_options(
            dtype, self.tol, self.max_iter, strict=not training, group=group, steps=steps
        )
        if self._has_statistics and self.running_covariance.dtype == torch.float32:
            return replace(solver, dtype=torch.float32)  # The result must fit the buffers.
        return solver

    def _output(self) -> Output:
        if self.output == "mahalanobis":
            return Output(scoring=True, method="cholesky", radius=None, weight=None, bias=None)
        weight, bias = self._weight_and_bias()
        radius: Tensor | float | None = None
        if self.clip is not None:
            radius = chi_square.quantile(self.clip, self._layout.size) ** 0.5
        if self.affine == "full":
            colouring: Any = self.colouring
            weight = colouring * weight.view(-1, 1, self._layout.size)
            radius = None if radius is None else radius * self.clip_factor
        return Output(scoring=False, method=self.method, radius=radius, weight=weight, bias=bias)

    def _weight_and_bias(self) -> tuple[Any, Any]:
        try:  # This is several times faster than attributes, which counts in a small eval call.
            weight = self._parameters["weight"]
            bias = self._parameters["bias"]
        except KeyError:  # They are absent, pruned or parametrised.
            weight = self.weight
            bias = self.bias
        shape = (self._layout.features,)
        if weight is not None and bias is not None and not weight.shape == bias.shape == shape:
            raise ValueError(
                f"weight and bias must have shape {shape}, but have {tuple(weight.shape)} and "
                f"{tuple(bias.shape)}. To change the number of features, build a new layer."
            )
        return weight, bias

    def _warn_if_one_row(self, x: Tensor) -> None:
        is_one_row = x.numel() == self._layout.features
        if is_one_row and not self._warned_of_one_row and isinstance(self.center, str):
            self._warned_of_one_row = True
            warnings.warn(
                "RobustScatter got a batch of one row, which is its own centre: the output does "
                "not depend on it, and nothing is learnt. Use larger batches, drop_last=True, "
                "sync=True, or eval() with running statistics.",
                stacklevel=2,
            )

    # Modes, devices and stored state.

    def train(self, mode: bool = True) -> "RobustScatter":
        """Set the mode. Entering eval reports and resets ``worst_residual``."""
        if not mode and self.steps is not None and is_plain_eager(self.worst_residual):
            worst = self.worst_residual.item()
            self.worst_residual.zero_()
            warn_if_steps_fell_short(worst, self.tol or _WORST_RESIDUAL, self.steps)
        return super().train(mode)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        if self.steps is not None:
            worst = self.worst_residual
            if worst.is_meta:  # No state dict gives it a value.
                worst = torch.zeros_like(worst, device="cpu")
            self.worst_residual = worst.to(fn(worst).device)
        return super()._apply(fn, recurse)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_mask_slot" not in state:
            self._complete_older_pickle()

    def _complete_older_pickle(self) -> None:
        """Release 0.3 kept some options only in their resolved form, and had no ``scale``."""
        estimator = self._estimator
        self._mask_slot = MaskSlot()
        self._register_matched_options(self.clip_factor)
        options: dict[str, Any] = vars(self) | {
            "dim": self._layout.dim,
            "ridge": "auto" if estimator.ridge is None else estimator.ridge,
            "data_scale": estimator.data_scale or "auto",
            "reweight": estimator.reweight,
            "scale": None,
        }
        self._configure(Settings(*(options[name] for name in Settings._fields)), estimator.weight)
        self._record_options()

    def extra_repr(self) -> str:
        """Show the options as they take effect."""
        center = "tensor" if isinstance(self.center, Tensor) else repr(self.center)
        return (
            f"{self.num_features}, {self.output!r}, alpha={self.given_alpha!r}, "
            f"weight={self._estimator.weight!r}, center={center}, ridge={self.ridge!r}, "
            f"reweight={self._estimator.reweight}, scale={self._estimator.scale!r}, "
            f"method={self.method!r}, clip={self.clip}, dim={self.dim}, "
            f"group_size={self.group_size}, affine={self.affine!r}, momentum={self.momentum}, "
            f"learn_alpha={self.learn_alpha}, sync={self._group is not None}, steps={self.steps}"
        )


def _reshape_scalar_logit(layer: Any, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Release 0.1 stored ``alpha_logit`` without an axis. Pickled layers name this function."""
    logit = state.get(prefix + "alpha_logit")
    if layer.alpha_logit is not None and logit is not None and logit.ndim == 0:
        state[prefix + "alpha_logit"] = logit.reshape(1)
        optimisers.expect_scalar_state(layer)
