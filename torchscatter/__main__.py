"""The ``torchscatter`` command."""

import argparse
import sys
from collections.abc import Sequence

import torch

from . import __version__
from ._kernels.backend import describe
from .simulation import reproduce
from .simulation._figures import FIGURES


def _main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="torchscatter")
    parser.add_argument("--version", action="version", version=f"{__version__} ({describe()})")
    summary = "Write the paper's figures as PNG and CSV. Run it again to resume."
    commands = parser.add_subparsers(dest="command", required=True)
    add = commands.add_parser("reproduce", help=summary, description=summary).add_argument
    add("figures", nargs="*", metavar="FIGURE", help=f"{', '.join(FIGURES)} (default: all)")
    add("--trials", type=int, help="for each setting (default: 1000, or 20 with --quick)")
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--device", default="cpu", help="(default: cpu)")
    add("--dtype", choices=["float64", "float32"], default="float64", help="(default: float64)")
    add("--out", default="results", help="the folder to write (default: results)")
    add("--quick", action="store_true", help="coarse grids and few trials")
    options = vars(parser.parse_args(arguments))
    del options["command"]
    options["dtype"] = getattr(torch, options["dtype"])
    try:
        print(*reproduce(**options), sep="\n")
    except (OSError, ValueError) as error:
        print(f"torchscatter: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\ntorchscatter: interrupted. Run the same command to resume.", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(_main())
