"""A model and its outlier detector as one module."""

import contextlib
import functools
import inspect
import json
import math
import types
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _options
from .._features import state
from .._features.batches import count_samples
from .._features.calling import parameters_of, takes_any_keyword
from .._features.extract import with_found_recipes
from .._features.listening import BATCH
from .._features.sources import NAMED_POOLS, Pool
from .._features.tap import Tap
from .._runtime import compat
from .detector import OutlierDetector

_FORMAT = 1
_SELF = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
_STOCHASTIC = nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, compat.AnyBatchNorm


class ScoredOutput(NamedTuple):
    """What a ``ScoredModel`` returns."""

    output: Any
    scores: Tensor
    p_values: Tensor


compat.register_named_tuple(ScoredOutput, "torchscatter.ScoredOutput")


class _WithModelSignature:
    """Gives a method the signature of its owner's ``model.forward``.

    Exporters match dynamic shapes and input names to arguments by the signature of ``forward``.
    """

    def __init__(self, method: Callable[..., ScoredOutput]) -> None:
        self._method = method

    def __get__(self, owner: "ScoredModel | None", kind: type) -> Callable[..., ScoredOutput]:
        if owner is None:
            return self._method
        method = self._method
        if torch.compiler.is_dynamo_compiling():
            return functools.partial(method, owner)

        def forward(*args: Any, **kwargs: Any) -> ScoredOutput:
            return method(*args, **kwargs)

        forward.__doc__ = method.__doc__
        parameters = list(parameters_of(owner.model).values())
        if parameters:
            by_name = inspect.Parameter.KEYWORD_ONLY
            masks = [inspect.Parameter(name, by_name, default=None) for name in owner._own_masks()]
            vars(forward)["__signature__"] = inspect.Signature([_SELF, *parameters, *masks])
        return types.MethodType(forward, owner)


