"""Set a layer's statistics and colouring so that it computes what a BatchNorm did.

In training, whitening by a batch's robust covariance and colouring by their mean cancel, up to
the noise of a batch. In eval they cancel exactly. A BatchNorm's running statistics need not be
those of the data, so the layer's are moved away from the data's by as much.

After a ReLU many rows are tied at zero, and a median and its scale can jump from batch to batch.
So where the noise is large, steadier options are tried, and kept if they do clearly better. Each
trial passes the data through the unconverted model three times: to measure it, to see how far
its rows lie from the running statistics, and to check the result in training.
"""

import contextlib
import copy
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._features.calling import ModelCaller
from .._fit import ridge
from .._math import chi_square, roots
from .._routes.layer import by_statistics
from .._routes.request import Output, Statistics
from .arguments import Batch
from .layer import RobustScatter
from .recompute import pass_over

# Deep features have far heavier tails than chi-square, and a trained network relies on them. So
# clipping starts at a multiple of the length that most samples' rows stay under, and in any case
# somewhat beyond the longest row of the data. These are heuristics, tried on ResNet-18.
_MOST_SAMPLES = 0.8
_MARGIN_OVER_MOST = 3.0
_MARGIN_OVER_ALL = 1.1

# Changes of a layer's training output, relative to its size. Four rows a feature give about 0.3.
_NEGLIGIBLE_CHANGE = 0.15
_NOTABLE_CHANGE = 0.7
_CLEAR_GAIN = 0.75  # Other options are kept if they leave at most this share of the change.
_MANY_ZEROS = 0.1  # The share of exact zeros from which the origin is tried as the centre.


