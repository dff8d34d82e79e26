"""Garbage images under random labels among CIFAR-10 images, in a fit and in an audit."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import torch
from sklearn.metrics import average_precision_score
from torch import Tensor

import torchscatter as ts

from .dirt import Pool, pool, pool_features
from .encoders import IMAGE_ENCODERS
from .timing import header, row

CLEAN = 1575
MIXTURES = {
    "blank, noisy and blurred": {"black": 12, "one colour": 8, "noise": 12, "blurred": 10},
    "five other kinds": dict.fromkeys(
        ["gradient", "stripes", "error text", "truncated", "dark"], 12
    ),
    "three black": {"black": 3},
    "three of noise": {"noise": 3},
    "three of one colour": {"one colour": 3},
    "one each of those": {"black": 1, "noise": 1, "one colour": 1},
    "blurred alone": {"blurred": 12},
}


def mixtures(images: Pool) -> Iterator[tuple[str, Tensor]]:
    """The indices of the clean images, followed by those of each mixture's garbage."""
    for name, counts in MIXTURES.items():
        indices = list(range(CLEAN))
        for kind, count in counts.items():
            indices += [k for k, own in enumerate(images.kinds) if own == kind][:count]
        yield name, torch.tensor(indices)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cifar", type=Path, required=True, help="the folder of images.zip")
    parser.add_argument("--encoders", nargs="+", default=IMAGE_ENCODERS)
    parser.add_argument("--only", nargs="+", choices=list(MIXTURES), default=list(MIXTURES))
    args = parser.parse_args()
    images = pool(args.cifar)
    columns = ["encoder", "garbage", "fit", "audit", "garbage flagged, %", "others flagged, %"]
    header("Average precision, and the audit's flags", columns)
    for encoder in args.encoders:
        features = pool_features(encoder, images.images)
        for name, indices in mixtures(images):
            if name not in args.only:
                continue
            x = features[indices]
            labels = images.labels[indices]
            is_garbage = torch.arange(len(x)) >= CLEAN
            scores = ts.OutlierDetector(normalize=True).fit(x, classes=labels)(x)
            found = ts.audit(x, classes=labels)
            row(
                encoder,
                name,
                float(average_precision_score(is_garbage, scores)),
                float(average_precision_score(is_garbage, found.scores)),
                100 * found.flags[is_garbage].double().mean().item(),
                100 * found.flags[~is_garbage].double().mean().item(),
            )


if __name__ == "__main__":
    main()
