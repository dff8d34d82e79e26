"""Listen to a submodule for the length of one call."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._runtime.precision import without_autocast
from . import padding, state
from .batches import Samples, Way, moved, tensors_in, ways_to_call
from .pooling import Pool, Pooling
from .sources import Features, find_features


class _Heard(BaseException):
    """Ends a pass once its features exist. No ``except Exception`` of the model's catches it."""


def hook(function: Callable[..., None]) -> Callable[..., None]:
    """As a hook that leaves compiled code as it is, and ignores the passes of other listeners."""
    depth = len(state.extra_passes)

    def guarded(*args: Any) -> None:
        if not torch.compiler.is_compiling() and len(state.extra_passes) == depth:
            function(*args)

    return guarded


class Tap:
    """The features of a named submodule's first output, or those that a function returns."""

    def __init__(self, source: Features, pool: Pool) -> None:
        self.source, self.pooling = source, Pooling(pool)
        self._hooks = contextlib.ExitStack()
        self._rows: Tensor | None = None

    def chain(self, model: nn.Module) -> list[nn.Module]:
        """The model, and each module down to the named one. Empty for a function."""
        if not isinstance(find_features(self.source, model), nn.Module):
            return []
        names = str(self.source).split(".") if self.source else []
        return [model.get_submodule(".".join(names[:k])) for k in range(len(names) + 1)]

    def open(
        self,
        model: nn.Module,
        batch: Any,
        samples: Samples,
        masks: Sequence[Tensor] = (),
        stop: bool = False,
    ) -> None:
        """Start listening. ``masks`` are those of calls further out, and ``stop`` ends the pass."""
        self.close()
        chain, told = self.chain(model), {}

        def before(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
            told[module] = padding.masks_of_call(module, args, kwargs), (args, kwargs)

        def after(module: nn.Module, _: Any, output: Any) -> None:
            if self._rows is None:
                (own, inputs), *outer = (told[part] for part in reversed(chain) if part in told)
                others = [mask for some, _ in outer for mask in some]
                others += [*masks, *padding.masks_in(batch)]
                clues = padding.Clues(own, others, [inputs, batch])
                with torch.no_grad(), without_autocast(tensors_in([output, inputs, _CPU])[0]):
                    self._rows = self.pooling(output, chain, clues, samples)
            if stop:
                raise _Heard

        for part in chain:
            self._hooks.push(part.register_forward_pre_hook(hook(before), with_kwargs=True))
        for part in chain[-1:]:
            self._hooks.push(part.register_forward_hook(hook(after)))

    def read(self, model: nn.Module, batch: Any, samples: Samples) -> Tensor | None:
        """The features of the step just run, or ``None`` if it did not call the submodule."""
        rows, function = self._rows, find_features(self.source, model)
        self.close()
        if not isinstance(function, nn.Module):
            with state.undisturbed(model, weights=False):
                clues = padding.Clues([], padding.masks_in(batch), [batch])
                rows = self.pooling(function(model, batch), [model], clues, samples)
        if rows is not None and samples.certain and len(rows) != samples.number:
            raise ValueError(
                f"A batch of {samples.number} samples gave {len(rows)} rows of features. Name "
                "another submodule, or pass a function of (module, batch) with one row a sample."
            )
        return rows

    def run(
        self, model: nn.Module, way: Way, batch: Any, samples: Samples, masks: Sequence[Tensor] = ()
    ) -> Tensor | None:
        """``read``, after as much of ``way(batch)`` as it takes."""
        try:
            self.open(model, batch, samples, masks, stop=True)
            if self.chain(model):
                with contextlib.suppress(_Heard):
                    way(batch)
            return self.read(model, batch, samples)
        finally:
            self.close()

    def find_way(
        self,
        model: nn.Module,
        batch: Any,
        samples: Samples,
        callees: Iterable[nn.Module] = (),
        accept: Callable[[Tensor], bool] = lambda rows: True,
    ) -> tuple[Way, Tensor]:
        """The first way to pass such a batch to the model, or to ``callees``, and its features."""
        if not self.chain(model):
            return _no_call, self.run(model, _no_call, batch, samples)  # type: ignore[return-value]
        errors: list[Exception] = []
        device = next(iter(tensors_in(batch)), _CPU).device
        for way in (way for part in (model, *callees) for way in ways_to_call(part, batch)):
            try:
                rows = self.run(model, way, moved(batch, device, copies=True), samples)
            except Exception as error:
                errors.append(error)
            else:
                if rows is not None and accept(rows):
                    return way, rows
                errors.insert(0, self.silence())
        # A TypeError or NotImplementedError mostly says that a way does not suit the forward.
        raise next(
            (e for e in errors if not isinstance(e, TypeError | NotImplementedError)), errors[0]
        )

    def close(self) -> None:
        """Stop listening."""
        self._hooks.close()
        self._rows = None

    def silence(self) -> RuntimeError:
        """The error for a step that gave no features."""
        return RuntimeError(
            f"The step did not call the submodule {self.source!r} for its batch. Name one that "
            "it calls, or pass a function of (module, batch)."
        )


_CPU = torch.empty(0, device="cpu")


def _no_call(batch: Any) -> None:
    """A function of the batch calls the model itself."""