class _Match:
    """One BatchNorm, a layer that may replace it, and what is known of their inputs."""

    def __init__(self, norm: Any, layer: RobustScatter, options: Mapping[str, object]) -> None:
        self.norm = norm
        self.layer = copy.deepcopy(layer, {id(layer.weight): layer.weight})  # It shares the weight.
        for name, value in options.items():
            setattr(self.layer, name, value)
        self.options = dict(options)
        self.has_many_zeros = False
        self.moments: list[Tensor] = []  # For each batch, the norm's mean and variance.
        self.statistics: list[Statistics] = []
        self.longest_in_training: list[Tensor] = []  # For each sample, its longest whitened row.
        self.longest_in_eval: list[Tensor] = []
        self.squared_change = 0.0
        self.squared_size = 0.0
        self._unclipped = Output(
            scoring=False, method=layer.method, radius=None, weight=None, bias=None
        )

    @property
    def change(self) -> float:
        """How much the training output differs from the norm's, relative to its size."""
        return math.sqrt(self.squared_change / self.squared_size) if self.squared_size else 0.0

    @property
    def has_dead_features(self) -> bool:
        """Whether a feature has next to none of its group's variance."""
        variances = torch.stack(self.moments).mean(0)[1].view(self.layer._layout.groups, -1)
        return bool(ridge.weakness(variances / variances.mean(1, keepdim=True)).any())

    def measure(self, x: Tensor) -> None:
        """Note the statistics that each of the two would take from a training batch."""
        white, statistics = self.layer._by_batch(Batch(x), None, self._unclipped)
        self.statistics.append(statistics)
        self.longest_in_training.append(self._longest_rows(white))
        self.moments.append(torch.stack(self._moments_of(x)))
        self.has_many_zeros |= bool((x == 0).sum() > _MANY_ZEROS * x.numel())

    def measure_in_eval(self, x: Tensor) -> None:
        """Note how far the rows lie from the running statistics."""
        layer = self.layer
        if layer.running_covariance is None:
            white, _ = layer._by_batch(Batch(x), None, self._unclipped)
        else:
            center = layer._given_center()
            location = center if isinstance(center, Tensor) else layer.running_location
            whitener = layer._running_whitener(layer.method)
            white = by_statistics(x, layer._layout, None, location, whitener, self._unclipped)
        self.longest_in_eval.append(self._longest_rows(white))

    def compare(self, x: Tensor) -> None:
        """Note how much the layer's output differs from the norm's, on a training batch."""
        if not self.norm.training:
            return
        found, _ = self.layer._by_batch(Batch(x), None, self.layer._output())
        mean, variance = self._moments_of(x)
        expected = (x.movedim(1, -1) - mean) / variance.sqrt()
        if self.norm.affine:
            expected = expected * self.norm.weight
        self.squared_size += expected.square().sum().item()
        if self.norm.bias is not None:
            expected = expected + self.norm.bias
        self.squared_change += (found.movedim(1, -1) - expected).square().sum().item()

    def _moments_of(self, x: Tensor) -> tuple[Tensor, Tensor]:
        norm = self.norm
        if not norm.training and norm.running_mean is not None:  # The model keeps it frozen.
            return norm.running_mean.double(), norm.running_var.double() + norm.eps
        variance, mean = torch.var_mean(x.double().transpose(0, 1).flatten(1), 1, correction=0)
        return mean, variance + norm.eps

    def _longest_rows(self, white: Tensor) -> Tensor:
        layout = self.layer._layout
        groups = white.float().unflatten(1, (layout.groups, layout.size))
        return groups.square().sum(2).flatten(1).amax(1).sqrt()

    def set_colouring(self) -> None:
        """Set the layer's running statistics, colouring and bias from the measurements."""
        norm = self.norm
        layer: Any = self.layer
        shape = layer._layout.groups, layer._layout.size
        location = torch.stack([batch.location for batch in self.statistics]).double().mean(0)
        mean, variance = torch.stack(self.moments).mean(0).view(2, *shape)
        covariance = self._mean_covariance(fallback=variance.diag_embed())
        offset = (location - mean) / variance.sqrt()  # The robust centre is not the mean.
        if norm.running_mean is not None and layer.running_covariance is not None:
            running_variance = (norm.running_var.double() + norm.eps).view(shape)
            ratios = (running_variance / variance).sqrt()
            covariance = covariance * ratios.unsqueeze(1) * ratios.unsqueeze(2)
            variance = running_variance
            if isinstance(layer.center, str):
                location = norm.running_mean.view(shape) + offset * variance.sqrt()
            else:  # A given centre stays where it is.
                offset = (location - norm.running_mean.view(shape)) / variance.sqrt()
        if layer.running_covariance is not None:
            layer.running_location.copy_(location)
            layer.running_covariance.copy_(covariance)
        root = roots.factorise(covariance, layer.method).mT @ covariance  # W^-1, as W' C W = I.
        layer.colouring.copy_(root / variance.sqrt().unsqueeze(1))
        layer.bias.add_(layer.weight * offset.flatten().to(layer.bias))

    def _mean_covariance(self, fallback: Tensor) -> Tensor:
        """The mean over the batches in which a group had any spread, as running statistics take."""
        total = torch.zeros_like(fallback)
        count = fallback.new_zeros(len(fallback), 1, 1)
        for batch in self.statistics:
            usable = torch.ones_like(count) if batch.usable is None else batch.usable.unsqueeze(-1)
            total += batch.covariance * usable
            count += usable
        return (total / count).where(count > 0, fallback)

    def set_clip(self) -> None:
        """Widen the clipping radius until it leaves all the data alone in eval."""
        layer = self.layer
        if layer.clip is None:
            return
        most = torch.cat(self.longest_in_training).quantile(_MOST_SAMPLES)
        longest = torch.cat(self.longest_in_eval or [most[None]]).max()
        reach = torch.maximum(_MARGIN_OVER_MOST * most, _MARGIN_OVER_ALL * longest)
        radius = chi_square.quantile(layer.clip, layer._layout.size) ** 0.5
        layer.clip_factor.copy_((reach / radius).clamp_min(1))


class _Trials:
    """Passes of the data through the unconverted model, which leave it as it was."""

    def __init__(self, model: nn.Module, norms: Collection[nn.Module], data: Iterable[Any]) -> None:
        self.model = model
        self.norms = norms
        self.batches = list(data) if isinstance(data, Iterator) else data
        self.call = ModelCaller(model)
        # Find out how the model takes a batch before listening, as a wrong way may get half way.
        with _buffers_restored(model):
            pass_over(itertools.islice(self.batches, 1), model, self.call, norms)

    def run(self, matches: list[_Match]) -> list[_Match]:
        """Set each layer from the data, and return the matches that the data reached."""
        self._observe(matches, _Match.measure, training=True)
        reached = [match for match in matches if match.moments]
        _require_finite([torch.cat(match.moments) for match in reached])
        for match in reached:
            match.set_colouring()
        self._observe(reached, _Match.measure_in_eval, training=False)
        _require_finite([lengths for match in reached for lengths in match.longest_in_eval])
        for match in reached:
            match.set_clip()
        self._observe(reached, _Match.compare, training=True)
        return reached

    def _observe(
        self, matches: list[_Match], method: Callable[[_Match, Tensor], None], training: bool
    ) -> None:
        if not matches:
            return
        with _buffers_restored(self.model), contextlib.ExitStack() as hooks:
            for match in matches:
                hook = functools.partial(_with_input, functools.partial(method, match))
                hooks.push(match.norm.register_forward_pre_hook(hook))
            pass_over(self.batches, self.model, self.call, self.norms, training=training)


