"""Run a function on several gloo processes, over loopback."""

import datetime
import os

import torch
import torch.distributed as dist


def on_ranks(function, size, folder):
    """Call ``function(rank, size)`` on each rank. A hang becomes a timeout error."""
    torch.multiprocessing.spawn(_enter, (function, size, str(folder / "rendezvous")), size)


def _enter(rank, function, size, path):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    torch.set_num_threads(1)
    timeout = datetime.timedelta(seconds=120)
    backend = "gloo" if size == 2 or torch.cuda.is_available() else None  # None is torch's default
    dist.init_process_group(backend, f"file://{path}", timeout, size, rank)
    function(rank, size)
    dist.barrier()
    dist.destroy_process_group()
