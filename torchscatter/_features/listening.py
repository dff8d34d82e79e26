"""Listen to a submodule for the length of one forward pass."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._runtime.precision import without_autocast
from .batches import map_leaves, named_tensors
from .calling import has_forward, positional_names
from .outputs import Output
from .places import Place
from .state import own_pass_only

# What a forward pass starts from. The batch is under the key BATCH, and the arguments of a
# module's call are under the module's name. Outer calls come before inner ones.
Inputs = dict[str, Any]
BATCH = "<batch>"

# Takes a module's output, the tensors that it was called with, and those of the batch.
Select = Callable[[object, Sequence[Tensor], Sequence[Tensor]], Output]


class Call(NamedTuple):
    """How a module was called. The arguments themselves are kept in ``Inputs``."""

    name: str
    module: nn.Module
    positional: int  # This many of the arguments were passed by position.

    def repeat(self, inputs: Inputs) -> None:
        """Call the module again."""
        arguments = list(inputs[self.name].items())
        args = [value for _, value in arguments[: self.positional]]
        self.module(*args, **dict(arguments[self.positional :]))


def named_arguments(
    module: nn.Module, args: Sequence[object], kwargs: Mapping[str, object]
) -> dict[str, object]:
    """Return the arguments of a call by name, in containers that the module cannot change."""
    names = positional_names(module) if args else []
    names += [str(index) for index in range(len(names), len(args))]
    arguments = dict(zip(names, args, strict=False)) | dict(kwargs)
    return map_leaves(lambda leaf: leaf, arguments)


class Capture(NamedTuple):
    """What a module computed in one pass, and what it was computed from."""

    output: Output
    inputs: dict[str, dict[str, Tensor]]  # The tensors of ``Inputs``, by their paths.
    precision: torch.dtype  # The coarsest dtype that the computation may have used.

    @property
    def outermost_call(self) -> str:
        """The name of the first module that was called, or ``BATCH`` if none was heard."""
        return next((name for name in self.inputs if name != BATCH), BATCH)

    @property
    def origin(self) -> dict[str, Tensor]:
        """The tensors of the batch, and those of the outermost call."""
        return self.inputs.get(BATCH, {}) | self.inputs.get(self.outermost_call, {})


def capture(output: Output, inputs: dict[str, dict[str, Tensor]]) -> Capture:
    """Copy the output, which the next layer may change in place."""
    values = output.values
    precision = values.dtype if values.is_floating_point() else torch.float32
    if not values.is_meta and torch.is_autocast_enabled(values.device.type):
        precision = torch.get_autocast_dtype(values.device.type)
    elif values.is_cuda and precision == torch.float32:
        precision = torch.float16  # Convolutions use TF32, which has as many digits.
    return Capture(output._replace(values=values.clone()), inputs, precision)


class Listener(contextlib.ExitStack):
    """Hooks that capture the first output at one place. Closing the listener removes them.

    Args:
        place: Where to listen.
        select: Chooses the tensor.
        inputs: The batch, and the arguments of any calls further out that will not be heard.
        on_capture: Is called once the output has been captured.
        detach: Whether to keep the capture out of the autograd graph.
        one_thread: Whether other threads may run the model for passes of their own.

    Attributes:
        capture: ``None`` until the module has run.
        outermost: The first call that was heard on the way to the module.
        arguments: Those of that call.
        calls: The most times that the module ran within one call of its parent.
    """

    def __init__(
        self,
        place: Place,
        select: Select,
        inputs: Inputs,
        on_capture: Callable[[], None] | None = None,
        detach: bool = False,
        one_thread: bool = False,
    ) -> None:
        super().__init__()
        self.place = place
        self.capture: Capture | None = None
        self.outermost: Call | None = None
        self.arguments: dict[str, object] = {}
        self.calls = 0
        self.is_done = False
        self._select = select
        self._on_capture = on_capture
        self._detach = detach
        self._inputs = {name: named_tensors(nest) for name, nest in inputs.items()}
        self._entries = [0] * len(place.links)  # Of each link, since its parent's call began.
        self._running = [False] * len(place.links)
        self._best_match = -1

        # The methods are those of nn.Module, since a scripted module overrides them to refuse.
        for depth, link in enumerate(place.links):
            before = own_pass_only(partial(self._before, depth), one_thread)
            self.push(nn.Module.register_forward_pre_hook(link.module, before, with_kwargs=True))
            if place.is_shared or link is place.links[-1]:
                after = own_pass_only(partial(self._after, depth), one_thread)
                self.push(nn.Module.register_forward_hook(link.module, after))

    def _before(
        self, depth: int, module: nn.Module, args: tuple[object, ...], kwargs: dict[str, object]
    ) -> None:
        self._running[depth] = True
        self._entries[depth] += 1
        self._entries[depth + 1 :] = [0] * (len(self._entries) - depth - 1)
        if self.is_done:
            return
        name = self.place.links[depth].name
        arguments = named_arguments(module, args, kwargs)
        self._inputs[name] = named_tensors(arguments)
        if self.outermost is None or self.outermost.name == name:
            self.outermost = Call(name, module, positional=len(args))
            self.arguments = arguments

    def _after(self, depth: int, module: nn.Module, args: object, output: object) -> None:
        if depth == len(self.place.links) - 1:
            self._hear(output)
        self._running[depth] = False

    def _hear(self, output: object) -> None:
        # A shared module is heard wherever it runs. The named place is the call that comes at the
        # right turn, inside the named parents. If no call does, the closest one is kept.
        has_turn = self._has_turn()
        is_inside = self._is_inside()
        if is_inside:
            self.calls = max(self.calls, self._entries[-1])
        match = 0
        if has_turn:
            match = 2 if is_inside else 1
        if match <= self._best_match:
            return

        self._best_match = match
        with torch.no_grad() if self._detach else contextlib.nullcontext():
            self.capture = self._capture(output)
        self.is_done = has_turn and is_inside
        if self.is_done and self._on_capture is not None:
            self._on_capture()

    def _has_turn(self) -> bool:
        return all(
            link.turn is None or entries == link.turn + 1
            for link, entries in zip(self.place.links, self._entries, strict=True)
        )

    def _is_inside(self) -> bool:
        """A Lightning step may skip the model's own forward, and containers have none."""
        if not self.place.is_shared:
            return True
        return all(
            running or not has_forward(link.module)
            for link, running in zip(self.place.links[1:], self._running[1:], strict=True)
        )

    def _capture(self, output: object) -> Capture:
        names = [BATCH, *(link.name for link in self.place.links)]
        inputs = {name: self._inputs[name] for name in names if name in self._inputs}
        given = list(inputs[self.place.name].values())
        batch = [tensor for name in (BATCH, "") for tensor in inputs.get(name, {}).values()]
        with without_autocast(given[0]) if given else contextlib.nullcontext():
            chosen = self._select(output, given, batch)
        return capture(chosen, inputs)


@contextlib.contextmanager
def noting_modules(model: nn.Module) -> Iterator[set[str]]:
    """Collect the names of the modules that are called while the block runs."""
    names: set[str] = set()

    def note(name: str, *_: object) -> None:
        names.add(name)

    # A hook would switch the fused kernel of such a layer off. They are taken to run.
    layers = (m for m in model.modules() if isinstance(m, nn.TransformerEncoderLayer))
    fused = {part for layer in layers for part in layer.modules()}
    with contextlib.ExitStack() as hooks:
        for name, module in model.named_modules():
            if module in fused:
                names.add(name)
                continue
            hook = own_pass_only(partial(note, name))
            hooks.push(nn.Module.register_forward_pre_hook(module, hook))
        yield names