class ScoredModel(nn.Module):
    r"""Run a model, and score each sample's features in the same forward pass.

    With the row :math:`x_i` that ``extract_features(model, ..., layer, pool=pool)`` gives for
    sample :math:`i`, the score and the p-value are

    .. math:: s_i = \mathrm{detector}(x_i), \qquad p_i = \mathrm{detector.p\_value}(x_i)

    A sample whose features are not finite scores infinity, and has a p-value of zero.

    The module takes the model's own arguments, and has the model's mode: call ``eval()`` before
    serving. It pools with the axes and the mask that ``extract_features`` found for this model, or
    that a state dict held. Without either, its first call finds them, in a few extra passes. The
    state dict holds the weights, the detector and the pooling. ``torch.export`` and
    ``torch.onnx.export`` take the module, with a dynamic batch size and length.

    Args:
        model: Any module. It is not copied or changed.
        layer: The name of a submodule, with ``""`` for the model, or a list of names.
        detector: Fitted to the features of ``layer``, or about to be fitted or loaded.
        pool: As in ``extract_features``. With ``"none"``, each position of a map or a sequence
            gets a score of its own.

    Returns:
        (ScoredOutput): From a call, the named tuple ``(output, scores, p_values)``, where
            ``output`` is what the model returns.

    Shape:
        - Scores and p-values: :math:`(n,)`, or :math:`(n, *)` with ``pool="none"``, where
          :math:`*` stands for the axes of the positions.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(10, 6), nn.Linear(6, 3)).eval()
        >>> features, _ = ts.extract_features(model, torch.randn(500, 10).split(100), "0")
        >>> scored = ts.ScoredModel(model, "0", ts.OutlierDetector().fit(features))
        >>> logits, scores, p_values = scored(100 * torch.randn(4, 10))
        >>> logits.shape
        torch.Size([4, 3])
        >>> p_values < 0.01
        tensor([True, True, True, True])
    """

    def __init__(
        self,
        model: nn.Module,
        layer: str | Sequence[str],
        detector: OutlierDetector,
        *,
        pool: Pool = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.")
        if not isinstance(detector, OutlierDetector):
            raise TypeError(f"detector must be an OutlierDetector, got {type(detector).__name__}.")
        tap = Tap(layer, pool, serves=True)
        if not tap.places(model):
            raise TypeError(
                "layer must name submodules, since a function of (module, batch) would need a "
                "second forward pass. Compute the features in a submodule, or pass pool= as a "
                "function of a submodule's output."
            )
        self.model = model
        self.detector = detector
        self.training = model.training
        self._tap = with_found_recipes(tap, model)
        self._has_warned_of_mode = False

    @_WithModelSignature
    def forward(self, *args: Any, **kwargs: Any) -> ScoredOutput:
        """Return the model's output for these arguments, with the scores and the p-values."""
        if not self.detector.fitted:
            raise RuntimeError(
                "The detector is not fitted. Fit it to the features of extract_features, or load "
                "a state dict."
            )
        if torch.compiler.is_dynamo_compiling():  # It cannot follow hooks that come and go.
            if compat.is_exporting():
                raise RuntimeError("Export a ScoredModel with strict=False.")
            output, rows = torch.compiler.disable(self._run)(args, kwargs)
        else:
            output, rows = self._run(args, kwargs)
        return ScoredOutput(output, *scores_and_p_values(self.detector, rows))

    def _run(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, Tensor]:
        """Return the model's output, and the features on the last axis."""
        tap = self._tap
        self._warn_of_training_mode()
        # The keywords stand for the batch, which may hold a mask that only the pooling uses.
        inputs = {BATCH: kwargs}
        own_masks = self._own_masks()
        for_model = {name: value for name, value in kwargs.items() if name not in own_masks}
        samples = count_samples([args, kwargs])
        is_compiled = any(
            link.is_compiled for place in tap.places(self.model) for link in place.links
        )
        eagerly = state.eager if is_compiled else contextlib.nullcontext()
        with eagerly, tap.listening(self.model, inputs) as listeners:
            output = self.model(*args, **for_model)
        rows = tap.read(self.model, listeners, inputs, samples)
        if rows is None:
            raise tap.silence()
        return output, rows

    def _pool_like(self, tap: Tap) -> None:
        """Take over the recipes of a tap of the same layers, if it has any."""
        if tap.released is not None or all(reader.recipe for reader in tap.readers):
            self._tap = self._tap.with_state(tap.state())

    def _own_masks(self) -> list[str]:
        """Return the keywords of the masks that the pooling reads, and the model does not take."""
        if takes_any_keyword(self.model):
            return []
        names = self._tap.masks_in_batch() - parameters_of(self.model).keys()
        return sorted(name for name in names if name.isidentifier())

    def _warn_of_training_mode(self) -> None:
        if not self.model.training or self._has_warned_of_mode:
            return
        self._has_warned_of_mode = True
        if any(isinstance(part, _STOCHASTIC) and part.training for part in self.model.modules()):
            warnings.warn(
                "The model is in training mode, where dropout and batch statistics change the "
                "features that the detector expects. Call eval() first.",
                stacklevel=1,
            )

    def get_extra_state(self) -> Tensor:
        """Return the pooling as JSON in a tensor of bytes, which every file format can hold."""
        stored = {
            "format": _FORMAT,
            "pooling": self._tap.state(),
            "false_alarm_rate": self.detector.false_alarm_rate,
        }
        return torch.frombuffer(bytearray(json.dumps(stored).encode()), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        """Take over a stored pooling. ``load_state_dict`` calls this."""
        try:
            stored = json.loads(bytes(state.tolist()))
        except (TypeError, ValueError) as error:
            raise RuntimeError(
                "The stored pooling of the ScoredModel is damaged: it must stay the bytes that "
                "state_dict gave, neither cast nor averaged. Load the original."
            ) from error
        _options.check_format("ScoredModel", stored["format"], _FORMAT)
        pooling = stored["pooling"]
        tap = self._tap
        if not tap.has_options_of(pooling):
            # A stored function cannot be restored, and its import path is not followed: loading
            # weights must not run code that the file names.
            if pooling["pool"] not in NAMED_POOLS and tap.pool in NAMED_POOLS:
                raise RuntimeError(
                    "The stored ScoredModel pooled with a function. Build this one with that "
                    "function as pool=, and load again."
                )
            pool = pooling["pool"] if pooling["pool"] in NAMED_POOLS else tap.pool
            tap = Tap(pooling["layers"], pool, serves=True)
        self._tap = tap.with_state(pooling)
        if self.detector.false_alarm_rate == OutlierDetector().false_alarm_rate:
            self.detector.false_alarm_rate = stored["false_alarm_rate"]

    def extra_repr(self) -> str:
        return f"layer={self._tap.features!r}, pool={self._tap.pool!r}"


def scores_and_p_values(detector: OutlierDetector, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Score rows. One that is not finite scores infinity, and has a p-value of zero."""
    finite = rows.isfinite().all(-1)
    rows = rows.masked_fill(~finite.unsqueeze(-1), 0)
    scores, p_values = detector._scores_and_p_values(rows)
    broken = ~finite.to(scores.device)
    return scores.masked_fill(broken, math.inf), p_values.masked_fill(broken, 0)
