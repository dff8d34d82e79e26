"""The audit beside its peers: backdoors, wrong labels, and time."""

import argparse
import functools
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import average_precision_score
from torch import Tensor
from torch.nn.functional import normalize

import torchscatter as ts

from . import backdoors
from .encoders import IMAGE_ENCODERS, TEXT_ENCODERS, features
from .large_fits import table
from .timing import cost, header, row
from .wrong_labels import cleanlab_at_its_best, cleanlab_scores, noisy


def spectral_signature(x: Tensor) -> Tensor:
    """Tran, Li and Madry (2018): the square along the main axis."""
    centred = x - x.mean(0)
    return (centred @ torch.linalg.svd(centred, full_matrices=False).Vh[0]).square()


def attacks(args: argparse.Namespace) -> None:
    columns = ["attack", "images", "audit", "spectral signatures", "10th neighbour", "cleanlab"]
    header("Average precision within the attacked class", [*columns, "place of its crowd"])
    results = []
    for seed, counts in enumerate(backdoors.COUNTS):
        x, labels, attack = backdoors.poisoned(args.cifar, seed)
        found = ts.audit(x, classes=labels)
        if not any(counts):
            row("mean", "", *(f"{value:.2f}" for value in np.mean(results, 0)), "")
            print(f"\nCrowds without an attack: {[round(c.strength) for c in found.crowds]}")
            continue
        doubts = torch.from_numpy(cleanlab_scores(x, labels, 1)[0])
        for k, kind in enumerate(backdoors.KINDS):
            own = labels == labels[attack == k][0]
            neighbour = torch.cdist(*[normalize(x[own])] * 2).kthvalue(11).values
            scores = found.crowd_scores[own], spectral_signature(x[own]), neighbour, doubts[own]
            results.append([average_precision_score(attack[own] == k, some) for some in scores])
            hits = (2 * (attack[c.indices] == k).sum() > len(c.indices) for c in found.crowds)
            hit = next(
                (f"{j + 1} ({found.crowds[j].strength:.0f})" for j, h in enumerate(hits) if h),
                "none",
            )
            row(kind, counts[k], *(f"{value:.2f}" for value in results[-1]), hit)


def labels(args: argparse.Namespace) -> None:
    columns = ["encoder", "noise", "audit", "cleanlab", "audit, s", "cleanlab, s"]
    header("20% wrong labels: average precision, and the time of cleanlab's best setting", columns)
    for encoder, folder in (TEXT_ENCODERS[0], args.clinc), (IMAGE_ENCODERS[0], args.cifar):
        found = features(encoder, folder)
        x, truth, noises = noisy(found.train, found.train_labels)
        for noise, given in noises.items():
            scores = ts.audit(x, classes=given).label_scores
            seconds = cost(functools.partial(ts.audit, x, classes=given))[0]
            best, theirs = cleanlab_at_its_best(x, given, given != truth)
            precisions = average_precision_score(given != truth, scores), best
            row(encoder.split("/")[1], noise, *(f"{v:.3f}" for v in precisions), seconds, theirs)


def speed(_: argparse.Namespace) -> None:
    header("512 columns, 100 classes", ["rows", "fit, s", "audit, s"])
    for n in (20_000, 50_000, 200_000):
        x, classes = table(n, 512, 100)
        calls = ts.OutlierDetector(normalize=True).fit, ts.audit
        row(f"{n:,}", *(cost(functools.partial(call, x, classes=classes))[0] for call in calls))


def main() -> None:
    parts = {part.__name__: part for part in (attacks, labels, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--clinc", type=Path, required=True, help="the folder of data_full.json")
    parser.add_argument("--cifar", type=Path, required=True, help="the folder of images.zip")
    args = parser.parse_args()
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
