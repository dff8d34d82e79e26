"""The features of one or more layers, batch by batch."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._runtime import compat
from .._runtime.collectives import has_other_ranks
from . import state
from .batches import Samples, copied, is_plain, map_leaves, named_tensors
from .calling import BatchCall, forward_calls, most_telling, predict_calls
from .listening import BATCH, Capture, Inputs, Listener, capture, noting_modules
from .outputs import Output, choose_output, first_output
from .places import Place, find_place, whole
from .reader import Reader
from .recipe import Recipe
from .released import ReleasedPooling
from .sources import Features, Pool, check_features, feature_function, pool_function, submodule
from .trials import Heard, Trial, Trials, is_sharded

# The calls that make up a forward pass. The pass ends as soon as every layer has been heard.
Route = Sequence[Callable[[Inputs], object]]


class _AllHeard(BaseException):
    """Ends a pass once its features exist. No ``except Exception`` of the model's catches it."""


def batch_route(call: BatchCall) -> Route:
    """Return the route that passes the batch to the model by ``call``."""
    return [lambda inputs: call(inputs[BATCH])]


class Tap:
    """Gives the features of named submodules, or those that a function of the batch returns.

    A tap either runs the model itself (``find_route`` and ``run``), or follows a pass that someone
    else runs (``listening`` and ``read``). It keeps the recipes that it has found.

    Args:
        features: The name of a submodule, a list of names, or a function of ``(model, batch)``.
        pool: How positions become rows.
        serves: Whether it is a ``ScoredModel``'s. Several threads may then use it at once, and
            ``pool="none"`` moves the features to the last axis, where a detector takes them.
    """

    def __init__(self, features: Features, pool: Pool, serves: bool = False) -> None:
        check_features(features)
        self.features = list(features) if isinstance(features, list | tuple) else features
        self.pool = pool
        self._pool_function = pool_function(pool)
        self._serves = serves
        self._pool_name = "auto" if self._pool_function is not None else str(pool)
        if pool == "none" and serves:
            self._pool_name = "positions"
        if pool == "none" and len(self.names) > 1:
            raise ValueError(
                "pool='none' keeps the shape of one layer's output, so several cannot be joined. "
                "Name one layer, or pool them."
            )
        self.released: ReleasedPooling | None = None  # It replaces the recipes of an old state.
        labels = [repr(name) if name else "the model" for name in self.names] or ["the function"]
        self.readers = [Reader(label, self._pool_name) for label in labels]
        self.modules_run: set[str] = set()  # The names of those that run before the features exist.
        self._places: list[Place] = []

    @property
    def names(self) -> list[str]:
        """The names of the layers. An import path counts as one, and a function as none."""
        if callable(self.features):
            return []
        return [self.features] if isinstance(self.features, str) else list(self.features)

    def fresh(self) -> "Tap":
        """Return a tap with the same options, which has seen no batch."""
        return Tap(self.features, self.pool, self._serves)

    def places(self, model: nn.Module) -> list[Place]:
        """Return the place of each layer, or none for a function."""
        if feature_function(self.features, model) is not None:
            return []
        is_current = bool(self._places) and all(
            place.model is model and submodule(model, place.name) is place.module
            for place in self._places
        )
        if not is_current:
            self._places = [find_place(model, name) for name in self.names]
        if self.released is None:
            return self._places
        return [place.at_first_call() for place in self._places]

    def forget_model(self) -> None:
        """Let go of the modules, so that the tap keeps no model alive."""
        self._places = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_places": []}

    # Running the model.

    def find_route(
        self,
        model: nn.Module,
        batch: object,
        callees: Iterable[nn.Module] = (),
        accept: Callable[[list[Capture]], bool] = lambda captures: True,
    ) -> tuple[Route, list[Capture]]:
        """Find the first way to pass such a batch to the model, or to one of ``callees``.

        Returns the route, and what the layers gave for this batch.
        """
        routes: list[Route] = [[]]  # A function calls the model itself.
        if self.places(model):
            routes = [
                batch_route(call)
                for callee in (model, *callees)
                for call in (*predict_calls(callee), *forward_calls(callee, batch))
            ]
        errors: list[Exception] = []
        for route in routes:
            try:
                captures = self.hear(model, route, copied({BATCH: batch})).captures
            except Exception as error:
                errors.append(error)
                continue
            if captures is not None and accept(captures):
                return route, captures
            errors.insert(0, self.silence())
        raise most_telling(errors)

    def run(
        self,
        model: nn.Module,
        route: Route,
        inputs: Inputs,
        samples: Samples,
        captures: list[Capture] | None = None,
    ) -> Tensor | None:
        """Return the features, or ``None`` if a layer did not run. Call it in ``undisturbed``.

        ``captures`` are those of these inputs, if the pass has been run already.
        """
        if captures is None:
            captures = self.hear(model, route, copied(inputs)).captures
        if captures is None:
            return None
        if self._needs_check(model, captures, samples):
            self._check(model, captures, samples, self._trials(model, route, inputs))
        return self.rows(model, captures, samples)

    def hear(
        self, model: nn.Module, route: Route, inputs: Inputs, to_the_end: bool = False
    ) -> Heard:
        """Run as much of the route as it takes to hear every layer."""
        if self.modules_run or self._serves:
            return self._hear(model, route, inputs, to_the_end)
        with noting_modules(model) as names:
            heard = self._hear(model, route, inputs, to_the_end)
        if heard.captures is not None:
            self.modules_run = {"", *names}
        return heard

    def _hear(self, model: nn.Module, route: Route, inputs: Inputs, to_the_end: bool) -> Heard:
        function = feature_function(self.features, model)
        if function is not None:
            tensors = {BATCH: named_tensors(inputs[BATCH])}
            output = self._select_of_function(function(model, inputs[BATCH]))
            return Heard([capture(output, tensors)], calls=[1])

        def stop_if_done() -> None:
            if not to_the_end and all(listener.is_done for listener in listeners):
                raise _AllHeard

        with (
            self.listening(model, inputs, stop_if_done) as listeners,
            contextlib.suppress(_AllHeard),
        ):
            for step in route:
                step(inputs)
        return Heard(_captures(listeners), [listener.calls for listener in listeners])

    # Following someone else's pass.

    @contextlib.contextmanager
    def listening(
        self,
        model: nn.Module,
        inputs: Inputs,
        on_capture: Callable[[], None] | None = None,
        detach: bool = False,
    ) -> Iterator[list[Listener]]:
        """Listen to each layer while the block runs."""
        listen = partial(Listener, on_capture=on_capture, detach=detach, one_thread=self._serves)
        with contextlib.ExitStack() as hooks:
            places = self.places(model)
            yield [hooks.enter_context(listen(place, self._select, inputs)) for place in places]

    def read(
        self,
        model: nn.Module,
        listeners: list[Listener],
        inputs: Inputs,
        samples: Samples,
        may_repeat: bool = True,
    ) -> Tensor | None:
        """Return the features of the pass that was listened to, or ``None`` if a layer did not run.

        A function is called now. If a check is due, it repeats the outermost calls that were heard.
        """
        if not listeners:
            with state.undisturbed(model, weights=False):
                captures = self.hear(model, [], map_leaves(lambda leaf: leaf, inputs)).captures
        else:
            captures = _captures(listeners)
        if captures is None:
            return None
        if compat.is_exporting():
            return self._unchecked_rows(model, captures, samples)
        if self._needs_check(model, captures, samples):
            with state.undisturbed(model):
                trials = self._trials_of_calls(model, listeners, inputs) if may_repeat else None
                # The pass itself may have run in training mode, or have changed its inputs.
                again = None if trials is None else trials.unchanged()
                if again is None:
                    self._check(model, captures, samples, trials=None)
                else:
                    self._check(model, again, samples, trials)
        return self.rows(model, captures, samples)

    def _trials_of_calls(
        self, model: nn.Module, listeners: list[Listener], inputs: Inputs
    ) -> Trials | None:
        """A call is not repeated if it has an argument with a state, such as a cache."""
        calls = {}
        arguments = {}
        for listener in listeners:
            if listener.outermost is not None:
                calls[listener.outermost.name] = listener.outermost.repeat
                arguments[listener.outermost.name] = listener.arguments
        if not is_plain(arguments):
            return None
        return self._trials(model, list(calls.values()), inputs | arguments)

    # From outputs to rows.

    def rows(self, model: nn.Module, captures: list[Capture], samples: Samples) -> Tensor:
        """Pool each layer's output by its recipe, and join the results."""
        if self.released is not None:
            place = self._places_or_model(model)[0]
            parts = [self.released.rows(captures[0], place, samples, self._pool_name)]
        else:
            pairs = zip(self.readers, captures, strict=True)
            parts = [reader.rows(heard, samples) for reader, heard in pairs]
        for part in parts:
            expected = samples.number if samples.certain else parts[0].shape[0]
            if part.shape[0] != expected:
                raise ValueError(
                    f"A batch of {expected} samples gave {len(part)} rows of features. Name "
                    "another submodule, or pass a function of (module, batch) that gives one row "
                    "a sample."
                )
        if len(parts) == 1:
            return parts[0]
        return torch.cat([part.to(parts[0].device) for part in parts], dim=1)

    def _unchecked_rows(
        self, model: nn.Module, captures: list[Capture], samples: Samples
    ) -> Tensor:
        """An exporter's tensors have no values, so no trial can be run."""
        tap = self.with_state(self.state())
        for reader, heard, place in zip(tap.readers, captures, self.places(model), strict=True):
            if self.released is None:
                reader.guess(heard, place, samples)
        return tap.rows(model, captures, samples)

    def masks_in_batch(self) -> set[str]:
        """Return the keys of the batch that the recipes may read a mask from."""
        rules = [rule for reader in self.readers if reader.recipe for rule in reader.recipe.masks]
        return {rule.source.path for rule in rules if rule.source.call == BATCH}

    def _select(self, output: object, given: Sequence[Tensor], batch: Sequence[Tensor]) -> Output:
        if self._pool_function is not None or self.released is not None:
            return self._select_of_function(output)
        wants_positions = self.pool in ("first", "last", "none")
        return choose_output(output, given, batch, wants_positions=wants_positions)

    def _select_of_function(self, output: object) -> Output:
        return first_output(output if self._pool_function is None else self._pool_function(output))

    def _places_or_model(self, model: nn.Module) -> list[Place]:
        return self.places(model) or [whole(model, is_function=True)]

    def _needs_check(self, model: nn.Module, captures: list[Capture], samples: Samples) -> bool:
        if self.released is not None:
            return False
        layers = zip(self.readers, captures, self._places_or_model(model), strict=True)
        return any(reader.needs_check(heard, place, samples) for reader, heard, place in layers)

    def _check(
        self, model: nn.Module, captures: list[Capture], samples: Samples, trials: Trials | None
    ) -> None:
        layers = zip(self.readers, captures, self._places_or_model(model), strict=True)
        for index, (reader, heard, place) in enumerate(layers):
            if not reader.needs_check(heard, place, samples):
                continue
            trial = None
            if trials is not None and samples.number and not heard.output.values.is_meta:
                trial = Trial(trials, layer=index, count=samples.number)
            reader.check(heard, place, samples, trial)

    def _trials(self, model: nn.Module, route: Route, inputs: Inputs) -> Trials | None:
        if has_other_ranks() and is_sharded(model):
            return None
        return Trials(inputs, partial(self.hear, model, route))

    def silence(self) -> RuntimeError:
        """Return the error for a pass that gave no features."""
        return RuntimeError(
            f"The step did not call the submodule {self.features!r} for its batch. Name one that "
            "it calls from Python, or pass a function of (module, batch)."
        )

    # The stored form.

    def state(self) -> dict[str, Any]:
        """Return the recipes as plain values."""
        recipes = [reader.recipe for reader in self.readers]
        return {
            "layers": self.names,
            "pool": self.pool if isinstance(self.pool, str) else None,
            "recipes": [None if recipe is None else recipe.as_state() for recipe in recipes],
            "released_format": None if self.released is None else self.released.state_format,
        }

    def with_state(self, stored: dict[str, Any]) -> "Tap":
        """Return a tap with these options, and with the stored recipes if they suit them."""
        tap = self.fresh()
        if stored["released_format"] is not None and len(tap.readers) == 1:
            tap.released = ReleasedPooling(stored["released_format"])
        if tap.has_options_of(stored):
            for reader, recipe in zip(tap.readers, stored["recipes"], strict=True):
                reader.recipe = None if recipe is None else Recipe.from_state(recipe)
        return tap

    def has_options_of(self, stored: dict[str, Any]) -> bool:
        """Return whether a stored state is of the same layers, pooled in the same way."""
        own = self.state()
        pools = [
            "mean" if options["pool"] == "auto" else options["pool"] for options in (own, stored)
        ]
        return own["layers"] == stored["layers"] and pools[0] == pools[1]


def _captures(listeners: list[Listener]) -> list[Capture] | None:
    captures = [listener.capture for listener in listeners if listener.capture is not None]
    return captures if len(captures) == len(listeners) else None
