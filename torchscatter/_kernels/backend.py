"""The user's choice between the reference route and the compiled one."""

import contextlib
import importlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

BACKEND = ContextVar("backend", default="auto")


def _load() -> tuple[Any, str]:
    try:
        return importlib.import_module("torchscatter._kernels._native"), ""
    except ImportError as error:
        return None, str(error)


EXTENSION, _WHY_ABSENT = _load()
INSTRUCTION_SETS: list[str] = EXTENSION.instruction_sets().split() if EXTENSION else []


def describe() -> str:
    """Which backend serves the CPU."""
    return (
        f"native backend, {INSTRUCTION_SETS[0]}"
        if EXTENSION
        else "torch backend, no compiled kernels"
    )


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Choose how calls in this thread are computed, inside a ``with`` block.

    Args:
        name: ``"torch"`` is the reference, in tensor operations, on any device. ``"native"``
            takes the compiled kernels for every call that they can serve, and raises if they
            are not installed. ``"auto"`` takes them where they are installed and faster.
    """
    if name not in ("auto", "native", "torch"):
        raise ValueError(f"The backend must be 'auto', 'native' or 'torch', got {name!r}.")
    if name == "native" and EXTENSION is None:
        raise RuntimeError(
            f"The compiled kernels are not installed ({_WHY_ABSENT}). Reinstall torchscatter with "
            "GCC or Clang on the path, or use the 'auto' backend."
        )
    token = BACKEND.set(name)
    try:
        yield
    finally:
        BACKEND.reset(token)
