"""Unseen classes and wrong labels, in the features of pretrained encoders."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import average_precision_score
from torch import Tensor
from torch.nn.functional import normalize

import torchscatter as ts

from .classes import auc
from .encoders import IMAGE_ENCODERS, TEXT_ENCODERS, Splits, features
from .timing import header, row
from .wrong_labels import SHARE, cleanlab_at_its_best, noisy

Scorer = Callable[[Tensor], Tensor]


def peers(x: Tensor, labels: Tensor) -> dict[str, Scorer]:
    """On rows at unit length, written from their papers.

    Neighbours: Sun, Ming, Zhu and Li (2022). Mahalanobis++: Mueller and Hein (2025). The relative
    form, less the distance from all rows: Ren et al. (2021).
    """
    x = normalize(x).double()

    def distance(groups: Tensor) -> Scorer:
        means = torch.stack([x[groups == k].mean(0) for k in groups.unique()])
        values, vectors = torch.linalg.eigh((x - means[groups]).T.cov())
        white = vectors / values.clamp_min(1e-6 * values.mean()).sqrt()
        return lambda f: torch.cdist(normalize(f).double() @ white, means @ white).amin(1).square()

    by_class, overall = distance(labels), distance(0 * labels)
    return {
        "neighbour": lambda f: torch.cdist(normalize(f), x.float()).amin(1),
        "Mahalanobis++": by_class,
        "relative": lambda f: by_class(f) - overall(f),
    }


def ours(x: Tensor, labels: Tensor) -> dict[str, ts.OutlierDetector]:
    generator, count = torch.Generator().manual_seed(0), int(labels.max()) + 1
    other = (labels + torch.randint(1, count, labels.shape, generator=generator)) % count
    wrong = other.where(torch.rand(len(x), generator=generator) < SHARE, labels)
    return {
        "classes": ts.OutlierDetector(normalize=True).fit(x, classes=labels),
        "20% wrong": ts.OutlierDetector(normalize=True).fit(x, classes=wrong),
        "no normalize": ts.OutlierDetector().fit(x, classes=labels),
        "no labels": ts.OutlierDetector(normalize=True, modes="auto").fit(x),
    }


def tasks(found: Splits) -> Iterator[tuple[str, Splits]]:
    """The set's own unseen samples, and then some of its classes in their place."""
    yield "unseen", found
    count = int(found.train_labels.max()) + 1
    shuffled = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    train, test, known = shuffled[found.train_labels], shuffled[found.test_labels], {150: 110}
    fitted, seen = (labels < known.get(count, 0.6 * count) for labels in (train, test))
    parts = found.train[fitted], found.test[seen], found.test[~seen], train[fitted], test[seen]
    yield "classes left out", Splits(*parts)


def unseen(sets: dict[str, Splits]) -> None:
    results = []
    for title, found in sets.items():
        for task, (x, test, odd, labels, _) in tasks(found):
            scorers = (detectors := ours(x, labels)) | peers(x, labels)
            if not results:
                columns = ["encoder", "task", *scorers, "false alarms, %", "without labels"]
                header("AUC, and the known rows flagged at a nominal 1%", columns)
            alarms = [
                100 * detectors[k].predict(test).double().mean() for k in ("classes", "no labels")
            ]
            results.append([auc(f(test), f(odd)) for f in scorers.values()] + alarms)
            row(title, task, *_digits(results[-1]))
    row("mean", "", *_digits(np.mean(results, 0)))


def _digits(values: list[float]) -> list[str]:
    return [f"{v:.3f}" for v in values[:-2]] + [f"{v:.1f}" for v in values[-2:]]


def labels(sets: dict[str, Splits]) -> None:
    header("20% wrong labels: average precision", ["encoder", "noise", "torchscatter", "cleanlab"])
    for title, found in sets.items():
        x, truth, noises = noisy(found.train, found.train_labels)
        for noise, given in noises.items():
            scores = ts.OutlierDetector(normalize=True).fit(x, classes=given).label_scores(x, given)
            best = cleanlab_at_its_best(x, given, given != truth)[0]
            row(
                title,
                noise,
                f"{average_precision_score(given != truth, scores):.3f}",
                f"{best:.3f}",
            )


def main() -> None:
    named = {part.__name__: part for part in (unseen, labels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(named), default=list(named))
    parser.add_argument("--clinc", type=Path, help="the folder of CLINC150's data_full.json")
    parser.add_argument("--cifar", type=Path, help="the folder of images.zip")
    args = parser.parse_args()
    if not (args.clinc or args.cifar):
        parser.error("pass --clinc FOLDER, --cifar FOLDER or both")
    pairs = [(e, args.clinc) for e in TEXT_ENCODERS] + [(e, args.cifar) for e in IMAGE_ENCODERS]
    sets = {name.split("/")[1]: features(name, folder) for name, folder in pairs if folder}
    for name in args.only:
        named[name](sets)


if __name__ == "__main__":
    main()
