"""The numbers that autograd gives its nodes, in the order in which a thread makes them.

These interfaces are private to torch. Without them no backward pass is recognised, so a function
that activation checkpointing runs again sees only the ``masked`` blocks that are still open.
"""

from collections.abc import Callable

import torch


def next_node_number() -> int:
    """The number that the next node made on this thread will get."""
    try:
        return int(torch.autograd._get_sequence_nr())
    except AttributeError:
        return 0


def running_node_number() -> int | None:
    """The number of the node whose backward step is running, or ``None`` outside of one."""
    try:
        node = torch._C._current_autograd_node()
        return None if node is None else int(node._sequence_nr())
    except AttributeError:
        return None


def running_pass_number() -> int:
    """Which backward pass is running. A reentrant checkpoint starts one inside another."""
    return int(getattr(torch._C, "_current_graph_task_id", lambda: -1)())


def after_running_pass(callback: Callable[[], None]) -> None:
    """Call ``callback`` when the running backward pass ends, or at once if torch cannot."""
    try:
        torch.autograd.Variable._execution_engine.queue_callback(callback)
    except AttributeError:
        callback()
