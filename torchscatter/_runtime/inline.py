"""The mode in which the library's operators dissolve into standard ones.

An operator is opaque so that it may read values. A fit of a fixed number of steps reads none, so
a compiler or a CUDA graph may see all of it. A derivative runs in the mode of its forward pass.
"""

import threading


class _State(threading.local):
    on = False


_STATE = _State()


def is_inline() -> bool:
    """Whether this thread is in the mode."""
    return _STATE.on


class Inline:
    """Enter the mode, or leave it. A plain class, so that the compiler can follow it."""

    def __init__(self, on: bool = True) -> None:
        self.on = self.before = on

    def __enter__(self) -> None:
        self.before, _STATE.on = _STATE.on, self.on

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        _STATE.on = self.before
