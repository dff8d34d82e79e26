"""The numbers that autograd gives its nodes, in the order in which a thread makes them.

Both interfaces are private to torch. Without them no backward pass is recognised, so a function
that activation checkpointing runs again sees only the ``masked`` blocks that are still open.
"""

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
