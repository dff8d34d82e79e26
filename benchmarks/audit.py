"""The audit's search for backdoors beside its peers, and its cost."""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import average_precision_score
from torch import Tensor
from torch.nn.functional import normalize

import torchscatter as ts

from .large_fits import table
from .timing import cost, header, row

COLUMNS = 256
CLASSES = 100
COPIES = 1000  # near-duplicates in the table whose audit is timed


def spectral_signature(x: Tensor) -> Tensor:
    """Tran, Li and Madry (2018): the square along the main axis."""
    centred = x - x.mean(0)
    return (centred @ torch.linalg.svd(centred, full_matrices=False).Vh[0]).square()


def tenth_neighbour(x: Tensor) -> Tensor:
    """The distance to it. The nearest row is the row itself."""
    return torch.cdist(normalize(x), normalize(x)).kthvalue(11).values


def rank_of_crowd(crowds: list[ts.Crowd], attacked: Tensor) -> str:
    """The rank and the strength of the first crowd that consists mostly of attacked rows."""
    for rank, crowd in enumerate(crowds, 1):
        if attacked[crowd.indices].double().mean() > 0.5:
            return f"{rank} ({crowd.strength:.0f})"
    return "none"


def attacks(args: argparse.Namespace) -> None:
    # The peers take seconds to import, which the processes that measure the cost should not pay.
    from . import backdoors
    from .cleaning import probabilities

    columns = ["attack", "images", "audit", "spectral signatures", "10th neighbour", "cleanlab"]
    header("Average precision within the attacked class", [*columns, "rank of its crowd"])
    results = []
    for seed, counts in enumerate(backdoors.COUNTS):
        x, labels, attack = backdoors.poisoned(args.cifar, seed)
        found = ts.audit(x, classes=labels)
        if not any(counts):
            row("mean", "", *(f"{value:.2f}" for value in np.mean(results, 0)), "")
            print(f"\nCrowds without an attack: {[round(c.strength) for c in found.crowds]}")
            continue
        # This is cleanlab's default score, the self-confidence.
        confidence = probabilities(x, labels.numpy(), penalty=1)[np.arange(len(x)), labels]
        for k, kind in enumerate(backdoors.KINDS):
            own = labels == labels[attack == k][0]
            rivals = (
                found.crowd_scores[own],
                spectral_signature(x[own]),
                tenth_neighbour(x[own]),
                -confidence[own],
            )
            results.append([average_precision_score(attack[own] == k, some) for some in rivals])
            precisions = (f"{value:.2f}" for value in results[-1])
            row(kind, counts[k], *precisions, rank_of_crowd(found.crowds, attack == k))


def measure(n: int) -> None:
    """Print an audit's seconds, its extra memory over the input's, and the copies that it finds."""
    x, classes = table(n, COLUMNS, CLASSES)
    x[-COPIES:] = x[:COPIES] + 0.3 * x[:COPIES].std() * torch.randn(COPIES, COLUMNS)
    results = []
    seconds, peak = cost(lambda: results.append(ts.audit(x, classes=classes)))
    duplicate_of = getattr(results[0], "duplicate_of", torch.full((n,), -1))  # An old one has none.
    found = (duplicate_of[-COPIES:] == torch.arange(COPIES)).double().mean().item()
    print(seconds, peak / x.nbytes, found)


def speed(args: argparse.Namespace) -> None:
    columns = ["checkout", "rows", "seconds", "memory / input", "near-duplicates found"]
    header(f"{COLUMNS} columns, {CLASSES} classes", columns)
    checkouts = {"this": Path(__file__).parent.parent}
    if args.against is not None:
        checkouts["other"] = args.against
    for name, folder in checkouts.items():
        for n in args.rows:
            program = (
                f"import sys; sys.path.insert(0, {str(folder)!r}); import torchscatter; "
                f"sys.path.pop(0); from benchmarks.audit import measure; measure({n})"
            )
            output = subprocess.check_output([sys.executable, "-c", program])
            row(name, f"{n:,}", *map(float, output.split()))


def main() -> None:
    parts = {part.__name__: part for part in (attacks, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--cifar", type=Path, help="the folder of images.zip")
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--against", type=Path, help="another checkout, with its kernels built")
    args = parser.parse_args()
    if "attacks" in args.only and args.cifar is None:
        parser.error("the part 'attacks' needs --cifar")
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
