"""Get one row of features for each sample of a batch."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .._nn.passes import observing
from .._tables.inputs import working_dtype

Source = str | Callable[[Any, Any], Tensor]


class Tap:
    """Reads a named submodule through a hook that lasts one step, or calls a function."""

    def __init__(self, source: Source) -> None:
        if not (isinstance(source, str) or callable(source)) or isinstance(source, nn.Module):
            raise TypeError(
                "features must be the name of a submodule, or a function of (module, batch), "
                f"got {type(source).__name__}."
            )
        self.source = source
        self._handle: RemovableHandle | None = None
        self._heard: Tensor | None = None

    def open(self, module: nn.Module) -> None:
        """Start listening, before a step."""
        self.close()
        if isinstance(self.source, str):
            submodules = dict(module.named_modules(remove_duplicate=False))
            if self.source not in submodules:
                names = ", ".join(repr(name) for name, _ in module.named_children())
                raise ValueError(
                    f"There is no submodule {self.source!r}. The top level has {names}."
                )
            self._handle = submodules[self.source].register_forward_hook(self._listen)

    def _listen(self, _module: nn.Module, _inputs: Any, output: Any) -> None:
        if self._heard is None:
            self._heard = _as_rows(output)

    def read(self, module: nn.Module, batch: Any) -> Tensor:
        """The features of the step just run."""
        rows = self._heard
        self.close()
        if not isinstance(self.source, str):
            with observing(module, training=False):
                return _as_rows(self.source(module, batch))
        if rows is None:
            raise RuntimeError(
                f"The step did not call the submodule {self.source!r}. Name one that it calls, "
                "or pass a function of (module, batch)."
            )
        return rows

    def close(self) -> None:
        """Stop listening."""
        if self._handle is not None:
            self._handle.remove()
        self._handle = self._heard = None


def _as_rows(output: Any) -> Tensor:
    """A copy, since a later in-place layer may overwrite the original."""
    if isinstance(output, (list, tuple)) and output:
        output = output[0]
    if not isinstance(output, Tensor) or output.ndim == 0:
        raise TypeError(
            f"Features must be a tensor with one entry a sample, got {type(output).__name__}. "
            "Pass a function of (module, batch) that picks them out."
        )
    rows = output.detach().to(working_dtype(output.dtype), copy=True)
    if rows.ndim > 3:
        return rows.flatten(2).mean(2)
    return rows.mean(1) if rows.ndim == 3 else rows.unsqueeze(1) if rows.ndim == 1 else rows