@torch.no_grad()
def match_norms(
    model: nn.Module,
    layers: Mapping[Any, RobustScatter],
    data: Iterable[Any],
    given: Collection[str],
) -> dict[Any, RobustScatter]:
    """For each norm, a copy of its layer that computes what the norm does on ``data``.

    ``given`` names the options that the user has set, which stay as they are.
    """
    trials = _Trials(model, layers, data)
    first = trials.run([_Match(norm, layer, {}) for norm, layer in layers.items()])
    if "ridge" not in given:
        first = _with_ridges(first, layers, trials)
    rivals = [
        _Match(match.norm, layers[match.norm], match.options | options)
        for match in first
        for options in _steadier_options(match, given)
    ]
    best = {match.norm: match for match in first}
    to_beat = {match.norm: _CLEAR_GAIN * match.change for match in first}
    for rival in trials.run(rivals):
        if rival.change < to_beat[rival.norm]:
            best[rival.norm] = rival
            to_beat[rival.norm] = rival.change
    _warn_of_differences(model, list(best.values()), unreached=len(layers) - len(best))

    for norm, match in best.items():  # Optimisers may hold the norm's bias, so it stays in use.
        if norm.bias is not None:
            match.layer.bias = norm.bias.copy_(match.layer.bias)
    return {**layers, **{norm: match.layer for norm, match in best.items()}}


def _with_ridges(
    matches: list[_Match], layers: Mapping[Any, RobustScatter], trials: _Trials
) -> list[_Match]:
    """Match each layer that has dead features again, with the full ridge.

    Such a layer has many weak directions too. Garbage moves their variance the most, and the
    colouring would pass that on to a network which was trained without it.
    """
    again = []
    for match in matches:
        if match.has_dead_features:
            full = ridge.constants(match.layer._layout.size)["full_ridge"]
            again.append(_Match(match.norm, layers[match.norm], {"ridge": round(full, 2)}))
    redone = {match.norm: match for match in trials.run(again)}
    return [redone.get(match.norm, match) for match in matches]


def _steadier_options(match: _Match, given: Collection[str]) -> Iterator[dict[str, object]]:
    """Moments of the kept rows vary less than medians, and the origin does not vary at all."""
    if match.change <= _NEGLIGIBLE_CHANGE:
        return
    options: dict[str, object] = {}
    if "reweight" not in given and match.layer._can_reweight:
        options = {"reweight": True}
        yield options
    if "center" not in given and match.has_many_zeros:
        yield options | {"center": None}


def _with_input(function: Callable[[Tensor], None], _: nn.Module, args: tuple[Tensor, ...]) -> None:
    if not args:
        raise TypeError("A BatchNorm is called with input=. Pass its input by position instead.")
    function(args[0])


@contextlib.contextmanager
def _buffers_restored(model: nn.Module) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        for buffer in model.buffers():
            undo.callback(buffer.copy_, buffer.clone())
        yield


def _require_finite(measurements: list[Tensor]) -> None:
    if not all(values.isfinite().all() for values in measurements):
        raise ValueError("data gives features that are not finite. Leave out the batches that do.")


def _warn_of_differences(model: nn.Module, matches: list[_Match], unreached: int) -> None:
    callers_frame = 5  # Between are match_norms, its decorator, and convert_batchnorm.
    if unreached:
        warnings.warn(
            f"data never reached {unreached} of the BatchNorms, so they keep their function in "
            "eval alone. Pass batches that do.",
            stacklevel=callers_frame,
        )
    names = {module: name or "the model" for name, module in model.named_modules()}
    changed = [
        f"{names[match.norm]} by {match.change:.0%}"
        for match in matches
        if match.change > _NOTABLE_CHANGE
    ]
    if changed:
        warnings.warn(
            f"Eval is unchanged, but in training the conversion changes the output of "
            f"{', '.join(changed)}. Their robust statistics vary much from batch to batch, as with "
            "few rows or features that are mostly zero, or data holds outliers. Use larger "
            "batches, or convert only other parts of the model.",
            stacklevel=callers_frame,
        )
