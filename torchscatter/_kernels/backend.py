"""The user's choice between the reference route and the fast ones."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

BACKEND = ContextVar("backend", default="auto")


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Choose how calls in this thread are computed, inside a ``with`` block.

    Args:
        name: ``"torch"`` is the reference, in tensor operations, on any device. ``"auto"``
            takes a faster route where one serves.
    """
    if name not in ("auto", "torch"):
        raise ValueError(f"The backend must be 'auto' or 'torch', got {name!r}.")
    token = BACKEND.set(name)
    try:
        yield
    finally:
        BACKEND.reset(token)
